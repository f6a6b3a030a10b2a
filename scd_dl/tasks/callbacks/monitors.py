"""Looking after the callbacks that watch a metric."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from scd_dl.errors import require

_NO_STOP = {"strict": False, "check_finite": False, "stopping_threshold": None, "divergence_threshold": None}
_NO_BEST = {"save_top_k": 0}


def _watchers(trainer: Trainer) -> list[EarlyStopping | ModelCheckpoint]:
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return [c for c in callbacks if isinstance(c, EarlyStopping | ModelCheckpoint) and c.monitor]


@contextmanager
def paused_monitors(trainer: Trainer) -> Iterator[None]:
    """Keep `EarlyStopping` from stopping, and `ModelCheckpoint` from choosing a best model."""
    kept = []
    for callback in _watchers(trainer):
        for name, value in (_NO_STOP if isinstance(callback, EarlyStopping) else _NO_BEST).items():
            kept.append((callback, name, getattr(callback, name)))
            setattr(callback, name, value)
    try:
        yield
    finally:
        for setting in kept:
            setattr(*setting)


def monitored(trainer: Trainer) -> dict[str, str]:
    """Return each metric that a callback depends on, with the name of that callback."""
    return {str(c.monitor): type(c).__name__ for c in _watchers(trainer) if getattr(c, "strict", True)}


def check_monitors(wanted: dict[str, str], logged: Iterable[str]) -> None:
    """Raise `ScdError` unless every metric of `monitored` is among those `logged`."""
    known = sorted(set(logged))
    for name, callback in wanted.items():
        fault = f"{callback} monitors {name!r}, which is not logged"
        require(name in known, f"{fault}; choose from {', '.join(known)}")


class Monitors(Callback):
    """Refuses a metric that is never logged, and has its watchers wait for the task's last stage."""

    def __init__(self) -> None:
        self.wanted: dict[str, str] = {}
        self.pause: ExitStack | None = None

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        self.wanted = monitored(trainer)
        if task.stage_starts and trainer.current_epoch <= max(task.stage_starts):
            self.pause = ExitStack()
            self.pause.enter_context(paused_monitors(trainer))

    def on_train_batch_start(self, trainer: Trainer, task: Any, *_: Any) -> None:
        # With no best score yet, any score is an improvement, so patience never runs out.
        for stopper in trainer.early_stopping_callbacks if self.pause else ():
            stopper.best_score = torch.tensor(torch.inf if stopper.mode == "min" else -torch.inf)
            stopper.wait_count = 0
        if not _waiting(trainer, task):
            self.on_train_end(trainer, task)

    def on_train_epoch_end(self, trainer: Any, task: Any) -> None:
        every = trainer.check_val_every_n_epoch
        validated = not trainer.enable_validation or (every and task.epochs_done % every == 0)
        if validated and not trainer.fast_dev_run and task.epochs_done > trainer.current_epoch:
            logged = [*trainer.callback_metrics]
            if _waiting(trainer, task):
                logged += [*task.metric_names, *(f"loss/{name}" for name in task.stages), "lr"]
            check_monitors(self.wanted, logged)

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        if self.pause:
            self.pause.close()
        self.pause = None

    def on_exception(self, trainer: Trainer, task: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, task)


def _waiting(trainer: Trainer, task: Any) -> bool:
    return trainer.current_epoch < max(task.stage_starts, default=0)
