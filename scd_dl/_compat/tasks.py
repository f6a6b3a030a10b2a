"""The released `Task` and `StagedTask`, and the members that the packaged tasks had from them."""

from abc import ABCMeta
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from inspect import getattr_static
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from scd_dl._compat import OldMember, warn
from scd_dl._compat.names import RELEASED_TASKS
from scd_dl.data.batches import Batch
from scd_dl.errors import require
from scd_dl.registry import TASKS
from scd_dl.tasks import ranks
from scd_dl.tasks.base import BaseTask
from scd_dl.tasks.callbacks import Pictures, WindowMetrics, epochs, fit_callbacks
from scd_dl.tasks.callbacks.splits import SplitGuard
from scd_dl.tasks.csscht import FeatureTask
from scd_dl.tasks.encoder import EncoderTask
from scd_dl.tasks.one_shot import OneShotTask
from scd_dl.tasks.optimization import adam
from scd_dl.tasks.stages import MultiStageTask

_HOOKS = {"calibrate": "fit_scalers", "judge": "predict_windows", "learn": "compute_loss or fit"}
_SUCCESSORS = _HOOKS | {"people": "Batch.people", "data": "trainer.datamodule", "record": "log"}
_UNRELEASED = {"in_one_go", "descends", "fit_loss"}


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

    def calibrate(self: Any, rows: Iterator[Tensor]) -> None:
        self.fit_scalers(rows)

    def judge(self: Any, batch: Batch) -> pd.DataFrame:
        return self.predict_windows(batch)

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


class _Released(MultiStageTask, OneShotTask, metaclass=ABCMeta, abstract=True):
    """What both released classes had, and is now in `scd_dl.tasks.ranks`, a callback or the Trainer."""

    finished, warn_if_unfinished = property(epochs.is_finished), epochs.warn_if_unfinished
    log_epoch = ranks.log_epoch
    in_one_go = property(lambda self: self.automatic_optimization and self.stage in self.fitted_stages)
    descends = property(lambda self: bool(self.gradient_stages) or not self.automatic_optimization)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _adapt(cls)

    def gather_ranks(self, value: Any) -> list[Any]:
        return ranks.gather_ranks(self.trainer, value)

    def ends_epoch(self, batch_idx: int) -> bool:
        return epochs.ends_epoch(self.trainer, batch_idx)

    def note_step(self, loss: Tensor | None, batch_idx: int) -> Tensor | None:
        self.fit_loss = loss if self.in_one_go else None
        return loss

    def setup(self, stage: str) -> None:
        super().setup(stage)
        getattr(self.trainer.strategy, "_ddp_kwargs", {}).update(find_unused_parameters=True)

    def on_fit_start(self) -> None:
        if self.trainer.max_epochs not in range(self.total_epochs):
            self.trainer.fit_loop.max_epochs = self.total_epochs


class _OldHooks(BaseTask, abstract=True):
    """The steps of `BaseTask`, going through `calibrate`, `learn` and `judge`."""

    def on_train_epoch_start(self: Any) -> None:
        if self.current_epoch == 0:
            self.calibrate(batch.to(self.device, self.dtype).x for batch in self.training_batches())

    def training_step(self: Any, batch: Batch, batch_idx: int) -> Any:
        return self.compute_loss(batch) if self.automatic_optimization else self.learn(batch)

    def validation_step(self: Any, batch: Batch) -> pd.DataFrame | None:
        return None if self.trainer.sanity_checking else self.judge(batch)

    def test_step(self: Any, batch: Batch) -> pd.DataFrame:
        return self.judge(batch)

    def predict_step(self: Any, batch: Batch) -> pd.DataFrame:
        return self.judge(batch)


def _adapt(cls: Any) -> None:
    """Warn of a subclass's released hooks, and have it keep the callbacks that it would drop."""
    for old, new in _HOOKS.items() if issubclass(cls, ManualOptimization) else ():
        if getattr(cls, old) is not getattr(ManualOptimization, old):
            warn(f"{cls.__name__}.{old}", f"the hook {new}, as in docs/extending.md")
    own = vars(cls).get("configure_callbacks", lambda task: super(cls, task).configure_callbacks())

    def configure_callbacks(task: Any) -> list[Any]:
        found = own(task) or []
        found = list(found) if isinstance(found, Sequence) else [found]
        return [new for new in (*fit_callbacks(), SplitGuard()) if type(new) not in map(type, found)] + found

    cls.configure_callbacks = configure_callbacks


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
class Task(ManualOptimization, _Released, _OldHooks, abstract=True):
    """A task with stages, any of which may be fitted in one go, and which may step by hand from `learn`."""

    uses_validation = _packaged = False

    def __init__(self, input_shape: list[int], classes: list[str], compile: bool = False) -> None:
        super().__init__(input_shape, classes, compile)
        if not self._packaged:
            self.hparams.clear()  # A subclass saved its own, or had none.
        if type(self).learn is not Task.learn:
            self.automatic_optimization, self.anchor = False, nn.Parameter(torch.zeros(()))

    def configure_optimizers(self) -> Any:
        if self.automatic_optimization:
            return super().configure_optimizers()
        fault = f"{type(self).__name__} steps Adam itself, in `learn`"
        require(not self.optimization.to_json(), f"optimizer and lr_scheduler cannot apply: {fault}")
        return adam(self)

    def training_batches(self) -> Iterator[Batch]:
        return ranks.training_batches(self.trainer)

    def validation_batches(self) -> Iterator[Batch]:
        return ranks.validation_batches(self.trainer)

    def people(self, batch: Batch) -> pd.DataFrame:
        return batch.people()


def _one_stage(cls: Any) -> dict[str, Any]:
    """The members with which a task that has no stages shows the one that it had."""

    def own(task: Any, name: str) -> Any:
        return member.__get__(task) if isinstance(member := getattr(cls, name), property) else member

    members = {key: vars(MultiStageTask)[key] for key in ("total_epochs", "loss_tag")}
    members["stages"] = cached_property(lambda task: {own(task, "loss_tag"): own(task, "total_epochs")})
    if issubclass(cls, FeatureTask):
        return members | {"fitted_stages": cached_property(lambda task: (own(task, "loss_tag"),))}
    if issubclass(cls, OneShotTask):
        return members | {"fitted_stages": (cls.loss_tag,)}
    return members | {"lr_factor": lambda task: task.stage_left}


def _keep_members(cls: Any) -> None:
    """Give a packaged task what it inherited from a released class, and its subclasses that class itself."""
    base: Any = StagedTask if cls is EncoderTask else Task
    lost = {key for key in set(dir(base)) - set(dir(cls)) - _UNRELEASED if key[0] != "_"}
    members = {key: getattr_static(base, key) for key in lost}
    members |= {} if issubclass(cls, MultiStageTask) else _one_stage(cls)
    namespace = members | {"_packaged": True, "__module__": __name__}
    whole = ABCMeta(f"_{cls.__name__}", (cls, Task), namespace, abstract=True) if base is Task else cls

    def init_subclass(subclass: Any, **kwargs: Any) -> None:
        subclass.__bases__ = tuple(whole if parent is cls else parent for parent in subclass.__bases__)
        super(cls, subclass).__init_subclass__(**kwargs)
        if base is StagedTask:
            _adapt(subclass)

    for key in members.keys() - dir(cls):
        home = f"scd_dl.tasks.ranks.{key}" if key in vars(ranks) else "the bases in docs/extending.md"
        setattr(cls, key, OldMember(key, members[key], _SUCCESSORS.get(key, home)))
    cls.__init_subclass__ = classmethod(init_subclass)
    base.register(cls)


def keep_released_members() -> None:
    for name in RELEASED_TASKS.split():
        _keep_members(TASKS[name])
