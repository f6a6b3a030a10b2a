"""Looking after the callbacks that watch a metric."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from scd_dl.errors import require

_WATCHERS = (EarlyStopping, ModelCheckpoint)
_NO_STOP = {"strict": False, "check_finite": False, "stopping_threshold": None, "divergence_threshold": None}
_NO_BEST = {"save_top_k": 0}


class Monitors(Callback):
    """Refuses a metric that is never logged, and has its watchers wait for the task's last stage."""

    def __init__(self) -> None:
        self.wanted: dict[str, str] = {}
        self.paused: list[tuple[Callback, str, Any]] = []

    def on_train_start(self, trainer: Any, task: Any) -> None:
        watchers = [c for c in trainer.callbacks if isinstance(c, _WATCHERS) and c.monitor]
        self.wanted = {str(c.monitor): type(c).__name__ for c in watchers if getattr(c, "strict", True)}
        if task.stage_starts and trainer.current_epoch <= max(task.stage_starts):
            # Keeps `EarlyStopping` from stopping, and `ModelCheckpoint` from choosing a best model.
            for watcher in watchers:
                for name, value in (_NO_STOP if isinstance(watcher, EarlyStopping) else _NO_BEST).items():
                    self.paused.append((watcher, name, getattr(watcher, name)))
                    setattr(watcher, name, value)

    def on_train_batch_start(self, trainer: Trainer, task: Any, *_: Any) -> None:
        # With no best score yet, any score is an improvement, so patience never runs out.
        for stopper in trainer.early_stopping_callbacks if self.paused else ():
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
            for name, callback in self.wanted.items():
                fault = f"{callback} monitors {name!r}, which is not logged"
                require(name in logged, f"{fault}; choose from {', '.join(sorted(set(logged)))}")

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        for setting in self.paused:
            setattr(*setting)
        self.paused = []

    def on_exception(self, trainer: Trainer, task: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, task)


def _waiting(trainer: Trainer, task: Any) -> bool:
    return trainer.current_epoch < max(task.stage_starts, default=0)
