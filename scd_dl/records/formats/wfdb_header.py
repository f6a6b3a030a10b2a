"""WFDB headers.

`wfdb.rdheader` is not used: it reads `µV` as `V`, skips fields that it cannot parse, and supplies 250 Hz
where the rate is missing. Each of those is a silent misread.
"""

import math
import os
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.text.numbers import clock_seconds
from scd_dl.records.text.table import decode

_REAL = r"[-+]?(?:\d{1,20}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,3})?"
_COUNT = r"\d{1,18}"
_RECORD = re.compile(
    rf"(?P<record>\S+?)(?:/(?P<segments>{_COUNT}))?\s+(?P<signals>{_COUNT})"
    rf"(?:\s+(?P<fs>{_REAL})(?:/\S+)?(?:\s+(?P<frames>{_COUNT})(?:\s.*)?)?)?"
)
_SIGNAL = re.compile(
    rf"(?P<file>[^\s\0]+)\s+(?P<format>\d{{1,3}})(?:x(?P<per_frame>\d{{1,6}}))?(?::(?P<skew>\d{{1,6}}))?"
    rf"(?:\+(?P<offset>{_COUNT}))?"
    rf"(?:\s+(?P<gain>{_REAL})(?:\((?P<baseline>{_REAL})\))?(?:/(?P<unit>\S*))?"
    rf"(?:\s+{_REAL}(?:\s+(?P<zero>{_REAL})(?:\s+(?P<first>{_REAL})(?:\s+{_REAL}){{0,2}})?)?)?"
    r"(?:\s+(?P<name>\S.*))?)?"
)
# Departures from the standard that have one meaning. Each has a pattern, whose first group is kept, and
# the text that replaces the rest.
_TWO_FIELDS = r"^(\S+\s+\S+\s+"
_COMMON_QUIRKS = {"a comment after its fields": (r"()\s+#\s.*", "")}
_QUIRKS = {
    "record": {
        **_COMMON_QUIRKS,
        "a mark after the rate": (rf"{_TWO_FIELDS}[\d.]+)(?i: ?hz|,)(?=\s|$)", ""),
        "a negative length": (rf"{_TWO_FIELDS}\S+\s+)-\d+", "0"),
        "a point in its length": (rf"{_TWO_FIELDS}\S+\s+\d+)\.0*(?=\s|$)", ""),
    },
    "signal": {
        **_COMMON_QUIRKS,
        "no gain before its unit": (rf"{_TWO_FIELDS})(?=/)", "0"),
        "a space before the baseline": (rf"{_TWO_FIELDS}{_REAL}) (?=\()", ""),
        "an empty baseline": (rf"{_TWO_FIELDS}{_REAL})\(\)", ""),
        "no slash before the unit": (rf"{_TWO_FIELDS}{_REAL}(?:\(\S+\))?) ?(?=[mnuµ][vV]\b)", "/"),
        "a baseline after the unit": (rf"{_TWO_FIELDS}{_REAL})(/[^\s(]*)(\({_REAL}\))", r"\3\2"),
        "a field that is not a number": (r"(\s)(?i:nan)(?=\s+[-\d]|\s+nan)", "0"),
    },
    "segment": {},
}
_SEGMENT = re.compile(rf"([^\s\0]+)\s+({_COUNT})")
_ONSET = re.compile(r"#\s*vfon\s*:(.*)", re.IGNORECASE)
_DEFAULT_GAIN = 200.0
_compiled = cache(re.compile)


@dataclass(frozen=True)
class Signal:
    """One signal line. A physical value is (digital - baseline) / gain."""

    file: str
    format: str
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: float
    unit: str
    first: float
    name: str
    has_gain: bool = True


@dataclass(frozen=True)
class Header:
    """A header. `fs` counts frames; `frames` is 0 if not stated; segments are (record, frames).

    `quirks` lists the ways in which it departs from the standard, which other readers accept too.
    """

    fs: float | None
    frames: int
    signals: tuple[Signal, ...]
    segments: tuple[tuple[str, int], ...]
    onset_s: float | None
    quirks: tuple[str, ...] = ()


def _match(
    pattern: re.Pattern[str], name: str, number: int, line: str, what: str, quirks: set[str]
) -> re.Match[str]:
    for quirk, (fault, repair) in _QUIRKS[what].items() if len(line) <= 1024 else ():
        if _compiled(fault).search(line):
            line = re.sub(fault, rf"\g<1>{repair}", line)
            quirks.add(quirk)
    if len(line) > 1024 or not (match := pattern.fullmatch(line)):
        raise ScdError(f"{name}: line {number} of the header is not a WFDB {what} line")
    return match


def _inside_folder(name: str, folder: Path, file: str, quirks: set[str]) -> str:
    """The name by which the header's `file` is found from the header's own folder."""
    if re.fullmatch(r"\w[\w.-]*", file) and os.path.exists(f"{folder}/{file}"):  # noqa: PTH110 (for speed)
        return file
    path = PurePosixPath(file.replace("\\", "/"))
    outside = path.is_absolute() or ":" in file
    if ".." not in path.parts and (outside or not (folder / file).exists()):
        # The header may keep the folder in which it was written, or come from a disk that ignores case.
        for found in (path.name, path.name.lower(), path.name.upper(), path.stem + path.suffix.swapcase()):
            if found != file and ":" not in found and (folder / found).is_file():
                quirks.add("a folder in a file's name" if found == path.name else "a name in the wrong case")
                return found
    require(not outside and ".." not in path.parts, f"{name}: the header names a file outside its own folder")
    return file


def _signal(name: str, folder: Path, number: int, line: str, quirks: set[str]) -> Signal:
    field = _match(_SIGNAL, name, number, line, "signal", quirks)
    if any("." in (field[key] or "") for key in ("baseline", "zero", "first")):
        quirks.add("a point in a whole number")
    gain, zero = float(field["gain"] or 0) or _DEFAULT_GAIN, float(field["zero"] or 0)
    baseline, first = (float(field[key] or zero) for key in ("baseline", "first"))
    if not math.isfinite(gain + baseline + first):
        raise ScdError(f"{name}: line {number} of the header has a gain or a level that is not finite")
    return Signal(
        file=_inside_folder(name, folder, field["file"], quirks),
        format=field["format"],
        per_frame=max(int(field["per_frame"] or 1), 1),
        skew=int(field["skew"] or 0),
        offset=int(field["offset"] or 0),
        gain=gain,
        has_gain=bool(float(field["gain"] or 0)),
        baseline=baseline,
        unit=field["unit"] or "mV",
        first=first,
        name=field["name"] or "",
    )


def read_header(name: str, path: Path) -> Header:
    """Return the header at `path`. Errors are reported against `name`."""
    if path.stat().st_size > limits.MAX_HEADER_BYTES:
        raise ScdError(f"{name}: the header is past the limit of {limits.MAX_HEADER_BYTES >> 20} MiB")
    lines, onset_s = [], None
    for number, line in enumerate(map(str.strip, decode(name, path.read_bytes()).splitlines()), 1):
        if onset := _ONSET.match(line):
            onset_s = clock_seconds(onset[1].strip())
            if onset_s is None:
                raise ScdError(f"{name}: the #vfon time on line {number} of the header is not H:MM:SS")
        elif line.strip("\x1a\0") and not line.startswith("#"):
            lines.append((number, line))
    require(lines, f"{name}: the header is empty")

    quirks: set[str] = set()
    record = _match(_RECORD, name, *lines[0], "record", quirks)
    limits.check_channels(name, int(record["signals"]))
    fs, frames = float(record["fs"] or 0) or None, int(record["frames"] or 0)
    require(fs is None or 0 < fs < math.inf, f"{name}: the header's sampling rate is not a positive number")
    what = "segment" if record["segments"] else "signal"
    count = int(record["segments"] or record["signals"])
    require(len(lines) > count, f"{name}: the header promises {count} {what}s but describes {len(lines) - 1}")
    body = lines[1 : count + 1]
    if "/" in record["record"]:
        quirks.add("a folder in the record's name")
    if what == "signal":
        signals = tuple(_signal(name, path.parent, *line, quirks) for line in body)
        return Header(fs, frames, signals, (), onset_s, tuple(sorted(quirks)))
    matches = (_match(_SEGMENT, name, *line, what, quirks) for line in body)
    segments = tuple((_inside_folder(name, path.parent, each[1], quirks), int(each[2])) for each in matches)
    return Header(fs, frames, (), segments, onset_s, tuple(sorted(quirks)))
