"""Prepared windows on disk: the rows of one recording as raw floats, and an index beside them."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from scd_dl.data.preprocessing import Preprocessed
from scd_dl.errors import ScdError
from scd_dl.files import atomic, digest, stamp, write_json


def store(path: Path, windows: Iterable[Preprocessed]) -> list[dict[str, Any]]:
    """Write rows as they come, then the index that vouches for them, and return that index."""
    index = []
    with atomic(path) as partial, partial.open("wb") as file:
        for window in windows:
            file.write(window.rows.tobytes())
            index.append({"status": window.status, "count": len(window.rows), "filled": window.filled})
    write_json(path.with_suffix(".json"), {"seal": digest([stamp(path), index]), "windows": index})
    return index


def fetch(path: Path) -> list[dict[str, Any]] | None:
    """The index of an entry, or None if it is absent or has been changed."""
    try:
        saved = json.loads(path.with_suffix(".json").read_text())
        return saved["windows"] if saved["seal"] == digest([stamp(path), saved["windows"]]) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def rows_suffix(dtype: type) -> str:
    """The suffix of a file of rows, which tells their precision."""
    return f".f{8 * np.dtype(dtype).itemsize}"


def rows_dtype(path: str) -> np.dtype:
    return np.dtype(np.float16 if path.endswith(rows_suffix(np.float16)) else np.float32)


def read_rows(path: str, first: int, out: np.ndarray) -> None:
    """Fill `out` (R, *shape) with the rows from `first` on. A memory map would keep them resident."""
    with suppress(FileNotFoundError), open(path, "rb") as file:  # noqa: PTH123 (once a window)
        file.seek(first * out[0].nbytes)
        if file.readinto(out.data) == out.nbytes:
            return
    raise ScdError(f"{path}: this cache entry changed during the run; run again to rebuild it")


def expect_bytes(path: str, start: int, size: int) -> None:
    """Have the disk start on bytes that will soon be read, where the system allows it."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), open(path, "rb", buffering=0) as file:  # noqa: PTH123 (once a window)
            os.posix_fadvise(file.fileno(), start, size, os.POSIX_FADV_WILLNEED)
