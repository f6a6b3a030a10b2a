"""Hadamard features of beats with a classical head, after Kora (2016)."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from scd_dl.data import Batch
from scd_dl.errors import require
from scd_dl.models.csscht import FeatureClassifier, PrincipalComponents, hadamard_classifier
from scd_dl.nn import LevenbergMarquardt, TanhNetwork
from scd_dl.outcomes.figures import panels
from scd_dl.tasks.one_shot import OneShotTask
from scd_dl.tasks.ranks import log_epoch, validation_batches


class FeatureTask(OneShotTask, abstract=True):
    """Fits the kNN or SVM head of a `FeatureClassifier`, on at most `max_rows` rows."""

    network: FeatureClassifier
    uses_validation = False
    holds_training_data = True
    max_rows: int | None = None

    def fit_scalers(self, rows: Iterator[Tensor]) -> None:
        self.network.scaler.fit(map(self.network.features, rows))

    def fit(self, batch: Batch) -> Tensor:
        x, y = self.network.embed(batch.x).float(), batch.y
        order = torch.randperm(len(x)).to(self.device)
        head: Any = self.network.head
        head.fit(x[order[: self.max_rows]], y[order[: self.max_rows]])
        sample = order[-1000:]
        return nn.functional.cross_entropy(head(x[sample]), y[sample])


class HadamardClassifier(FeatureTask):
    """Kora (2016): Hadamard magnitudes of each beat, and a kNN, an SVM or a Levenberg-Marquardt network.

    Beats of named leads are aligned and keep their sign, so their features are the whole coefficients. The
    network reads their first 64 principal components.

    Args:
        transform: The conjugate-symmetric sequency-ordered, the natural-order complex, or the real transform.
        head: The classifier. `fourier` is a `FourierSVM`. Only `knn` and `svm` keep training beats.
        power: Magnitudes are raised to this power before they are standardised.
        k: Neighbours that vote.
        c: The SVM's penalty.
        gamma: Its RBF coefficient; by default 1 / features.
        max_beats: kNN and the SVMs are fitted to a random sample of at most this many training beats,
            divided by the root of the number of leads so that a fit takes about as long.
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
        head: Literal["knn", "svm", "fourier", "lm"] = "svm",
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
        require(len(input_shape) in (1, 2), "HadamardClassifier needs beats: set data.inputs to BeatInputs")
        require(min(max_beats, patience, power) > 0, "max_beats, patience and power must be positive")
        self.max_rows, self.patience = math.ceil(max_beats / math.prod(input_shape[:-1]) ** 0.5), patience
        self.loss_tag, self.total_epochs = head, steps if head == "lm" else 1
        self.uses_validation, self.holds_training_data = head == "lm", head in ("knn", "svm")
        self.most_classes = self.most_classes if head in ("knn", "lm") else 2
        self.marquardt: dict[str, dict[str, Any]] = {}
        self.network = hadamard_classifier(**self.hparams)

    def fit(self, batch: Batch) -> Tensor:
        head = self.network.head
        if not isinstance(head, TanhNetwork):
            return super().fit(batch)
        if not self.current_epoch and isinstance(reduction := self.network.reduction, PrincipalComponents):
            reduction.fit(self.network.standardised(batch.x).float())
        start = {"mu": 1e-3, "error": float("inf"), "failures": 0, "best": None}
        state = self.marquardt.setdefault(self.classes[-1], start)
        solver, weights = LevenbergMarquardt(head, mu=state["mu"]), batch.class_weights
        if state.get("converged"):
            return torch.tensor(solver.error(*self._problem(batch, weights)))
        error = solver.step(*self._problem(batch, weights))
        state.update(mu=solver.mu, converged=solver.converged)
        log_epoch(self, "marquardt/mu", solver.mu)
        held_out = [self.relabel(each) for each in validation_batches(self.trainer)]
        if any(len(each.id) for each in held_out):
            validation = self._problem(Batch.join(held_out).to(self.device, self.dtype), weights)
            self._watch_validation(head, state, LevenbergMarquardt(head).error(*validation))
        return torch.tensor(error)

    def end_epoch(self) -> None:
        self.converged = bool(self.marquardt) and all(state["converged"] for state in self.marquardt.values())

    def _problem(self, batch: Batch, class_weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        return self.network.embed(batch.x), batch.y, None if class_weights is None else class_weights[batch.y]

    def _watch_validation(self, head: TanhNetwork, state: dict[str, Any], error: float) -> None:
        log_epoch(self, "marquardt/validation_error", error)
        state["failures"] += 1
        if error < state["error"]:
            best = {name: tensor.cpu().clone() for name, tensor in head.state_dict().items()}
            state.update(error=error, failures=0, best=best)
        last = self.current_epoch + 1 >= self.total_epochs
        if last or state["converged"] or state["failures"] >= self.patience:
            head.load_state_dict(state["best"])
            state["converged"] = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["marquardt"] = self.marquardt

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.marquardt = checkpoint["marquardt"]

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        figure, [[axis]] = panels(size=(6, 3))
        magnitudes = self.network.features(batch.x).float().abs().flatten(1)
        for target in batch.target.unique().tolist():
            axis.semilogy(magnitudes[batch.y == target].mean(0).cpu(), label=self.classes[target])
        axis.set(xlabel="coefficient", ylabel="mean feature")
        axis.legend(frameon=False)
        return {"spectrum": figure}
