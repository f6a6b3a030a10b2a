"""Is this patient closer to an arrest now than they were earlier?"""

from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from scd_dl.data import Batch, Inputs
from scd_dl.errors import require
from scd_dl.models.linear import Calibrated, WeightedSum, weighted_sum
from scd_dl.models.logistic import fit_platt_scaling
from scd_dl.outcomes.figures import weights_figure
from scd_dl.outcomes.metrics import auroc
from scd_dl.signal.rhythm import RHYTHM_FEATURES
from scd_dl.tasks.one_shot import OneShotTask


def feature_aurocs(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The AUROC (d,) of each column of `x` (N, d) for labels (N,)."""
    return np.apply_along_axis(auroc, 0, x, y)


def consistent_weights(aurocs: np.ndarray, least_t: float) -> np.ndarray:
    """Weights (d,) from the patients' AUROCs (P, d): how far each feature's t-statistic passes `least_t`."""
    t = (aurocs.mean(0) - 0.5) / (aurocs.std(0, ddof=1) + 0.01) * np.sqrt(len(aurocs))
    # When nothing passes, the best features are still better than a constant.
    weights = np.sign(t) * np.maximum(np.abs(t) - min(least_t, 0.9 * np.abs(t).max()), 0)
    return weights / max(np.abs(weights).sum(), 1e-12)


def weigh(
    patients: list[tuple[np.ndarray, np.ndarray]], least_t: float, size: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Weights (d,) on the one block of `size` features that does best with each patient left out in turn.

    Takes each patient's features (N, d) and labels (N,), and also returns their scores when left out.
    """
    aurocs = np.array([feature_aurocs(x, y) for x, y in patients])

    def held_out(block: slice) -> list[np.ndarray]:
        return [
            x[:, block] @ consistent_weights(np.delete(aurocs[:, block], i, 0), least_t)
            for i, (x, _) in enumerate(patients)
        ]

    def merit(block: slice) -> float:
        return np.mean([feature_aurocs(s, y) for s, (_, y) in zip(held_out(block), patients, strict=True)])

    best = max((slice(start, start + size) for start in range(0, aurocs.shape[1], size)), key=merit)
    weights = np.zeros(aurocs.shape[1])
    weights[best] = consistent_weights(aurocs[:, best], least_t)
    return weights, held_out(best)


class TrendClassifier(OneShotTask):
    """A weighted sum of those changes in rhythm that go the same way before onset in most training patients.

    Twenty arrests are twenty examples, however many minutes precede them, so each patient counts once.

    Args:
        least_t: A feature gets weight only if its within-patient AUROC differs from 0.5 by this t-statistic.
        choose_span: Use only the span that does best with each training patient left out in turn.
        false_share: The threshold flags this share of the training subjects' control windows.
    """

    network: Calibrated[WeightedSum]
    uses_validation = False
    loss_tag, most_classes = "weigh", 2

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        least_t: float = 2.0,
        choose_span: bool = True,
        false_share: float = 0.05,
    ) -> None:
        super().__init__(input_shape, classes)
        require(len(input_shape) == 1, "TrendClassifier needs feature vectors")
        require(0 < false_share < 1, "false_share must be between 0 and 1")
        self.least_t, self.choose_span, self.false_share = least_t, choose_span, false_share
        self.network = weighted_sum(**self.hparams)

    def fit_scalers(self, rows: Iterator[Tensor]) -> None:
        self.network.scorer.scaler.fit(rows)

    def fit(self, batch: Batch) -> Tensor:
        windows = batch.people().iloc[batch.window.cpu().numpy()]
        x = self.network.scorer.scaler(batch.x).cpu().numpy()
        y, person = windows.label.to_numpy(), windows.person.to_numpy()
        rows = [np.flatnonzero(person == name) for name in np.unique(person[y == 1])]
        patients = [own for own in rows if not y[own].all()]
        require(
            len(patients) >= 3,
            f"{self.provenance.cohort['name']}: the trend model needs 3 training patients with both "
            f"pre-onset windows and earlier ones (selection.baseline_min); there are {len(patients)}",
        )
        size = len(RHYTHM_FEATURES) if self.choose_span else x.shape[1]
        weights, held_out = weigh([(x[own], y[own]) for own in patients], self.least_t, size)
        self.network.scorer.weights.copy_(torch.from_numpy(weights))
        scores = x @ weights
        scores[np.concatenate(patients)] = np.concatenate(held_out)
        risks = fit_platt_scaling(self.network, scores, y)
        self.threshold.fill_(np.quantile(risks[y == 0], 1 - self.false_share))
        return nn.functional.binary_cross_entropy(torch.tensor(risks), torch.tensor(y).double())

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        weights = self.network.scorer.weights.cpu().numpy()
        inputs = self.provenance.inputs and Inputs.from_json(self.provenance.inputs)
        names = getattr(inputs, "names", [f"feature {i}" for i in range(len(weights))])
        return {"weights": weights_figure(names, weights)}
