"""The SVM on changes in heart-rate variability of Dorostghol et al. (2024)."""

from typing import Literal

from matplotlib.figure import Figure

from scd_dl.data import Batch
from scd_dl.errors import require
from scd_dl.models.hrv import HRV_FEATURES, hrv_classifier
from scd_dl.outcomes.figures import panels
from scd_dl.tasks.csscht import FeatureTask


class HRVClassifier(FeatureTask):
    """Dorostghol et al. (2024): an SVM on the entropies of heart-rate components, and their changes.

    Args:
        features: Names from `scd_dl.models.hrv.HRV_FEATURES`; by default all of them.
        kernel: RBF, or polynomial (1 + gamma a.b) ** degree.
        c: The SVM's penalty.
        gamma: The kernel's coefficient, 1 / (2 sigma ** 2) for a width sigma; by default 1 / features.
        degree: Of the polynomial kernel.
        head: The exact SVM, which keeps training windows, or a `FourierSVM`, which keeps none.
    """

    loss_tag, most_classes = "svm", 2

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        features: list[str] | None = None,
        kernel: Literal["rbf", "poly"] = "rbf",
        c: float = 1.0,
        gamma: float | None = None,
        degree: int = 2,
        head: Literal["svm", "fourier"] = "svm",
    ) -> None:
        super().__init__(input_shape, classes)
        require(self.input_shape == [len(HRV_FEATURES)], "HRVClassifier needs data.inputs to be HRVInputs")
        self.holds_training_data = head == "svm"
        self.names = list(features or HRV_FEATURES)
        self.network = hrv_classifier(**self.hparams)

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        figure, [[axis]] = panels(size=(6, 1.2 + 0.16 * len(self.names)))
        for row, target in zip(self.network.embed(batch.x).cpu(), batch.y.tolist(), strict=True):
            axis.plot(row, self.names, "o", ms=4, label=self.classes[target])
        axis.set_xlabel("standard deviations from the training mean")
        axis.tick_params(axis="y", labelsize=7)
        axis.legend(frameon=False)
        return {"features": figure}
