"""EDF, EDF+, BDF and BDF+.

The samples are decoded here and not by edfio, which reads BDF whole, joins the pieces of a discontinuous
file, and refuses headers that other readers accept.
"""

import math
import re
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.channels import Channel, Lead, Waveform, waveform_source
from scd_dl.records.source import Source
from scd_dl.records.timeline import Timeline

_BDF_MAGIC = b"\xffBIOSEMI"
_BYTES_A_READ = 1 << 22
_RECORD_ONSET = re.compile(rb"[-+]\d{1,12}(\.\d*)?(?=[\x14\x15])")
# The header holds each of these fields for all signals in turn: the bytes before it, and its own.
_FIELDS = {
    "label": (0, 16),
    "unit": (96, 8),
    "physical minimum": (104, 8),
    "physical maximum": (112, 8),
    "digital minimum": (120, 8),
    "digital maximum": (128, 8),
    "number of samples": (216, 8),
}


def _trim(field: bytes) -> bytes:
    return field.lstrip(b" \0").partition(b"\0")[0].strip()


def _field(header: bytes, what: str, index: int) -> bytes:
    before, size = _FIELDS[what]
    return header[256 + before * (len(header) // 256 - 1) + size * index :][:size]


def _number(name: str, field: bytes, what: str) -> float:
    """The number in a field of the header, which may have a decimal comma or NUL padding."""
    try:
        value = float(_trim(field).replace(b",", b"."))
    except ValueError:
        value = math.nan
    # The field is not quoted, since in a damaged header it could be anything about the patient.
    if not abs(value) < 1e100:
        raise ScdError(f"{name}: is damaged, or is not EDF or BDF: the header's {what} is not a number")
    return value


@dataclass(frozen=True)
class _File:
    """An EDF or BDF file whose sizes have been checked.

    Attributes:
        width: The bytes in a sample.
        places: Where in a data record each signal's bytes begin, and then the size of the record.
        clock_at: Where in each data record its start time lies, in a file that keeps one.
    """

    name: str
    path: Path
    format: str
    header: bytes
    width: int
    places: list[int]
    records: int
    clock_at: int | None

    @property
    def record_bytes(self) -> int:
        return self.places[-1]

    def digital(self, index: int, first: int, last: int) -> np.ndarray:
        """The stored values (records, samples) of a signal in the data records `first` to `last`."""
        at, size = len(self.header) + first * self.record_bytes, (last - first) * self.record_bytes
        content = np.fromfile(self.path, np.uint8, size, offset=at)
        require(len(content) == size, f"{self.name}: the file became shorter while it was being read")
        own = content.reshape(last - first, -1)[:, self.places[index] : self.places[index + 1]]
        if self.width == 2:
            return own.view("<i2")
        low, middle, high = (own[:, i::3] for i in range(3))
        return high.view(np.int8).astype(np.int32) << 16 | middle.astype(np.int32) << 8 | low

    def onsets_s(self, records: range | list[int]) -> np.ndarray:
        """When each of these data records starts; NaN where the file does not say."""
        onsets = np.full(len(records), np.nan)
        if self.clock_at is not None:
            with self.path.open("rb") as file:
                for i, record in enumerate(records):
                    file.seek(len(self.header) + record * self.record_bytes + self.clock_at)
                    if match := _RECORD_ONSET.match(file.read(40)):
                        onsets[i] = float(match[0])
        return onsets


def _probe(name: str, path: Path) -> _File:
    """Check the sizes that the header claims before anything acts on them."""
    with path.open("rb") as file:
        header = file.read(256)
        require(len(header) == 256, f"{name}: is cut short within its header")
        count = int(_number(name, header[252:256], "number of signals"))
        limits.CHANNELS.check(name, count)
        require(count > 0, f"{name}: holds no signal")
        header += file.read(256 * count)
    require(len(header) == 256 * (count + 1), f"{name}: is cut short within its header")
    what = "number of samples"
    per_record = [int(_number(name, _field(header, what, i), what)) for i in range(count)]
    require(min(per_record) >= 0 < max(per_record), f"{name}: its header gives a signal no samples")
    kind, width = ("BDF", 3) if header.startswith(_BDF_MAGIC) else ("EDF", 2)
    places = [0, *accumulate(width * each for each in per_record)]
    records, rest = divmod(path.stat().st_size - len(header), places[-1])
    require(records > 0, f"{name}: holds no whole data record")
    if not _trim(header[184:192]) or _number(name, header[184:192], "length") != len(header):
        # Only whole data records show that the samples start where the number of signals implies.
        require(not rest, f"{name}: its header misstates its own length")
    clock_at = next((places[i] for i in range(count) if per_record[i] and _is_annotations(header, i)), None)
    variant = header[195:197].decode() if header[195:197] in (b"+C", b"+D") else ""
    return _File(name, path, kind + variant, header, width, places, records, clock_at)


def _is_annotations(header: bytes, index: int) -> bool:
    return _trim(_field(header, "label", index)).lower() in (b"edf annotations", b"bdf annotations")


def _timeline(file: _File, records: int, per_record: int, fs: float) -> Timeline:
    first_s, last_s = file.onsets_s([0, records - 1])
    unbroken = abs((last_s - first_s) * fs - (records - 1) * per_record) < 0.5
    if unbroken or (math.isnan(last_s - first_s) and not file.format.endswith("+D")):
        return Timeline(fs, np.array([0, records * per_record]), np.array([0]))
    onsets_s = file.onsets_s(range(records)) - first_s
    if np.isnan(onsets_s).any():
        raise ScdError(f"{file.name}: is discontinuous, but a data record has no start time")
    limits.SECONDS.check(file.name, np.abs(onsets_s).max())
    shifts = np.round(onsets_s * fs).astype(np.int64) - np.arange(records) * per_record
    # Start times are rounded, so one sample either way is no overlap.
    in_order = (np.maximum.accumulate(shifts) - shifts <= 1).all()
    require(in_order, f"{file.name}: its data records overlap in time")
    return Timeline.of(fs, np.arange(records + 1) * per_record, shifts)


def _open_signal(file: _File, index: int) -> Waveform:
    name, header = file.name, file.header
    low, high, digital_low, digital_high = (
        _number(name, _field(header, what, index), f"{what} of signal {index}")
        for what in ("physical minimum", "physical maximum", "digital minimum", "digital maximum")
    )
    if not (digital_high != digital_low and (gain := (high - low) / (digital_high - digital_low))):
        raise ScdError(f"{name}: the header's range for signal {index} is empty, so it has no scale")
    offset = high / gain - digital_high
    per_record = (file.places[index + 1] - file.places[index]) // file.width
    duration_s = _number(name, header[244:252], "duration of a data record")
    require(duration_s > 0, f"{name}: its header gives its data records no duration")
    limits.check_rate(name, fs := per_record / duration_s)
    # A recorder that was never stopped leaves the count at -1, or blank.
    stated = int(_number(name, header[236:244].strip() or b"-1", "number of data records"))
    records = min(stated, file.records) if stated > 0 else file.records
    step = max(_BYTES_A_READ // file.record_bytes, 1)

    def samples(start: int, stop: int) -> np.ndarray:
        first, last = start // per_record, -(-stop // per_record)
        values = np.empty((last - first, per_record))
        for at in range(first, last, step):
            block = values[at - first :][:step]
            np.add(file.digital(index, at, at + len(block)), offset, out=block)
            block *= gain
        return values.ravel()[start % per_record :][: stop - start]

    lost = max(stated - records, 0) * per_record
    waveform = _timeline(file, records, per_record, fs).waveform(name, samples, lost)
    return replace(waveform, spare=(file.records - records) * per_record)


def open_edf(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    """Open one signal of an EDF or BDF file, and return its `Source`."""
    file = _probe(name, path)
    channels = []
    for i in range(len(file.places) - 1):
        if not _is_annotations(file.header, i):
            label, unit = (_trim(_field(file.header, what, i)) for what in ("label", "unit"))
            opener = partial(_open_signal, file, i)
            channels.append(Channel(label.decode("latin-1"), unit.decode(errors="replace"), opener))
    return waveform_source(name, file.format, channels, fs, lead)
