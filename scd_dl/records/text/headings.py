"""What the words above a table of numbers mean: column headings, units and settings."""

import re
from dataclasses import dataclass

from scd_dl.records import limits
from scd_dl.records.leads import cannot_be_ecg, fold, millivolts_per, named_as_ecg
from scd_dl.records.text.numbers import to_number

_SECONDS = {
    **dict.fromkeys(["h", "hours"], 3600.0),
    **dict.fromkeys(["min", "minutes"], 60.0),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds", "sek", "sekunden"], 1.0),
    **dict.fromkeys(["ms", "msec", "millis", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "usec", "micros", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nanoseconds"], 1e-9),
}
_OTHER_UNITS = re.compile(r"(hh?:)?mm:ss\S*.*|nu|adu|a\.?u\.?|raw|counts?|lsb|samples?")
_ROLES = {
    "rr": re.compile(r"\b(rri?s?|r r|ibi|nni?|interbeat|(rr|nn)intervals?)\b|^intervals?$"),
    "time": re.compile(
        r"\b(time|times|timestamps?|datetime|elapsed|\w*zeit|zeitstempel|temps|tiempo|tempo)\b|^ts?$"
    ),
    "count": re.compile(
        r"^(sample |beat )?(samples?|index|idx|n|no|nr|number|row|id|counter|seq|beat|unnamed 0)$"
    ),
}
_RATE = re.compile(
    r"(?:sampl\w{0,3}[ _-]?(?:rate|freq\w{0,5})|\bfs\b|\bsrate|"
    r"abtast(?:rate|frequenz)|messrate|échantillonnage|muestreo)"
    r"[^\d\n]{0,12}?(?P<value>\d[\d.,]{0,15})(?P<unit> ?khz)?"
    # Watches translate the name of this field, but spell its unit out.
    r"|(?<![\d.])(?P<spelled>\d[\d.,]{0,15}) ?(?:hertz|hercios)"
)
_UNIT_KEYS = r"units?|einheit|unité|unidad|unità|eenheid"
_LEAD_KEYS = r"lead|ableitung|dérivation|derivación|derivazione|afleiding"


@dataclass(frozen=True)
class Heading:
    """A column's name, its unit, and its role: `ecg`, `rr`, `time`, `count`, or empty if it is unknown."""

    name: str
    unit: str
    role: str


def seconds_per(unit: str) -> float | None:
    """Seconds in one `unit`, or None if it is not a time."""
    return _SECONDS.get(fold(unit))


def _is_unit(text: str) -> bool:
    known = millivolts_per(text) or seconds_per(text) or _OTHER_UNITS.fullmatch(fold(text))
    return bool(known) or cannot_be_ecg("", text)


def _split_unit(cell: str) -> tuple[str, str]:
    if (match := re.fullmatch(r"(.*)[(\[](?:in )?(.+)[)\]]", cell, re.IGNORECASE)) and _is_unit(match[2]):
        return match[1].strip(), match[2].strip()
    match = re.fullmatch(r"(?:(.*?)(?:[\s_]in)?([\s_/,-]+))?([^\s_/,-]+)", cell, re.IGNORECASE)
    if not match or not (millivolts_per(match[3]) or seconds_per(match[3])):
        return cell, ""
    # Without brackets, `V` is more often the chest lead than volts.
    if fold(match[3]) != "v" or "/" in (match[2] or "") or fold(match[1] or "") == "voltage":
        return match[1] or "", match[3]
    return cell, ""


def parse_heading(cell: str, unit: str = "") -> Heading:
    """Read `cell`, such as `ECG [mV]`. `unit` is the cell below it, where there is a row of units."""
    name, own = _split_unit(" ".join(cell[:120].split()))
    unit = own or unit.strip("()[] ")
    words = " ".join(re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))
    role = next((role for role, pattern in _ROLES.items() if pattern.search(words)), "")
    if millivolts_per(unit) or (not role and named_as_ecg(name)):
        role = "ecg"
    elif not name and seconds_per(unit):
        role = "time"
    return Heading(name, unit, role)


def without_title(cell: str) -> str:
    """The words above a lone column may be a title, in which only `ECG`, `RR` and a unit mean anything."""
    heading = parse_heading(cell)
    if len(heading.name.split()) < 3:
        return cell
    intervals = heading.role == "rr" and re.search(r"\brr|interval", fold(cell))
    name = "RR" if intervals else "ECG" if re.search("e[ck]g", fold(cell)) else ""
    return f"{name} [{heading.unit}]" if heading.unit else name


def is_units_row(cells: list[str]) -> bool:
    filled = [cell.strip("()[] ") for cell in cells if cell]
    voltages = any(millivolts_per(cell) and fold(cell) != "v" for cell in filled)
    named = any(parse_heading(cell).role in ("time", "rr", "ecg") and not _is_unit(cell) for cell in filled)
    return bool(filled) and (all(map(_is_unit, filled)) or (voltages and not named and not is_setting(cells)))


def _setting(rows: list[list[str]], keys: str) -> str:
    for cells in rows:
        if match := re.fullmatch(
            rf"[#% ]*(?:{keys})\s*[\t:=,;]\s*(.+)", "\t".join(cells).strip(), re.IGNORECASE
        ):
            return match[1].strip('" ')
    return ""


def stated_unit(rows: list[list[str]]) -> str:
    """The unit in a row such as `Unit,µV`; empty if there is none."""
    return _setting(rows, _UNIT_KEYS)


def stated_lead(rows: list[list[str]]) -> str:
    """The lead in a row such as `Lead,Lead I`; empty if there is none."""
    return _setting(rows, _LEAD_KEYS)


def stated_rate(rows: list[list[str]], separator: str) -> float | None:
    """The rate in a row such as `Sample Rate,512 hertz`, if it can be read in just one way."""
    for cells in rows:
        if match := _RATE.search(fold(separator.join(cells)[:500])):
            number, scale = (match["value"] or match["spelled"]).rstrip(".,"), 1000 if match["unit"] else 1
            readings = {value * scale for mark in ".," if (value := to_number(number, mark))}
            if len(readings) > 1:
                readings = {value for value in readings if limits.MIN_FS <= value <= limits.MAX_FS}
            if len(readings) == 1:
                return readings.pop()
    return None


def is_setting(cells: list[str]) -> bool:
    """Whether a row states a setting, and so does not name the columns."""
    return bool(stated_unit([cells]) or stated_lead([cells]) or stated_rate([cells], " "))
