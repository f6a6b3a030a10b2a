"""Spans of one signal in a WFDB signal file, on disk or on a server."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# wfdb's public reader cannot take bytes, nor a span of a record whose length is unstated or overstated.
from wfdb.io import _signal

from scd_dl.errors import require
from scd_dl.records.channels import Waveform
from scd_dl.records.faults import decoding
from scd_dl.records.formats.wfdb_header import Header

_SAMPLES_A_READ = 1 << 21


@dataclass(frozen=True)
class SignalFile:
    """A signal file: its size, a reader of bytes `start` to `stop`, and its path if it is all on disk."""

    size: int
    read: Callable[[int, int], bytes]
    path: Path | None = None


def local_file(path: Path) -> SignalFile:
    def read(start: int, stop: int) -> bytes:
        with path.open("rb") as file:
            file.seek(start)
            return file.read(stop - start)

    return SignalFile(path.stat().st_size, read, path)


def stored_bytes(name: str, header: Header, file: str) -> int:
    """The size that the header implies for an uncompressed signal file."""
    group = [signal for signal in header.signals if signal.file == file]
    require(
        header.frames and _signal.BYTES_PER_SAMPLE.get(group[0].format),
        f"{name}: cannot be read in parts, as its header does not imply the size of {file}",
    )
    count = header.frames * sum(signal.per_frame for signal in group)
    return group[0].offset + _signal._required_byte_num("read", group[0].format, count)


def _flac_samples(name: str, file: SignalFile) -> int:
    start = file.read(0, 26)
    require(
        file.path and len(start) == 26 and start.startswith(b"fLaC"), f"{name}: its signal file is not FLAC"
    )
    count = int.from_bytes(start[21:]) & (2**36 - 1)
    # No FLAC frame is under 8 bytes, nor holds over 65535 samples.
    require(count <= file.size // 8 * 65535, f"{name}: its signal file claims far more samples than it holds")
    return count


def open_signal(name: str, header: Header, index: int, file: SignalFile) -> Waveform:
    """Signal `index` of a single-segment record, at its own full rate."""
    signal = header.signals[index]
    members = [i for i, other in enumerate(header.signals) if other.file == signal.file]
    fmt, offset = header.signals[members[0]].format, header.signals[members[0]].offset
    require(fmt in _signal.DAT_FMTS, f"{name}: WFDB signal format {fmt} is not one that can be read")
    per_frame = [header.signals[i].per_frame for i in members]
    width, compressed = sum(per_frame), fmt in _signal.COMPRESSED_FMTS
    if compressed:
        held = max(_flac_samples(name, file) - offset, 0) // signal.per_frame
    else:
        count = int(max(file.size - offset, 0) / _signal.BYTES_PER_SAMPLE[fmt] + 1e-6)
        held = (count - (_signal._required_byte_num("read", fmt, count) > file.size - offset)) // width
    frames = min(header.frames or held, held)

    def digital(first: int, last: int) -> np.ndarray:
        still, data = [0] * len(members), None
        if not compressed:
            at, count, *_ = _signal._dat_read_params(fmt, frames, offset, still, width, first, last)
            content = file.read(at, at + (size := _signal._required_byte_num("read", fmt, count)))
            require(len(content) == size, f"{name}: the file became shorter while it was being read")
            data = np.frombuffer(content, _signal.DATA_LOAD_TYPES[fmt])
        with decoding(name, f"WFDB format {fmt}"):
            return _signal._rd_dat_signals(
                *(str(file.path), "", None, fmt, len(members), frames, offset, per_frame, still, still),
                sampfrom=first,
                sampto=last,
                no_file=not compressed,
                sig_data=data,
            )[members.index(index)]

    step = max(_SAMPLES_A_READ // width, 1)

    def samples(start: int, stop: int) -> np.ndarray:
        first = start // signal.per_frame + signal.skew
        last = min(-(-stop // signal.per_frame) + signal.skew, frames)
        values = np.full(stop - start + 2 * signal.per_frame, np.nan)
        level = signal.first
        if fmt == "8" and first < last:  # It stores differences, so the level is the sum of all before.
            level += sum(int(digital(at, min(at + step, first))[-1]) for at in range(0, first, step))
        for at in range(first, last, step):
            block = digital(at, min(at + step, last)).astype(np.float64)
            if fmt == "8":
                block += level
                level = block[-1]
            else:
                block[block == _signal.INVALID_SAMPLE_VALUE[fmt]] = np.nan
            values[(at - first) * signal.per_frame :][: len(block)] = (block - signal.baseline) / signal.gain
        return values[start % signal.per_frame :][: stop - start]

    fs = header.fs and header.fs * signal.per_frame
    return Waveform(fs, frames * signal.per_frame, samples, header.frames * signal.per_frame)
