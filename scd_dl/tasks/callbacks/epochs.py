"""What every epoch needs: its seed, its loss, and the count that ends a fit."""

import logging
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from scd_dl.errors import require
from scd_dl.storage.card import Training
from scd_dl.tasks.ranks import log_epoch, mean_outputs

log = logging.getLogger(__name__)


def ends_epoch(trainer: Trainer, batch_idx: int) -> bool:
    """Return whether this training batch is the last of its epoch."""
    return trainer.is_last_batch or batch_idx + 1 >= trainer.num_training_batches


def is_counted(trainer: Any) -> bool:
    """Return whether epochs are being counted. Lightning's tuners put the callbacks aside for theirs."""
    return any(isinstance(callback, Epochs) for callback in trainer.callbacks)


def is_finished(task: Any) -> bool:
    """Return whether a task that has a length of its own has reached it, or has converged."""
    return task.converged or task.epochs_done >= (task.total_epochs or np.inf)


class Epochs(Callback):
    """Seeds each epoch, logs its mean loss and its learning rate, and stops a task that is finished."""

    def __init__(self) -> None:
        self.losses: list[Tensor] = []
        self.lr, self.batch_idx = 0.0, 0

    def setup(self, trainer: Trainer, task: Any, stage: str) -> None:
        require(task.total_epochs is None or task.total_epochs > 0, "epochs must be positive")

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        trainer.should_stop |= trainer.current_epoch > 0 and is_finished(task)

    def on_train_epoch_start(self, trainer: Trainer, task: Any) -> None:
        # Seeded by epoch, so that a resumed run draws what an uninterrupted one would.
        [seed] = np.random.SeedSequence([task.seed, trainer.current_epoch]).generate_state(1)
        torch.manual_seed(int(seed))
        task.batches_done = 0

    def on_train_batch_start(self, trainer: Trainer, task: Any, batch: Any, batch_idx: int) -> None:
        self.batch_idx = task.batches_done = batch_idx
        # Ranks draw alike while they fit their scalers, and then each needs dropout and noise of its own.
        if batch_idx == 0 and trainer.global_rank:
            torch.manual_seed(torch.initial_seed() + trainer.global_rank)

    def on_before_optimizer_step(self, trainer: Trainer, task: Any, optimizer: torch.optim.Optimizer) -> None:
        self.lr = optimizer.param_groups[0]["lr"]
        if task.automatic_optimization:  # Lightning reads the schedule straight after the step.
            task.batches_done = self.batch_idx + 1

    def on_train_batch_end(
        self, trainer: Trainer, task: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        descended = not getattr(task, "in_one_go", False)
        if (loss := (outputs or {}).get("loss") if descended else task.fit_loss) is not None:
            # Lightning has divided a step's loss among the batches that it accumulates.
            self.losses.append(loss.detach().float() * (trainer.accumulate_grad_batches if descended else 1))
        if not ends_epoch(trainer, batch_idx):
            return
        losses, self.losses = self.losses, []
        if losses:
            # Checked once an epoch, ahead of its checkpoint, so that the device need not wait at every step.
            mean = float(trainer.strategy.reduce(torch.stack(losses).mean().to(task.device)))
            require(
                np.isfinite(mean),
                f"the loss of stage {task.loss_tag!r} became {mean} in epoch {trainer.current_epoch}; "
                "lower the learning rate. Checkpoints of earlier epochs are intact",
            )
            log_epoch(task, "train/loss", mean, prog_bar=True)
            log_epoch(task, f"loss/{task.loss_tag}", mean)
            if descended:
                log_epoch(task, "lr", self.lr)
        task.end_epoch()
        if task.descends and task.can_classify:
            task.outcome.calibrate(partial(mean_outputs, task))
        task.epochs_done = trainer.current_epoch + 1
        trainer.should_stop |= is_finished(task)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        progress = Training(0, pl_module.epochs_done, pl_module.converged, pl_module.total_epochs)
        if progress.unfinished:
            log.warning("%s", progress.unfinished)

    on_test_start = on_fit_end
