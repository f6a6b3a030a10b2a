"""The head of the transfer model: three simple classifiers whose errors differ, and their mean."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from scd_dl.models.linear import Calibrated
from scd_dl.nn.forest import ExtraTrees
from scd_dl.nn.scaling import Standardise


class TransferHead(nn.Module):
    """Two logistic regressions and a forest: features (B, n) to evidence (B,).

    Attributes:
        weights: (2, n) the regressions' weights on the standardised features.
        say: (3,) what each member's log odds are multiplied by.
    """

    weights: Tensor
    intercepts: Tensor
    say: Tensor

    def __init__(self, n: int, trees: int) -> None:
        super().__init__()
        self.scaler, self.forest = Standardise((n,), limit=4), ExtraTrees(trees)
        self.register_buffer("weights", torch.zeros(2, n))
        self.register_buffer("intercepts", torch.zeros(2))
        self.register_buffer("say", torch.full((3,), 1 / 3))

    def members(self, x: Tensor) -> Tensor:
        """Return the log odds (B, 3) that each member gives."""
        linear = (self.scaler(x)[:, None] * self.weights).sum(2) + self.intercepts
        share = self.forest(x).clamp(0.01, 0.99)
        return torch.cat([linear, (share / (1 - share)).log()[:, None]], 1)

    def forward(self, x: Tensor) -> Tensor:
        return (self.members(x) * self.say).sum(1)


def transfer_classifier(
    input_shape: Sequence[int], classes: Sequence[str], trees: int, **_: Any
) -> Calibrated:
    return Calibrated(TransferHead(input_shape[0], trees))
