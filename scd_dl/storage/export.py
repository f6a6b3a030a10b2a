"""The export format: a folder of `model.safetensors` and the card, `model.json`."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from scd_dl.errors import ScdError, require
from scd_dl.files import as_path, bundled
from scd_dl.storage.card import check_card, public_card
from scd_dl.storage.checkpoint import checkpoint_card, read_checkpoint

WEIGHTS, CARD = "model.safetensors", "model.json"
# Names that begin with this belong to the encoder that a model stands on, and not to its own network.
ENCODER_PREFIX = "pretrained_encoder/"


def shipped_models() -> list[str]:
    """Return the names of the models that come with the package."""
    return sorted(path.parent.name for path in bundled("checkpoints").glob(f"*/{CARD}"))


def find_model(name: str | Path) -> Path:
    """Return the path of a model file or folder, or else of the shipped model of that name."""
    path = as_path(name)
    # A folder of other things, such as results, may well have a shipped model's name.
    if str(name) in shipped_models() and not path.is_file() and not (path / CARD).is_file():
        return bundled("checkpoints") / str(name)
    require(path.exists(), f"{path}: no such model; the shipped ones are {', '.join(shipped_models())}")
    return path


def write_export(folder: Path, card: dict[str, Any], weights: dict[str, Tensor]) -> None:
    """Make `folder`, with the weights and the public part of the card."""
    content = safetensors.torch.save(
        {name: t.detach().cpu().contiguous().clone() for name, t in weights.items()}
    )
    card = public_card(card) | {"weights_sha256": hashlib.sha256(content).hexdigest()}
    folder.mkdir()
    (folder / WEIGHTS).write_bytes(content)
    (folder / CARD).write_text(json.dumps(card, indent=2) + "\n")


def read_model(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return the card and the weights of a checkpoint, an export's folder or either file in it."""
    require(path.exists(), f"{path}: no such model")
    require(
        path.suffix != ".onnx", f"{path}: ONNX graphs are for other runtimes; give a checkpoint or an export"
    )
    if path.is_dir() or path.suffix in (".json", ".safetensors"):
        return _read_export(path)
    checkpoint = read_checkpoint(path)
    state = checkpoint["state_dict"]
    weights = {k.removeprefix("network."): v for k, v in state.items() if str(k).startswith("network.")}
    return checkpoint_card(checkpoint), weights | checkpoint.get(ENCODER_PREFIX, {})


def _read_export(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    stem = path / CARD if path.is_dir() else path
    card_path, weights_path = stem.with_suffix(".json"), stem.with_suffix(".safetensors")
    require(card_path.is_file(), f"{path}: not an scd_dl model: there is no {card_path.name}")
    try:
        card = json.loads(card_path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ScdError(f"{card_path}: truncated, or not JSON") from error
    check_card(card, card_path)
    require(weights_path.is_file(), f"{weights_path}: missing")
    content = weights_path.read_bytes()
    require(
        hashlib.sha256(content).hexdigest() == card.get("weights_sha256"),
        f"{weights_path}: truncated or damaged: its checksum is not the one in {card_path.name}",
    )
    try:
        return card, safetensors.torch.load(content)
    except safetensors.SafetensorError as error:
        raise ScdError(f"{weights_path}: not a safetensors file") from error
