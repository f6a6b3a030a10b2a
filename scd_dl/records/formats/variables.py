"""Containers of named arrays: which of them are leads, a clock or beats, and what their settings say.

MATLAB, NumPy, HDF5, Parquet and JSON files all come down to `Variables`.
"""

import logging
import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.channels import Channel, Lead, beat_source, waveform_source
from scd_dl.records.formats.arrays import Clock, Rows, array_channels, by_channel, spooled
from scd_dl.records.intervals import beat_times, listed_beat_times, resemble_beat_times, resemble_intervals
from scd_dl.records.leads import fold, named_as_ecg, named_as_other
from scd_dl.records.look import advances
from scd_dl.records.source import Source
from scd_dl.records.text.headings import Heading, names_beats, parse_heading, seconds_per
from scd_dl.records.text.numbers import to_number
from scd_dl.records.timeline import rate_of_interval, rough_rate

log = logging.getLogger(__name__)

# Keys of settings, in lower case and with only their letters.
_RATE = re.compile(
    r"(ecg)?(fs|sr|srate|sfreq|sf|freq(uency)?|rate|hz|samp(l|le|ling)?(rate|freq(uency)?)|samplespersecond)(hz|hertz)?"
)
_INTERVAL = re.compile(r"(?:isi|dt|sampl(?:e|ing)(?:interval|period))(s|ms)?")
_NAMES = re.compile(
    r"(ch|chan|channel|sig|signal|lead|col|column)?(labels?|names|titles?)|signame|leads|channels|columns|sensor"
)
_UNITS = re.compile(r"(amplitude|physical)?units?")
_VALUES_TO_JUDGE = 1 << 17
_MOST_BEATS = 1 << 26


@dataclass(frozen=True)
class Variables:
    """What a container holds. A name has a point before each level, as in `recording.ecg`.

    Attributes:
        arrays: The names and values of its arrays of numbers, which may be read lazily.
        settings: Its single numbers, texts and lists of texts, by name.
    """

    arrays: list[tuple[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)

    def add(self, label: str, value: Any) -> None:
        """Keep `value` as an array or as a setting, or drop it if it can be neither."""
        value = value if isinstance(value, Rows) else np.asarray(value)
        if isinstance(value, Rows) or (value.dtype.kind in "iuf" and value.size > 1):
            if isinstance(value, Rows) or np.squeeze(value).ndim <= 2:
                self.arrays.append((label, value))
        elif value.dtype.kind in "iuf" and value.size:
            self.settings[label] = float(value.item())
        elif value.dtype.kind in "SUO" and 0 < value.size <= limits.MAX_CHANNELS:
            cells = [
                each.decode(errors="replace") if isinstance(each, bytes) else each for each in value.flat
            ]
            if all(isinstance(cell, str) for cell in cells):
                self.settings[label] = [str(cell[:120]).strip("\0 ") for cell in cells]

    def near(self, label: str, keys: re.Pattern[str]) -> list[tuple[str, Any]]:
        """Return the settings that match `keys` and bear on an array, as keys and values, nearest first."""
        found = []
        for path, value in self.settings.items():
            owner, _, key = path.rpartition(".")
            if value is not None and keys.fullmatch(key := re.sub(r"[^a-z]", "", fold(key))):
                own = f"{label}.".startswith(f"{owner}.") or not owner
                # What belongs to another array is not this one's, but a header beside the arrays is.
                if own or not any(f"{other}.".startswith(f"{owner}.") for other, _ in self.arrays):
                    found.append((-len(owner) if own else 1, key, value))
        return [(key, value) for _, key, value in sorted(found, key=lambda each: each[0])]


def _texts(value: Any) -> list[str]:
    return value if isinstance(value, list) else [value] if isinstance(value, str) else []


def _number(value: Any) -> float | None:
    if isinstance(value, float):
        return value
    texts = _texts(value)
    return to_number(re.sub(r"(?i)\s*hz$", "", texts[0]), ".") if len(texts) == 1 else None


def _rate(found: Variables, label: str) -> float | None:
    # A bare `rate` or `frequency` may be that of the heart or of the mains, so plainer names come first.
    rates = sorted(found.near(label, _RATE), key=lambda each: each[0] in ("rate", "freq", "frequency", "hz"))
    if rate := next(filter(None, (_number(value) for _, value in rates)), None):
        return rate
    for key, value in found.near(label, _INTERVAL):
        units = [text for _, each in found.near(label, re.compile(f"{key}units?")) for text in _texts(each)]
        unit_s = seconds_per(units[0]) if units else 1e-3 if key.endswith("ms") else None
        if (interval := _number(value)) and interval > 1e-9 and (unit_s or interval < 1 / limits.MIN_FS):
            return rate_of_interval(interval * (unit_s or 1))
    return None


def _heading(label: str) -> Heading:
    """What an array's name says. Where its last part says nothing, as in `ECG.data`, the rest may."""
    # A variable called `s` or `h` is more often a signal or a structure than seconds or hours.
    headings = [parse_heading("" if part in ("s", "h") else part) for part in reversed(label.split("."))]
    telling = (each for each in headings if each.role or named_as_other(each.name, each.unit))
    return next(telling, headings[0])


def _start(array: Any) -> np.ndarray:
    return np.asarray(array[0, :_VALUES_TO_JUDGE], np.float64)


def _clock(name: str, arrays: list[tuple[str, Any]], length: int) -> tuple[Any, Clock] | None:
    """The vector that tells the time of the arrays of this length, by its name or else by its values."""
    vectors = [(_heading(label), array) for label, array in arrays if array.shape == (1, length)]
    if sum(array.shape[1] == length for _, array in arrays) < 2:
        return None
    for heading, array in sorted(vectors, key=lambda each: each[0].role != "time"):
        unit_s = seconds_per(heading.unit)
        if heading.role == "time":
            return array, (partial(spooled, array, 0), unit_s)
        with suppress(ScdError):
            if not heading.role and advances(start := _start(array)) and rough_rate(name, start, unit_s):
                return array, (partial(spooled, array, 0), unit_s)
    return None


def _channels(name: str, found: Variables, arrays: list[tuple[str, Any]], fs: float | None) -> list[Channel]:
    clocks = {length: _clock(name, arrays, length) for length in {array.shape[1] for _, array in arrays}}
    channels: list[Channel] = []
    for label, array in arrays:
        source, clock = clocks[array.shape[1]] or (None, None)
        if array is source:
            continue
        heading, count = _heading(label), len(array)
        names, units = (
            [texts for _, value in found.near(label, keys) if (texts := _texts(value))]
            for keys in (_NAMES, _UNITS)
        )
        # One list of names cannot be meant for several vectors, unless it is a vector's own.
        own = (
            len(arrays) - (source is not None) == 1
            or count > 1
            or any(key.startswith(f"{label}.") for key in found.settings)
        )
        labels = next((each for each in names if len(each) == count and own), [])
        if count == 1 and (heading.role == "ecg" or not any(map(_says_something, labels))):
            labels = []
        unit = next((each * (count // len(each)) for each in units if len(each) in (1, count)), [])
        rate = _rate(found, label)
        channels += array_channels(name, heading, partial(_same, array), rate, fs, clock, labels, unit)
        limits.check_channels(name, len(channels))
    return channels


def _says_something(label: str) -> bool:
    return named_as_ecg(label) or named_as_other(label, "")


def _same(array: Any) -> Any:
    return array


def _beats(name: str, found: Variables, arrays: list[tuple[str, Any]], fs: float | None) -> Source | None:
    """The beats in a container that holds no waveform."""
    short = [(label, array) for label, array in arrays if len(array) <= 2 and array.shape[1] <= _MOST_BEATS]
    for label, array in short:
        heading, values = _heading(label), partial(np.array, array[-1, :], np.float64)
        if heading.role == "rr":
            units = [each for _, value in found.near(label, _UNITS) for each in _texts(value)]
            unit_s = seconds_per(heading.unit or "".join(units[:1]))
            return beat_source(name, "RR intervals", "RR", beat_times(name, values(), unit_s, None, None))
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
        if (
            paced
            and not named_as_other(heading.name, "")
            and resemble_intervals(np.array(array[-1, :], float))
        ):
            log.warning(f"{name}: its unnamed numbers are taken as RR intervals; if they are ECG, give --fs")
            beats_s = beat_times(name, np.array(array[-1, :], float), seconds_per(heading.unit), None, None)
            return beat_source(name, "RR intervals", "RR", beats_s)
    return None


def open_variables(name: str, format: str, found: Variables, fs: float | None, lead: Lead) -> Source:
    """Return the `Source` of a container's ECG lead or, if it holds no waveform, of its beats."""
    require(found.arrays, f"{name}: holds no array of numbers with one or two dimensions")
    limits.check_channels(name, len(found.arrays))
    arrays = [
        (label, each if isinstance(each, Rows) else by_channel(name, each)) for label, each in found.arrays
    ]
    # Much shorter arrays are settings or marks, such as the places of beats.
    longest = max(array.shape[1] for _, array in arrays)
    arrays = [
        (label, array)
        for label, array in arrays
        if 10 * array.shape[1] > longest or (_heading(label).role == "ecg" and array.shape[1] > 1000)
    ]
    if not any(_heading(label).role == "ecg" for label, _ in arrays) and (
        source := _beats(name, found, arrays, fs)
    ):
        return source
    return waveform_source(name, format, _channels(name, found, arrays, fs), fs, lead)
