"""Containers of named arrays: which of them are leads, a clock or beats, and what their settings say.

MATLAB, NumPy, HDF5, Parquet and JSON files all come down to `Variables`.

- The longer axis is time. A first channel that only rises, or a vector of the same length that does, is the
  clock.
- Variables and attributes such as `fs`, `sampling_rate`, `isi`, `labels` and `units` describe the arrays
  nearest to them. They may lie in a struct, such as a `header` with `freq`, `desc`, `gain` and `adczero`.
- Whole numbers become `(value - zero) / gain`, where the zero is `baseline` or `adczero`. Since `gain` can
  mean other things, it is left unapplied, with a warning, unless the result has the size of an ECG.
- A stack of several recordings, a MATLAB `table` and a pickled object are refused, and an HDF5 file's links
  to other files are not followed.
"""

import logging
import math
import re
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import takewhile
from typing import Any

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.channels import Channel, Lead, beat_source, waveform_source
from scd_dl.records.ecg_detection import advances
from scd_dl.records.formats.arrays import Clock, Rows, array_channels, by_channel
from scd_dl.records.intervals import beat_times, listed_beat_times, resemble_beat_times, resemble_intervals
from scd_dl.records.leads import fold, millivolts_per, named_as_ecg, named_as_other
from scd_dl.records.source import Source
from scd_dl.records.text.headings import RATE_KEY, Heading, names_beats, parse_heading, seconds_per
from scd_dl.records.text.numbers import to_number
from scd_dl.records.timeline import rate_of_interval, rates_agree, rough_rate

log = logging.getLogger(__name__)

# Keys of settings, in lower case and with only their letters.
_INTERVAL = re.compile(r"(?:isi|dt|interval|sampl(?:e|ing)(?:interval|period))(s|ms)?")
_NAMES = re.compile(
    r"(ch|chan|channel|sig|signal|lead|col|column|sensor)?(labels?|names?|titles?|type)|leads|channels|columns|"
    r"sensor|lead|desc|description"
)
_UNITS = re.compile(r"(amplitude|physical)?units?")
_GAINS = re.compile(r"(adc)?gain")
_ZEROS = re.compile(r"baseline|base"), re.compile(r"adczero")
_LONGEST_SETTING = 64
_SWING_MV = (0.05, 30)  # Of any ECG, from its lowest to its highest.
_VALUES_TO_JUDGE = 1 << 17
_MOST_BEATS = 1 << 26
INVALID_STEP = -32768  # As WFDB marks an invalid sample.


@dataclass(frozen=True)
class Variables:
    """What a container holds. A name has a point before each level, as in `recording.ecg`.

    Attributes:
        arrays: The names and values of its arrays of numbers, which may be read lazily.
        settings: Its single numbers, texts and lists of texts, by name.
        stacks: The shapes of its arrays of over two dimensions.
    """

    arrays: list[tuple[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    stacks: list[tuple[int, ...]] = field(default_factory=list)

    def add(self, label: str, value: Any) -> None:
        """Keep `value` as an array or as a setting, or drop it if it can be neither."""
        value = value if isinstance(value, Rows) else np.asarray(value)
        if isinstance(value, Rows) or (value.dtype.kind in "iuf" and value.size > 1):
            if isinstance(value, Rows) or np.squeeze(value).ndim <= 2:
                self.arrays.append((label, value))
            else:
                self.stacks.append(value.shape)
        elif value.dtype.kind in "iuf" and value.size:
            self.settings[label] = float(value.item())
        elif value.dtype.kind in "SUO" and 0 < value.size <= limits.CHANNELS.most:
            if value.dtype.kind == "U":  # NumPy makes strings even of numbers that are no characters.
                codes = np.frombuffer(value.tobytes(), f"{value.dtype.byteorder}u4")
                if codes.max(initial=0) > sys.maxunicode:
                    return
            cells = [
                each.decode(errors="replace") if isinstance(each, bytes) else each for each in value.flat
            ]
            if all(isinstance(cell, str) for cell in cells):
                self.settings[label] = [str(cell[:120]).strip("\0 ") for cell in cells]

    def near(self, label: str, keys: re.Pattern[str], among: Sequence[str] = ()) -> list[tuple[str, Any]]:
        """Return the settings that match `keys` and bear on an array, as keys and values, nearest first.

        Settings that bear on another of the arrays that are named in `among` are left out.
        """
        found = []
        for path, value in self.settings.items():
            owner, _, key = path.rpartition(".")
            if value is not None and keys.fullmatch(key := re.sub(r"[^a-z]", "", fold(key))):
                depth = _shared_levels(label, owner)
                # What belongs to another array is not this one's, but a header beside the arrays is.
                own = depth == len(_levels(owner))
                foreign = not own and any(_lies_in(other, _levels(owner)) for other, _ in self.arrays)
                shared = any(other != label and _lies_in(other, _levels(label)[:depth]) for other in among)
                if not foreign and not shared:
                    found.append((-depth, not own, key, value))
        return [(key, value) for _, _, key, value in sorted(found, key=lambda each: each[:2])]


def _levels(label: str) -> list[str]:
    return label.split(".") if label else []


def _lies_in(label: str, levels: list[str]) -> bool:
    return _levels(label)[: len(levels)] == levels


def _shared_levels(one: str, other: str) -> int:
    return len(list(takewhile(bool, map(str.__eq__, _levels(one), _levels(other)))))


def _texts(value: Any) -> list[str]:
    return value if isinstance(value, list) else [value] if isinstance(value, str) else []


def _number(value: Any) -> float | None:
    if isinstance(value, float):
        return value
    if isinstance(value, np.ndarray):  # It may be repeated for each channel.
        return float(value[0]) if (value == value[0]).all() else None
    texts = _texts(value)
    return to_number(re.sub(r"(?i)\s*hz$", "", texts[0]), ".") if len(texts) == 1 else None


def _rate(found: Variables, label: str) -> float | None:
    # A bare `rate` or `frequency` may be that of the heart or of the mains, so plainer names come first.
    vague = ("rate", "freq", "frequency", "hz")
    rates = sorted(found.near(label, RATE_KEY), key=lambda each: each[0] in vague)
    if rate := next(filter(None, (_number(value) for _, value in rates)), None):
        return rate
    for key, value in found.near(label, _INTERVAL):
        units = [text for _, each in found.near(label, re.compile(f"{key}units?")) for text in _texts(each)]
        unit_s = seconds_per(units[0]) if units else 1e-3 if key.endswith("ms") else None
        if (interval := _number(value)) and interval > 1e-9 and (unit_s or interval < 1 / limits.MIN_FS):
            return rate_of_interval(interval * (unit_s or 1))
    return None


@lru_cache(2 * limits.CHANNELS.most)
def _heading(label: str) -> Heading:
    """What an array's name says. Where its last part says nothing, as in `ECG.data`, the rest may."""
    # A variable called `s` or `h` is more often a signal or a structure than seconds or hours.
    headings = [parse_heading("" if part in ("s", "h") else part) for part in reversed(label.split("."))]
    telling = (
        each for each in headings if each.role not in ("", "count") or named_as_other(each.name, each.unit)
    )
    return next(telling, headings[0])


def _start(array: Any) -> np.ndarray:
    return np.asarray(array[0, :_VALUES_TO_JUDGE], np.float64)


def _is_clock(name: str, found: Variables, label: str, array: Any, fs: float | None) -> bool:
    """Whether a vector tells time, by its name or else by its values."""
    heading = _heading(label)
    if heading.role or not advances(start := _start(array)):
        return heading.role == "time"
    with suppress(ScdError):
        shown, known = rough_rate(name, start, seconds_per(heading.unit)), _rate(found, label) or fs
        return bool(shown and rates_agree(known or shown, shown))
    return False


def _names(found: Variables, label: str, count: int, signals: list[str]) -> list[str]:
    """The names that the settings give to the `count` channels of an array."""
    # One name cannot be meant for several vectors.
    near = found.near(label, _NAMES, signals if count == 1 else ())
    lists = [texts for _, value in near if len(texts := _texts(value)) == count]
    telling = [each for each in lists if any(named_as_ecg(text) or named_as_other(text, "") for text in each)]
    if count == 1:
        return [] if _heading(label).role == "ecg" else next(iter(telling), [])
    return next(iter(telling + lists), [])


def _for_each(found: Variables, label: str, keys: re.Pattern[str], count: int) -> np.ndarray | None:
    """A setting's number (count,) for each channel: from one list, from a field for each, or one for all."""
    near = [np.atleast_1d(value) for _, value in found.near(label, keys) if not _texts(value)]
    choices = [np.concatenate(near), near[0]] if near else []
    return next((np.broadcast_to(each, count) for each in choices if len(each) in (1, count)), None)


def _calibrated(name: str, found: Variables, label: str, array: Any, units: list[str]) -> Any:
    """The array in its unit, if it holds a converter's steps and the settings give the steps in a unit."""
    count, gains = len(array), _for_each(found, label, _GAINS, len(array))
    if gains is None or not (gains > 0).all() or (gains == 1).all():
        return array
    starts = [np.asarray(array[row, :_VALUES_TO_JUDGE], np.float64) for row in range(min(count, 16))]
    if any((start % 1 > 0).any() for start in starts):
        return array
    # `gain` may as well be an amplifier's, or a factor, so the size of the result has to bear it out.
    scales = [millivolts_per(unit) or 1 for unit in units or [""] * count]
    stored = np.array([np.diff(np.nanpercentile(start, [0.5, 99.5]))[0] for start in starts]) * scales[:16]
    before, after = (
        ((mv > _SWING_MV[0]) & (mv < _SWING_MV[1])).sum() for mv in (stored, stored / gains[:16])
    )
    stated = [zeros for keys in _ZEROS if (zeros := _for_each(found, label, keys, count)) is not None]
    if after < before + (not stated):  # A converter's zero beside it settles a tie.
        log.warning(f"{name}: its gain does not fit its values as steps in a unit, and is not applied")
        return array
    zeros = stated[0] if stated else np.zeros(count)

    def read(row: int, start: int, stop: int) -> np.ndarray:
        steps = np.asarray(array[row, start:stop], np.float64)
        return np.where(steps == INVALID_STEP, np.nan, (steps - zeros[row]) / gains[row])

    return Rows(array.shape, read)


def _channels(name: str, found: Variables, arrays: list[tuple[str, Any]], fs: float | None) -> list[Channel]:
    lengths = Counter(array.shape[1] for _, array in arrays)
    vectors = [(label, array) for label, array in arrays if len(array) == 1 and lengths[array.shape[1]] > 1]
    clocks = [(label, array) for label, array in vectors if _is_clock(name, found, label, array, fs)]
    signals = [(label, array) for label, array in arrays if not any(array is each for _, each in clocks)]
    require(signals, f"{name}: holds times, but no array of ECG or of RR intervals")
    channels: list[Channel] = []
    for label, array in signals:
        clock: Clock | None = None
        if fitting := [each for each in clocks if each[1].shape[1] == array.shape[1]]:
            key, times = max(
                fitting, key=lambda c: (_shared_levels(label, c[0]), _heading(c[0]).role == "time")
            )
            clock = times, 0, seconds_per(_heading(key).unit)
        count, units = len(array), (_texts(value) for _, value in found.near(label, _UNITS))
        unit = next((each * (count // len(each)) for each in units if len(each) in (1, count)), [])
        names = _names(found, label, count, [each for each, _ in signals])
        values = _calibrated(name, found, label, array, unit)
        channels += array_channels(name, _heading(label), values, _rate(found, label), fs, clock, names, unit)
        limits.CHANNELS.check(name, len(channels))
    return channels


def _intervals(name: str, array: Any, unit_s: float | None) -> Source:
    """The beats in a row of intervals, which a row of their times may precede."""
    intervals, first = (np.array(array[row, :], np.float64) for row in (-1, 0))
    times = first if len(array) == 2 and resemble_beat_times(first, named=True) else None
    return beat_source(name, "RR intervals", "RR", beat_times(name, intervals, unit_s, times, None))


def _beats(name: str, found: Variables, arrays: list[tuple[str, Any]], fs: float | None) -> Source | None:
    """The beats in a container that holds no waveform."""
    short = [(label, array) for label, array in arrays if len(array) <= 2 and array.shape[1] <= _MOST_BEATS]
    for label, array in short:
        if (heading := _heading(label)).role == "rr":
            units = [each for _, value in found.near(label, _UNITS) for each in _texts(value)]
            unit_s = seconds_per(heading.unit or "".join(units[:1]))
            return _intervals(name, array, unit_s)
    for label, array in short:
        heading, rate = _heading(label), fs or _rate(found, label)
        named = names_beats(heading.name)
        if len(array) == 1 and (named or len(arrays) == 1) and resemble_beat_times(_start(array), named):
            times = np.array(array[0, :], np.float64)
            beats_s = listed_beat_times(name, times, seconds_per(heading.unit), rate)
            return beat_source(name, "beat times", "beats", beats_s)
    if len(short) == len(arrays) == 1 and not fs and not _rate(found, short[0][0]):
        label, array = short[0]
        heading, paced = _heading(label), len(array) == 1 or resemble_beat_times(_start(array), named=True)
        unnamed = not named_as_other(heading.name, "")
        if paced and unnamed and resemble_intervals(np.array(array[-1, :], float)):
            log.warning(f"{name}: its unnamed numbers are taken as RR intervals; if they are ECG, give --fs")
            return _intervals(name, array, seconds_per(heading.unit))
    return None


def open_variables(name: str, format: str, found: Variables, fs: float | None, lead: Lead) -> Source:
    """Return the `Source` of a container's ECG lead or, if it holds no waveform, of its beats."""
    stack = max(found.stacks, key=math.prod, default=(0,))
    require(
        math.prod(stack) <= max((math.prod(each.shape) for _, each in found.arrays), default=0),
        f"{name}: holds an array of shape {stack}, as a stack of several recordings has; save one recording",
    )
    require(
        found.arrays,
        f"{name}: holds no array of numbers; save the samples as a plain array, not a table or an object",
    )
    limits.CHANNELS.check(name, len(found.arrays))
    arrays = [
        (label, each if isinstance(each, Rows) else by_channel(name, each)) for label, each in found.arrays
    ]
    # Much shorter arrays are settings or marks, such as the places of beats.
    longest = max(array.shape[1] for _, array in arrays)
    short = min(_LONGEST_SETTING, longest // 10)
    lists = {label: _start(array) for label, array in arrays if len(array) == 1 and array.shape[1] <= short}
    found = Variables([each for each in arrays if each[0] not in lists], found.settings | lists)
    arrays = [
        (label, array)
        for label, array in arrays
        if 10 * array.shape[1] > longest or (_heading(label).role == "ecg" and array.shape[1] > 1000)
    ]
    has_ecg = any(_heading(label).role == "ecg" for label, _ in arrays)
    if not has_ecg and (source := _beats(name, found, arrays, fs)):
        return source
    return waveform_source(name, format, _channels(name, found, arrays, fs), fs, lead)
