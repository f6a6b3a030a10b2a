"""Reading a checkpoint without running code from it, and bringing one of an earlier format up to date."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from scd_dl.errors import ScdError, require
from scd_dl.files import as_path
from scd_dl.storage.card import CARD_KEY, check_card


def read_checkpoint(path: str | Path, bare: bool = False) -> dict[str, Any]:
    """Return the checkpoint at a local path or an fsspec URL, with its tensors on the CPU.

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
    check_card(checkpoint.get(CARD_KEY), path)
    return checkpoint


def checkpoint_card(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's card with its `split`, which format 1 kept in the state of the data module."""
    return {"split": checkpoint.get("CohortData")} | checkpoint[CARD_KEY]


def to_automatic_optimization(checkpoint: dict[str, Any]) -> None:
    """Let a format-1 fit resume, whose task stepped Adam by hand and had the dummy parameter `anchor`."""
    if checkpoint["state_dict"].pop("anchor", None) is None:
        return
    for optimizer in checkpoint.get("optimizer_states", ()):
        # It was the first of the parameters that have no weight decay.
        anchor = optimizer["param_groups"][1]["params"].pop(0)
        optimizer["state"].pop(anchor, None)
    if fit := checkpoint.get("loops", {}).get("fit_loop"):
        steps = fit["epoch_loop.manual_optimization.optim_step_progress"]
        fit["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"] = steps
