"""Spans of one signal in a WFDB signal file, on disk or on a server.

wfdb decodes the samples. It is entered below `rdrecord`, which would parse the header again for every span,
and reads neither a file that is cut short nor one of which only pieces are here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from wfdb.io import _signal as codec

from scd_dl.errors import require
from scd_dl.records.channels import Waveform
from scd_dl.records.faults import decoding
from scd_dl.records.formats.wfdb_header import Header

# So many frames are whole bytes in every format.
_GROUP = 6


@dataclass(frozen=True)
class SignalFile:
    """A signal file: its size, a reader of bytes `start` to `stop`, and its path if it is all on disk."""

    size: int
    read: Callable[[int, int], bytes]
    path: Path = Path()


def local_file(path: Path) -> SignalFile:
    """Return the `SignalFile` of a file on disk."""

    def read(start: int, stop: int) -> bytes:
        with path.open("rb") as file:
            file.seek(start)
            return file.read(stop - start)

    return SignalFile(path.stat().st_size, read, path)


def stored_bytes(header: Header, file: str) -> int | None:
    """Return the size that the header implies for a signal file, or None if it implies none."""
    group = [signal for signal in header.signals if signal.file == file]
    count = header.frames * sum(signal.per_frame for signal in group)
    size = math.ceil(count * codec.BYTES_PER_SAMPLE.get(group[0].format, 0))
    return group[0].offset + size if size else None


def open_signal(name: str, header: Header, index: int, file: SignalFile) -> Waveform:
    """Return signal `index` of a single-segment record, at its own full rate."""
    signal = header.signals[index]
    members = [other for other in header.signals if other.file == signal.file]
    place = sum(other.file == signal.file for other in header.signals[:index])
    fmt, offset, per_frame = members[0].format, members[0].offset, [each.per_frame for each in members]
    require(fmt in codec.DAT_FMTS, f"{name}: WFDB signal format {fmt} is not one that can be read")
    what = f"WFDB format {fmt}"
    group_bytes = round(_GROUP * sum(per_frame) * codec.BYTES_PER_SAMPLE[fmt])
    if compressed := fmt in codec.COMPRESSED_FMTS:
        with decoding(name, what):
            held = (soundfile.info(file.path).frames - offset) // signal.per_frame
    else:
        held = (file.size - offset) * _GROUP // group_bytes
    frames = max(min(header.frames or held, held), 0)

    def digital(first: int, last: int) -> np.ndarray:
        """The stored values of these frames."""
        low, high, content = first, last, None
        if not compressed:
            # Format 8 stores differences, so it is read from the start.
            groups = range(0 if fmt == "8" else first // _GROUP, -(-last // _GROUP))
            start, stop = offset + groups.start * group_bytes, offset + groups.stop * group_bytes
            stored = file.read(start, end := min(stop, file.size))
            require(len(stored) == end - start, f"{name}: its signal file is shorter than expected")
            content = np.frombuffer(stored.ljust(stop - start, b"\0"), codec.DATA_LOAD_TYPES[fmt])
            low, high = groups.start * _GROUP, groups.stop * _GROUP
        with decoding(name, what):
            signals = codec._rd_dat_signals(
                file.path.name,
                str(file.path.parent),
                pn_dir=None,
                fmt=fmt,
                n_sig=len(members),
                sig_len=high,
                byte_offset=offset,
                samps_per_frame=per_frame,
                skew=[0] * len(members),
                init_value=[each.first for each in members],
                sampfrom=low,
                sampto=high,
                no_file=not compressed,
                sig_data=content,
            )
        return signals[place][(first - low) * signal.per_frame :]

    def samples(start: int, stop: int) -> np.ndarray:
        first = start // signal.per_frame + signal.skew
        last = min(-(-stop // signal.per_frame) + signal.skew, frames)
        values = np.full(stop - start, np.nan)  # A skewed signal ends early.
        if first < last:
            stored = digital(first, last)[start % signal.per_frame : (last - first) * signal.per_frame]
            stored, valid = stored[: len(values)], values[: len(stored)]
            np.subtract(stored, signal.baseline, out=valid, dtype=float)
            valid /= signal.gain
            if fmt != "8":
                valid[stored == codec.INVALID_SAMPLE_VALUE[fmt]] = np.nan
        return values

    fs = header.fs and header.fs * signal.per_frame
    length, claimed, spare = (each * signal.per_frame for each in (frames, header.frames, held - frames))
    return Waveform(fs, length, samples, claimed, spare)
