"""Several outputs from a network that can only sort rows into classes."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from scd_dl.models.embedding import embed
from scd_dl.nn.losses import minimise


def two_classes(output: str) -> list[str]:
    """Return the classes of the network that gives one output."""
    return [f"low {output}", output]


class OneVsRest(nn.Module):
    """Gives the log odds (R, outputs) of two-class networks, one for each output."""

    def __init__(self, classifiers: Iterable[nn.Module]) -> None:
        super().__init__()
        self.classifiers = nn.ModuleList(classifiers)
        self.gain = nn.Parameter(torch.ones(len(self.classifiers)))
        self.bias = nn.Parameter(torch.zeros(len(self.classifiers)))

    def embed(self, rows: Tensor) -> Tensor:
        return torch.cat([embed(classifier, rows) for classifier in self.classifiers], 1)

    def log_odds(self, rows: Tensor) -> Tensor:
        logits = torch.stack([classifier(rows).float() for classifier in self.classifiers], 1)
        return logits[..., 1] - logits[..., 0]

    @torch.no_grad()
    def rescale(self, rows: Tensor, loss: Callable[[Tensor], Tensor]) -> None:
        """Fit the gain and the bias to a loss. Training rows are too easy, so no gain may exceed 1."""
        odds = self.log_odds(rows)
        self.gain.fill_(0.5)
        minimise([self.gain, self.bias], lambda: loss(odds * self.gain.clamp(0.01, 1) + self.bias))
        self.gain.clamp_(0.01, 1)

    def forward(self, rows: Tensor) -> Tensor:
        return self.log_odds(rows) * self.gain + self.bias
