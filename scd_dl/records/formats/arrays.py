"""Bare arrays of any container, as channels."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.channels import Channel, Waveform
from scd_dl.records.ecg_detection import advances
from scd_dl.records.leads import is_impersonal
from scd_dl.records.text.headings import Heading, parse_heading, seconds_per
from scd_dl.records.timeline import rises_steadily, rough_rate, timed_waveform, unwrapped

_ROWS_TO_JUDGE = 1 << 17

# An array, the row of it that tells time, and the seconds in that row's unit.
Clock = tuple[Any, int, float | None]


@dataclass(frozen=True)
class Rows:
    """An array (channels, N) that stays in its file, and is indexed as `rows[channel, start:stop]`.

    Attributes:
        shape: The numbers of channels and of samples.
        read: `read(channel, start, stop)` gives those samples.
    """

    shape: tuple[int, int]
    read: Callable[[int, int, int], np.ndarray]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: tuple[int, slice]) -> np.ndarray:
        start, stop, _ = key[1].indices(self.shape[1])
        return self.read(key[0] % len(self), start, stop)


def by_channel(name: str, array: np.ndarray) -> np.ndarray:
    """Return a view (channels, N) of `array`, whose longer axis is time."""
    array = np.squeeze(array)
    require(array.dtype.kind in "iuf", f"{name}: holds an array that is not real numbers")
    require(array.ndim in (1, 2), f"{name}: holds an array of shape {array.shape}, not one or more leads")
    require(array.size, f"{name}: holds no samples")
    array = np.atleast_2d(array)
    require(
        min(array.shape) <= limits.CHANNELS.most,
        f"{name}: holds an array of shape {array.shape}, past the limit of {limits.CHANNELS.most} channels; "
        "if it is a table of separate beats or excerpts, save one recording",
    )
    return array.T if array.shape[0] > array.shape[1] else array


def array_channels(
    name: str,
    heading: Heading,
    array: Any,
    stated_fs: float | None,
    given_fs: float | None,
    clock: Clock | None = None,
    names: Sequence[str] = (),
    units: Sequence[str] = (),
) -> list[Channel]:
    """Return the channels of an array (channels, N).

    Args:
        name: The file, for messages.
        heading: What the name of the array says.
        array: The array, or its `Rows`.
        stated_fs: The rate that the file states.
        given_fs: The rate that the user gave.
        clock: The times of the samples. Without them, a first channel that only rises is time, and so is
            any other if nothing else gives the rate.
        names: The name of each channel, if the file gives them.
        units: The unit of each channel, if the file gives them.
    """
    rows, rate = list(range(len(array))), stated_fs or given_fs
    own = [parse_heading(each) for each in names]
    if clock is None and len(array) > 1:
        if rises_steadily(np.asarray(array[0, :_ROWS_TO_JUDGE])):
            clock, rows = (array, 0, seconds_per(own[0].unit) if own else None), rows[1:]
        for row in [] if rate else range(len(array)):
            with suppress(ScdError):
                start = np.asarray(array[row, :_ROWS_TO_JUDGE], np.float64)
                if advances(start) and rough_rate(name, start, None):
                    clock = clock if clock and not row else (array, row, None)
                    break

    @cache
    def times(stop: int | None = None) -> np.ndarray:
        assert clock is not None
        return np.asarray(clock[0][clock[1], :stop], np.float64)

    def stored(row: int, start: int, stop: int) -> np.ndarray:
        return np.array(array[row, start:stop], dtype=np.float64)

    def preview(row: int) -> Waveform:
        rough = rate or (clock and rough_rate(name, times(_ROWS_TO_JUDGE), clock[2]))
        return Waveform(rough or None, array.shape[1], partial(stored, row))

    def open_row(row: int) -> Waveform:
        if clock is None:
            return Waveform(stated_fs, array.shape[1], partial(stored, row))
        return timed_waveform(name, partial(stored, row), unwrapped(times()), clock[2], stated_fs, given_fs)

    # A matrix called `ecg` may hold other signals beside its leads, so its name settles nothing.
    stem = "channel" if heading.role == "ecg" and len(rows) > 1 else heading.name
    channels = []
    for i, row in enumerate(rows):
        each = own[row].name if own else heading.name if len(rows) == 1 else f"{stem} {i}"
        unit = (own[row].unit if own else "") or heading.unit or (units[row] if units else "")
        shown, alias = each if is_impersonal(each) else "", f"{heading.name} {i}"
        opener, peek = partial(open_row, row), partial(preview, row)
        channels.append(Channel(each, unit, opener, shown, alias, peek, improvised=True))
    return channels
