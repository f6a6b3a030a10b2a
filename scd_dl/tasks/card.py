"""The card of a model that is being trained."""

import inspect
from typing import Any

from scd_dl.cohorts.provenance import Provenance
from scd_dl.models.one_vs_rest import OneVsRest
from scd_dl.signal import FS
from scd_dl.storage.card import Card, Training

LIMITS = ("max_epochs", "max_steps")


def settings_of(task: Any) -> dict[str, Any]:
    """Return the arguments that build a task again: none that the data gives, or that its class has fixed."""
    spec = inspect.getfullargspec(type(task))
    taken = set(task.hparams if spec.varkw else spec.args + spec.kwonlyargs) - {"input_shape", "classes"}
    return {name: value for name, value in task.hparams.items() if name in taken}


def make_card(task: Any, trainer: Any = None) -> Card:
    """Return the card of a task. A resumed fit needs the limits of the `trainer`, if those set its length."""
    limits = {key: getattr(trainer, key) for key in LIMITS if trainer and task.total_epochs is None}
    progress = task.seed, task.epochs_done, task.converged, task.total_epochs
    return Card(
        **vars(provenance_of(task.provenance)) | {"outcome": task.outcome.to_json()},
        method=type(task).__name__,
        model=settings_of(task),
        classes=task.classes,
        one_vs_rest=isinstance(task.network, OneVsRest),
        fs=task.hparams.get("input_fs", FS),
        threshold=float(task.threshold),
        holds_training_data=task.holds_training_data,
        training=Training(*progress, limits, **task.optimization.to_json()),
    )


def provenance_of(card: Provenance) -> Provenance:
    return Provenance(**{name: getattr(card, name) for name in vars(Provenance())})
