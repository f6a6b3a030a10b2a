"""The particulars of programs whose text exports describe their columns in a header of their own.

A plug-in takes the first lines of a file and returns a `Dialect`, or None if the file is not of its kind.

List a new one in `PLUG_INS`. A BIDS table takes its columns, units and rate from the `.json` files beside and
above it. OpenSignals text and HDF5 stay in converter units. Withings is read as µV, and Fitbit at 250 Hz and
10,922 steps a mV.
"""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

from scd_dl.errors import require
from scd_dl.records import limits
from scd_dl.records.text.headings import interval_rate, stated_rate
from scd_dl.records.text.numbers import to_number
from scd_dl.records.text.table import first_bytes

# What the JSON of a header raises when it is not laid out as expected.
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


@dataclass(frozen=True)
class Dialect:
    """What a program's header says of the table below it.

    Attributes:
        header_lines: How many lines the header takes.
        names: The names of the last columns of numbers. Any before them tell time.
        units: The units of the same columns.
        aliases: Other names of the same columns, such as those of the recorder's inputs.
        fs: The sampling rate. If it is stated, the times in the table are not consulted.
        in_blocks: Whether the header, whose lines start as `Key=`, is repeated before each block.
    """

    header_lines: int = 0
    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    fs: float | None = None
    in_blocks: bool = False


def _opensignals(lines: list[str]) -> Dialect | None:
    header = lines[: max((i + 1 for i, line in enumerate(lines[:12]) if line.startswith("#")), default=0)]
    names, inputs = [], []
    try:
        devices = json.loads(next(line[1:] for line in header if line[1:].lstrip().startswith("{"))).values()
        for device in sorted(devices, key=lambda device: device.get("position", 0)):
            sensors = list(map(str, device["sensor"]))
            columns = list(map(str, device.get("column", sensors)))
            # The sensors are on the last columns. Those before hold a counter and digital ports.
            ports = ["counter", *["digital"] * len(columns)][: len(columns) - len(sensors)]
            labels = device.get("label") or columns[len(ports) :]
            plain = re.compile("raw|custom.*", re.IGNORECASE)
            own = [str(b) if plain.fullmatch(a) else a for a, b in zip(sensors, labels, strict=True)]
            names += ports + own
            inputs += columns
        return Dialect(len(header), tuple(names), (), tuple(inputs), float(device["sampling rate"]))
    except (StopIteration, NameError, *_MALFORMED):
        return None


def _labchart(lines: list[str]) -> Dialect | None:
    key, lines = re.compile(r"[A-Za-z]+="), [line.replace('"', "") for line in lines]
    header = list(takewhile(key.match, lines))
    separator = "\t" if "\t" in lines[0] else lines[0].partition("=")[2][:1] or "\t"
    fields = {row[0]: row[1:] for row in (line.rstrip(separator).split(separator) for line in header)}
    if not fields.get("Interval=") or "ChannelTitle=" not in fields:
        return None
    names = fields["ChannelTitle="]
    # A channel with no unit of its own has a star for one, and is in the unit of its range.
    own, ranges = (fields.get(each, []) + [""] * len(names) for each in ("UnitName=", "Range="))
    units = [own[i].strip("* ") or ranges[i].strip().rpartition(" ")[2].strip("*") for i in range(len(names))]
    return Dialect(len(header), tuple(names), tuple(units), (), interval_rate(fields["Interval="][0]), True)


def _acqknowledge(lines: list[str]) -> Dialect | None:
    lines = [line.replace('"', "").strip("\t,; ") for line in lines]
    for at, line in enumerate(lines[1:12], 1):
        interval = next((each for each in lines[:at] if "/sample" in each), "")
        if (count := re.fullmatch(r"(\d{1,3}) channels?", line)) and interval:
            end = at + 1 + 2 * int(count[1])
            inputs = re.findall(r"(?i)CH\d+", "".join(lines[end : end + 1]))
            # Below the headings, most versions put the number of samples in each channel.
            below = re.findall(r"[-\d][-+\d.eE]*", "".join(lines[end + 1 : end + 2]))
            counts = [to_number(cell, ".") or 0.0 for cell in below]
            counted = len(counts) == int(count[1]) and all(each > 1 and each.is_integer() for each in counts)
            names, units = tuple(lines[at + 1 : end : 2]), tuple(lines[at + 2 : end : 2])
            length = end + bool(inputs) + bool(inputs and counted)
            return Dialect(length, names, units, tuple(inputs), interval_rate(interval))
    return None


def _openbci(lines: list[str]) -> Dialect | None:
    if not lines[0].startswith(("%OpenBCI", "%OBCI")):
        return None
    header = list(takewhile(lambda line: line.startswith("%"), lines))
    first = "".join(lines[len(header) : len(header) + 1])
    fs = stated_rate([[line] for line in header], "")
    if "EXG" in first:
        names = tuple(cell.strip() for cell in first.split(","))
        return Dialect(len(header) + 1, names, tuple("uV" * ("EXG" in name) for name in names), fs=fs)
    cells = first.split(",")
    count = re.search(r"channels = (\d{1,3})", "\n".join(header))
    stamps = next((len(cells) - i for i, cell in enumerate(cells) if ":" in cell), 0)
    exg = int(count[1]) if count else max(len(cells) - stamps - 4, 1)
    rest = ["accel"] * (len(cells) - 1 - exg - stamps) + ["clock"] * stamps
    names = ("counter", *(f"EXG {i}" for i in range(exg)), *rest)
    return Dialect(len(header), names, ("", *["uV"] * exg), fs=fs)


def _empatica(lines: list[str]) -> Dialect | None:
    # The start as a Unix time, then the rate, which tells the sensor. The wristband records no ECG.
    sensors = {"64": "pulse", "32": "acc", "4": "EDA or temp", "1": "HR"}
    match = re.match(r"1\d{9}\.0+(?:,.*)?\n(64|32|4|1)\.0+(?:,|$)", "\n".join(lines[:2]))
    return Dialect(2, (sensors[match[1]],) * (lines[0].count(",") + 1), fs=float(match[1])) if match else None


_PlugIn = Callable[[list[str]], Dialect | None]
PLUG_INS: list[_PlugIn] = [_opensignals, _labchart, _acqknowledge, _openbci, _empatica]


def bids_sidecars(path: Path) -> list[Path]:
    """The JSON files that describe a table, by BIDS's principle of inheritance. Later ones overrule."""
    *entities, suffix = parts = path.stem.split("_")
    found = [path.with_suffix(".json")]
    # The deepest table is in sub-01/ses-1/func, below the top of its data set.
    for folder in path.parents[:4] if path.name.startswith("sub-") else ():
        named = {each: each.stem.split("_") for each in sorted(folder.glob("*.json"))}
        fitting = [each for each, (*own, last) in named.items() if last == suffix and {*own} <= {*entities}]
        found = sorted(fitting, key=lambda each: len(named[each])) + found
        if (folder / "dataset_description.json").exists() or folder / parts[0] in path.parents:
            break
    return [each for each in found if each.is_file()]


def _bids(name: str) -> Dialect | None:
    """BIDS describes a table that has no headings in JSON files beside it and above it."""
    path, fields = Path(name.removesuffix(".gz")).expanduser(), {}
    for sidecar in bids_sidecars(path.parent.resolve() / path.name):
        try:
            fields.update(json.loads(first_bytes(sidecar, limits.HEADER_BYTES.most)))
        except (OSError, *_MALFORMED):
            # It might have overruled the rate that another gives.
            require(not path.name.startswith("sub-"), f"{name}: {sidecar.name} cannot be read as JSON")
    try:
        names = tuple(map(str, fields["Columns"]))
        units = tuple(str(fields.get(each, {}).get("Units", "")) for each in names)
        return Dialect(0, names, units, fs=float(fields["SamplingFrequency"]))
    except _MALFORMED:
        return None


def find_dialect(name: str, lines: list[str]) -> Dialect:
    """Return what the first plug-in that knows these first lines says, or else an empty `Dialect`."""
    lines = [line.rstrip("\r\n") for line in lines]
    blank = next((i for i, line in enumerate(lines) if line.strip()), 0)
    for plug_in in PLUG_INS:
        if dialect := plug_in(lines[blank:]):
            return replace(dialect, header_lines=dialect.header_lines + blank)
    return (re.match(r"""(?i)[\s"]*([-+.\d]|n/a|nan)""", lines[blank]) and _bids(name)) or Dialect()
