"""The callbacks that tasks bring with them, so that they work under any Trainer."""

from lightning.pytorch import Callback

from scd_dl.tasks.callbacks.epochs import Epochs
from scd_dl.tasks.callbacks.monitors import Monitors
from scd_dl.tasks.callbacks.splits import SplitGuard, TrainingRecord


def fit_callbacks() -> list[Callback]:
    """Return the callbacks that every task needs."""
    return [Epochs(), TrainingRecord(), Monitors(), SplitGuard()]
