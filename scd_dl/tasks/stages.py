"""Methods that train in stages, each with a loss of its own."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from scd_dl.data.batches import Batch
from scd_dl.errors import require
from scd_dl.outcomes import Outcome
from scd_dl.tasks.callbacks.epochs import is_counted
from scd_dl.tasks.one_shot import OneShotTask
from scd_dl.tasks.optimization import adam
from scd_dl.tasks.ranks import idle_loss
from scd_dl.tasks.scheduled import ScheduledTask


@torch.no_grad()
def _restore_idle(before: list[tuple[Any, Tensor, Tensor]], *_: Any) -> None:
    for parameter, used, old in before:
        parameter.copy_(parameter.where(used, old))


class MultiStageTask(ScheduledTask, abstract=True):
    """Trains in `stages`, at which `compute_loss` looks through `stage`.

    Each stage starts Adam afresh at the argument `lr`, which is one number or one for each stage.

    Attributes:
        stages: The epochs of each stage, in order.
        fitted_stages: Those that are fitted in one go, in a task whose next base is `OneShotTask`.
    """

    stages: dict[str, int]
    fitted_stages: tuple[str, ...] = ()
    _restoring: Any = None

    @property
    def total_epochs(self) -> int:
        require(hasattr(self, "stages"), f"{type(self).__name__} must set `stages`")
        return sum(self.stages.values())

    @property
    def stage_starts(self) -> list[int]:
        return list(accumulate(filter(None, self.stages.values())))[:-1]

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
    def stage(self) -> str:
        """The stage that is being trained, or that was trained last. `lr_find` tries one stage only."""
        with suppress(RuntimeError):  # There may be no trainer.
            if self.trainer.state.fn == "fit" and not self.trainer.state.finished:
                trial = self.gradient_stages and not is_counted(self.trainer)
                return self.gradient_stages[0] if trial else self.stage_at(self.current_epoch)[0]
        return self.stage_at(max(0, self.epochs_done - 1))[0]

    @property
    def in_one_go(self) -> bool:
        return self.stage in self.fitted_stages

    @property
    def descends(self) -> bool:
        return bool(self.gradient_stages)

    @property
    def loss_tag(self) -> str:
        return self.stage

    @property
    def can_classify(self) -> bool:
        """False during stages that come before there is a classifier. Their loss is then validated."""
        return True

    @property
    def stage_left(self) -> float:
        """The share of the stage's steps that are still to be taken, the next one included."""
        name, epoch = self.stage_at(self.current_epoch)
        return self.share_left(epoch, self.stages[name])

    def stage_lr(self, stage: str) -> float:
        """Return the learning rate at which a stage starts."""
        lr = self.hparams.get("lr", 1e-3)
        return lr[list(self.stages).index(stage)] if isinstance(lr, Sequence) else lr

    def lr_factor(self) -> float:
        """Return what the stage's learning rate is multiplied by now; `stage_left` is a linear decay."""
        return 1.0

    def scheduled_lr(self) -> float:
        return 0.0 if self.stage in self.fitted_stages else self.lr_factor() * self.stage_lr(self.stage)

    def make_optimizer(self) -> torch.optim.Optimizer:
        return adam(self, lr=self.stage_lr(self.gradient_stages[0]))

    @property
    def pretrains(self) -> bool:
        return self.unlabelled_epochs > 0

    def set_outcome(self, outcome: Outcome) -> None:
        super().set_outcome(outcome)
        self.stages = outcome.trainable(self.stages, self.unlabelled_epochs)

    def setup(self, stage: str) -> None:
        require(min(self.stages.values()) >= 0, f"epochs must be positive: {self.stages}")
        bases, remedy = type(self).__mro__, "must inherit from MultiStageTask and then OneShotTask"
        fits = OneShotTask in bases[bases.index(MultiStageTask) :]
        require(fits or not self.fitted_stages, f"{type(self).__name__} has fitted_stages, so it {remedy}")
        super().setup(stage)

    def on_train_epoch_start(self) -> None:
        starting = self.current_epoch in self.stage_starts and is_counted(self.trainer)
        for optimizer in self.trainer.optimizers:
            if starting and isinstance(optimizer, torch.optim.Adam):
                optimizer.state.clear()
        super().on_train_epoch_start()

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        super().backward(loss if self.trainer.model is self else loss + idle_loss(self), *args, **kwargs)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Under DDP every parameter has a gradient, but weight decay must not move those that the stage left
        # idle. Asking the device which they are would make it wait, so it puts them back itself.
        if self.trainer.model is not self:
            before = [(p, p.grad.any(), p.detach().clone()) for p in self.parameters() if p.grad is not None]
            if self._restoring:
                self._restoring.remove()
            self._restoring = optimizer.register_step_post_hook(partial(_restore_idle, before))
        super().on_before_optimizer_step(optimizer)

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> Any:
        if self.can_classify:
            return super().validation_step(batch, batch_idx)
        if self.automatic_optimization and self.stage not in self.fitted_stages:
            loss = self.compute_loss(batch)
            self.log("val/loss", loss, batch_size=len(batch.x), sync_dist=True, prog_bar=True)
        return None
