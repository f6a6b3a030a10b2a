"""Reading a checkpoint without running code from it."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from scd_dl.errors import ScdError, require
from scd_dl.files import as_path
from scd_dl.storage.card import Card
from scd_dl.storage.migration import CARD_KEY, migrate_checkpoint


def read_checkpoint(path: str | Path, bare: bool = False) -> dict[str, Any]:
    """Return the checkpoint at a local path or an fsspec URL, in today's format and on the CPU.

    With `bare`, a file that holds tensors alone, and so no card, is accepted too.
    """
    path = as_path(path)
    require(path.is_file(), f"{path}: no such checkpoint")
    try:
        with path.open("rb") as file:
            # torch does not look at the archive's checksums, and would load damaged weights.
            with zipfile.ZipFile(file) as archive:
                damaged = archive.testzip()
            file.seek(0)
            checkpoint = None if damaged else torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ScdError(
            f"{path}: refused: it holds more than tensors and plain values, and could run code"
        ) from error
    except Exception as error:  # Bytes that are no checkpoint fail in many ways.
        raise ScdError(f"{path}: truncated, or not a checkpoint") from error
    require(not damaged, f"{path}: damaged checkpoint: a checksum does not match")
    if bare and isinstance(checkpoint, dict) and all(map(torch.is_tensor, checkpoint.values())):
        return checkpoint
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("state_dict"), dict):
        raise ScdError(f"{path}: not an scd_dl model")
    Card.from_json(checkpoint.get(CARD_KEY), path)
    migrate_checkpoint(checkpoint)
    return checkpoint
