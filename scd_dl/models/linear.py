"""A weighted sum of features, which is the network of `trend` and `rhythm`, and its calibration."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from scd_dl.nn.scaling import Standardise

Scorer = TypeVar("Scorer", bound=nn.Module)


class Calibrated(nn.Module, Generic[Scorer]):
    """Turns a scorer's evidence (B,) into logits (B, 2) by a fitted slope and intercept."""

    line: Tensor

    def __init__(self, scorer: Scorer) -> None:
        super().__init__()
        self.scorer = scorer
        self.register_buffer("line", torch.tensor([1.0, 0.0]))

    def forward(self, x: Tensor) -> Tensor:
        logit = self.scorer(x).float() * self.line[0] + self.line[1]
        return torch.stack([torch.zeros_like(logit), logit], 1)


class WeightedSum(nn.Module):
    """Standardised features (B, n) to their weighted sum (B,)."""

    weights: Tensor

    def __init__(self, n: int) -> None:
        super().__init__()
        self.scaler = Standardise((n,), limit=4)
        self.register_buffer("weights", torch.zeros(n))

    def forward(self, x: Tensor) -> Tensor:
        return (self.scaler(x) * self.weights).sum(1)


def weighted_sum(input_shape: Sequence[int], classes: Sequence[str], **_: Any) -> Calibrated:
    return Calibrated(WeightedSum(input_shape[0]))
