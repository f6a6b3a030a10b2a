"""A logistic regression on heart rate and ectopy, for recordings that hold beat times only."""

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.special import expit
from torch import Tensor

from scd_dl.data import Batch, RhythmInputs
from scd_dl.errors import require
from scd_dl.models.linear import Calibrated, WeightedSum, weighted_sum
from scd_dl.models.logistic import fit_logistic, standardise
from scd_dl.outcomes.figures import weights_figure
from scd_dl.tasks.one_shot import OneShotTask


def window_weights(windows: pd.DataFrame, fade_min: float) -> np.ndarray:
    """Return weights (N,) that add up to 1 and give each person the same say in each class that they have.

    Among a patient's pre-onset windows, weight falls by a factor of e for every `fade_min` before onset.

    Examples:
        >>> table = pd.DataFrame({"person": list("aab"), "label": 0, "minutes_to_onset": np.nan})
        >>> window_weights(table, 3)
        array([0.25, 0.25, 0.5 ])
    """
    keys = [windows.person.to_numpy(), windows.label.to_numpy()]
    minutes = windows.minutes_to_onset.astype(float).fillna(0) * windows.label
    weight = np.exp((minutes.groupby(keys).transform("min") - minutes) / fade_min)
    weight /= weight.groupby(keys).transform("sum")
    return (weight / weight.sum()).to_numpy()


class RhythmClassifier(OneShotTask):
    """A logistic regression on `RhythmInputs`, in which no input can lower the risk by rising.

    Each person counts once, so a day-long record weighs no more than a series of ten minutes.

    Args:
        penalty: L2 penalty on the weights of the standardised inputs.
        fade_min: The weight of a pre-onset window falls by a factor of e with this many minutes before onset.
        false_share: The threshold flags this share of the average training subject's control windows.

    Examples:
        >>> RhythmClassifier([6], ["control", "pre-onset"])(torch.zeros(1, 6))
        tensor([[0.5000, 0.5000]])
    """

    network: Calibrated[WeightedSum]
    uses_validation = False
    loss_tag, most_classes = "regress", 2

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        penalty: float = 0.1,
        fade_min: float = 3.0,
        false_share: float = 0.05,
    ) -> None:
        super().__init__(input_shape, classes)
        require(
            tuple(input_shape) == RhythmInputs().shape,
            "RhythmClassifier needs data.inputs to be RhythmInputs",
        )
        require(penalty >= 0 and fade_min > 0, "penalty must not be negative, and fade_min must be positive")
        require(0 < false_share < 1, "false_share must be between 0 and 1")
        self.penalty, self.fade_min, self.false_share = penalty, fade_min, false_share
        self.network = weighted_sum(**self.hparams)

    def fit(self, batch: Batch) -> Tensor:
        windows = batch.people().iloc[batch.window.cpu().numpy()].reset_index(drop=True)
        weight, y = window_weights(windows, self.fade_min), windows.label.to_numpy()
        x = standardise(self.network.scorer.scaler, batch.x, weight)
        slopes, intercept, loss = fit_logistic(x, y, weight, self.penalty, rising=True)
        self.network.scorer.weights.copy_(torch.from_numpy(slopes))
        self.network.line[1] = intercept
        risks = expit(x[y == 0] @ slopes + intercept)
        order = risks.argsort()
        below = np.cumsum(weight[y == 0][order])
        self.threshold.fill_(risks[order][np.searchsorted(below, (1 - self.false_share) * below[-1])])
        return torch.tensor(loss)

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        return {"weights": weights_figure(RhythmInputs.names, self.network.scorer.weights.cpu().numpy())}
