"""MATLAB files of versions 4 to 7.3, and the layouts that LabChart and PhysioBank give them.

`scipy.io.loadmat` trusts the types and sizes that a version 5 file claims, so that one damaged byte can
crash the interpreter. Only real arrays and text are wanted here, and those are read directly.
"""

import io
import logging
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.channels import Lead, Waveform, in_blocks, in_memory
from scd_dl.records.faults import decoding
from scd_dl.records.formats.arrays import Rows
from scd_dl.records.formats.hdf5 import read_variables
from scd_dl.records.formats.variables import INVALID_STEP, Variables, open_variables
from scd_dl.records.source import Source
from scd_dl.records.text.headings import stated_rate
from scd_dl.records.text.table import first_bytes, read_document

log = logging.getLogger(__name__)

_INFO_ROW = re.compile(r"^\d+\t([^\t]*)\t([-\d.e+]+)\t([-\d.e+]+)\t(\S*)", re.MULTILINE)
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCT, _TEXT, _NUMERIC, _COMPLEX_OR_LOGICAL = 1, 2, 4, range(6, 16), 0xA00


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
    """The real arrays and texts in a matrix element. Those in a structure are named `structure.field`."""
    if not len(matrix):
        return
    parts = _elements(matrix, order)
    (flags,) = struct.unpack_from(f"{order}I", next(parts)[1])
    if flags & 0xFF not in (_CELL, _STRUCT, _TEXT, *_NUMERIC) or flags & _COMPLEX_OR_LOGICAL:
        return
    shape = np.frombuffer(next(parts)[1], f"{order}u4")[:32].tolist()
    own = bytes(next(parts)[1]).decode("latin-1")
    if flags & 0xFF == _CELL:
        cells = [array for _, cell in parts for _, array in _arrays(cell, order, "cell")]
        if cells and all(cell.dtype.kind == "U" and cell.size == 1 for cell in cells):
            yield label or own, np.concatenate(cells)
        else:
            yield from ((f"{label or own} {i}", cell) for i, cell in enumerate(cells))
        return
    kind, data = next(parts, (1, memoryview(b"")))
    if flags & 0xFF == _TEXT:
        utf_16 = "utf-16-le" if order == "<" else "utf-16-be"
        text = bytes(data[: 1 << 16]).decode(utf_16 if kind in (4, 17) else "utf-8", "replace")
        if text and shape[0] <= limits.CHANNELS.most:  # Its rows are interleaved.
            yield label or own, np.array([text[i :: shape[0]] for i in range(shape[0])], str)
    elif flags & 0xFF != _STRUCT:
        yield label or own, np.frombuffer(data, order + _TYPES[kind]).reshape(shape, order="F")
    elif math.prod(shape) <= limits.CHANNELS.most:
        (step,), names = struct.unpack(f"{order}I", data), next(parts)[1]
        texts: dict[str, list[np.ndarray]] = {}
        for i, (_, field) in enumerate(parts):
            member, at = divmod(i * step, len(names))
            key = bytes(names[at : at + step][:64]).split(b"\0")[0].decode("latin-1")
            number = f".{member}" * (math.prod(shape) > 1)
            for path, array in _arrays(field, order, f"{label or own}{number}.{key}"):
                yield path, array
                if number and array.dtype.kind == "U":
                    texts.setdefault(key, []).append(array)
        # EEGLAB names the rows of a matrix in an array of structures.
        yield from ((f"{label or own}.{key}", np.concatenate(each)) for key, each in texts.items())


def _version_5(name: str, content: bytes) -> Iterator[tuple[str, np.ndarray]]:
    order, unpacked = {b"IM": "<", b"MI": ">"}[content[126:128]], 0
    for kind, data in _elements(memoryview(content)[128:], order):
        if kind == _COMPRESSED:
            (size,) = struct.unpack_from(f"{order}I", zlib.decompressobj().decompress(data, 8), 4)
            limits.check_packing(name, unpacked := unpacked + size, len(content))
            limits.LOADED_BYTES.check(name, unpacked)
            inflater = zlib.decompressobj()
            element = inflater.decompress(data, size + 16)
            if not inflater.eof:  # The checksum comes last.
                raise EOFError
            kind, data = next(_elements(memoryview(element), order))
        if kind == _MATRIX:
            # MATLAB keeps its objects in a last array that has no name.
            yield from ((label, array) for label, array in _arrays(data, order) if label)


def _version_4(name: str, content: bytes) -> Iterator[tuple[str, np.ndarray]]:
    import scipy.io

    # Reading from memory, SciPy cannot allocate more than the file holds.
    for label, array in scipy.io.loadmat(io.BytesIO(content)).items():
        if isinstance(array, np.ndarray) and array.dtype.kind in "iufU":
            yield label, array


def _with_info(name: str, found: Variables, info: Path) -> Variables:
    """Apply the names, gains and rate in the .info file that PhysioBank's ATM puts beside a matrix."""
    text = read_document(name, info)
    rows, val = _INFO_ROW.findall(text), np.atleast_2d(dict(found.arrays)["val"])
    if not rows:
        return found
    require(len(rows) == len(val), f"{name}: has {len(val)} rows, but {info.name} describes {len(rows)}")
    gains, bases = (np.array([[float(row[i])] for row in rows]) for i in (1, 2))
    described = Variables()
    described.add("val", np.where(val == INVALID_STEP, np.nan, (val - bases) / np.where(gains, gains, 200)))
    described.settings.update(labels=[row[0] for row in rows], units=[row[3] for row in rows])
    described.settings["fs"] = stated_rate([[line] for line in text.splitlines()], "")
    return described


def _as_rows(waveform: Waveform) -> Rows:
    return Rows((1, waveform.n_samples), lambda _, start, stop: waveform.samples(start, stop))


def _labchart(name: str, found: Variables) -> Variables:
    """Part the vector in which LabChart lays every channel of every block end to end."""
    values = found.settings | dict(found.arrays)
    titles, parted = values["titles"], Variables()

    def table(key: str, default: float = 0) -> np.ndarray:
        """A setting (channels, blocks)."""
        return np.reshape(values.get(key, np.full(np.size(values["datastart"]), default)), (len(titles), -1))

    starts, ends, rates, units = map(table, ("datastart", "dataend", "samplerate", "unittextmap"))
    offsets, scales = table("scaleoffset"), table("scaleunits", 1)
    data = np.ravel(values["data"][0, :] if isinstance(values["data"], Rows) else values["data"])
    days = np.ravel(values.get("blocktimes", np.zeros(starts.shape[1])))
    for i, title in enumerate(titles):
        if not len(blocks := np.flatnonzero(starts[i] > 0)):
            continue
        if len({(rates[i, b], units[i, b]) for b in blocks}) > 1:
            raise ScdError(f"{name}: its blocks differ in rate or unit; export one block at a time")
        spans = {b: slice(int(starts[i, b]) - 1, int(ends[i, b])) for b in blocks}
        parts = [(data[span] + offsets[i, b]) * scales[i, b] for b, span in spans.items()]
        require(sum(map(len, parts)) <= len(data), f"{name}: its blocks overlap")
        label, unit = f"{i}.{title.replace('.', ' ')}", int(units[i, blocks[0]])
        timed = [(days[b], len(part), in_memory(part)) for b, part in zip(blocks, parts, strict=True)]
        parted.add(label, _as_rows(in_blocks(name, timed, rates[i, blocks[0]])))
        parted.add(f"{label}.fs", rates[i, blocks[0]])
        if unit > 0 or len(values.get("unittext", [])) == 1:
            parted.add(f"{label}.unit", values["unittext"][max(unit, 1) - 1])
    if (count := starts.shape[1]) > 1:
        log.warning(f"{name}: its {count} blocks are read in turn, with any stated pauses as invalid samples")
    return parted


def open_matlab(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    """Open a MATLAB file, and return its `Source`."""
    start = first_bytes(path, 128)
    with decoding(name, "a MATLAB file"):
        if start[124:] in (b"\0\2IM", b"\2\0MI") or start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            found = read_variables(name, path)
        else:
            limits.LOADED_BYTES.check(name, path.stat().st_size)
            found, content = Variables(), path.read_bytes()
            for label, array in (_version_4 if 0 in content[:4] else _version_5)(name, content):
                found.add(label, array)
        labels = {*found.settings, *dict(found.arrays)}
        if {"data", "datastart", "dataend", "titles", "samplerate"} <= labels:
            found = _labchart(name, found)
        elif "val" in dict(found.arrays) and path.with_suffix(".info").is_file():
            found = _with_info(name, found, path.with_suffix(".info"))
    return open_variables(name, "MATLAB", found, fs, lead)
