"""Bare arrays: NumPy .npy files, and the arrays of MATLAB files."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from scd_dl.errors import require
from scd_dl.records import limits
from scd_dl.records.channels import Channel, Lead, Waveform, waveform_source
from scd_dl.records.faults import decoding
from scd_dl.records.leads import is_impersonal
from scd_dl.records.source import Source
from scd_dl.records.text.headings import parse_heading
from scd_dl.records.timeline import read_timeline, rises_steadily

NPY_MAGIC = b"\x93NUMPY"
_ROWS_TO_JUDGE = 1000


def by_channel(name: str, array: np.ndarray) -> np.ndarray:
    """A view (channels, N) of `array`, whose longer axis is time."""
    array = np.squeeze(array)
    require(array.dtype.kind in "iuf", f"{name}: holds an array that is not real numbers")
    require(array.ndim in (1, 2), f"{name}: holds an array of shape {array.shape}, not one or more leads")
    require(array.size, f"{name}: holds no samples")
    array = np.atleast_2d(array)
    limits.check_channels(name, min(array.shape))
    return array.T if array.shape[0] > array.shape[1] else array


def array_channels(
    name: str,
    label: str,
    load: Callable[[], np.ndarray],
    stated_fs: float | None,
    given_fs: float | None,
    clock: tuple[np.ndarray, float | None] | None = None,
) -> list[Channel]:
    """The leads of the array (channels, N) that `load` gives.

    `clock` is their times and the seconds in its unit; without it, a first channel that only rises is time.
    """
    array, heading = load(), parse_heading(label)
    rows = list(range(len(array)))
    if clock is None and len(array) > 1 and rises_steadily(array[0, :_ROWS_TO_JUDGE]):
        limits.check_loaded_size(name, array[0].nbytes)
        clock, rows = (array[0], None), rows[1:]

    def open_row(row: int) -> Waveform:
        def stored(start: int, stop: int) -> np.ndarray:
            return np.array(load()[row, start:stop], dtype=np.float64)

        if clock is None:
            return Waveform(stated_fs, array.shape[1], stored)
        timeline = read_timeline(name, np.array(clock[0], np.float64), clock[1], stated_fs or given_fs)
        return replace(timeline, fs=timeline.fs or stated_fs).waveform(name, stored)

    names = [heading.name if len(rows) == 1 else f"{heading.name} {i}" for i in range(len(rows))]
    return [
        Channel(each, heading.unit, partial(open_row, row), each if is_impersonal(each) else "")
        for each, row in zip(names, rows, strict=True)
    ]


def open_npy(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    def load() -> np.ndarray:
        # Mapped afresh for each span, so that the pages of earlier spans do not stay in memory.
        with decoding(name, "a whole .npy array of numbers"):
            return by_channel(name, np.load(path, mmap_mode="r", allow_pickle=False))

    return waveform_source(name, "NumPy", array_channels(name, "channel", load, None, fs), fs, lead)
