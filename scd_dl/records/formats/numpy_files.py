"""NumPy's .npy and .npz files. Pickled objects in them are never loaded."""

import zipfile
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from scd_dl.records import limits
from scd_dl.records.channels import Lead
from scd_dl.records.faults import decoding
from scd_dl.records.formats.arrays import Rows, by_channel
from scd_dl.records.formats.variables import Variables, open_variables
from scd_dl.records.source import Source


def open_npy(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    """Open a .npy file, whose array may have named fields, and return its `Source`."""

    def load() -> np.ndarray:
        # Mapped afresh for each span, so that the pages of earlier spans do not stay in memory.
        with decoding(name, "a whole .npy array of numbers"):
            return np.load(path, mmap_mode="r", allow_pickle=False)

    def read(field: str, row: int, start: int, stop: int) -> np.ndarray:
        return np.array(by_channel(name, load()[field] if field else load())[row, start:stop])

    found, array = Variables(), load()
    for field in [each for each in array.dtype.names or () if array[each].dtype.kind in "iuf"] or [""]:
        channels, length = by_channel(name, array[field] if field else array).shape
        found.add(field or "channel", Rows((channels, length), partial(read, field)))
    return open_variables(name, "NumPy", found, fs, lead)


def open_npz(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    """Open a .npz file, and return its `Source`."""
    found = Variables()
    with decoding(name, "a .npz file"), zipfile.ZipFile(path) as archive:
        members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
        size = sum(each.file_size for each in members)
        limits.check_packing(name, size, path.stat().st_size)
        limits.LOADED_BYTES.check(name, size)
        for member in members:
            with archive.open(member) as file:
                old = npy.read_magic(file) == (1, 0)
                shape, _, kind = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
                if kind.hasobject:
                    continue
                if np.prod(shape, dtype=float) * max(kind.itemsize, 1) > member.file_size:
                    raise EOFError
                file.seek(0)
                array = npy.read_array(file, allow_pickle=False)
            label = member.filename.removesuffix(".npy")
            for field in kind.names or [""]:
                found.add(f"{label}.{field}" if field else label, array[field] if field else array)
    return open_variables(name, "NumPy", found, fs, lead)
