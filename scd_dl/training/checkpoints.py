"""Checkpoints that are written atomically and read without running code."""

import io
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from scd_dl.files import as_path, write_file
from scd_dl.storage.checkpoint import read_checkpoint


class SafeCheckpointIO(TorchCheckpointIO):
    """A Trainer plugin for local paths and fsspec URLs. The commands always use it."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # Through memory, because torch reports a full disk as an internal error.
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_file(as_path(path), content.getvalue())

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return read_checkpoint(path, bare=True)  # Spawned ranks hand their weights back in such a file.
