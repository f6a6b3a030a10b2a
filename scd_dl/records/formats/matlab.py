"""MATLAB files of versions 4 to 7.

`scipy.io.loadmat` trusts the types and sizes that a version 5 file claims, so that one damaged byte can
crash the interpreter. Only real arrays are wanted here, and those are read directly.
"""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io

from scd_dl.errors import require
from scd_dl.records import limits
from scd_dl.records.channels import Channel, Lead, waveform_source
from scd_dl.records.faults import decoding
from scd_dl.records.formats.arrays import array_channels, by_channel
from scd_dl.records.leads import fold
from scd_dl.records.source import Source
from scd_dl.records.text.headings import parse_heading, seconds_per

_RATE = re.compile(r"(fs|sr|srate|sfreq|freq|rate|sampl(e|ing)_?(rate|freq(uency)?))(_?hz)?")
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT, _NUMERIC, _COMPLEX_OR_LOGICAL = 2, range(6, 16), 0xA00


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if kind >> 16:  # Up to four bytes share a word with their type.
            yield kind & 0xFFFF, content[at + 4 : at + 8][: kind >> 16]
            at += 8
            continue
        if at + 8 + size > len(content):
            raise EOFError
        yield kind, content[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _arrays(matrix: memoryview, order: str, label: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """The real arrays in a matrix element, with those in single structures named `structure.field`."""
    if not len(matrix):
        return
    parts = _elements(matrix, order)
    (flags,) = struct.unpack_from(f"{order}I", next(parts)[1])
    if flags & 0xFF not in (_STRUCT, *_NUMERIC) or flags & _COMPLEX_OR_LOGICAL:
        return
    shape = np.frombuffer(next(parts)[1], f"{order}u4")[:32].tolist()
    own = bytes(next(parts)[1]).decode("latin-1")
    kind, data = next(parts)
    if flags & 0xFF != _STRUCT:
        yield label or own, np.frombuffer(data, order + _TYPES[kind]).reshape(shape, order="F")
    elif set(shape) == {1}:
        (step,), names = struct.unpack(f"{order}I", data), next(parts)[1]
        for i, (_, field) in enumerate(parts):
            key = bytes(names[i * step : (i + 1) * step][:64]).split(b"\0")[0].decode("latin-1")
            yield from _arrays(field, order, f"{label or own}.{key}")


def _version_5(name: str, content: bytes) -> Iterator[tuple[str, np.ndarray]]:
    order, unpacked = {b"IM": "<", b"MI": ">"}[content[126:128]], 0
    require(
        struct.unpack_from(f"{order}H", content, 124)[0] == 0x100,
        f"{name}: is a MATLAB 7.3 file, which cannot be read; save it with the option -v7",
    )
    for kind, data in _elements(memoryview(content)[128:], order):
        if kind == _COMPRESSED:
            (size,) = struct.unpack_from(f"{order}I", zlib.decompressobj().decompress(data, 8), 4)
            limits.check_loaded_size(name, unpacked := unpacked + size)
            inflater = zlib.decompressobj()
            element = inflater.decompress(data, size + 16)
            if not inflater.eof:  # The checksum comes last.
                raise EOFError
            kind, data = next(_elements(memoryview(element), order))
        if kind == _MATRIX:
            # MATLAB keeps its objects in a last array that has no name.
            yield from ((label, array) for label, array in _arrays(data, order) if label)


def _version_4(name: str, content: bytes) -> Iterator[tuple[str, np.ndarray]]:
    # Reading from memory, SciPy cannot allocate more than the file holds.
    for label, array in scipy.io.loadmat(io.BytesIO(content)).items():
        if isinstance(array, np.ndarray) and array.dtype.kind in "iuf":
            yield label, array


def open_matlab(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    limits.check_loaded_size(name, path.stat().st_size)
    content = path.read_bytes()
    with decoding(name, "a MATLAB file"):
        variables = list((_version_4 if 0 in content[:4] else _version_5)(name, content))
    stated, signals, clocks = None, [], {}
    for label, array in variables:
        field = label.rpartition(".")[2]
        heading = parse_heading(field)
        if array.size == 1 and _RATE.fullmatch(fold(field)):
            stated = stated or float(array.item())
        elif heading.role == "time" and array.size == max(array.shape, default=0) > 1:
            clocks[array.size] = (array.ravel(), seconds_per(heading.unit))
        elif array.size > 1 and np.squeeze(array).ndim <= 2:
            signals.append((label, by_channel(name, array)))
    require(signals, f"{name}: holds no array of numbers with one or two dimensions")

    # Much shorter arrays are settings or marks, such as the places of beats.
    longest = max(array.shape[1] for _, array in signals)
    channels: list[Channel] = []
    for label, array in signals:
        if 10 * array.shape[1] > longest:
            clock = clocks.get(array.shape[1])
            channels += array_channels(name, label, partial(np.asarray, array), stated, fs, clock)
            limits.check_channels(name, len(channels))
    return waveform_source(name, "MATLAB", channels, fs, lead)
