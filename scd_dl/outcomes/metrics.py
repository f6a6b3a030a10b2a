"""The metrics of a yes-or-no prediction, with a weight for each row."""

from collections.abc import Callable
from typing import Any

import numpy as np

_BINS = 10


def ratio(top: Any, bottom: Any) -> float:
    """Return `top / bottom`, or NaN if `bottom` is not positive."""
    return float(top / bottom) if bottom > 0 else np.nan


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
    return ratio(negative @ (positive.cumsum() - positive / 2), positive.sum() * negative.sum())


def log_loss(given: np.ndarray) -> np.ndarray:
    """Return the loss of each row, from the probability that was `given` to what happened."""
    return -np.log(given.clip(1e-6))


def calibration_bin(risk: np.ndarray) -> np.ndarray:
    return (risk * _BINS).astype(int).clip(0, _BINS - 1)


def binary_metrics(truth: np.ndarray, risk: np.ndarray) -> Callable[[np.ndarray], dict[str, float]]:
    """Return a function from row weights to the metrics of probabilities. A truth of NaN counts for nothing.

    The calibration error is the mean gap between probability and outcome over ten bins, and `loss` is the log
    loss.
    """
    positive, negative, known = truth == 1, truth == 0, ~np.isnan(truth)
    rank, bins = np.unique(-risk, return_inverse=True)[1], calibration_bin(risk)
    miss, losses = known * (positive - risk), known * log_loss(np.where(positive, risk, 1 - risk))
    sums = np.array([known, miss**2, losses])

    def measure(weight: np.ndarray) -> dict[str, float]:
        right, wrong = np.bincount(rank, weight * positive), np.bincount(rank, weight * negative)
        found, (total, squares, loss) = right.cumsum(), sums @ weight
        precision = found / np.maximum(found + wrong.cumsum(), 1e-300)
        return {
            "auroc": ranked_auroc(right, wrong),
            "auprc": ratio(right @ precision, found[-1] * wrong.any()),
            "brier": ratio(squares, total),
            "calibration_error": ratio(np.abs(np.bincount(bins, weight * miss)).sum(), total),
            "loss": ratio(loss, total),
        }

    return measure
