"""HDF5 files, which MATLAB 7.3 files are too. Their datasets are read a span at a time."""

import math
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from scd_dl.errors import ScdError
from scd_dl.records import limits
from scd_dl.records.channels import Lead
from scd_dl.records.faults import decoding, optional
from scd_dl.records.formats.arrays import Rows
from scd_dl.records.formats.variables import Variables, open_variables
from scd_dl.records.source import Source

_MOST_OBJECTS, _DEEPEST = 5000, 16
_SMALL = 1 << 12  # Values in a dataset that is read at once, since it may be a setting.


def _read(
    name: str, path: Path, key: str, field: str, axes: list[int], row: int, start: int, stop: int
) -> Any:
    """A span of one channel. `axes` is the axis of time, then that of the channels if there is one."""
    h5py = optional(name, "h5py", "hdf5")
    with decoding(name, "an HDF5 file"), h5py.File(path, "r", locking=False) as file:
        dataset = file[key]
        index: list[Any] = [0] * dataset.ndim
        for axis, part in zip(axes, (slice(start, stop), row), strict=False):
            index[axis] = part
        return (dataset.fields(field) if field else dataset)[tuple(index)] * _conversion(dataset)


def _conversion(dataset: Any) -> float:
    """The factor by which NWB files turn stored values into their unit."""
    return float(dataset.attrs.get("conversion", 1))


def _matlab_text(dataset: Any) -> list[str]:
    """The rows of a MATLAB array of characters, which is stored transposed."""
    return ["".join(map(chr, row)) for row in np.atleast_2d(dataset[()].T).tolist()]


def _add_dataset(name: str, path: Path, found: Variables, label: str, dataset: Any) -> None:
    # Either would have other files read, wherever they lie.
    if dataset.shape is None or dataset.is_virtual or dataset.external:
        return
    size = math.prod(dataset.shape)
    limits.check_packing(name, size * dataset.dtype.itemsize, path.stat().st_size)
    chunk = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
    if chunk > 4 * limits.MAX_FREELY_UNPACKED_BYTES:
        raise ScdError(f"{name}: has chunks that unpack past the size limit")
    kind = dataset.attrs.get("MATLAB_class")
    if size <= _SMALL and dataset.dtype.itemsize <= _SMALL and not dataset.dtype.names:
        if kind == b"char":
            found.add(label, _matlab_text(dataset))
        elif kind == b"cell":
            cells = [dataset.file[each] for each in dataset[()].flat]
            if all(each.attrs.get("MATLAB_class") == b"char" and each.size <= _SMALL for each in cells):
                found.add(label, ["".join(_matlab_text(each)) for each in cells])
        elif "MATLAB_empty" not in dataset.attrs:
            values = dataset[()].T if kind else dataset[()]
            found.add(label, values * _conversion(dataset) if dataset.dtype.kind in "iuf" else values)
        return
    axes = sorted((i for i, n in enumerate(dataset.shape) if n > 1), key=lambda i: -dataset.shape[i])
    for field in dataset.dtype.names or [""]:
        numeric = (dataset.dtype[field] if field else dataset.dtype).kind in "iuf"
        if numeric and len(axes) > 2:
            found.stacks.append(dataset.shape)
        elif numeric and axes and kind != b"char":
            length = dataset.shape[axes[0]]
            limits.CHANNELS.check(name, size // length)
            rows = Rows((size // length, length), partial(_read, name, path, dataset.name, field, axes))
            found.add(f"{label}.{field}" if field else label, rows)


def read_variables(name: str, path: Path) -> Variables:
    """Return the datasets and attributes of an HDF5 file."""
    h5py, found = optional(name, "h5py", "hdf5"), Variables()
    with decoding(name, "an HDF5 file"), h5py.File(path, "r", locking=False) as file:
        pending, seen = [("", file)], 0
        while pending:
            label, node = pending.pop()
            for key in node.attrs:
                with suppress(OSError, TypeError):  # Types that h5py cannot read.
                    if np.size(value := node.attrs[key]) == 1 or np.asarray(value).dtype.kind in "SUO":
                        found.add(f"{label}.{key}", value)
            if isinstance(node, h5py.Dataset):
                _add_dataset(name, path, found, label, node)
            elif isinstance(node, h5py.Group) and label.count(".") < _DEEPEST:
                seen += len(node)
                if seen > _MOST_OBJECTS:
                    raise ScdError(f"{name}: holds over {_MOST_OBJECTS} objects; save one recording")
                # Other links may lead out of the file.
                keys = [key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink)]
                # MATLAB's own groups start with a hash. OpenSignals keeps thinned copies for its plots.
                keys = ["raw"] if {"raw", "digital"} <= set(keys) else [key for key in keys if key[0] != "#"]
                pending += [(f"{label}.{key}".lstrip("."), node[key]) for key in reversed(keys)]
    for key in [key for key in found.settings if key.endswith("_items")]:  # The columns of a pandas frame.
        found.settings[f"{key.removesuffix('_items')}_values.columns"] = found.settings[key]
    return found


def open_hdf5(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    """Open an HDF5 file, and return its `Source`."""
    return open_variables(name, "HDF5", read_variables(name, path), fs, lead)
