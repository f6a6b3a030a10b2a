"""EDF, EDF+, BDF and BDF+.

edfio decodes and calibrates. It is handed the header and only the data records that a span needs, because
it reads BDF whole and joins the pieces of a discontinuous file.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import edfio
import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.channels import Channel, Lead, Waveform, waveform_source
from scd_dl.records.faults import decoding
from scd_dl.records.source import Source
from scd_dl.records.text.table import decode
from scd_dl.records.timeline import Timeline

EDF_MAGIC, BDF_MAGIC = b"0       ", b"\xffBIOSEMI"
_BYTES_A_READ = 1 << 22
_RECORD_ONSET = re.compile(rb"[-+]\d{1,12}(\.\d*)?(?=[\x14\x15])")


@dataclass(frozen=True)
class _File:
    """`clock_at` is where in each data record its start time lies, in a file that keeps one."""

    name: str
    path: Path
    format: str
    header: bytes
    record_bytes: int
    records: int
    clock_at: int | None

    def parse(self, first: int, last: int) -> Sequence[edfio.EdfSignal | edfio.BdfSignal]:
        with self.path.open("rb") as file:
            file.seek(len(self.header) + first * self.record_bytes)
            content = self.header + file.read((last - first) * self.record_bytes)
        read = edfio.read_bdf if self.format.startswith("BDF") else edfio.read_edf
        return read(content, header_encoding="latin-1").signals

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


def _survey(name: str, path: Path) -> _File:
    """Check the sizes that the header claims before edfio acts on them."""
    with path.open("rb") as file, decoding(name, "an EDF or BDF file"):
        header = file.read(256)
        count = int(header[252:256])
        limits.check_channels(name, count)
        require(count > 0, f"{name}: holds no signal")
        header += file.read(256 * count)
        require(len(header) == 256 * (count + 1), f"{name}: is cut short within its header")
        require(int(header[184:192]) == len(header), f"{name}: its header misstates its own length")
        per_record = [int(header[256 + 216 * count + 8 * i :][:8]) for i in range(count)]
    require(min(per_record) > 0, f"{name}: its header gives a signal no samples")
    kind, width = ("BDF", 3) if header.startswith(BDF_MAGIC) else ("EDF", 2)
    labels = [header[256 + 16 * i :][:16].strip() for i in range(count)]
    clock = f"{kind} Annotations".encode()
    clock_at = width * sum(per_record[: labels.index(clock)]) if clock in labels else None
    record_bytes = width * sum(per_record)
    records = (path.stat().st_size - len(header)) // record_bytes
    require(records > 0, f"{name}: holds no whole data record")
    variant = header[195:197].decode() if header[195:197] in (b"+C", b"+D") else ""
    return _File(name, path, kind + variant, header, record_bytes, records, clock_at)


def _timeline(file: _File, records: int, per_record: int, fs: float) -> Timeline:
    first_s, last_s = file.onsets_s([0, records - 1])
    unbroken = abs((last_s - first_s) * fs - (records - 1) * per_record) < 0.5
    if unbroken or (math.isnan(last_s - first_s) and not file.format.endswith("+D")):
        return Timeline(fs, np.array([0, records * per_record]), np.array([0]))
    onsets_s = file.onsets_s(range(records)) - first_s
    require(
        not np.isnan(onsets_s).any(), f"{file.name}: is discontinuous, but a data record has no start time"
    )
    limits.check_duration(file.name, np.abs(onsets_s).max())
    shifts = np.round(onsets_s * fs).astype(np.int64) - np.arange(records) * per_record
    # Start times are rounded, so one sample either way is no overlap.
    require(
        (np.maximum.accumulate(shifts) - shifts <= 1).all(), f"{file.name}: its data records overlap in time"
    )
    return Timeline.of(fs, np.arange(records + 1) * per_record, shifts)


def _open_signal(file: _File, index: int) -> Waveform:
    with decoding(file.name, "an EDF or BDF file"):
        signal, stated = file.parse(0, 1)[index], int(file.header[236:244])
        fs, per_record = signal.sampling_frequency, signal.samples_per_data_record
        spans = signal.physical_max - signal.physical_min, signal.digital_max - signal.digital_min
    if not all(span and math.isfinite(span) for span in spans):
        raise ScdError(f"{file.name}: the header's range for signal {index} is empty, so it has no scale")
    limits.check_rate(file.name, fs)
    # A recorder that was never stopped leaves the count at -1.
    records = min(stated, file.records) if stated > 0 else file.records
    step = max(_BYTES_A_READ // file.record_bytes, 1)

    def samples(start: int, stop: int) -> np.ndarray:
        first, last = start // per_record, -(-stop // per_record)
        with decoding(file.name, "an EDF or BDF file"):
            blocks = [file.parse(at, min(at + step, last))[index].data for at in range(first, last, step)]
        return np.concatenate(blocks)[start % per_record :][: stop - start]

    return _timeline(file, records, per_record, fs).waveform(
        file.name, samples, max(stated - records, 0) * per_record
    )


def open_edf(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    file = _survey(name, path)
    with decoding(name, "an EDF or BDF file"):
        channels = [
            Channel(
                signal.label,
                decode(name, signal.physical_dimension.encode("latin-1").strip(b" \0")),
                partial(_open_signal, file, i),
            )
            for i, signal in enumerate(file.parse(0, 1))
        ]
    return waveform_source(name, file.format, channels, fs, lead)
