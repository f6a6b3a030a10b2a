"""Methods whose recipe fixes the length of a fit, and the learning rate of each step."""

from scd_dl.errors import require
from scd_dl.tasks.base import BaseTask
from scd_dl.tasks.optimization import StageSchedule


class ScheduledTask(BaseTask, abstract=True):
    """Trains for its argument `epochs`, at a rate that falls linearly from `lr` to zero.

    The Trainer's `max_epochs` can only cut the fit short.
    """

    @property
    def total_epochs(self) -> int:
        require("epochs" in self.hparams, f"{type(self).__name__} needs the argument `epochs`")
        return self.hparams["epochs"]

    def share_left(self, epoch: int, epochs: int) -> float:
        """Return the share of the steps of `epochs` that is left in `epoch`, the next step included."""
        return max(0, 1 - (epoch + self.batches_done / self.trainer.num_training_batches) / epochs)

    def lr_factor(self) -> float:
        """Return what the learning rate is multiplied by now."""
        return self.share_left(self.current_epoch, self.total_epochs)

    def scheduled_lr(self) -> float:
        """Return the learning rate of the next step."""
        return self.lr_factor() * self.hparams.get("lr", 1e-3)

    def on_train_epoch_start(self) -> None:
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, StageSchedule):
                config.scheduler.refresh()
        super().on_train_epoch_start()
