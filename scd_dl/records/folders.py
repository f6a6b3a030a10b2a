"""Finding the recordings in a folder."""

import re
from contextlib import suppress
from pathlib import Path

from scd_dl.errors import ScdError, require
from scd_dl.records.faults import reading
from scd_dl.records.formats.wfdb_header import read_header
from scd_dl.records.reader import binary_opener
from scd_dl.records.text.table import first_bytes

_TEXT = {".csv", ".tsv", ".txt", ".rr", ".ibi", ".dat", ".hrm", ".sdf"}
_PACKED = {".gz", ".bz2", ".xz"}
_BINARY = {".ecg", ".edf", ".bdf", ".mat", ".npy", ".npz", ".h5", ".hdf5", ".parquet"}
# Most JSON and XML files beside recordings are settings and results.
_DOCUMENT_OF_ECG = re.compile(rb'<(RestingECG|AnnotatedECG)|(?i:"(ecg|ekg|samples|rr)\w*"\s*:\s*\[\s*[-\d])')
_ABOUT_THE_FOLDER = re.compile(r"readme|licen[cs]e|sha\d+sums|md5sums|records|annotators", re.IGNORECASE)


def _parts(path: Path) -> set[Path]:
    """The other files of the WFDB record whose header is `path`, annotations aside."""
    parts = {path.with_suffix(".dat")}
    with suppress(ScdError, OSError):  # The record is still listed, and opening it reports the fault.
        header = read_header(str(path), path)
        parts |= {path.parent / signal.file for signal in header.signals}
        parts |= {path.parent / f"{segment}.hea" for segment, _ in header.segments}
    return parts - {path}


def _is_recording(path: Path) -> bool:
    from scd_dl.records.text.cohort_file import is_cohort_file  # Opening one binary file does without it.

    try:
        if path.suffix.lower() in _PACKED:
            return Path(path.stem).suffix.lower() in (_TEXT | _BINARY) - {".dat"}
        if path.suffix.lower() in (".json", ".xml"):
            return bool(_DOCUMENT_OF_ECG.search(first_bytes(path, 4096)))
        if path.suffix.lower() in _TEXT:
            return not _ABOUT_THE_FOLDER.fullmatch(path.stem) and not is_cohort_file(path)
        return path.suffix.lower() == ".hea" or binary_opener(path) is not None
    except (ScdError, OSError):
        return path.suffix.lower() in _TEXT | _BINARY


def find_recordings(folder: str | Path) -> list[Path]:
    """Return every recording in or below `folder`, once each and sorted, without hidden or cohort files.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = [Path(folder, name).touch() for name in ("a.hea", "a.dat", "README.txt")]
        ...     [path.name for path in find_recordings(folder)]
        ['a.hea']
    """
    root = Path(folder).expanduser()
    with reading(str(folder)):
        require(root.is_dir(), f"{folder}: no such folder")
        files = [
            path
            for path in root.rglob("*")
            if not any(part.startswith(".") for part in path.relative_to(root).parts) and path.is_file()
        ]
    parts = set().union(*(_parts(path) for path in files if path.suffix.lower() == ".hea"))
    return sorted(path for path in files if path not in parts and _is_recording(path))
