"""Writing a model for use without its training state."""

from pathlib import Path

from scd_dl.data.pretrained import METHOD, PretrainedEncoder, encoder_weights, load_encoder
from scd_dl.errors import require
from scd_dl.files import atomic, local_path, sweep
from scd_dl.inference.model import load
from scd_dl.storage.export import find_model, read_model, write_export
from scd_dl.storage.migration import OUTCOME_PREFIX


def export(
    model: str | Path | None, out: str | Path, format: str = "safetensors", with_samples: bool = False
) -> Path:
    """Export a checkpoint as the folder `out`, or with `format="onnx"` as that file. Nothing is overwritten.

    None stands for the shipped model. One that holds training samples, as a kNN or an exact SVM does, is
    refused without `with_samples`.
    """
    out = local_path(out).absolute()
    require(format in ("safetensors", "onnx"), f"unknown format {format!r}; choose safetensors or onnx")
    if format == "onnx" and out.is_dir():
        out = out / "model.onnx"
    empty = out.is_dir() and not any(out.iterdir())
    require(empty or not out.exists(), f"{out}: already exists; remove it or choose another name")
    encoder = model is not None and read_model(find_model(model))[0].method == METHOD
    loaded = load_encoder(model) if encoder else load(model)
    require(
        with_samples or not loaded.card.holds_training_data,
        f"{model}: holds training samples, which can be matched to the patients; train one that holds none, "
        "as with --model.head fourier, or give --with-samples and share it only as you would the data",
    )
    fault = "" if isinstance(loaded, PretrainedEncoder) else loaded.outcome.fault
    require(not fault, f"{model}: {fault}")
    sweep(out)
    with atomic(out) as partial:
        if format == "onnx":
            from scd_dl.inference.onnx import write_onnx

            write_onnx(loaded, partial)
        elif isinstance(loaded, PretrainedEncoder):
            write_export(partial, loaded.card, loaded.weights)
        else:
            weights = loaded.network.state_dict() | loaded.outcome.state_dict(prefix=OUTCOME_PREFIX)
            write_export(partial, loaded.card, weights | encoder_weights(loaded.card))
    return out
