"""Telling what kind of recording a path holds, and opening it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records.channels import Lead
from scd_dl.records.faults import reading
from scd_dl.records.formats.arrays import NPY_MAGIC, open_npy
from scd_dl.records.formats.edf import BDF_MAGIC, EDF_MAGIC, open_edf
from scd_dl.records.formats.ishne import ISHNE_MAGIC, open_ishne
from scd_dl.records.formats.matlab import open_matlab
from scd_dl.records.formats.wfdb_header import read_header
from scd_dl.records.formats.wfdb_record import ANNOTATORS, NOT_ANNOTATIONS, open_annotations, open_wfdb
from scd_dl.records.source import Recording, Source
from scd_dl.records.text import open_text

Opener = Callable[[str, Path, float | None, Lead], Source]

_BY_MAGIC: dict[bytes, Opener] = {
    BDF_MAGIC: open_edf,
    ISHNE_MAGIC: open_ishne,
    NPY_MAGIC: open_npy,
    b"MATLAB ": open_matlab,
}
_BY_SUFFIX: dict[str, Opener] = {".edf": open_edf, ".bdf": open_edf, ".npy": open_npy, ".mat": open_matlab}


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(256)


def binary_opener(path: Path) -> Opener | None:
    """The reader for a file that is a whole recording in a binary format."""
    start = _start(path)
    # Aligned columns of text can begin as EDF does, but they break their lines.
    if start.startswith(EDF_MAGIC) and b"\n" not in start and b"\r" not in start:
        return open_edf
    found = (opener for magic, opener in _BY_MAGIC.items() if start.startswith(magic))
    return next(found, _BY_SUFFIX.get(path.suffix.lower()))


def locate(path: str | Path) -> Path:
    """The file that stands for a recording: the header, if `path` is a WFDB record or one of its files."""
    name, path = str(path), Path(path).expanduser()
    if not path.is_file():
        bare = path.with_suffix("") if path.suffix == ".dat" else path
        # A multi-segment record usually has a folder of its own name.
        for header in (Path(f"{bare}.hea"), path / f"{path.name}.hea"):
            if header.is_file():
                return header
        raise ScdError(f"{name}: {'is not a file' if path.exists() else 'no such file'}")
    header = path.with_suffix(".hea")
    if header == path or not header.is_file():
        return path
    if path.suffix.lower() == ".dat":
        return header
    if path.suffix.lower() in NOT_ANNOTATIONS - {".mat"}:
        return path
    if any(signal.file == path.name for signal in read_header(name, header).signals):
        return header
    return path if binary_opener(path) else header


def _open(name: str, fs: float | None, lead: Lead, annotator: str | None) -> Source:
    given, path = Path(name).expanduser(), locate(name).absolute()
    if path.suffix.lower() == ".hea":
        beside = given.is_file() and given.suffix.lower() not in NOT_ANNOTATIONS
        if beside and all(signal.file != given.name for signal in read_header(name, path).signals):
            annotator = annotator or given.suffix[1:]
        return open_wfdb(name, path, fs, lead, annotator)
    require(path.stat().st_size, f"{name}: is empty")
    opener, binary = binary_opener(path), 0 in _start(path)
    if opener is None and path.suffix[1:] in ANNOTATORS and binary:
        return open_annotations(name, path, None, fs)
    require(annotator is None, f"{name}: is not a WFDB record, so it has no {annotator!r} annotations")
    try:
        return (opener or open_text)(name, path, fs, lead)
    except ScdError:
        lone = opener is None and binary and path.suffix.lower() == ".dat"
        require(not lone, f"{name}: its WFDB header {path.stem}.hea is missing")
        raise


def open_recording(
    path: str | Path, fs: float | None = None, lead: Lead = None, annotator: str | None = None
) -> Source:
    """Open a recording in any supported format, to read spans of one lead.

    Args:
        path: The file. For WFDB, any file of the record, or its name without an extension.
        fs: The sampling rate, for a file that gives none. It may not contradict the file.
        lead: A channel's name, in any case, or its position. By default the first ECG lead.
        annotator: The extension of a WFDB annotation file, whose beats are read in place of the waveform.

    Raises:
        ScdError: Naming the file and what is wrong with it.
    """
    require("\0" not in str(path), f"{str(path)!r}: no such file")
    # Overflow from absurd numbers in a file ends in a refusal, which says more than NumPy's warning.
    with reading(str(path)), np.errstate(all="ignore"):
        return _open(str(path), fs, lead, annotator or None)


def read(
    path: str | Path, fs: float | None = None, lead: Lead = None, annotator: str | None = None
) -> Recording:
    """Read one lead of a recording whole, in millivolts. The arguments are those of `open_recording`."""
    return open_recording(path, fs, lead, annotator).load()
