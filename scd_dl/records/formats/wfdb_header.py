"""WFDB headers.

`wfdb.rdheader` is not used: it reads `µV` as `V`, skips fields that it cannot parse, and supplies 250 Hz
where the rate is missing. It also takes longer than reading a twelve-lead ECG does.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.text.numbers import clock_seconds

_REAL = r"[-+]?(?:\d{1,20}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,2})?"
_COUNT = r"\d{1,18}"
_LINES = {
    "record": re.compile(
        rf"\S+?(?:/(?P<segments>{_COUNT}))?\s+(?P<signals>{_COUNT})"
        rf"(?:\s+(?P<fs>{_REAL})(?:/\S+)?(?:\s+(?P<frames>{_COUNT})(?:\.0*)?(?:\s.*)?)?)?"
    ),
    # A unit or a baseline out of its place must not pass for the start of the signal's name.
    "signal": re.compile(
        rf"(?P<file>[^\s\0]+)\s+(?P<format>\d{{1,3}})(?:x(?P<per_frame>\d{{1,6}}))?(?::(?P<skew>\d{{1,6}}))?"
        rf"(?:\+(?P<offset>{_COUNT}))?"
        rf"(?:\s+(?P<gain>{_REAL})(?:\((?P<baseline>{_REAL})\))?(?:/(?!\S*\({_REAL}\))(?P<unit>\S*))?"
        rf"(?!\s+(?:[(/]|.?V\s+\d))(?P<numbers>(?:\s+(?:{_REAL}|(?i:nan))(?!\S)){{0,5}}+)"
        r"(?:\s+(?P<name>\S.*))?)?"
    ),
    "segment": re.compile(rf"(?P<record>[^\s\0]+)\s+(?P<frames>{_COUNT})"),
}
_ONSET = re.compile(r"#\s*vfon\s*:(.*)", re.IGNORECASE)
_DEFAULT_GAIN = 200.0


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
    first: int
    name: str
    has_gain: bool = True


@dataclass(frozen=True)
class Header:
    """A header. `fs` counts frames; `frames` is 0 if not stated; segments are (record, frames)."""

    fs: float | None
    frames: int
    signals: tuple[Signal, ...]
    segments: tuple[tuple[str, int], ...]
    onset_s: float | None


def _match(name: str, what: str, number: int, line: str) -> re.Match[str]:
    if len(line) > 1024 or not (match := _LINES[what].fullmatch(line.partition(" # ")[0].rstrip())):
        raise ScdError(f"{name}: line {number} of the header is not a WFDB {what} line")
    return match


def _inside_folder(name: str, folder: Path, file: str) -> str:
    """The name by which the header's `file` is found from the header's own folder."""
    if re.fullmatch(r"\w[\w.-]*", file) and os.path.exists(f"{folder}/{file}"):  # noqa: PTH110 (for speed)
        return file
    path = PurePosixPath(file.replace("\\", "/"))
    outside = path.is_absolute() or ":" in file
    if ".." not in path.parts and (outside or not (folder / file).exists()):
        # The header may keep the folder in which it was written, or come from a disk that ignores case.
        for found in (path.name, path.name.lower(), path.name.upper(), path.stem + path.suffix.swapcase()):
            if ":" not in found and (folder / found).is_file():
                return found
    require(not outside and ".." not in path.parts, f"{name}: the header names a file outside its own folder")
    return file


def _signal(name: str, folder: Path, field: re.Match[str]) -> Signal:
    # They are the resolution, the converter's zero, the first value, a checksum and a block size.
    numbers = (field["numbers"] or "").lower().replace("nan", "0").split()
    zero = float(numbers[1]) if len(numbers) > 1 else 0.0
    return Signal(
        file=_inside_folder(name, folder, field["file"]),
        format=field["format"],
        per_frame=max(int(field["per_frame"] or 1), 1),
        skew=int(field["skew"] or 0),
        offset=int(field["offset"] or 0),
        gain=float(field["gain"] or 0) or _DEFAULT_GAIN,
        has_gain=bool(float(field["gain"] or 0)),
        baseline=float(field["baseline"] or zero),
        unit=field["unit"] or "mV",
        first=int(float(numbers[2]) if len(numbers) > 2 else zero),
        name=field["name"] or "",
    )


def read_header(name: str, path: Path) -> Header:
    """Return the header at `path`. Errors are reported against `name`."""
    limits.HEADER_BYTES.check(name, path.stat().st_size)
    lines, onset_s = [], None
    for number, line in enumerate(map(str.strip, path.read_text("utf-8-sig", "replace").split("\n")), 1):
        if onset := _ONSET.match(line):
            onset_s = clock_seconds(onset[1].strip())
            if onset_s is None:
                raise ScdError(f"{name}: the #vfon time on line {number} of the header is not H:MM:SS")
        elif line.strip("\x1a\0") and not line.startswith("#"):
            lines.append((number, line))
    require(lines, f"{name}: the header is empty")

    record = _match(name, "record", *lines[0])
    limits.CHANNELS.check(name, int(record["signals"]))
    fs, frames = float(record["fs"] or 0) or None, int(record["frames"] or 0)
    require(fs is None or fs > 0, f"{name}: the header's sampling rate is not a positive number")
    what = "segment" if record["segments"] else "signal"
    count = int(record["segments"] or record["signals"])
    require(len(lines) > count, f"{name}: the header promises {count} {what}s but describes {len(lines) - 1}")
    fields = [_match(name, what, *line) for line in lines[1 : count + 1]]
    if what == "signal":
        return Header(fs, frames, tuple(_signal(name, path.parent, each) for each in fields), (), onset_s)
    segments = [(_inside_folder(name, path.parent, each["record"]), int(each["frames"])) for each in fields]
    return Header(fs, frames, (), tuple(segments), onset_s)
