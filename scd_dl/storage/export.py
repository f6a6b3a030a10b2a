"""The export format: a folder of `model.safetensors` and the card, `model.json`."""

import hashlib
import json
from pathlib import Path

import safetensors.torch

from scd_dl.errors import ScdError, require
from scd_dl.files import as_path, bundled
from scd_dl.storage.card import Card
from scd_dl.storage.checkpoint import read_checkpoint
from scd_dl.storage.migration import CARD_KEY, ENCODER_PREFIX, Weights, migrate_weights, model_weights

WEIGHTS, CARD = "model.safetensors", "model.json"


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


def write_export(folder: Path, card: Card, weights: Weights) -> None:
    """Make `folder`, with the weights and the public part of the card."""
    content = safetensors.torch.save(
        {name: t.detach().cpu().contiguous().clone() for name, t in weights.items()}
    )
    saved = card.public().to_json() | {"weights_sha256": hashlib.sha256(content).hexdigest()}
    folder.mkdir()
    (folder / WEIGHTS).write_bytes(content)
    (folder / CARD).write_text(json.dumps(saved, indent=2) + "\n")


def take(weights: Weights, prefix: str) -> Weights:
    """Remove the weights whose names have a prefix, and return them without it."""
    return {name.removeprefix(prefix): weights.pop(name) for name in list(weights) if name.startswith(prefix)}


def read_model(path: Path) -> tuple[Card, Weights]:
    """Return the card and the weights of a checkpoint, an export's folder or either file in it."""
    require(path.exists(), f"{path}: no such model")
    require(
        path.suffix != ".onnx", f"{path}: ONNX graphs are for other runtimes; give a checkpoint or an export"
    )
    if path.is_dir() or path.suffix in (".json", ".safetensors"):
        return _read_export(path)
    checkpoint = read_checkpoint(path)
    weights = model_weights(checkpoint["state_dict"]) | checkpoint.get(ENCODER_PREFIX, {})
    return Card.from_json(checkpoint[CARD_KEY]), weights


def _read_export(path: Path) -> tuple[Card, Weights]:
    stem = path / CARD if path.is_dir() else path
    card_path, weights_path = stem.with_suffix(".json"), stem.with_suffix(".safetensors")
    require(card_path.is_file(), f"{path}: not an scd_dl model: there is no {card_path.name}")
    try:
        saved = json.loads(card_path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ScdError(f"{card_path}: truncated, or not JSON") from error
    card = Card.from_json(saved, card_path)
    require(weights_path.is_file(), f"{weights_path}: missing")
    content = weights_path.read_bytes()
    require(
        hashlib.sha256(content).hexdigest() == saved.get("weights_sha256"),
        f"{weights_path}: truncated or damaged: its checksum is not the one in {card_path.name}",
    )
    try:
        return card, migrate_weights(saved, safetensors.torch.load(content))
    except safetensors.SafetensorError as error:
        raise ScdError(f"{weights_path}: not a safetensors file") from error
