"""Spans of one signal in a WFDB signal file, on disk or on a server."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scd_dl.errors import require
from scd_dl.records.channels import Waveform
from scd_dl.records.faults import decoding
from scd_dl.records.formats.wfdb_header import Header

_SAMPLES_A_READ = 1 << 20
# By format: the bytes in the shortest whole group of samples, the samples in it, and the bits in a sample.
_PACKING = {
    "8": (1, 1, 8),
    "16": (2, 1, 16),
    "24": (3, 1, 24),
    "32": (4, 1, 32),
    "61": (2, 1, 16),
    "80": (1, 1, 8),
    "160": (2, 1, 16),
    "212": (3, 2, 12),
    "310": (4, 3, 10),
    "311": (4, 3, 10),
}
_FLAC_BITS = {"508": 8, "516": 16, "524": 24}
_PLAIN = {"8": "i1", "16": "<i2", "32": "<i4", "61": ">i2"}


def three_byte_integers(content: np.ndarray) -> np.ndarray:
    """Return the signed little-endian integers (..., N) in the bytes `content` (..., 3 N)."""
    low, middle, high = (content[..., i::3] for i in range(3))
    return high.view(np.int8).astype(np.int32) << 16 | middle.astype(np.int32) << 8 | low


def _bytes_for(fmt: str, count: int) -> int:
    size, group, _ = _PACKING[fmt]
    # Format 310 spreads the second sample of a group over its last two bytes.
    return size * -(-count // group) if fmt == "310" and count % 3 == 2 else -(-count * size // group)


def _unpack(fmt: str, content: bytes) -> np.ndarray:
    """The samples in `content`. Importing wfdb for this would take longer than reading a day of them."""
    if fmt in _PLAIN:
        return np.frombuffer(content, _PLAIN[fmt])
    size, group, bits = _PACKING[fmt]
    data = np.frombuffer(content + bytes(-len(content) % size), np.uint8)
    if fmt == "24":
        return three_byte_integers(data)
    if fmt in ("80", "160"):  # Offset binary.
        return data.view(f"<u{size}").astype(np.int32) - (1 << bits - 1)
    values = np.empty((len(data) // size, group), np.int16)
    if fmt == "212":
        shared = data[1::3].astype(np.int16)
        values[:, 0], values[:, 1] = shared << 8 | data[::3], shared >> 4 << 8 | data[2::3]
    elif fmt == "310":
        first, second = data.view("<u2").reshape(-1, 2).T
        values[:, 0], values[:, 1], values[:, 2] = first >> 1, second >> 1, first >> 11 | second >> 11 << 5
    else:
        values[:] = data.view("<u4")[:, None] >> np.array([0, 10, 20]) & 0x3FF
    # Shifting up drops the bits of other samples, and shifting back extends the sign.
    return values.ravel() << 16 - bits >> 16 - bits


@dataclass(frozen=True)
class SignalFile:
    """A signal file: its size, a reader of bytes `start` to `stop`, and its path if it is all on disk."""

    size: int
    read: Callable[[int, int], bytes]
    path: Path | None = None


def local_file(path: Path) -> SignalFile:
    """Return the `SignalFile` of a file on disk."""

    def read(start: int, stop: int) -> bytes:
        with path.open("rb") as file:
            file.seek(start)
            return file.read(stop - start)

    return SignalFile(path.stat().st_size, read, path)


def stored_bytes(name: str, header: Header, file: str) -> int:
    """Return the size that the header implies for an uncompressed signal file."""
    group = [signal for signal in header.signals if signal.file == file]
    implied = header.frames and group[0].format in _PACKING
    require(implied, f"{name}: cannot be read in parts, as its header does not imply the size of {file}")
    count = header.frames * sum(signal.per_frame for signal in group)
    return group[0].offset + _bytes_for(group[0].format, count)


def _flac_samples(name: str, file: SignalFile) -> int:
    start = file.read(0, 26)
    is_flac = file.path and len(start) == 26 and start.startswith(b"fLaC")
    require(is_flac, f"{name}: its signal file is not FLAC")
    count = int.from_bytes(start[21:]) & (2**36 - 1)
    # No FLAC frame is under 8 bytes, nor holds over 65535 samples.
    require(count <= file.size // 8 * 65535, f"{name}: its signal file claims far more samples than it holds")
    return count


def _flac_frames(name: str, file: SignalFile, fmt: str, channels: int, start: int, stop: int) -> np.ndarray:
    """The samples (stop - start, channels) of a FLAC file."""
    import soundfile

    with decoding(name, f"WFDB format {fmt}"), soundfile.SoundFile(file.path) as sound:
        bits = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}[sound.subtype]
        fits = sound.channels == channels and bits <= _FLAC_BITS[fmt]
        require(fits, f"{name}: its FLAC file has other channels or more bits than its header gives")
        sound.seek(start)
        values = sound.read(stop - start, "int32", always_2d=True) >> 32 - bits
    require(len(values) == stop - start, f"{name}: its FLAC file is cut short")
    return values


def open_signal(name: str, header: Header, index: int, file: SignalFile) -> Waveform:
    """Return signal `index` of a single-segment record, at its own full rate."""
    signal = header.signals[index]
    members = [i for i, other in enumerate(header.signals) if other.file == signal.file]
    fmt, offset = header.signals[members[0]].format, header.signals[members[0]].offset
    require(fmt in _PACKING | _FLAC_BITS, f"{name}: WFDB signal format {fmt} is not one that can be read")
    per_frame, place = [header.signals[i].per_frame for i in members], members.index(index)
    width, before = sum(per_frame), sum(per_frame[:place])
    if fmt in _FLAC_BITS:
        require(len(set(per_frame)) == 1, f"{name}: the signals of one FLAC file must share their rate")
        held, bits = max(_flac_samples(name, file) - offset, 0) // signal.per_frame, _FLAC_BITS[fmt]
    else:
        size, group, bits = _PACKING[fmt]
        count = max(file.size - offset, 0) * group // size
        held = max(count - (_bytes_for(fmt, count) > file.size - offset), 0) // width
    frames = min(header.frames or held, held)

    def digital(first: int, last: int) -> np.ndarray:
        if fmt in _FLAC_BITS:
            start, stop = (offset + at * signal.per_frame for at in (first, last))
            return _flac_frames(name, file, fmt, len(members), start, stop)[:, place]
        groups, skipped = divmod(first * width, group)
        count = (last - first) * width
        at, length = offset + groups * size, _bytes_for(fmt, skipped + count)
        content = file.read(at, at + length)
        require(len(content) == length, f"{name}: the file became shorter while it was being read")
        values = _unpack(fmt, content)[skipped : skipped + count].reshape(-1, width)
        return values[:, before : before + signal.per_frame].ravel()

    step = max(_SAMPLES_A_READ // width, 1)

    def samples(start: int, stop: int) -> np.ndarray:
        first = start // signal.per_frame + signal.skew
        last = min(-(-stop // signal.per_frame) + signal.skew, frames)
        values = np.empty(stop - start + 2 * signal.per_frame)
        values[max(last - first, 0) * signal.per_frame :] = np.nan
        level = float(signal.first)
        if fmt == "8" and first < last:  # It stores differences, so the level is the sum of all before.
            level += sum(int(digital(at, min(at + step, first)).sum()) for at in range(0, first, step))
        for at in range(first, last, step):
            stored = digital(at, min(at + step, last))
            block = values[(at - first) * signal.per_frame :][: len(stored)]
            if fmt == "8":
                block[:] = level + np.cumsum(stored)
                level = block[-1]
            else:
                block[:] = stored
                block[stored == -(1 << bits - 1)] = np.nan
            block -= signal.baseline
            block /= signal.gain
        return values[start % signal.per_frame :][: stop - start]

    fs = header.fs and header.fs * signal.per_frame
    length, claimed, spare = (each * signal.per_frame for each in (frames, header.frames, held - frames))
    return Waveform(fs, length, samples, claimed, spare)
