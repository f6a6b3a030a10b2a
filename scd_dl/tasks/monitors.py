"""Callbacks that watch a metric, in a fit whose early stages cannot be compared with its last."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from scd_dl.errors import require


def _watchers(trainer: Trainer) -> list[EarlyStopping | ModelCheckpoint]:
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return [c for c in callbacks if isinstance(c, EarlyStopping | ModelCheckpoint) and c.monitor]


@contextmanager
def paused_monitors(trainer: Trainer) -> Iterator[None]:
    """Keep `EarlyStopping` from stopping, and `ModelCheckpoint` from choosing a best model."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    kept = {c: c.save_top_k for c in _watchers(trainer) if isinstance(c, ModelCheckpoint)}
    trainer.callbacks = [c for c in callbacks if not isinstance(c, EarlyStopping)]  # type: ignore[attr-defined]
    for checkpoint in kept:
        checkpoint.save_top_k = 0
    try:
        yield
    finally:
        trainer.callbacks = callbacks  # type: ignore[attr-defined]
        for checkpoint, count in kept.items():
            checkpoint.save_top_k = count


def monitored(trainer: Trainer) -> dict[str, str]:
    """Return each metric that a callback depends on, with the name of that callback."""
    return {str(c.monitor): type(c).__name__ for c in _watchers(trainer) if getattr(c, "strict", True)}


def check_monitors(wanted: dict[str, str], logged: Iterable[str]) -> None:
    """Raise `ScdError` unless every metric of `monitored` is among those `logged`."""
    known = sorted(set(logged))
    for name, callback in wanted.items():
        require(
            name in known,
            f"{callback} monitors {name!r}, which is not logged; choose from {', '.join(known)}",
        )
