"""The card: the JSON that checkpoints and exports both carry, which is enough to rebuild the model."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scd_dl import __version__
from scd_dl.data import CohortData
from scd_dl.errors import require
from scd_dl.signal import FS

if TYPE_CHECKING:
    from scd_dl.tasks.base import Task

CARD_KEY = "scd_dl"
FORMAT_VERSION = 1
_FIELDS = {"method": str, "model": dict, "inputs": dict, "classes": list, "cohort": dict, "training": dict}


def make_card(task: "Task", data: CohortData) -> dict[str, Any]:
    settings = {k: v for k, v in task.hparams.items() if k not in ("input_shape", "classes")}
    card = {
        "format_version": FORMAT_VERSION,
        "scd_dl_version": __version__,
        "method": type(task).__name__,
        "model": settings,
        "fs": FS,
        "inputs": data.inputs.to_json(),
        "classes": task.classes,
        "threshold": float(task.threshold),
        "holds_training_data": task.holds_training_data,
        "cohort": data.summary(),
        "training": {"seed": task.seed, "epochs": task.epochs_done, "converged": task.converged},
        "data": data.settings(),
    }
    # Only plain values can be loaded again without running code.
    return json.loads(json.dumps(card))


def check_card(card: Any, path: Path) -> dict[str, Any]:
    """Return `card` if this release can read it."""
    version = card.get("format_version") if isinstance(card, dict) else None
    require(isinstance(version, int) and version >= 1, f"{path}: not an scd_dl model")
    require(
        card["format_version"] <= FORMAT_VERSION,
        f"{path}: has format version {version}, newer than this release's {FORMAT_VERSION}; upgrade scd-dl",
    )
    for name, kind in _FIELDS.items():
        require(isinstance(card.get(name), kind), f"{path}: damaged model: its card has no valid {name!r}")
    threshold = card.get("threshold")
    require(
        isinstance(threshold, int | float) and 0 <= threshold <= 1, f"{path}: damaged model: bad threshold"
    )
    return card
