"""The LightningModule under every model here: training in stages, logging, and checkpoints with a card."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import LearningRateFinder
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.tuner.lr_finder import _LRCallback
from torch import Tensor, nn

from scd_dl.data.encoders import adopt_encoder, encoder_weights
from scd_dl.errors import require
from scd_dl.registry import TASKS
from scd_dl.storage import CARD_KEY
from scd_dl.storage.checkpoint import checkpoint_card
from scd_dl.storage.export import ENCODER_PREFIX
from scd_dl.tasks.card import UNKNOWN_DATA, make_card, provenance_of
from scd_dl.tasks.migration import to_automatic_optimization
from scd_dl.tasks.monitors import check_monitors, monitored, paused_monitors
from scd_dl.tasks.optimization import Optimization, StageSchedule, adam
from scd_dl.tasks.splits import dataset_provenance, merge_provenance

log = logging.getLogger(__name__)


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


class StagedTask(LightningModule):
    """Trains `network` in one or more stages, with automatic optimisation.

    A subclass saves its hyperparameters, sets `network` and `stages`, and implements `compute_loss`. The
    stages set the length of a fit, which the trainer's `max_epochs` can only cut short. Each stage starts
    Adam afresh at the hyperparameter `lr`, which is one number or one for each stage.

    Attributes:
        network: The part that is exported.
        stages: The epochs of each stage, in order.
        fitted_stages: The stages that are fitted in one go each epoch, and not by gradient descent.
        optimization: Replacements for the optimiser and its schedule.
        provenance: The preprocessing, cohort and split that the training data declared.
        training_settings: The arguments that may differ from a checkpoint's, because they leave the meaning
            of its weights alone.
        metric_names: The metrics that the last stage logs, for callbacks to monitor.
    """

    network: nn.Module
    threshold: Tensor
    stages: dict[str, int]
    fitted_stages: tuple[str, ...] = ()
    weight_decay = 0.0
    holds_training_data = False
    training_settings: ClassVar[tuple[str, ...]] = ("epochs", "lr", "weight_decay")
    metric_names: ClassVar[tuple[str, ...]] = ("val/loss",)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        TASKS[cls.__name__] = cls

    def __init__(self, classes: Sequence[str]) -> None:
        super().__init__()
        self.classes, self.seed = list(classes), torch.initial_seed() % 2**32
        self.epochs_done, self.converged = 0, False
        self.optimization, self.provenance = Optimization(), UNKNOWN_DATA
        self.register_buffer("threshold", torch.tensor(0.5))
        self._steps_done = 0
        self._lr: float | None = None
        self._losses: list[Tensor] = []
        self._monitored: dict[str, str] = {}
        self._undo: dict[str, ExitStack] = {}

    # What a method fills in.

    def compute_loss(self, batch: Any) -> Tensor:
        """Return the loss of a batch in the current `stage`."""
        raise NotImplementedError

    def lr_factor(self) -> float:
        """Return what the stage's learning rate is multiplied by now; `stage_left` is a linear decay."""
        return 1.0

    def make_optimizer(self) -> torch.optim.Optimizer:
        """Return the optimiser, unless a config names another."""
        return adam(self, lr=self.stage_lr(self.gradient_stages[0]))

    def end_epoch(self) -> None:
        """Finish an epoch: called after its last step, ahead of validation and the checkpoint."""

    # Where the fit stands.

    @property
    def total_epochs(self) -> int:
        return sum(self.stages.values())

    @property
    def finished(self) -> bool:
        return self.converged or self.epochs_done >= self.total_epochs

    @property
    def gradient_stages(self) -> list[str]:
        return [name for name, epochs in self.stages.items() if epochs and name not in self.fitted_stages]

    def stage_at(self, epoch: int) -> tuple[str, int]:
        """Return the stage that `epoch` falls in, and the epoch within it. The last stage has no end."""
        *earlier, last = [name for name, epochs in self.stages.items() if epochs]
        for name in earlier:
            if epoch < self.stages[name]:
                return name, epoch
            epoch -= self.stages[name]
        return last, epoch

    @property
    def _finding_lr(self) -> bool:
        return any(isinstance(c, _LRCallback) for c in getattr(self._trainer, "callbacks", ()))

    @property
    def stage(self) -> str:
        """The stage that is being trained, or that was trained last. `lr_find` tries one stage only."""
        if self._finding_lr:
            return self.gradient_stages[0]
        fitting = self._trainer is not None and self.trainer.state.fn == "fit"
        return self.stage_at(self.current_epoch if fitting else max(0, self.epochs_done - 1))[0]

    @property
    def stage_left(self) -> float:
        """The share of the stage's steps that are still to be taken, the next one included."""
        name, epoch = self.stage_at(self.current_epoch)
        return max(0, 1 - (epoch + self._steps_done / self.trainer.num_training_batches) / self.stages[name])

    def stage_lr(self, stage: str) -> float:
        """Return the learning rate at which a stage starts."""
        lr = self.hparams.get("lr", 1e-3)
        return lr[list(self.stages).index(stage)] if isinstance(lr, Sequence) else lr

    def scheduled_lr(self) -> float:
        """Return the learning rate of the next step."""
        return 0.0 if self.stage in self.fitted_stages else self.lr_factor() * self.stage_lr(self.stage)

    def warn_if_unfinished(self) -> None:
        if not self.finished:
            message = "training stopped after %d of %d epochs, so this model's risks may mean nothing"
            log.warning(message, self.epochs_done, self.total_epochs)

    def gather_ranks(self, value: Any) -> list[Any]:
        """Return `value` from every rank. The values may differ in size."""
        if self.trainer.world_size == 1:
            return [value]
        values = [None] * self.trainer.world_size
        torch.distributed.all_gather_object(values, value)
        return values

    def log_epoch(self, name: str, value: float, prog_bar: bool = False) -> None:
        """Log a value of the whole epoch that is the same on every rank."""
        # With equal values, "max" changes nothing and rounds nothing.
        options: dict[str, Any] = {
            "sync_dist": True,
            "reduce_fx": "max",
            "batch_size": 1,
            "prog_bar": prog_bar,
        }
        tensor = torch.tensor(value, dtype=torch.float32, device=self.device)
        self.log(name, tensor, on_step=False, on_epoch=True, **options)

    # Lightning's hooks.

    def setup(self, stage: str) -> None:
        require(
            self.total_epochs > 0 and min(self.stages.values()) >= 0,
            f"epochs must be positive: {self.stages}",
        )
        warnings.filterwarnings("ignore", "You have overridden `transfer_batch_to_device`")
        if stage != "fit":
            return
        strategy, undo = self.trainer.strategy, self._undo.setdefault("setup", ExitStack())
        if self.fitted_stages:
            warnings.filterwarnings("ignore", "`training_step` returned `None`")
            warnings.filterwarnings("ignore", "`LightningModule.configure_optimizers` returned `None`")
        if not self.gradient_stages:
            self._refuse_gradient_settings()
            if hasattr(self.trainer.precision_plugin, "scaler"):
                undo.enter_context(_replaced(self.trainer.precision_plugin, "scaler", None))
        if isinstance(strategy, DDPStrategy):
            # Each stage trains only some parameters, and fitted buffers change size.
            strategy._ddp_kwargs.update(find_unused_parameters=True, broadcast_buffers=False)
            if not self.gradient_stages:  # There is no gradient to average, and maybe no parameter to wrap.
                undo.enter_context(_replaced(strategy, "configure_ddp", lambda: None))

    def _refuse_gradient_settings(self) -> None:
        trainer: Any = self.trainer
        asked = {
            "gradient_clip_val": trainer.gradient_clip_val,
            "accumulate_grad_batches": trainer.accumulate_grad_batches != 1,
            "optimizer": self.optimization.optimizer,
            "lr_scheduler": self.optimization.lr_scheduler,
            "lr_find": any(isinstance(callback, LearningRateFinder) for callback in trainer.callbacks),
            f"precision {trainer.precision}": trainer.precision in ("16-true", "bf16-true"),
        }
        refused = " and ".join(name for name, given in asked.items() if given)
        require(
            not refused,
            f"{refused} cannot apply: {type(self).__name__} is fitted in one go "
            f"({', '.join(self.fitted_stages)}) "
            "in full precision, and not by gradient descent",
        )

    def teardown(self, stage: str) -> None:
        while self._undo:
            self._undo.popitem()[1].close()

    def configure_optimizers(self) -> Any:
        return self.optimization.configure(self) if self.gradient_stages else None

    def on_fit_start(self) -> None:
        self._monitored = monitored(self.trainer)
        last = self.epochs_done if self.converged else self.total_epochs
        limit = self.trainer.max_epochs
        if limit is None or not 0 <= limit <= last:
            self.trainer.fit_loop.max_epochs = last

    def on_train_start(self) -> None:
        declared = dataset_provenance(self.trainer.train_dataloader)
        before, now = (p["cohort"].get("fingerprint") for p in (self.provenance, declared or UNKNOWN_DATA))
        if self.current_epoch and before and now and before != now:
            log.warning("the windows differ from those that the checkpoint was trained on")
        self.provenance = merge_provenance(self.provenance, declared)
        settings = {**self.hparams, **{key: self.provenance[key] for key in ("inputs", "data")}}
        settings |= self.optimization.to_json()
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(settings, dict.fromkeys(self.metric_names, float("nan")))
            else:
                logger.log_hyperparams(settings)

    def on_train_epoch_start(self) -> None:
        self._steps_done, self._losses = 0, []
        # Seeded by epoch, so that a resumed run draws what an uninterrupted one would.
        torch.manual_seed(int(np.random.SeedSequence([self.seed, self.current_epoch]).generate_state(1)[0]))
        if self._finding_lr:
            return
        if self.stage == self.stage_at(self.total_epochs)[0]:
            self._undo.pop("monitors", ExitStack()).close()
        elif "monitors" not in self._undo:
            self._undo.setdefault("monitors", ExitStack()).enter_context(paused_monitors(self.trainer))
        for optimizer in self.trainer.optimizers:
            if isinstance(optimizer, torch.optim.Adam) and self.stage_at(self.current_epoch)[1] == 0:
                optimizer.state.clear()
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, StageSchedule):
                config.scheduler.refresh()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        return self.note_step(self.compute_loss(batch), batch_idx)

    def note_step(self, loss: Tensor | None, batch_idx: int) -> Tensor | None:
        """Keep a step's loss on its device until the epoch ends, and return it."""
        self._steps_done = batch_idx + 1
        self._lr = self.trainer.optimizers[0].param_groups[0]["lr"] if self.gradient_stages else None
        if loss is not None:
            self._losses.append(loss.detach().float())
        return loss

    def ends_epoch(self, batch_idx: int) -> bool:
        return self.trainer.is_last_batch or batch_idx + 1 >= self.trainer.num_training_batches

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self._finding_lr or not self.ends_epoch(batch_idx):
            return
        if self._losses:
            # Checked once an epoch, ahead of its checkpoint, so that the device need not wait at every step.
            mean = float(self.trainer.strategy.reduce(torch.stack(self._losses).mean().to(self.device)))
            require(
                np.isfinite(mean),
                f"the loss of stage {self.stage!r} became {mean} in epoch {self.current_epoch}; "
                "lower the learning rate. Checkpoints of earlier epochs are intact",
            )
            self.log_epoch("train/loss", mean, prog_bar=True)
            self.log_epoch(f"loss/{self.stage}", mean)
            if self._lr is not None and self.stage not in self.fitted_stages:
                self.log_epoch("lr", self._lr)
        self._average_batch_norms()
        self.end_epoch()
        self.epochs_done = self.current_epoch + 1
        self.trainer.should_stop |= self.converged

    def _average_batch_norms(self) -> None:
        """Buffers are not broadcast under DDP, so each rank has followed its own batches."""
        for name, buffer in self.named_buffers() if self.trainer.world_size > 1 else ():
            if name.endswith(("running_mean", "running_var")):
                buffer.copy_(self.trainer.strategy.reduce(buffer.clone()))

    def on_train_epoch_end(self) -> None:
        trainer: Any = self.trainer
        every = trainer.check_val_every_n_epoch
        validated = not trainer.enable_validation or (every and self.epochs_done % every == 0)
        if (
            self._finding_lr
            or trainer.fast_dev_run
            or not validated
            or self.epochs_done <= self.current_epoch
        ):
            return
        coming = (*self.metric_names, *(f"loss/{name}" for name in self.stages), "lr")
        check_monitors(self._monitored, [*trainer.callback_metrics, *coming * ("monitors" in self._undo)])

    def on_fit_end(self) -> None:
        self.warn_if_unfinished()

    def on_test_start(self) -> None:
        self.warn_if_unfinished()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CARD_KEY] = make_card(self)
        if weights := encoder_weights(checkpoint[CARD_KEY]):
            checkpoint[ENCODER_PREFIX] = weights

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.automatic_optimization:
            to_automatic_optimization(checkpoint)
        adopt_encoder(checkpoint[CARD_KEY], dict(checkpoint.get(ENCODER_PREFIX, {})))
        self.restore(checkpoint_card(checkpoint))

    def restore(self, card: dict[str, Any]) -> None:
        """Take from a card how far training went, and on whom."""
        self.epochs_done, self.converged = card["training"]["epochs"], card["training"]["converged"]
        self.provenance = provenance_of(card)
