"""Writing the card of a model that is being trained."""

import json
from typing import Any

from scd_dl import __version__
from scd_dl.signal import FS
from scd_dl.storage import CARD_KEY, FORMAT_VERSION, check_card

__all__ = ["CARD_KEY", "FORMAT_VERSION", "UNKNOWN_DATA", "check_card", "make_card", "provenance_of"]

UNKNOWN_DATA: dict[str, Any] = {"inputs": {}, "cohort": {"name": "unknown"}, "data": {}, "split": None}


def provenance_of(card: dict[str, Any]) -> dict[str, Any]:
    """Return the part of a card that says what the model was trained on."""
    return UNKNOWN_DATA | {key: card[key] for key in (*UNKNOWN_DATA, "data_module", "encoder") if key in card}


def make_card(task: Any, data: Any = None) -> dict[str, Any]:
    """Return the card of a task, for the data that it was trained on, or else for the data module `data`."""
    settings = {k: v for k, v in task.hparams.items() if k not in ("input_shape", "classes")}
    card = {
        "format_version": FORMAT_VERSION,
        "scd_dl_version": __version__,
        "method": type(task).__name__,
        "model": settings,
        "fs": FS,
        "classes": task.classes,
        "threshold": float(task.threshold),
        "holds_training_data": task.holds_training_data,
        "training": {"seed": task.seed, "epochs": task.epochs_done, "converged": task.converged}
        | {"total_epochs": task.total_epochs}
        | task.optimization.to_json(),
        **(task.provenance if data is None else data.provenance()),
    }
    # Only plain values can be loaded again without running code.
    return json.loads(json.dumps(card))
