"""The measures that training and evaluation share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

TRUTH, CHANCE = "y_", "p_"
"""Before a target's name, they give the columns of its true values and of its probabilities."""


def known(table: pd.DataFrame, target: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the true values and the probabilities of a target, in the rows where it is known."""
    truth, chance = table[TRUTH + target].to_numpy(), table[CHANCE + target].to_numpy()
    return truth[~np.isnan(truth)].astype(int), chance[~np.isnan(truth)]


def ratio(top: Any, bottom: Any) -> Any:
    """Return `top / bottom`, or NaN where `bottom` is not positive."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), np.nan)


def auroc(scores: np.ndarray, labels: np.ndarray) -> float:
    """Return the chance that a positive scores above a negative, with a tie counting as a half.

    Examples:
        >>> auroc(np.array([0.1, 0.6, 0.4, 0.9]), np.array([0, 0, 1, 1]))
        0.75
    """
    rank = np.unique(-scores, return_inverse=True)[1]
    return ranked_auroc(np.bincount(rank, labels == 1), np.bincount(rank, labels != 1))


def ranked_auroc(positive: np.ndarray, negative: np.ndarray) -> float:
    """Return the same from the weight of each class at each distinct score, highest first, or NaN."""
    pairs = positive.sum() * negative.sum()
    return float(negative @ (positive.cumsum() - positive / 2) / pairs) if pairs else np.nan


class ExplainedVariance:
    """One minus the squared error of reconstructions, over the variance of the inputs about their own mean.

    Always answering with the mean input scores 0. Unlike the metric of that name in torchmetrics, it counts
    a constant offset as error, and it works for inputs that never vary and for a single sample.

    Examples:
        >>> variance = ExplainedVariance()
        >>> variance.update(torch.tensor([[1.0], [3.0]]), torch.tensor([[0.0], [4.0]]))
        >>> variance.compute()
        0.75
    """

    def __init__(self) -> None:
        self.count = 0
        self.sums = torch.zeros((), dtype=torch.float64)

    def update(self, rebuilt: Tensor, x: Tensor) -> None:
        """Add inputs (B, D) and their reconstructions."""
        rebuilt, x = rebuilt.cpu().double(), x.cpu().double()
        self.count += len(x)
        self.sums = self.sums + torch.stack([(rebuilt - x).square(), x, x.square()]).sum(1)

    def compute(self, gather: Callable[[Any], list[Any]] = lambda value: [value]) -> float:
        """Return the share, or 0 if the inputs do not vary. `gather` collects a value from every rank."""
        counts, sums = zip(*gather((self.count, self.sums)), strict=True)
        error, total, squares = torch.stack(sums).sum(0)
        spread = (squares - total.square() / sum(counts)).sum()
        return float(1 - error.sum() / spread) if spread > 1e-9 * squares.sum() else 0.0
