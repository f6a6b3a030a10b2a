"""Checkpoints that are written atomically and read without running code."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from scd_dl.errors import ScdError, require
from scd_dl.files import write_file
from scd_dl.tasks.card import CARD_KEY, check_card


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    path = Path(path)
    require(path.is_file(), f"{path}: no such checkpoint")
    try:
        # torch does not look at the archive's checksums, and would load damaged weights.
        with zipfile.ZipFile(path) as archive:
            damaged = archive.testzip()
        checkpoint = None if damaged else torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ScdError(
            f"{path}: refused: it holds more than tensors and plain values, and could run code"
        ) from error
    except Exception as error:  # Bytes that are no checkpoint fail in many ways.
        raise ScdError(f"{path}: truncated, or not a checkpoint") from error
    require(not damaged, f"{path}: damaged checkpoint: a checksum does not match")
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("state_dict"), dict):
        raise ScdError(f"{path}: not an scd_dl model")
    check_card(checkpoint.get(CARD_KEY), path)
    return checkpoint


class SafeCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # Through memory, because torch reports a full disk as an internal error.
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_file(Path(path), content.getvalue())

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return read_checkpoint(path)
