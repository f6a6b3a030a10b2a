"""Finding the recordings in a folder."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from scd_dl.errors import ScdError, require
from scd_dl.records.channels import Lead
from scd_dl.records.faults import reading
from scd_dl.records.formats.packed import PACKERS
from scd_dl.records.formats.wfdb_beats import is_annotation_file
from scd_dl.records.formats.wfdb_header import read_header
from scd_dl.records.reader import binary_opener, open_recording
from scd_dl.records.text.cohort_file import is_cohort_file
from scd_dl.records.text.devices import bids_sidecars
from scd_dl.records.text.table import first_bytes

log = logging.getLogger(__name__)

_TEXT = {".csv", ".tsv", ".txt", ".rr", ".ibi", ".dat", ".hrm", ".sdf"}
_BINARY = {".ecg", ".edf", ".bdf", ".mat", ".npy", ".npz", ".h5", ".hdf5", ".parquet"}
_TOO_LARGE_TO_TRY = {".tar", ".nii"}
# Most JSON and XML files beside recordings are settings and results.
_DOCUMENT_OF_ECG = re.compile(rb'<(RestingECG|AnnotatedECG)|(?i:"(ecg|ekg|samples|rr)\w*"\s*:\s*\[\s*[-\d])')
_ABOUT_THE_FOLDER = re.compile(r"readme|licen[cs]e|sha\d+sums|md5sums|records|annotators", re.IGNORECASE)


def _files(folder: Path) -> Iterator[Path]:
    """The files in and below a folder. Whatever else it holds is reported."""

    def unreadable(error: OSError) -> None:
        log.warning(f"skipped {error.filename}: cannot be read: {error.strerror}")

    for parent, folders, files in os.walk(folder, onerror=unreadable):
        for name in sorted([*folders, *files]):
            if (path := Path(parent, name)).name.startswith("."):
                log.info(f"skipped {path}: is hidden")
            elif path.is_file():
                yield path
            elif name in files:
                log.warning(f"skipped {path}: is not a file, or is a link to one that is missing")
            elif path.is_symlink():
                log.warning(f"skipped {path}: is a link to a folder; name it to have it read")
        folders[:] = sorted(name for name in folders if not name.startswith("."))


def _parts(path: Path) -> set[Path]:
    """The other files of a recording: those of a WFDB record, or what describes a table or matrix."""
    if path.name.startswith("sub-") and ".tsv" in path.suffixes:
        return set(bids_sidecars(path.with_name(path.name.removesuffix(".gz"))))
    if path.suffix.lower() != ".hea":
        return {path.with_suffix(".info")} if path.suffix == ".mat" else set()
    parts = {path.with_suffix(".dat")}
    with suppress(ScdError, OSError):  # The record is still listed, and opening it reports the fault.
        header = read_header(str(path), path)
        parts |= {path.parent / signal.file for signal in header.signals}
        parts |= {path.parent / f"{segment}.hea" for segment, _ in header.segments}
    return parts - {path}


def _is_plainly_a_recording(path: Path) -> bool:
    """Whether its name or its first bytes say so. Such a file is listed even if it is damaged."""
    try:
        if path.suffix.lower() in PACKERS:
            return Path(path.stem).suffix.lower() in (_TEXT | _BINARY) - {".dat"}
        if path.suffix.lower() in (".json", ".xml"):
            return bool(_DOCUMENT_OF_ECG.search(first_bytes(path, 4096)))
        if path.suffix.lower() in _TEXT:
            return not _ABOUT_THE_FOLDER.fullmatch(path.stem)
        return path.suffix.lower() == ".hea" or binary_opener(path) is not None
    except OSError:
        return path.suffix.lower() in _TEXT | _BINARY


def _is_recording(path: Path, fs: float | None, lead: Lead) -> bool:
    """Whether to list a file. One that may be anything is tried, and one that is not listed is reported."""
    suffix, inner = path.suffix.lower(), Path(path.stem).suffix.lower()
    if suffix in _TEXT and is_cohort_file(path):
        log.info(f"skipped {path}: is a cohort file")
        return False
    if _is_plainly_a_recording(path):
        return True
    with suppress(OSError):
        if path.with_suffix(".hea").is_file() and is_annotation_file(path):
            return False  # It is part of a record that is listed.
    if _ABOUT_THE_FOLDER.fullmatch(path.stem) and suffix in ("", ".txt", ".md"):
        log.info(f"skipped {path}: is named as a description of the folder")
        return False
    if suffix in PACKERS and inner in _TOO_LARGE_TO_TRY:
        log.info(f"skipped {path}: is an archive or an image")
        return False
    readers = logging.getLogger("scd_dl.records")
    level = readers.level
    readers.setLevel(logging.ERROR)  # Their warnings come when the file is read.
    try:
        open_recording(path, fs, lead)
        return True
    except ScdError as error:
        cause = error
    finally:
        readers.setLevel(level)
    log.warning(f"skipped {cause}")
    return False


def find_recordings(folder: str | Path, fs: float | None = None, lead: Lead = None) -> list[Path]:
    """Return every recording in or below `folder`, once each and sorted, and log why other files are skipped.

    A file is read as it would be alone, whatever its extension. Hidden files, cohort files and links to
    folders are skipped. A WFDB record, or a BIDS table with its sidecars, counts once.

    Args:
        folder: Where to look.
        fs: The rate with which to try a file whose name does not say that it is a recording.
        lead: The lead with which to try it.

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
        files = sorted(_files(root))
    parts = set().union(*map(_parts, files))
    return [path for path in files if path not in parts and _is_recording(path, fs, lead)]
