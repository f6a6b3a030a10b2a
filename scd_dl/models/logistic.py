"""Fitting logistic regressions: on weighted features, and on scores in order to calibrate them."""

from functools import cache

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from threadpoolctl import ThreadpoolController
from torch import Tensor

from scd_dl.models.linear import Calibrated
from scd_dl.nn.scaling import Standardise

_thread_pools = cache(ThreadpoolController)


def standardise(scaler: Standardise, x: Tensor, weight: np.ndarray) -> np.ndarray:
    """Fit `scaler` to rows (N, d) whose weights (N,) add up to 1, and return the standardised rows."""
    rows = x.cpu().double().numpy()
    mean = weight @ rows
    spread = np.sqrt(weight @ (rows - mean) ** 2)
    scaler.mean.copy_(torch.from_numpy(mean))
    scaler.scale.copy_(torch.from_numpy(1 / np.where(spread > 1e-5, spread, np.inf)))
    return scaler(x).cpu().double().numpy()


def fit_logistic(
    x: np.ndarray, y: np.ndarray, weight: np.ndarray, penalty: float, rising: bool = False
) -> tuple[np.ndarray, float, float]:
    """Fit a weighted logistic regression.

    Args:
        x: Features (N, d).
        y: Labels (N,), 0 or 1.
        weight: Weights (N,) that add up to 1.
        penalty: Half of this times the squared coefficients is added to the loss.
        rising: Let no coefficient be negative.

    Returns:
        The coefficients (d,), the intercept, and the loss.
    """

    def loss(guess: np.ndarray) -> tuple[float, np.ndarray]:
        logit, slopes = x @ guess[1:] + guess[0], guess[1:]
        miss = weight * (expit(logit) - y)
        value = weight @ (np.logaddexp(0, logit) - y * logit) + penalty / 2 * slopes @ slopes
        return value, np.r_[miss.sum(), miss @ x + penalty * slopes]

    bounds = [(None, None), *[(0 if rising else None, None)] * x.shape[1]]
    best = minimize(loss, np.zeros(len(bounds)), jac=True, bounds=bounds, tol=1e-12)
    return best.x[1:], best.x[0], best.fun


def fit_platt_scaling(network: Calibrated, scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Platt scaling: set the network's line, and return the risks that it gives `scores` (N,)."""
    spread = scores.std() or 1.0
    # Once woken, the threads of BLAS spin on the cores that torch needs for the next epoch.
    with _thread_pools().limit(limits=1, user_api="blas"):
        model = LogisticRegression().fit(scores[:, None] / spread, labels)
    slope, intercept = model.coef_[0, 0] / spread, model.intercept_[0]
    if slope < 0.05 / spread:
        # With no signal the fitted slope can be negative, which would turn the ranking upside down.
        slope = 0.05 / spread
        intercept = np.log(labels.mean() / (1 - labels.mean())) - slope * scores.mean()
    network.line.copy_(torch.tensor([slope, intercept]))
    return 1 / (1 + np.exp(-(slope * scores + intercept)))
