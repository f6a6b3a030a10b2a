"""The card of a model that is being trained, and its place in a checkpoint."""

import inspect
import json
from typing import Any

from scd_dl import __version__
from scd_dl.data.pretrained import encoder_weights
from scd_dl.signal import FS
from scd_dl.storage.card import CARD_KEY, FORMAT_VERSION
from scd_dl.storage.export import ENCODER_PREFIX

LIMITS = ("max_epochs", "max_steps")
UNKNOWN_DATA: dict[str, Any] = {"inputs": {}, "cohort": {"name": "unknown"}, "data": {}, "split": None}


def settings_of(task: Any) -> dict[str, Any]:
    """Return the arguments that build a task again: none that the data gives, or that its class has fixed."""
    spec = inspect.getfullargspec(type(task))
    taken = set(task.hparams if spec.varkw else spec.args + spec.kwonlyargs) - {"input_shape", "classes"}
    return {name: value for name, value in task.hparams.items() if name in taken}


def make_card(task: Any) -> dict[str, Any]:
    """Return the card of a task, for the data that it was trained on."""
    card = {
        "format_version": FORMAT_VERSION,
        "scd_dl_version": __version__,
        "method": type(task).__name__,
        "model": settings_of(task),
        "fs": task.hparams.get("input_fs", FS),
        "classes": task.classes,
        "threshold": float(task.threshold),
        "holds_training_data": task.holds_training_data,
        "training": {"seed": task.seed, "epochs": task.epochs_done, "converged": task.converged}
        | {"total_epochs": task.total_epochs}
        | task.optimization.to_json(),
        **task.provenance,
    }
    # Only plain values can be loaded again without running code.
    return json.loads(json.dumps(card))


def add_card(task: Any, checkpoint: dict[str, Any]) -> None:
    """Put into a checkpoint the task's card, and the weights of any encoder that it stands on."""
    card = checkpoint[CARD_KEY] = make_card(task)
    if task.total_epochs is None:  # A resumed fit needs to know how long this one was meant to be.
        card["training"]["trainer"] = {key: getattr(task.trainer, key) for key in LIMITS}
    if weights := encoder_weights(card):
        checkpoint[ENCODER_PREFIX] = weights
