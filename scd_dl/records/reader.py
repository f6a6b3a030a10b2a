"""Telling what kind of recording a path holds, and opening it."""

from pathlib import Path

from scd_dl.errors import require
from scd_dl.records.channels import Lead
from scd_dl.records.faults import reading
from scd_dl.records.source import Recording, Source
from scd_dl.records.wfdb_record import open_wfdb


def locate(path: Path) -> Path:
    """The file that stands for a recording: the header, if `path` is a part of a WFDB record."""
    if not path.is_file() and Path(f"{path}.hea").is_file():
        return Path(f"{path}.hea")
    require(path.is_file(), f"{path}: no such file")
    return path.with_suffix(".hea")


def open_recording(
    path: str | Path, fs: float | None = None, lead: Lead = None, annotator: str | None = None
) -> Source:
    """Open a recording."""
    with reading(str(path)):
        header, suffix = locate(Path(path)), Path(path).suffix
        if Path(path).is_file() and suffix not in (".hea", ".dat", ".mat"):
            annotator = annotator or suffix[1:]
        return open_wfdb(str(path), header, fs, lead, annotator)


def read(
    path: str | Path, fs: float | None = None, lead: Lead = None, annotator: str | None = None
) -> Recording:
    """Read one lead of a recording, whole."""
    return open_recording(path, fs, lead, annotator).load()
