"""The risk model that stands on the pretrained encoder."""

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from scd_dl.cohorts.splits import stratified_group_folds, subject_blocks, subject_groups
from scd_dl.data import Batch
from scd_dl.errors import require
from scd_dl.models.linear import Calibrated
from scd_dl.models.logistic import fit_logistic, fit_platt_scaling, standardise
from scd_dl.models.transfer import TransferHead, transfer_classifier
from scd_dl.outcomes.figures import weights_figure
from scd_dl.signal.ectopy import ECTOPY_FEATURES, WARNING_SIGNS
from scd_dl.tasks.one_shot import OneShotTask

_SIGNS = [ECTOPY_FEATURES.index(name) for name in WARNING_SIGNS]


def fair_weights(windows: pd.DataFrame) -> np.ndarray:
    """Return weights (N,) that add up to 1, half for each class.

    The people of one source count equally, however long their recordings are, and a source counts with the
    square root of its number of people.

    Examples:
        >>> table = pd.DataFrame({"person": [*"aabcdef"], "source": [*"xxxxxyz"], "label": [0] * 6 + [1]})
        >>> (24 * fair_weights(table)).round()
        array([ 1.,  1.,  2.,  2.,  2.,  4., 12.])
    """
    own = windows.groupby(["label", "person"]).label.transform("size")
    weight = 1 / own / np.sqrt(windows.groupby(["label", "source"]).person.transform("nunique"))
    return (weight / weight.groupby(windows.label).transform("sum")).to_numpy() / 2


class TransferClassifier(OneShotTask):
    """Three classifiers on the features of a frozen encoder, averaged.

    One is a logistic regression on a few known warning signs, none of which may lower the risk. One is a
    heavily penalised logistic regression on all the features, and one is a forest of extra trees. Inner folds
    by subject give each training window a score from a head that never saw its subject. Those scores put the
    three on one scale, calibrate the risk and set the threshold.

    Args:
        sign_penalty: The L2 penalty of the regression on warning signs.
        penalty: The L2 penalty of the regression on all the features.
        trees: The size of the forest.
        folds: The number of inner folds.
        false_share: The threshold flags this share of the windows of heart patients with no arrest, which are
            the controls outside the group `healthy` and outside `alarm_sources`.
        alarm_sources: Sources whose events are bedside alarms, and not arrests. The forest learns from their
            controls only, unless the cohort has no other events.

    Examples:
        >>> TransferClassifier([270], ["control", "pre-onset"])(torch.zeros(1, 270))
        tensor([[0.5000, 0.5000]])
    """

    network: Calibrated[TransferHead]
    uses_validation, most_classes = False, 2

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        sign_penalty: float = 0.5,
        penalty: float = 2.5,
        trees: int = 150,
        folds: int = 4,
        false_share: float = 0.1,
        alarm_sources: tuple[str, ...] = ("challenge-2015",),
    ) -> None:
        super().__init__(input_shape, classes)
        require(
            len(input_shape) == 1 and input_shape[0] > len(ECTOPY_FEATURES),
            "TransferClassifier needs data.inputs to be TransferInputs",
        )
        valid = min(sign_penalty, penalty) >= 0 and folds >= 2
        require(valid, "penalties must not be negative, nor folds below 2")
        require(0 < false_share < 1, "false_share must be between 0 and 1")
        self.network = transfer_classifier(**self.hparams)

    def fit(self, batch: Batch) -> Tensor:
        windows, h = batch.people().reset_index(drop=True), self.hparams
        plain, labels = (windows.view == 0).to_numpy(), windows.label.to_numpy()
        # The fit is scikit-learn's and SciPy's, so it runs on the CPU.
        x, head = batch.x.float().cpu(), TransferHead(self.input_shape[0], h["trees"])
        groups, odds = subject_groups(windows), np.zeros((len(windows), 3))
        for fold in stratified_group_folds(
            groups, min(h["folds"], len(groups)), self.seed, subject_blocks(windows)
        ):
            held_out = windows.subject.isin(fold).to_numpy()
            self._fit_head(head, x[np.flatnonzero(~held_out)], windows[~held_out])
            odds[held_out] = head.members(x[np.flatnonzero(held_out)]).numpy()
        self._fit_head(head, x, windows)
        head.say.copy_(torch.from_numpy(1 / 3 / np.maximum(odds.std(0), 1e-3)))
        self.network.scorer.load_state_dict(head.state_dict())
        risks = fit_platt_scaling(self.network, odds[plain] @ head.say.numpy(), labels[plain])
        controls = labels[plain] == 0
        apart = windows.source.isin(h["alarm_sources"]) | (windows.group == "healthy")
        patients = controls & ~apart.to_numpy()[plain]
        reference = risks[patients if patients.any() else controls]
        self.threshold.fill_(np.quantile(reference, 1 - h["false_share"]))
        return nn.functional.binary_cross_entropy(torch.tensor(risks), torch.tensor(labels[plain]).double())

    def _fit_head(self, head: TransferHead, x: Tensor, windows: pd.DataFrame) -> None:
        h, y = self.hparams, windows.label.to_numpy()
        fault = f"the transfer model needs two training subjects or more of each of {self.classes}"
        require(0 < y.sum() < len(y), f"{self.provenance.cohort['name']}: {fault}")
        weight = fair_weights(windows)
        z = standardise(head.scaler, x, weight)
        weights, intercepts = np.zeros((2, z.shape[1])), np.zeros(2)
        signs = z[:, _SIGNS]
        weights[0, _SIGNS], intercepts[0], _ = fit_logistic(signs, y, weight, h["sign_penalty"], rising=True)
        weights[1], intercepts[1], _ = fit_logistic(z, y, weight, h["penalty"])
        head.weights.copy_(torch.from_numpy(weights))
        head.intercepts.copy_(torch.from_numpy(intercepts))
        kept = ~(windows.source.isin(h["alarm_sources"]).to_numpy() & (y == 1))
        kept |= not y[kept].any()
        head.forest.fit(x.numpy()[kept], y[kept], fair_weights(windows[kept]), self.seed)

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        weights = self.network.scorer.weights[0, : len(ECTOPY_FEATURES)].cpu().numpy()
        return {"weights": weights_figure(ECTOPY_FEATURES, weights)}
