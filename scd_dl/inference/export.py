"""Writing a model for use without its training state."""

import logging
from pathlib import Path

from scd_dl.data.pretrained import METHOD, PretrainedEncoder, encoder_weights, load_encoder
from scd_dl.errors import require
from scd_dl.files import atomic, sweep
from scd_dl.inference.model import load
from scd_dl.storage import find_model, read_model, write_export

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
    encoder = model is not None and read_model(find_model(model))[0]["method"] == METHOD
    loaded = load_encoder(model) if encoder else load(model)
    if loaded.card["holds_training_data"]:
        log.warning("%s: this model contains training samples; share it only as you would the data", out)
    sweep(out)
    with atomic(out) as partial:
        if format == "onnx":
            from scd_dl.inference.onnx import write_onnx

            write_onnx(loaded, partial)
        elif isinstance(loaded, PretrainedEncoder):
            write_export(partial, loaded.card, loaded.weights)
        else:
            write_export(partial, loaded.card, loaded.network.state_dict() | encoder_weights(loaded.card))
    return out
