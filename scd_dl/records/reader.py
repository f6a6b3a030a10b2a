"""Telling what kind of recording a path holds, and opening it.

- A WFDB, EDF or ISHNE file that is cut short is read as far as it goes, and one that holds more than its
  header says is read as far as the header goes. A warning gives both lengths.
- Gaps between WFDB segments, between the records of a discontinuous EDF, and in a time column become NaN.
- A header may be slightly off its standard. In EDF that means decimal commas, NUL padding, a signal with no
  samples or a wrong header length. In WFDB it means a folder or the wrong case in a name, or fractions in
  place of whole numbers.
- Of several WFDB annotation files, `atr` is read unless another is named. Marks that are not beats are left
  out.
- WFDB, EDF, ISHNE, `.npy` and HDF5 files are read only where samples are asked for. The other formats are
  held in memory. A file that ends in `.gz`, `.bz2` or `.xz` is unpacked into the folder that `TMPDIR` names.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records.channels import Lead
from scd_dl.records.faults import reading
from scd_dl.records.formats import documents, edf, hdf5, ishne, matlab, numpy_files, parquet
from scd_dl.records.formats.foreign import foreign_cause
from scd_dl.records.formats.packed import PACKERS, open_packed
from scd_dl.records.formats.wfdb_header import read_header
from scd_dl.records.formats.wfdb_record import ANNOTATORS, NOT_ANNOTATIONS, open_annotations, open_wfdb
from scd_dl.records.source import Recording, Source
from scd_dl.records.text.recording import open_text
from scd_dl.records.text.table import first_bytes, start_of

Opener = Callable[[str, Path, float | None, Lead], Source]

# The function that opens a format, a pattern for its first bytes, and its suffixes.
# Aligned columns of text can begin as EDF does, but they break their lines.
_BINARY: list[tuple[Opener, bytes, str]] = [
    (edf.open_edf, rb"0[ \0]{7}[^\r\n]{0,248}\Z|\xffBIOSEMI", ".edf .bdf"),
    (ishne.open_ishne, rb"ISHNE1\.0", ""),
    (numpy_files.open_npy, rb"\x93NUMPY", ".npy"),
    (numpy_files.open_npz, rb"PK\x03\x04.{26}[^\0]{1,200}\.npy", ".npz"),
    (matlab.open_matlab, rb"MATLAB \d", ".mat"),
    (hdf5.open_hdf5, rb"\x89HDF\r\n", ".h5 .hdf5"),
    (parquet.open_parquet, rb"PAR1[\0-\x1f]", ".parquet"),
]


def _by_content(start: bytes) -> Opener | None:
    return next((opener for opener, magic, _ in _BINARY if re.match(magic, start[:256], re.DOTALL)), None)


def binary_opener(path: Path) -> Opener | None:
    """Return the reader for a file that is a whole recording in a binary format, or else None."""
    named = (opener for opener, _, suffixes in _BINARY if path.suffix.lower() in suffixes.split())
    return _by_content(first_bytes(path)) or next(named, None)


def _text_opener(name: str, path: Path) -> Opener:
    start = start_of(name, path).lstrip()
    if re.match(r"<[?!\w]", start) and re.search(r"<\?xml|</|/>", start):
        return documents.open_xml
    # A line of JSON above a table is its header.
    if re.match(r'\{\s*["}]|\[\s*[\[{]', start) and not re.search(r"\}[ \t]*\n\s*[\w-]", start):
        return documents.open_json
    if path.suffix.lower() == ".json" and start.startswith("["):
        return documents.open_json
    return open_text


def _open_file(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    """Open a file that is a whole recording, and no part of a WFDB record."""
    require(start := first_bytes(path), f"{name}: is empty")
    if _by_content(start) is None and (cause := foreign_cause(path, start)):
        raise ScdError(f"{name}: {cause}")
    return (binary_opener(path) or _text_opener(name, path))(name, path, fs, lead)


def locate(path: str | Path) -> Path:
    """Return the file that stands for a recording, which for any file of a WFDB record is its header."""
    name, path = str(path), Path(path).expanduser()
    if not path.is_file():
        bare = path.with_suffix("") if path.suffix == ".dat" else path
        # A multi-segment record usually has a folder of its own name.
        for header in (Path(f"{bare}.hea"), path / f"{path.name}.hea"):
            if header.is_file():
                return header
        raise ScdError(f"{name}: {'is not a file' if path.exists() else 'no such file'}")
    if path.suffix == ".info" and path.with_suffix(".mat").is_file():
        path = path.with_suffix(".mat")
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
    opener, binary = binary_opener(path), 0 in first_bytes(path)[:256]
    if opener is None and path.suffix[1:] in ANNOTATORS and binary:
        try:
            return open_annotations(name, path, None, fs)
        except ScdError as error:
            if path.suffix != ".ecg" or "--fs" in str(error):  # Many recorders use this suffix too.
                raise
    require(annotator is None, f"{name}: is not a WFDB record, so it has no {annotator!r} annotations")
    try:
        if path.suffix.lower() in PACKERS:
            return open_packed(name, path, lambda inner: _open_file(name, inner, fs, lead))
        return _open_file(name, path, fs, lead)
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
        lead: A channel's name, in any case, or its position. By default the first that is named as ECG,
            or else the first that is plainly ECG.
        annotator: The extension of a WFDB annotation file, whose beats are read in place of the waveform.

    Returns:
        The lead's rate and length, and a function that reads any span of it in millivolts.

    Raises:
        ScdError: The file cannot be read. The message names it and says why.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = (path := Path(folder, "a.csv")).write_text("t [ms],ECG [uV]\\n0,100\\n4,250\\n8,-50\\n")
        ...     source = open_recording(path)
        ...     source.fs, source.lead, source.samples(1, 3)
        (250.0, 'ECG', array([ 0.25, -0.05]))
    """
    require("\0" not in str(path), f"{str(path)!r}: no such file")
    # Overflow from absurd numbers in a file ends in a refusal, which says more than NumPy's warning.
    with reading(str(path)), np.errstate(all="ignore"):
        return _open(str(path), fs, lead, annotator or None)


def read(
    path: str | Path, fs: float | None = None, lead: Lead = None, annotator: str | None = None
) -> Recording:
    """Read one lead of a recording whole. The arguments are those of `open_recording`.

    Returns:
        The samples in millivolts and their rate or, if the file holds only beats, their times.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = (path := Path(folder, "rr.txt")).write_text("RR\\n800\\n750\\n")
        ...     read(path).beats_s
        array([0.  , 0.8 , 1.55])
    """
    return open_recording(path, fs, lead, annotator).load()
