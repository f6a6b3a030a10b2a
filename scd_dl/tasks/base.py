"""What every method shares: stages, optimisation, pooling rows into a risk a window, and its card."""

import logging
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.strategies import DDPStrategy
from matplotlib.figure import Figure
from torch import Tensor, nn

from scd_dl.data import Batch, CohortData
from scd_dl.errors import require
from scd_dl.tasks.card import CARD_KEY, make_card
from scd_dl.tasks.scoreboard import Scoreboard

log = logging.getLogger(__name__)


class Task(LightningModule):
    """A method: a `network` from input rows to class logits, and the way to train it.

    A subclass saves its hyperparameters, sets `network` and `stages`, and implements `learn`.

    Args:
        input_shape: The shape of one input row. The command line takes it from the data.
        classes: Class names, the control class first. The command line takes them from the data.
    """

    network: nn.Module
    threshold: Tensor
    stages: dict[str, int]  # The epochs of each stage, in order.
    weight_decay = 0.0
    # If False, cross-validation trains on the validation subjects too, since nothing is decided on them.
    uses_validation = False
    holds_training_data = False
    # The arguments that may differ from a checkpoint's, because they leave the meaning of its weights alone.
    training_settings: ClassVar[tuple[str, ...]] = ("epochs", "lr", "weight_decay")
    row_name: ClassVar[str] = "features"

    def __init__(self, input_shape: list[int], classes: list[str]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.input_shape, self.classes = list(input_shape), list(classes)
        self.seed = torch.initial_seed() % 2**32
        self.epochs_done = 0
        self.converged = False
        self.register_buffer("threshold", torch.tensor(0.5))
        # DDP and optimisers refuse a module with no parameter, as a nearest-neighbour model would be.
        self.anchor = nn.Parameter(torch.zeros(()))
        self._split: dict[str, Any] | None = None
        self._batch_idx = 0
        self._held: list[Batch] = []
        self._losses: list[Tensor] = []

    # What a method fills in.

    def calibrate(self, rows: Iterator[Tensor]) -> None:
        """Before the first epoch, fit scalers on the training rows. Every rank sees them all."""

    def learn(self, batch: Batch) -> Tensor | None:
        """Take one training step of the current stage, and return its loss if there is one yet."""
        raise NotImplementedError

    def end_epoch(self) -> None:
        """After the last step of each epoch, ahead of validation and the checkpoint."""

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        """Figures for TensorBoard that show what the method makes of these windows."""
        return {}

    @property
    def can_classify(self) -> bool:
        """False during stages that come before there is a classifier to validate."""
        return True

    # Tools for `learn`.

    @property
    def data(self) -> CohortData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @property
    def total_epochs(self) -> int:
        return sum(self.stages.values())

    @property
    def finished(self) -> bool:
        return self.converged or self.epochs_done >= self.total_epochs

    def stage_at(self, epoch: int) -> tuple[str, int]:
        """The stage that `epoch` falls in, and the epoch within it. The last stage has no end."""
        *earlier, last = [name for name, epochs in self.stages.items() if epochs]
        for name in earlier:
            if epoch < self.stages[name]:
                return name, epoch
            epoch -= self.stages[name]
        return last, epoch

    @property
    def stage(self) -> str:
        return self.stage_at(self.current_epoch)[0]

    @property
    def stage_left(self) -> float:
        """The share of the stage's steps still to take, this one included; a factor for the learning rate."""
        name, epoch = self.stage_at(self.current_epoch)
        steps = self.trainer.num_training_batches
        return 1 - (epoch * steps + self._batch_idx) / (self.stages[name] * steps)

    @cached_property
    def class_weights(self) -> Tensor:
        """(classes,) weights that give every class of the training set the same say."""
        counts = self.data.part("train").groupby("target")["count"].sum().to_numpy()
        return torch.tensor(counts.mean() / counts, dtype=torch.float32, device=self.device)

    def descend(self, loss: Tensor, lr: float) -> Tensor:
        """One Adam step on the parameters that `loss` depends on."""
        optimizer: Any = self.optimizers()
        for group in optimizer.param_groups:
            group["lr"] = lr
        self.manual_backward(loss)
        optimizer.step()
        optimizer.zero_grad()
        return loss

    def whole_epoch(self, batch: Batch) -> tuple[Tensor, Tensor] | None:
        """Hold batches back until the epoch's last, then give this rank's rows and their classes."""
        self._held.append(batch)
        if len(self._held) < self.trainer.num_training_batches:
            return None
        held, self._held = self._held, []
        # Lightning saves no checkpoint unless the optimiser has stepped.
        self.descend(self.anchor * 0, 0.0)
        return torch.cat([b.x for b in held]), torch.cat([b.y for b in held])

    def sum_ranks(self, tensor: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(tensor, reduce_op="sum")

    @property
    def reduce(self) -> Callable[[Tensor], Tensor] | None:
        """The `reduce` argument of the kernels: None in a single process, where they have a faster path."""
        return self.sum_ranks if self.trainer.world_size > 1 else None

    def gather_ranks(self, value: Any) -> list[Any]:
        """`value` from every rank, which may differ in size."""
        if self.trainer.world_size == 1:
            return [value]
        values = [None] * self.trainer.world_size
        torch.distributed.all_gather_object(values, value)
        return values

    # From rows to risks.

    def forward(self, rows: Tensor) -> Tensor:
        """Class probabilities (R, classes) of rows (R, *input_shape)."""
        return self.network(rows).float().softmax(-1)

    def pool(self, rows: Tensor, window: Tensor, n_windows: int) -> tuple[Tensor, Tensor]:
        """Each window's risk (W,), the mean over its rows; and their votes for each class (W, classes)."""
        probabilities = self(rows)
        votes = nn.functional.one_hot(probabilities.argmax(1), len(self.classes))
        both = torch.cat([1 - probabilities[:, :1], votes], dim=1).double()
        sums = both.new_zeros(n_windows, both.shape[1]).index_add_(0, window, both)
        return sums[:, 0] / sums[:, 1:].sum(1), sums[:, 1:].long()

    def judge(self, batch: Batch) -> pd.DataFrame:
        """Risk and votes, indexed like `CohortData.windows`."""
        risk, votes = self.pool(batch.x, batch.window, len(batch.id))
        columns = [f"votes_{name}" for name in self.classes]
        table = pd.DataFrame(votes.cpu().numpy(), batch.id.cpu().numpy(), columns)
        return table.assign(risk=risk.cpu().numpy(), threshold=float(self.threshold))

    # Lightning's hooks.

    def configure_callbacks(self) -> list[Any]:
        return [Scoreboard()]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups: list[dict[str, Any]] = [
            {"params": [p for p in self.parameters() if p.ndim > 1], "weight_decay": self.weight_decay},
            {"params": [p for p in self.parameters() if p.ndim <= 1]},
        ]
        return torch.optim.Adam(groups, fused=True)

    def setup(self, stage: str) -> None:
        require(
            self.total_epochs > 0 and min(self.stages.values()) >= 0,
            f"epochs must be positive: {self.stages}",
        )
        if stage != "fit" and self._split and self.data:
            self.data.load_state_dict(
                self._split
            )  # However it was loaded, never test it on subjects it has seen.
        if isinstance(self.trainer.strategy, DDPStrategy):
            # Each stage trains only some parameters, and fitted buffers change size.
            self.trainer.strategy._ddp_kwargs.update(find_unused_parameters=True, broadcast_buffers=False)

    def on_train_epoch_start(self) -> None:
        self._held, self._losses = [], []
        # With no validation yet, callbacks that watch a metric wait for it.
        self.trainer.limit_val_batches = self._val_batches if self.can_classify else 0
        # Seeded by epoch, so that a resumed run draws what an uninterrupted one would.
        torch.manual_seed(int(np.random.SeedSequence([self.seed, self.current_epoch]).generate_state(1)[0]))
        if self.current_epoch == 0:
            self.calibrate(batch.x.to(self.device) for batch in self.data.batches(self.data.part("train")))
        if self.stage_at(self.current_epoch)[1] == 0:
            self.trainer.optimizers[0].state.clear()

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        self._batch_idx = batch_idx
        if (loss := self.learn(batch)) is not None:
            self._losses.append(loss.detach().float())
        if batch_idx + 1 < self.trainer.num_training_batches:
            return
        # Checked once an epoch, ahead of its checkpoint, so that the device need not wait at every step.
        mean = self.sum_ranks(torch.stack(self._losses).mean()) / self.trainer.world_size
        require(
            mean.isfinite(),
            f"the loss of stage {self.stage!r} became {float(mean)} in epoch {self.current_epoch}; "
            "lower the learning rate. Checkpoints of earlier epochs are intact",
        )
        self.end_epoch()
        self.epochs_done = self.current_epoch + 1
        self.trainer.should_stop |= self.converged
        self.record(f"loss/{self.stage}", float(mean))

    def record(self, name: str, value: float) -> None:
        """Log a value that is the same on every rank."""
        if self.logger:
            self.logger.log_metrics({name: value, "epoch": self.current_epoch}, step=self.global_step)

    def validation_step(self, batch: Batch) -> Any:
        return None if self.trainer.sanity_checking else self.judge(batch)

    def test_step(self, batch: Batch) -> Any:
        return self.judge(batch)

    def predict_step(self, batch: Batch) -> pd.DataFrame:
        return self.judge(batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CARD_KEY] = make_card(self, self.data)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        progress = checkpoint[CARD_KEY]["training"]
        self.epochs_done, self.converged = progress["epochs"], progress["converged"]
        self._split = checkpoint.get(CohortData.__qualname__)
        resuming = self._trainer and self.trainer.state.fn == "fit"
        if resuming and checkpoint[CARD_KEY]["cohort"]["fingerprint"] != self.data.summary()["fingerprint"]:
            log.warning("the windows differ from those that the checkpoint was trained on")

    def on_fit_end(self) -> None:
        self.trainer.limit_val_batches = self._val_batches
        self.warn_if_unfinished()

    def on_test_start(self) -> None:
        self.warn_if_unfinished()

    def warn_if_unfinished(self) -> None:
        if not self.finished:
            message = "training stopped after %d of %d epochs, so this model's risks may mean nothing"
            log.warning(message, self.epochs_done, self.total_epochs)

    def on_fit_start(self) -> None:
        self._split, self._val_batches = self.data.state_dict(), self.trainer.limit_val_batches
        for callback in self.trainer.early_stopping_callbacks:
            callback.strict = callback.strict and self.can_classify
        # The stages set the length of a fit; the trainer's `max_epochs` can only cut it short.
        last = self.epochs_done if self.converged else self.total_epochs
        limit = self.trainer.max_epochs
        if limit is None or not 0 <= limit <= last:
            self.trainer.fit_loop.max_epochs = last
