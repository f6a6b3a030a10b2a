"""What the words above a table of numbers mean: column headings, units and settings."""

import re
from dataclasses import dataclass
from itertools import pairwise

from scd_dl.records import limits
from scd_dl.records.leads import cannot_be_ecg, fold, millivolts_per, named_as_ecg
from scd_dl.records.text.numbers import is_number, to_number
from scd_dl.records.timeline import rate_of_interval

_SECONDS = {
    **dict.fromkeys(["h", "hours"], 3600.0),
    **dict.fromkeys(["min", "minutes"], 60.0),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds", "sek", "sekunden"], 1.0),
    **dict.fromkeys(["ms", "msec", "millis", "millisecond", "milliseconds", "millisec"], 1e-3),
    **dict.fromkeys(["us", "usec", "micros", "microseconds", "microsec"], 1e-6),
    **dict.fromkeys(["ns", "nanoseconds"], 1e-9),
}
_OTHER_UNITS = re.compile(r"(hh?:)?mm:ss\S*.*|nu|adu|a\.?u\.?|raw|counts?|lsb|samples?|no_units")
_ROLES = {
    "rr": re.compile(
        r"\b(rri?s?\d?|r r|r ?to ?r|ibis?|ppi|nni?|inter ?beat|beat to beat|(rr|nn|pp |beat )intervals?)\b|"
        r"^intervals?$"
    ),
    "time": re.compile(
        r"\b(time|times|timer|timestamps?|datetime|elapsed|\w*zeit|zeitstempel|temps|tiempo|tempo|tijd|"
        r"czas|время|時間|時刻|时间|시간)\b|^(ts?|tm)$"
    ),
    "count": re.compile(
        r"^(sample |beat |packet |frame )?(samples?|index|idx|n|no|nr|num|number|row|id|counter|n? ?seq|"
        r"sequence|packet|frame|beat|unnamed 0)$|"
        r"^sample (interval|count)$"
    ),
}
_BEATS = re.compile(r"\b(r? ?peaks?|r ?waves?|qrs|beats?|beattimes?|r ?times?|r ?locs?|ann\w*)\b")
_RATE = re.compile(
    r"(?:sampl\w{0,4}[ _-]?(?:rate|fre[kq]\w{0,6}|hastighe[dt])|sampled at|"
    r"\bfs\b|\bsrate|\bsfreq|samples per second|"
    r"abtast(?:rate|frequenz)|messrate|échantillonnage|muestreo|campionamento|amostragem|bemonstering|"
    r"meetfrequentie|näytteenotto|vzorkov|mintavétel|örnekleme|eșantionare|δειγματοληψ|"
    r"^\W*(?:ecg )?(?:rate|frequency|sampling)(?=\W{0,4}(?:hz|[\d.,]{1,15} ?k?hz))|"
    r"próbkowani|дискретизаци|サンプルレート|サンプリング|采样[率频]|"
    r"取樣[率頻]|샘플)"
    r"[^\d\n]{0,12}?(?P<value>\d[\d.,]{0,15})(?P<unit> ?khz)?"
    # Watches translate the name of this field, but spell its unit out.
    r"|(?<![\d.])(?P<spelled>\d[\d.,]{0,15}) ?(?:hert?z|herc|hertsi|герц|"
    r"ヘルツ|赫[兹茲]|헤르츠|samples/s|sps\b)"
)
# The name of a column or a variable that holds the rate, in lower case and with only its letters.
RATE_KEY = re.compile(
    r"(ecg)?(fs|sr|srate|sfreq|sf|fsample|freq(uency)?|rate|hz|samp(l|le|ling)?(rate|freq(uency)?)|"
    r"samplespersecond)(hz|hertz)?"
)
_DURATION = r"(\d[\d.,]{0,20}(?:e-\d\d?)?) ?([a-z]{1,12})"
_INTERVAL = re.compile(
    rf"(?:sampl\w{{0,3}}[ _-]?(?:interval|period)|abtast(?:intervall|periode)|"
    r"^\W*(?:interval|dt|delta[ _]?[tx])\b)"
    rf"[\W_]{{0,6}}?{_DURATION}|{_DURATION} ?(?:/|per) ?sample"
)
_UNIT_FIRST = re.compile(r"[ _]?[(\[_ ]([mun]?s|m?sec)[)\]]?\W{1,4}?(\d[\d.,]{0,20}(?:e-\d\d?)?)")
_UNIT_KEYS = r"units?|y_unit_label|einheit|unité|unidad|unità|eenheid|単位|单位|單位|단위"
_LEAD_KEYS = (
    r"lead|ableitung|dérivation|derivación|derivazione|afleiding|derivação|リード|誘導|导联|導程|유도"
)
_NAME_KEYS = (
    r"(?:channel|signal|column|sensor)?[ _]?(?:labels?|names|titles?)|channels|signals|columns|sensors|leads"
)


@dataclass(frozen=True)
class Heading:
    """A column's name, its unit, and its role: `ecg`, `rr`, `time`, `count`, or empty if it is unknown."""

    name: str
    unit: str
    role: str
    alias: str = ""


def seconds_per(unit: str) -> float | None:
    """Return seconds in one `unit`, or None if it is not a time."""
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
    """Return what a heading such as `ECG [mV]` says. `unit` is the cell below it in a row of units."""
    name, own = _split_unit(" ".join(cell[:120].split()))
    unit = own or unit.strip("()[] ")
    words = " ".join(re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))
    role = next((role for role, pattern in _ROLES.items() if pattern.search(words)), "")
    if millivolts_per(unit) or (not role and named_as_ecg(name)):
        role = "ecg"
    elif not name and seconds_per(unit):
        role = "time"
    return Heading(name, unit, role)


def names_rate(name: str) -> bool:
    """Return whether `name` is that of a column that repeats the sampling rate, and no other rate."""
    key = re.sub(r"[^a-z]", "", fold(name))
    return bool(RATE_KEY.fullmatch(key) and re.search("samp|fs|sfreq|srate", key))


def names_beats(name: str) -> bool:
    """Return whether `name` is that of a list of beat times, such as `r_peaks`."""
    return bool(_BEATS.search(re.sub(r"[\W_]+", " ", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))))


def without_title(cell: str) -> str:
    """Return the words above a lone column, or if they are a title, only `ECG`, `RR` and a unit."""
    heading = parse_heading(cell)
    if len(heading.name.split()) < 3:
        return cell
    intervals = heading.role == "rr" and re.search(r"\brr|interval", fold(cell))
    name = "RR" if intervals else "ECG" if re.search("e[ck]g", fold(cell)) else ""
    return f"{name} [{heading.unit}]" if heading.unit else name


def is_units_row(cells: list[str]) -> bool:
    """Return whether a row gives the units of the columns."""
    filled = [unit for cell in cells if (unit := cell.strip("()[] -"))]
    voltages = any(millivolts_per(cell) and fold(cell) != "v" for cell in filled)
    named = any(parse_heading(cell).role in ("time", "rr", "ecg") and not _is_unit(cell) for cell in filled)
    return bool(filled) and (all(map(_is_unit, filled)) or (voltages and not named and not is_setting(cells)))


def _setting(rows: list[list[str]], keys: str) -> str:
    pattern = rf"[#%\s]*(?:{keys})\s*(?::=|[\t:=,;])\s*(.+)"
    for cells in rows:
        if match := re.fullmatch(pattern, "\t".join(cells).strip(), re.IGNORECASE):
            return match[1].strip('" ')
    return ""


def stated_unit(rows: list[list[str]]) -> str:
    """Return the unit in a row such as `Unit,µV`; empty if there is none."""
    # In any language, a key with nothing but a voltage after it states the unit.
    pairs = [cells for row in rows[:-1] if len(cells := list(filter(None, row))) == 2]
    found = (unit for key, unit in pairs if millivolts_per(unit) and len(unit) > 1 and not _is_unit(key))
    return _setting(rows, _UNIT_KEYS) or next(found, "")


def stated_list(rows: list[list[str]], count: int, units: bool = False) -> list[str]:
    """Return the names, or the units, in a row or a JSON comment that lists `count` of them; else nothing.

    Examples:
        >>> stated_list([["# Labels:= PCG", "ECG"]], 2)
        ['PCG', 'ECG']
    """
    keys = _UNIT_KEYS if units else _NAME_KEYS
    for row in rows:
        in_json = re.search(rf"""(?i)["'](?:{keys})["']\s*:\s*\[([^\]]*)\]""", ",".join(row))
        text = in_json[1] if in_json else _setting([row], keys)
        for separator in (r"[\t,;|]", r"\s"):
            cells = [each for cell in re.split(separator, text) if (each := cell.strip("[]\"' "))]
            if len(cells) == count and not any(map(is_number, cells)):
                return cells
    return []


def stated_lead(rows: list[list[str]]) -> str:
    """Return the lead in a row such as `Lead,Lead I`; empty if there is none."""
    return _setting(rows, _LEAD_KEYS)


def interval_rate(text: str) -> float | None:
    """Return the rate whose sampling interval `text` gives, or None if it gives none.

    Examples:
        >>> interval_rate("5 msec/sample"), interval_rate("(0.00277778 sec)")
        (200.0, 360.0)
    """
    match = re.search(_DURATION, fold(text[:200]))
    if not match or not (unit_s := seconds_per(match[2])):
        return None
    number = match[1].replace(",", ".")
    if not (interval := to_number(number, ".")) or not 1e-9 < interval * unit_s < 1e6:
        return None
    # An interval of one or two digits is exact; a longer one may have been rounded.
    rounded = "e" not in number and len(number.replace(".", "").strip("0")) > 2
    precision = 0.5 * 10.0 ** -len(number.partition(".")[2]) if rounded else 0
    return rate_of_interval(interval * unit_s, precision * unit_s)


def stated_rate(rows: list[list[str]], separator: str) -> float | None:
    """Return the rate in a row such as `Sample Rate,512 hertz` or `5 msec/sample`, if it has one reading."""
    for cells in rows:
        if match := _RATE.search(fold(separator.join(cells)[:5000])):
            number, scale = (match["value"] or match["spelled"]).rstrip(".,"), 1000 if match["unit"] else 1
            readings = {value * scale for mark in ".," if (value := to_number(number, mark))}
            if len(readings) > 1:
                readings = {value for value in readings if limits.MIN_FS <= value <= limits.MAX_FS}
            if len(readings) == 1:
                return readings.pop()
    for above, cells in pairwise([[""], *rows]):
        # PhysioBank's ATM puts the interval in the row of units.
        text = f"{above[0]} {cells[0]}" if fold(above[0]) == "sample interval" else separator.join(cells)
        text = _UNIT_FIRST.sub(r" \2 \1", fold(text[:500]))
        if (match := _INTERVAL.search(text)) and (rate := interval_rate(match[0])):
            return rate
    return None


def is_setting(cells: list[str]) -> bool:
    """Return whether a row states a setting, and so does not name the columns."""
    return bool(stated_unit([cells]) or stated_lead([cells]) or stated_rate([cells], " "))
