"""Formats that are recognised but not read, so that a refusal can say what to do."""

import re
from pathlib import Path

_TO_EDF = "convert it to EDF or CSV"
_FROM_BIOPAC = "export it as text, MATLAB or EDF, or convert it with bioread"
_FROM_PICTURE = "a picture of a trace cannot be read, so export it as CSV or EDF"
_WORKBOOK = rb"PK\x03\x04.*(xl/|\[Content_Types|mimetype)|\xd0\xcf\x11\xe0"
_ARCHIVE = rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar|\x28\xb5\x2f\xfd"
_PACKED = rb"\x1f\x8b\x08|BZh91AY&SY|\xfd7zXZ\0"
_PICKLE = rb"\x80[\x04\x05]\x95"
# A pattern for the first bytes, or else the suffixes; what the file is; and the way forward.
_FOREIGN: list[tuple[bytes | None, str, str, str]] = [
    (rb".{128}DICM", ".dcm", "a DICOM file", f"{_TO_EDF}, for example with pydicom's waveform_array"),
    (rb".{16}SCPECG", ".scp", "an SCP-ECG file", f"{_TO_EDF}, for example with BioSig's save2gdf"),
    (None, ".acq", "a BIOPAC AcqKnowledge file", _FROM_BIOPAC),
    (None, ".adicht .adidat", "a LabChart file", "export it as text or MATLAB"),
    (rb".{8}\.FIT", ".fit", "a Garmin FIT file", "convert it to CSV with FitCSVTool"),
    (_WORKBOOK, ".xlsx .ods", "a workbook", "save it as CSV"),
    (rb"PK\x03\x04|PK\x05\x06", "", "a zip archive", "unpack it, and give the CSV, EDF or WFDB file inside"),
    (_PACKED, "", "packed", "unpack it, or end its name in .gz, .bz2 or .xz if it is packed only once"),
    (_ARCHIVE, "", "an archive", "unpack it, and give the file inside"),
    (rb"%PDF-", "", "a PDF", "a printed trace cannot be read, so export the samples as CSV or EDF"),
    (rb"\x89PNG|\xff\xd8\xff", "", "an image", _FROM_PICTURE),
    (rb"RIFF.{4}WAVE", "", "a WAV file", _TO_EDF),
    (rb"ALIVE\0", ".atc", "a Kardia ATC file", _TO_EDF),
    (rb"SR_RESEARCH", "", "an EyeLink file of eye movements", "it is not the European Data Format"),
    (rb"GDF \d", "", "a GDF file", _TO_EDF),
    (rb"XDF:", "", "an XDF file", f"{_TO_EDF}, for example with pyxdf"),
    (rb"@ MFR ", ".mwf", "an MFER file", _TO_EDF),
    (rb"Brain ?Vision Data Exchange", "", "a BrainVision file", f"{_TO_EDF}, for example with MNE"),
    (rb"SQLite format 3", "", "an SQLite database", "export the table of samples as CSV"),
    (rb"ARROW1", "", "an Arrow or Feather file", "save it as Parquet or CSV"),
    (_PICKLE, ".pkl .pickle", "a pickle, which could run code", "save the array as .npz or CSV"),
    (rb"version https://git-lfs", "", "a Git LFS pointer", "fetch the file itself with `git lfs pull`"),
    (rb"(?i)\s*<(!doctype )?html", "", "a web page", "download the file itself, as CSV, EDF or WFDB"),
]


def foreign_cause(path: Path, start: bytes) -> str | None:
    """Return what a file is and what to do about it, if it is in a known format that cannot be read.

    Examples:
        >>> foreign_cause(Path("a.xlsx"), b"PK\\3\\4\\0")
        'is a workbook; save it as CSV'
    """
    for pattern, suffixes, what, advice in _FOREIGN:
        named = path.suffix.lower() in suffixes.split() and (0 in start or start.startswith(b"PK"))
        if named or (pattern and re.match(pattern, start, re.DOTALL)):
            return f"is {what}; {advice}"
    # AcqKnowledge files start with a version number and the length of their header, in either byte order.
    for order in ("little", "big"):
        version, length = (int.from_bytes(start[at : at + 4], order) for at in (2, 6))
        if 30 <= version <= 200 and 1000 < length < 1 << 17 and path.suffix.lower() != ".dat":
            return foreign_cause(path.with_suffix(".acq"), b"\0")
    return None
