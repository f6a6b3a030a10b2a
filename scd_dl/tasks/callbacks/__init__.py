"""The callbacks that tasks bring with them, so that they work under any Trainer."""

import warnings
from typing import Any

from lightning.pytorch import Callback

from scd_dl.errors import require
from scd_dl.tasks.callbacks.epochs import Epochs, is_counted
from scd_dl.tasks.callbacks.monitors import Monitors
from scd_dl.tasks.callbacks.splits import SplitGuard, TrainingRecord


def fit_callbacks() -> list[Callback]:
    """Return the callbacks that every task needs."""
    return [Epochs(), TrainingRecord(), Monitors(), SplitGuard()]


def check_callbacks(task: Any) -> None:
    """Raise `ScdError` if a subclass has replaced the callbacks without which its card would be empty."""
    warnings.filterwarnings("ignore", "You have overridden `transfer_batch_to_device`")
    warnings.filterwarnings("ignore", ".* and overriding `LightningModule.optimizer_")
    remedy = "must return those of super().configure_callbacks() too"
    require(is_counted(task.trainer), f"{type(task).__name__}.configure_callbacks {remedy}")
