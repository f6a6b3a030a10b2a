"""Methods that compute fixed features and fit a classical head on them."""

from collections.abc import Iterator
from typing import Any, Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from scd_dl.data import Batch
from scd_dl.data.hrv import HRV_FEATURES
from scd_dl.errors import require
from scd_dl.figures import panels
from scd_dl.inference.networks import hadamard_classifier, hrv_classifier
from scd_dl.nn import LevenbergMarquardt, TanhNetwork
from scd_dl.nn.networks import FeatureClassifier
from scd_dl.tasks.base import Task


class _FitOnce(Task):
    """Fits a kNN or SVM head in a single epoch, on the rows of all ranks."""

    network: FeatureClassifier
    holds_training_data = True
    max_rows: int | None = None

    def fit_scalers(self, rows: Iterator[Tensor]) -> None:
        self.network.scaler.fit(map(self.network.features, rows))

    def fit(self, batch: Batch) -> Tensor:
        x, y = self.network.embed(batch.x).float(), batch.y
        order = torch.randperm(len(x)).to(self.device)
        head: Any = self.network.head
        head.fit(x[order[: self.max_rows]], y[order[: self.max_rows]])
        self.converged = True
        sample = order[-1000:]
        return nn.functional.cross_entropy(head(x[sample]), y[sample])


class HadamardClassifier(_FitOnce):
    """Kora (2016): Hadamard magnitudes of each beat, and a kNN, an SVM or a Levenberg-Marquardt network.

    Args:
        transform: The conjugate-symmetric sequency-ordered, the natural-order complex, or the real transform.
        head: The classifier.
        power: Magnitudes are raised to this power before they are standardised.
        k: Neighbours that vote.
        c: The SVM's penalty.
        gamma: Its RBF coefficient; by default 1 / features.
        max_beats: kNN and SVM keep a random sample of at most this many training beats.
        hidden: The network's tanh units.
        steps: The most Levenberg-Marquardt steps, one an epoch.
        patience: Stop after this many steps that do not improve the validation error, and keep the best.
    """

    row_name = "beats"
    training_settings = ("steps", "patience")

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        transform: Literal["csscht", "ncht", "ht"] = "csscht",
        head: Literal["knn", "svm", "lm"] = "svm",
        power: float = 1.0,
        k: int = 5,
        c: float = 1.0,
        gamma: float | None = None,
        max_beats: int = 20000,
        hidden: int = 10,
        steps: int = 30,
        patience: int = 6,
    ) -> None:
        super().__init__(input_shape, classes)
        self.save_hyperparameters(logger=False)
        require(len(input_shape) == 1, "HadamardClassifier needs beats: set data.inputs to BeatInputs")
        require(head != "svm" or len(classes) == 2, "the SVM head takes two classes")
        require(min(max_beats, patience, power) > 0, "max_beats, patience and power must be positive")
        self.max_rows, self.patience = max_beats, patience
        self.uses_validation, self.holds_training_data = head == "lm", head != "lm"
        self.stages = {head: steps if head == "lm" else 1}
        self.marquardt: dict[str, Any] = {"mu": 1e-3, "error": float("inf"), "failures": 0, "best": None}
        self.fitted_stages, self.network = (head,), hadamard_classifier(**self.hparams)

    def fit(self, batch: Batch) -> Tensor:
        head = self.network.head
        if not isinstance(head, TanhNetwork):
            return super().fit(batch)
        solver = LevenbergMarquardt(head, mu=self.marquardt["mu"])
        weights = batch.class_weights
        error = solver.step(*self._problem(batch, weights))
        self.marquardt["mu"], self.converged = solver.mu, solver.converged
        self.log_epoch("marquardt/mu", solver.mu)
        if held_out := list(self.validation_batches()):
            validation = self._problem(Batch.join(held_out).to(self.device, self.dtype), weights)
            self._watch_validation(head, LevenbergMarquardt(head).error(*validation))
        return torch.tensor(error)

    def _problem(self, batch: Batch, class_weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        return self.network.embed(batch.x), batch.y, None if class_weights is None else class_weights[batch.y]

    def _watch_validation(self, head: TanhNetwork, error: float) -> None:
        state = self.marquardt
        self.log_epoch("marquardt/validation_error", error)
        state["failures"] += 1
        if error < state["error"]:
            state.update(
                error=error, failures=0, best={k: v.cpu().clone() for k, v in head.state_dict().items()}
            )
        if (
            self.converged
            or state["failures"] >= self.patience
            or self.current_epoch + 1 >= self.total_epochs
        ):
            head.load_state_dict(state["best"])
            self.converged = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["marquardt"] = self.marquardt

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.marquardt = checkpoint["marquardt"]

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        figure, [[axis]] = panels(size=(6, 3))
        magnitudes = self.network.features(batch.x).float()
        for target in batch.target.unique().tolist():
            axis.semilogy(magnitudes[batch.y == target].mean(0).cpu(), label=self.classes[target])
        axis.set(xlabel="coefficient", ylabel="mean feature")
        axis.legend(frameon=False)
        return {"spectrum": figure}


class HRVClassifier(_FitOnce):
    """Dorostghol et al. (2024): an SVM on the entropies of heart-rate components, and their changes.

    Args:
        features: Names from `scd_dl.data.hrv.HRV_FEATURES`; by default all of them.
        kernel: RBF, or polynomial (1 + gamma a.b) ** degree.
        c: The SVM's penalty.
        gamma: The kernel's coefficient, 1 / (2 sigma ** 2) for a width sigma; by default 1 / features.
        degree: Of the polynomial kernel.
    """

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        features: list[str] | None = None,
        kernel: Literal["rbf", "poly"] = "rbf",
        c: float = 1.0,
        gamma: float | None = None,
        degree: int = 2,
    ) -> None:
        super().__init__(input_shape, classes)
        self.save_hyperparameters(logger=False)
        require(self.input_shape == [len(HRV_FEATURES)], "HRVClassifier needs data.inputs to be HRVInputs")
        require(len(classes) == 2, "the SVM takes two classes")
        self.names = list(features or HRV_FEATURES)
        self.stages, self.fitted_stages = {"svm": 1}, ("svm",)
        self.network = hrv_classifier(**self.hparams)

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        figure, [[axis]] = panels(size=(6, 1.2 + 0.16 * len(self.names)))
        for row, target in zip(self.network.embed(batch.x).cpu(), batch.y.tolist(), strict=True):
            axis.plot(row, self.names, "o", ms=4, label=self.classes[target])
        axis.set_xlabel("standard deviations from the training mean")
        axis.tick_params(axis="y", labelsize=7)
        axis.legend(frameon=False)
        return {"features": figure}
