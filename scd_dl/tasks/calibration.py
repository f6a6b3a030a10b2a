"""Calibration from the scores of training subjects who were held out of inner folds."""

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression

from scd_dl.nn.networks import Calibrated


def fit_line(network: Calibrated, scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Platt scaling: set the network's line, and return the risks that it gives `scores` (N,)."""
    spread = scores.std() or 1.0
    model = LogisticRegression().fit(scores[:, None] / spread, labels)
    slope, intercept = model.coef_[0, 0] / spread, model.intercept_[0]
    if slope < 0.05 / spread:
        # With no signal the fitted slope can be negative, which would turn the ranking upside down.
        slope = 0.05 / spread
        intercept = np.log(labels.mean() / (1 - labels.mean())) - slope * scores.mean()
    network.line.copy_(torch.tensor([slope, intercept]))
    return 1 / (1 + np.exp(-(slope * scores + intercept)))
