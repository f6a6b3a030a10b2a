"""Writing a model for use without its training state."""

import logging
from pathlib import Path

from scd_dl.errors import require
from scd_dl.files import atomic, sweep
from scd_dl.inference.model import load
from scd_dl.inference.storage import write_export

log = logging.getLogger(__name__)


def export(model: str | Path | None, out: str | Path, format: str = "safetensors") -> Path:
    """Export a checkpoint as the folder `out`, or with `format="onnx"` as that file. Nothing is overwritten.

    None stands for the shipped model.
    """
    out = Path(out).absolute()
    require(format in ("safetensors", "onnx"), f"unknown format {format!r}; choose safetensors or onnx")
    if format == "onnx" and out.is_dir():
        out = out / "model.onnx"
    empty = out.is_dir() and not any(out.iterdir())
    require(empty or not out.exists(), f"{out}: already exists; remove it or choose another name")
    loaded = load(model)
    if loaded.task.holds_training_data:
        log.warning("%s: this model contains training samples; share it only as you would the data", out)
    sweep(out)
    with atomic(out) as partial:
        if format == "onnx":
            from scd_dl.inference.onnx import write_onnx

            write_onnx(loaded, partial)
        else:
            write_export(partial, loaded.card, loaded.task.network.state_dict())
    return out
