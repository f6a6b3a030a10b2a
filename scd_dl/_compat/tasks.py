"""The released `Task` and `StagedTask`, and the members that the packaged tasks had from them."""

import inspect
from abc import ABCMeta
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partialmethod
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from scd_dl._compat import OldMember, warn
from scd_dl._compat.names import RELEASED_TASKS, SUCCESSORS
from scd_dl.data.batches import Batch
from scd_dl.errors import require
from scd_dl.registry import TASKS
from scd_dl.tasks import ranks
from scd_dl.tasks.callbacks import Pictures, WindowMetrics, epochs, fit_callbacks
from scd_dl.tasks.csscht import FeatureTask
from scd_dl.tasks.one_shot import OneShotTask
from scd_dl.tasks.optimization import adam
from scd_dl.tasks.stages import MultiStageTask

_HOOKS = {"calibrate": "fit_scalers", "judge": "predict_windows"}
_BY_HAND = {"in_one_go", "descends", "configure_optimizers", "training_step"}
_SUCCESSORS = _HOOKS | {"people": "Batch.people", "data": "trainer.datamodule", "record": "log"}


def _inherited(task: Any, old: str) -> Any:
    """The hook that `old` stands for, past the subclasses that still define it by its old name."""
    new = _HOOKS[old]
    owner = next(vars(c) for c in type(task).__mro__ if vars(c).get(new) not in (None, vars(c).get(old)))
    return owner[new].__get__(task)


class Scoreboard(WindowMetrics, Pictures):
    """The callback that both scored and drew."""


class ManualOptimization:
    """The interface of release 0.1, in which a task stepped its optimiser by hand from `learn`."""

    def learn(self: Any, batch: Batch) -> Tensor | None:
        """Take one training step of the current stage, and return its loss if there is one yet."""
        if self.stage not in self.fitted_stages:
            return self.descend(self.compute_loss(batch), self.scheduled_lr())
        self.descend(self.anchor * 0, 0.0)
        return self.collect(batch, self.batches_done)

    def calibrate(self, rows: Iterator[Tensor]) -> None:
        _inherited(self, "calibrate")(rows)

    def judge(self, batch: Batch) -> pd.DataFrame:
        return _inherited(self, "judge")(batch)

    @property
    def data(self: Any) -> Any:
        return self.trainer.datamodule

    @cached_property
    def class_weights(self: Any) -> Tensor | None:
        weights = next(ranks.training_batches(self.trainer)).class_weights
        return None if weights is None else weights.to(self.device, self.dtype)

    def descend(self: Any, loss: Tensor, lr: float) -> Tensor:
        """Take one Adam step on the parameters that `loss` depends on, and return `loss`."""
        optimizer = self.optimizers()
        for group in optimizer.param_groups:
            group["lr"] = lr
        self.manual_backward(loss)
        optimizer.step()
        optimizer.zero_grad()
        return loss

    def whole_epoch(self: Any, batch: Batch) -> tuple[Tensor, Tensor] | None:
        """Hold batches back until the epoch's last, then return this rank's rows and their classes."""
        self._held = (*self._held, batch)
        if len(self._held) < self.trainer.num_training_batches:
            return None
        held, self._held = Batch.join(self._held), ()
        self.descend(self.anchor * 0, 0.0)  # Lightning saves no checkpoint unless the optimiser has stepped.
        return held.x, held.y

    def sum_ranks(self: Any, tensor: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(tensor.clone(), reduce_op="sum")

    @property
    def reduce(self: Any) -> Callable[[Tensor], Tensor] | None:
        """The `reduce` argument of the kernels: None in a single process, where they have a faster path."""
        return self.sum_ranks if self.trainer.world_size > 1 else None

    def record(self: Any, name: str, value: float) -> None:
        for logger in self.loggers:
            logger.log_metrics({name: value, "epoch": self.current_epoch}, step=self.global_step)


class _Released(MultiStageTask, metaclass=ABCMeta, abstract=True):
    """What both released classes had as methods, and is now in `scd_dl.tasks.ranks` or a callback."""

    finished, warn_if_unfinished = property(epochs.is_finished), epochs.warn_if_unfinished
    log_epoch = ranks.log_epoch

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _adapt(cls)

    def gather_ranks(self, value: Any) -> list[Any]:
        return ranks.gather_ranks(self.trainer, value)

    def ends_epoch(self, batch_idx: int) -> bool:
        return epochs.ends_epoch(self.trainer, batch_idx)

    def note_step(self, loss: Tensor | None, batch_idx: int) -> Tensor | None:
        self.batches_done = batch_idx + 1
        return loss


class _ByHand(LightningModule):
    """Becomes the last base of a task that defines `learn`, and gives it `_BY_HAND`."""

    in_one_go, descends = False, True

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.anchor = nn.Parameter(torch.zeros(()))

    def configure_optimizers(self: Any) -> Any:
        require(
            not self.optimization.to_json(),
            f"optimizer and lr_scheduler cannot apply: {type(self).__name__} steps Adam itself, in `learn`",
        )
        return adam(self)

    def training_step(self: Any, batch: Batch, batch_idx: int) -> Any:
        self.batches_done = batch_idx
        return self.learn(batch)


def _with_fit_callbacks(task: Any, own: Callable[[Any], Any]) -> list[Any]:
    found = own(task) or []
    found = list(found) if isinstance(found, Sequence) else [found]
    return [new for new in fit_callbacks() if type(new) not in map(type, found)] + found


def _adapt(cls: Any) -> None:
    """Have a user's subclass called through its released hooks, and keep the callbacks that it drops."""
    for old, new in _HOOKS.items():
        if old in vars(cls) and new not in vars(cls):
            warn(f"{cls.__name__}.{old}", f"the hook {new} of scd_dl.tasks.BaseTask")
            setattr(cls, new, vars(cls)[old])
    if getattr(cls, "learn", None) not in (None, ManualOptimization.learn) and _ByHand not in cls.__mro__:
        warn(f"{cls.__name__}.learn", SUCCESSORS["ManualOptimization"])
        cls.__bases__ += (_ByHand,)
        for name in _BY_HAND - vars(cls).keys():
            setattr(cls, name, vars(_ByHand)[name])
    if own := vars(cls).get("configure_callbacks"):
        cls.configure_callbacks = partialmethod(_with_fit_callbacks, own)


class StagedTask(_Released, abstract=True):
    """A `MultiStageTask` that assumes nothing about its batches or what it predicts."""

    metric_names = ("val/loss",)
    forward, transfer_batch_to_device = LightningModule.forward, LightningModule.transfer_batch_to_device  # type: ignore[assignment]
    validation_step, test_step = LightningModule.validation_step, LightningModule.test_step
    predict_step, configure_callbacks = LightningModule.predict_step, LightningModule.configure_callbacks  # type: ignore[assignment]

    def __init__(self, classes: Sequence[str]) -> None:
        super().__init__([], list(classes))
        self.hparams.clear()


@StagedTask.register
class Task(ManualOptimization, _Released, OneShotTask, abstract=True):
    """A task with stages, any of which may be fitted in one go, and which may step by hand from `learn`."""

    uses_validation = False
    in_one_go = property(lambda self: self.stage in self.fitted_stages)
    descends = property(lambda self: bool(self.gradient_stages))

    def training_batches(self) -> Iterator[Batch]:
        return ranks.training_batches(self.trainer)

    def validation_batches(self) -> Iterator[Batch]:
        return ranks.validation_batches(self.trainer)

    def people(self, batch: Batch) -> pd.DataFrame:
        return batch.people()


def _subclassed(cls: Any, **kwargs: Any) -> None:
    TASKS[cls.__name__] = cls
    _adapt(cls)


def keep_released_members() -> None:
    """Give the tasks of the last release what they then inherited, and have them count as its classes."""
    for name in RELEASED_TASKS.split():
        cls, base = TASKS[name], StagedTask if name == "EncoderTask" else Task
        members = {key: inspect.getattr_static(base, key) for key in dir(base) if key[0] != "_"}
        if not issubclass(cls, MultiStageTask):
            members["stages"] = property(lambda task: {task.loss_name: task.total_epochs})
            members["stage"] = property(lambda task: task.loss_name)
        if issubclass(cls, OneShotTask):
            by_head = issubclass(cls, FeatureTask)
            members["fitted_stages"] = property(lambda t: (t.loss_name,)) if by_head else (cls.loss_name,)
        for key in members.keys() - dir(cls):
            home = f"scd_dl.tasks.ranks.{key}" if key in vars(ranks) else "the bases in docs/extending.md"
            setattr(cls, key, OldMember(key, members[key], _SUCCESSORS.get(key, home)))
        cls.__init_subclass__ = classmethod(_subclassed)
        base.register(cls)
