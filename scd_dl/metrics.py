"""The measures that training and evaluation share."""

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


def variance_sums(rebuilt: Tensor, x: Tensor) -> Tensor:
    """Return the sums (4, D) of inputs (B, D) and their reconstructions. Those of several batches add up."""
    rebuilt, x = rebuilt.cpu().double(), x.cpu().double()
    return torch.stack([torch.ones_like(x), (rebuilt - x).square(), x, x.square()]).sum(1)


def explained_variance(sums: Tensor) -> float:
    """Return one minus the squared error over the variance of the inputs, from their `variance_sums`.

    Always answering with the mean input scores 0, as do inputs that never vary. Unlike the metric of that
    name in torchmetrics, it counts a constant offset as error, and it works for a single sample.

    Examples:
        >>> explained_variance(variance_sums(torch.tensor([[1.0], [3.0]]), torch.tensor([[0.0], [4.0]])))
        0.75
    """
    count, error, total, squares = sums
    spread = (squares - total.square() / count).sum()
    return float(1 - error.sum() / spread) if spread > 1e-9 * squares.sum() else 0.0
