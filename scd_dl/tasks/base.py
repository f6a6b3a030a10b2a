"""The LightningModule under every method."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import pandas as pd
import torch
from lightning.pytorch import LightningModule
from matplotlib.figure import Figure
from torch import Tensor, nn

from scd_dl.cohorts.provenance import Provenance
from scd_dl.data.batches import Batch, as_batch
from scd_dl.data.pretrained import encoder_weights, open_card
from scd_dl.errors import blaming, require
from scd_dl.models.one_vs_rest import OneVsRest, two_classes
from scd_dl.outcomes import Onset, Outcome
from scd_dl.storage.card import TASKS, Card
from scd_dl.storage.export import find_model, read_model
from scd_dl.storage.migration import CARD_KEY, ENCODER_PREFIX, Weights, migrate_checkpoint
from scd_dl.tasks.callbacks import fit_callbacks
from scd_dl.tasks.callbacks.epochs import is_counted
from scd_dl.tasks.callbacks.metrics import Metrics
from scd_dl.tasks.callbacks.pictures import Pictures
from scd_dl.tasks.card import make_card, provenance_of, settings_of
from scd_dl.tasks.compiling import compiled
from scd_dl.tasks.initialisation import inherit
from scd_dl.tasks.optimization import Optimization, adam, clip_gradients, unscaling
from scd_dl.tasks.ranks import training_batches

log = logging.getLogger(__name__)


class BaseTask(LightningModule):
    """A `network` from input rows to one output for each of `classes`, and its loss.

    A subclass sets `network`. Its arguments are saved as hyperparameters, so JSON must be able to hold them.
    The Trainer decides how long it trains, with Adam at the argument `lr` unless a config says otherwise.

    The loss is that of the data's `outcome`; `compute_loss` or `training_step` changes it.
    `batch.table` says whose each window is, and `pictures` draws for TensorBoard. A subclass that
    overrides a hook which is defined here must call `super()` in it.

    Args:
        input_shape: The shape of one input row. The command line takes it from the data.
        classes: The names of the outputs. The command line takes them from the data.
        compile: Run the network's training steps through `torch.compile`. No model file records it.

    Attributes:
        outcome: What it predicts. It is taken from the data module; with plain loaders, call `set_outcome`.
        provenance: The preprocessing, cohort and split that the training data declared.
        total_epochs: The length of a fit, for a method that has one of its own.
        stage_starts: The epochs at which the loss changes its meaning, if there are any.
        loss_tag: Its loss is logged as `loss/<loss_tag>`.
        unlabelled_epochs: For how many of its first epochs it can learn from unlabelled recordings too.
        uses_validation: False if it decides nothing on validation subjects, so that folds need none.
        training_settings: The arguments that may differ from a checkpoint's, as its weights still fit.
        descends: Whether it learns by gradients.
        one_vs_rest: Whether its network can only sort rows into classes. For any outcome but an onset, each
            output then gets a two-class copy of it.
        most_classes: The most classes of an onset that it can tell apart.
        head_weights: Those weights of its head whose shape does not depend on the number of outputs.
        ancestor: The card of the model that it started from, if any.
        row_name: What the rows are called, which names the input of an ONNX graph.
    """

    network: nn.Module
    threshold: Tensor
    total_epochs: Any = None
    stage_starts: Any = ()
    descends: Any = True
    can_classify: Any = True
    pretrains: Any = False
    unlabelled_epochs, one_vs_rest, most_classes = 0, False, 1000
    loss_tag: Any = "train"
    weight_decay, holds_training_data, uses_validation = 0.0, False, True
    training_settings: ClassVar[tuple[str, ...]] = ("epochs", "lr", "weight_decay")
    head_weights: ClassVar[tuple[str, ...]] = ()
    row_name = "features"

    def __init_subclass__(cls, abstract: bool = False, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if not abstract:
            TASKS[cls.__name__] = cls

    def __init__(self, input_shape: list[int], classes: list[str], compile: bool = False) -> None:
        super().__init__()
        self.save_hyperparameters(ignore="compile", logger=False)
        self.compiles = compile
        self.input_shape, self.classes = list(input_shape), list(classes)
        self.epochs_done, self.batches_done, self.converged = 0, 0, False
        self.seed = torch.initial_seed() % 2**32
        self.optimization, self.provenance = Optimization(), Provenance()
        self.outcome: Outcome = Onset(classes)
        self.has_outcome = False
        self._focused: int | None = None
        self.init_path: str | None = None
        self.ancestor: Card | None = None
        self._inherited: Weights = {}
        self.register_buffer("threshold", torch.tensor(0.5))

    @property
    def metric_names(self) -> tuple[str, ...]:
        """What validation always logs, and TensorBoard shows beside the settings."""
        return tuple(f"val/{name}" for name in self.outcome.logged)

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a module or a method for `compute_loss` to call: compiled in training, if that was asked."""
        return compiled(function) if self.compiles and self.training else function

    def network_for(self, classes: list[str]) -> nn.Module:
        """Return a new network with the same settings and other outputs."""
        return type(self)(input_shape=self.input_shape, classes=classes, **settings_of(self)).network

    def set_outcome(self, outcome: Outcome) -> None:
        """Make this the outcome that the task predicts, or raise `ScdError` if it cannot learn it."""
        name = type(self).__name__
        fault = f"{name} was built with {len(self.classes)} outputs, and {outcome} needs {outcome.n_outputs}"
        require(len(self.classes) == outcome.n_outputs, fault)
        if not self.pretrains:
            outcome.require_predictions(name)
        if self.one_vs_rest and not self.descends:
            head = f"{name} with the head {self.hparams['head']}" if "head" in self.hparams else name
            outcome.require_classes(head)
            require(not outcome.covariates, f"{head} does not learn by gradients, so it takes no covariates")
        if self.one_vs_rest and outcome.multilabel:
            networks = [self.network_for(two_classes(output)) for output in self.classes]
            self.network = OneVsRest(networks).to(self.device)
        else:
            require(len(self.classes) <= self.most_classes, f"{name} takes {self.most_classes} classes")
        self.outcome, self.has_outcome = outcome.to(self.device), True

    def take_outcome(self, outcome: Outcome) -> None:
        """Adopt a copy of the data's outcome, or check that it is the one which the task has already."""
        if not self.has_outcome:
            self.set_outcome(Outcome.from_json(outcome.to_json()))
        require(
            self.outcome.agrees_with(outcome),
            f"the model predicts {self.outcome}, but the data has {outcome}",
        )

    def start_from(self, init: str | None) -> None:
        """Begin the fit with the weights of a checkpoint or an export. A head of other outputs is new."""
        self.hparams.pop("init", None)  # The path means nothing on another machine.
        if init:
            self.init_path, (self.ancestor, self._inherited) = init, read_model(find_model(init))
            self.provenance = self.provenance.after(self.ancestor)
            if fault := self.ancestor.training.unfinished:
                log.warning("%s: %s", init, fault)

    def inherit(self) -> None:
        weights, self._inherited = self._inherited, {}
        if weights and self.ancestor:
            inherit(self, self.ancestor, weights)

    @contextmanager
    def focus(self, output: int) -> Iterator[None]:
        """Meanwhile, `classes` and `relabel` are those of one output, and `network` its own if it has one."""
        network, classes, threshold = self.network, self.classes, self.threshold.clone()
        if not self.outcome.multilabel:
            yield
            return
        self.network = network.classifiers[output] if isinstance(network, OneVsRest) else network
        self.classes, self._focused = two_classes(classes[output]), output
        try:
            yield
        finally:
            self.network, self.classes, self._focused, self.threshold = network, classes, None, threshold

    def each_classifier(self) -> Iterator[str]:
        """Yield the name of each output that has a network of its own, in its `focus`; or else yield once."""
        if not isinstance(self.network, OneVsRest):
            yield self.classes[-1]
        for output, name in enumerate(self.classes if isinstance(self.network, OneVsRest) else ()):
            with self.focus(output):
                yield name

    def relabel(self, batch: Batch) -> Batch:
        """Return a batch with two classes for the output in `focus`, if there is one."""
        if self._focused is None:
            return batch
        high = self.outcome.indicators(batch.to(self.device))[:, self._focused]
        return batch.with_classes(high.to(batch.id.device))

    # What a method may change.

    def compute_loss(self, batch: Batch) -> Tensor:
        """Return the loss of a batch: by default the outcome's."""
        return self.outcome.loss(self.compiled(self.network)(batch.x), batch)

    def fit_scalers(self, rows: Iterator[Tensor]) -> None:
        """Fit scalers on the training rows, before the first epoch. Every rank sees them all."""

    def make_optimizer(self) -> torch.optim.Optimizer:
        """Return the optimiser, unless a config names another."""
        return adam(self, lr=self.hparams.get("lr", 1e-3))

    def end_epoch(self) -> None:
        """Finish an epoch: called after its last step, ahead of validation and the checkpoint."""

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        """Return figures for TensorBoard that show what the method makes of these windows."""
        return {}

    def forward(self, rows: Tensor) -> Tensor:
        """Return the predictions (R, outputs) for rows (R, *input_shape), such as class probabilities."""
        return self.outcome.activate(self.network(rows))

    def pool(self, rows: Tensor, window: Tensor, n_windows: int) -> tuple[Tensor, Tensor]:
        """Return each window's risk (W,) or other predictions, the mean over its rows; and their votes."""
        return self.outcome.pool(self(rows), window, n_windows)

    def predict_windows(self, batch: Batch) -> pd.DataFrame:
        """Return the predictions for each window, indexed like `CohortData.windows`."""
        codes = self.outcome.codes(batch.people()) if self.outcome.covariates else None
        pooled = self.pool(batch.x, batch.window, len(batch.id))
        columns = self.outcome.predict(*pooled, codes, float(self.threshold))
        return pd.DataFrame(columns, batch.id.cpu().numpy())

    def restore(self, card: Card) -> None:
        """Take from a card what is predicted, how far training went, and on whom."""
        outcome = Outcome.from_json(card.outcome)
        if not self.has_outcome:
            self.set_outcome(outcome)
        require(self.outcome.outputs == outcome.outputs, f"the checkpoint has the outputs {outcome.outputs}")
        self.epochs_done, self.converged = card.training.epochs, card.training.converged
        self.holds_training_data, self.provenance = card.holds_training_data, provenance_of(card)
        self.threshold.fill_(card.threshold)

    # Lightning's hooks.

    def configure_callbacks(self) -> list[Any]:
        return [*fit_callbacks(), Metrics(), Pictures()]

    def configure_optimizers(self) -> Any:
        return self.optimization.configure(self)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        optimizer.step(closure=unscaling(self.trainer, optimizer.optimizer, optimizer_closure))

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: Any = None
    ) -> None:
        clip_gradients(self.trainer, optimizer, gradient_clip_val, gradient_clip_algorithm)

    def setup(self, stage: str) -> None:
        warnings.filterwarnings("ignore", "You have overridden `transfer_batch_to_device`")
        warnings.filterwarnings("ignore", ".* and overriding `LightningModule.optimizer_")
        # Without the usual callbacks, its card would be empty.
        remedy = "must return those of super().configure_callbacks() too"
        require(is_counted(self.trainer), f"{type(self).__name__}.configure_callbacks {remedy}")
        compiled.cache_clear()  # It holds on to the networks of earlier fits.
        data, precision = self.trainer.datamodule, self.trainer.precision  # type: ignore[attr-defined]
        if self.pretrains and stage in ("test", "predict"):
            self.outcome.require_predictions(type(self).__name__)
        if hasattr(data, "outcome"):
            self.take_outcome(data.outcome)
            fault = f"the model's outputs are {self.classes}, but the data's are {data.classes}"
            require(stage != "fit" or self.outcome.outputs == data.classes, fault)
            with blaming(data.cohort_name):
                self.outcome.check_windows(data.windows[: 0 if stage == "predict" else None])
        fault = f"precision {precision} cannot apply: it would round the outcome's own fit; try a mixed one"
        require(precision not in ("16-true", "bf16-true") or not self.outcome.state_dict(), fault)
        self.inherit()

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int = 0) -> Any:
        return as_batch(batch).to(device, self.dtype)

    def on_train_epoch_start(self) -> None:
        if self.current_epoch:
            return
        if self.outcome.state_dict():
            labels = Batch.join(list(training_batches(self.trainer, rows=False)))
            self.outcome.fit(labels.to(self.device))
        for _ in () if self.ancestor else self.each_classifier():
            self.fit_scalers(batch.to(self.device, self.dtype).x for batch in training_batches(self.trainer))

    def training_step(self, batch: Batch, batch_idx: int) -> Any:
        return self.compute_loss(batch)

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> pd.DataFrame | None:
        return None if self.trainer.sanity_checking else self.predict_windows(batch)

    def test_step(self, batch: Batch, batch_idx: int = 0) -> pd.DataFrame:
        return self.predict_windows(batch)

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> pd.DataFrame:
        return self.predict_windows(batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        card = make_card(self, self.trainer)
        checkpoint[CARD_KEY] = card.to_json()
        if weights := encoder_weights(card):
            checkpoint[ENCODER_PREFIX] = weights

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate_checkpoint(checkpoint)
        self._inherited = {}
        self.restore(open_card(checkpoint))
