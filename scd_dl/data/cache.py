"""Reading the rows of prepared windows, which lie on disk as raw floats."""

import os
from contextlib import suppress

import numpy as np

from scd_dl.errors import ScdError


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
