"""Text whose samples run along the line: a lead a row, a list in one cell, or `label:value` pairs."""

import logging
import re
from pathlib import Path

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.channels import Lead
from scd_dl.records.formats.variables import Variables, open_variables
from scd_dl.records.leads import fold
from scd_dl.records.source import Source
from scd_dl.records.text.headings import parse_heading, stated_rate, stated_unit
from scd_dl.records.text.interval_cells import interval_columns
from scd_dl.records.text.layout import is_missing
from scd_dl.records.text.numbers import is_number, to_number
from scd_dl.records.text.stamps import to_seconds
from scd_dl.records.text.table import read_document, start_of
from scd_dl.records.timeline import packet_times

log = logging.getLogger(__name__)

_MOST_ROWS, _FEWEST_ALONG, _LONGEST_PACKET = 64, 20, 1000
_NUMBER = r"[-+]?\d{1,20}(?:\.\d{0,20})?(?:[eE][-+]?\d{1,3})?"
_LIST_IN_A_CELL = re.compile(
    rf'["\[] ?{_NUMBER}(?:[,;| ] {{0,3}}{_NUMBER}){{7}}|[;\t]{_NUMBER}(?:,{_NUMBER}){{{_FEWEST_ALONG}}}'
)
_PAIR = re.compile(rf"([^\W\d][\w ]{{0,30}}+) ?[:=] *({_NUMBER})(?: ?[mu]?[sV]\b)?(?:[,;\t ]+|$)")
# By the heading of the cell of samples: the rate, and the stored steps in a millivolt, that the maker uses.
_MAKERS = {"waveform_samples": (250.0, 10922.0)}  # Fitbit
_WITHINGS_HEADING = "wearposition"


def _values(name: str, text: str, line: int) -> tuple[str, np.ndarray]:
    """The label at the start of a list of numbers, if it has one, and the numbers."""
    text = text.strip().strip('[]";, ')
    label = re.match(r"""["']?([^\W\d][^,;\t:="']{0,40})["']?[,;\t:=]\s*\[?""", text)
    if label and not is_missing(label[1]):
        text = text[label.end() :]
    else:
        label = None
    separator = next((each for each in "\t;|" if each in text), None)
    if separator is None and "," in text and not re.search(r"\d,\d+ +-?\d+,\d", text[:200]):
        separator = ","
    cells = [cell.strip("\"' ") for cell in text.split(separator)]
    mark = "," if separator != "," and "," in text and "." not in text else "."
    try:
        values = np.array([cell.replace(",", ".") for cell in cells] if mark == "," else cells, np.float64)
    except ValueError:
        numbers = [np.nan if is_missing(cell) else to_number(cell, mark) for cell in cells]
        numeric = None not in numbers
        require(numeric, f"{name}: line {line} has something that is not a number among the numbers")
        values = np.array(numbers, np.float64)
    return label[1] if label else "", values


def _length(line: str) -> int:
    """How many numbers a line holds, as far as its first thousands of characters show; 0 if it is words."""
    cells = re.split(r"""[\s,;|"'\[\]]+""", line[:4000].strip())[1:-1]
    return len(cells) if sum(map(is_number, cells[:40])) > 0.7 * len(cells[:40]) else 0


def _report(name: str, lines: list[int]) -> None:
    if lines:
        log.warning(f"{name}: lines unlike the rest are left out: {len(lines)}, from line {lines[0]} on")


def _rows(name: str, lines: list[str]) -> Variables:
    found, above, left_out = Variables(), [], []
    rows: list[tuple[str, np.ndarray]] = []
    for number, line in enumerate(lines, 1):
        if _length(line) >= _FEWEST_ALONG:
            rows.append(_values(name, line, number))
        elif line.strip() and not rows:
            above.append([line.strip()])
        elif line.strip(",; \t"):
            left_out.append(number)
    require(
        len(rows) <= _MOST_ROWS,
        f"{name}: has {len(rows)} long rows, as a table of separate beats or excerpts has; "
        "save one recording, with one sample a row",
    )
    _report(name, left_out)
    if len(rows) > 1 and np.array_equal(rows[0][1], np.arange(len(rows[0][1]))):
        # pandas numbers the columns, and the rows too if each is one longer than that.
        rows = [(label, values[len(values) > len(rows[0][1]) :]) for label, values in rows[1:]]
    title = above[-1][0] if len(rows) == 1 and above and parse_heading(above[-1][0]).role else ""
    for i, (label, values) in enumerate(rows):
        found.add(label or title or f"channel {i}", values)
    found.settings.update(fs=stated_rate(above, ""), unit=stated_unit(above))
    return found


def _cells(line: str, separator: str) -> list[str]:
    # The csv module limits the size of a cell, and that limit is shared by the whole process.
    cells = re.findall(rf'\s*("[^"]*"|\[[^\]]*\]|[^{separator}]*)\s*(?:{separator}|$)', line)
    return [cell.strip().strip('"') for cell in cells]


def _lists_in_cells(name: str, lines: list[str]) -> Variables:
    first = next(i for i, line in enumerate(lines) if _LIST_IN_A_CELL.search(line))
    top = next((line for line in reversed(lines[:first]) if line.strip()), "")
    separator = max(",;\t", key=(top or re.sub(r'"[^"]*"|\[[^\]]*\]', "", lines[first])).count)
    rows = {i: _cells(line, separator) for i, line in enumerate(lines[first:], first + 1) if line.strip()}
    cells = rows[first + 1]
    headings = [*_cells(top, separator), *[""] * len(cells)][: len(cells)]
    lists = [i for i, cell in enumerate(cells) if _LIST_IN_A_CELL.match(f"[{cell.lstrip('[ ')}")]
    if not lists or any(len(row) <= lists[-1] for row in rows.values()):
        raise ScdError(f"{name}: holds lists of samples in rows that differ; save it with one sample a row")
    found = Variables()
    found.settings.update({key: cell for key, cell in zip(headings, cells, strict=True) if len(cell) < 40})
    for i in lists:
        parts = [_values(name, row[i], line)[1] for line, row in rows.items()]
        if len(parts[0]) <= _LONGEST_PACKET:
            found.add(headings[i], np.concatenate(parts))
            time = next((i for i, key in enumerate(headings) if parse_heading(key).role == "time"), None)
            if time is not None and len(parts) > 1 and parse_heading(headings[i]).role != "rr":
                stamps = to_seconds([row[time] for row in rows.values()])
                label = "time [s]" if np.isfinite(stamps).all() else headings[time]
                if label == headings[time]:
                    stamps = np.array([to_number(row[time], ".") for row in rows.values()], np.float64)
                found.add(label, packet_times(name, stamps, list(map(len, parts))))
            continue
        if (count := len(parts)) > 1:
            log.warning(f"{name}: holds {count} recordings, one a row; --lead picks one, counting from 0")
        fs, steps = _MAKERS.get(fold(headings[i]), (None, 1.0))
        withings = not fs and _WITHINGS_HEADING in map(fold, headings) and np.ptp(parts[0]) > 50
        unit = "mV" if fs else "uV" if withings else ""
        found.settings.setdefault("fs", fs)
        for part in parts:
            found.add(f"ECG [{unit}]" if unit else headings[i], part / steps)
    return found


def _is_pairs(line: str) -> bool:
    return not _PAIR.sub("", line[:1000].strip())


def _pairs(name: str, lines: list[str]) -> Variables:
    """Rows such as `PPG:512,ECG:498`, which is how sketches label what they send to Arduino's plotter."""
    found, series = Variables(), dict[str, list[float]]()
    left_out = []
    for at, line in enumerate(lines, 1):
        if _is_pairs(line):
            for label, number in _PAIR.findall(line.strip()):
                series.setdefault(label.strip(), []).append(float(number))
        elif series:
            left_out.append(at)
    _report(name, left_out)
    for label, values in series.items():
        found.add(label, values)
    return found


def open_wide(name: str, path: Path, fs: float | None, lead: Lead) -> Source | None:
    """Return the recording in a file whose samples run along its lines, or None if they run down columns."""
    start = start_of(name, path, 1 << 18)
    lines = [line for line in start.splitlines() if line.strip() and line.lstrip()[0] not in "#%"]
    in_cells = any(_LIST_IN_A_CELL.search(line[:4000]) and not _is_bare(line) for line in lines[:20])
    longest = max(lines[:_MOST_ROWS], key=len, default="")
    if len(lines) > 2 and len(longest) < 4 * _LONGEST_PACKET and any(map(_heads_a_log, lines[:20])):
        return None
    paired = len(lines) > _FEWEST_ALONG and all(map(_is_pairs, lines[-_FEWEST_ALONG:-1]))
    if not in_cells and not paired:
        if _length(longest) < _FEWEST_ALONG:
            return None
        # A table has more rows than columns, or else more columns than there can be channels.
        along = len(re.findall(r"[^\s,;|]+", longest))
        rows = len(lines) * max(path.stat().st_size / len(start.encode(errors="replace")), 1)
        if along <= limits.CHANNELS.most and (rows > _MOST_ROWS or along < 4 * rows):
            return None
    lines = read_document(name, path).splitlines()
    found = (_pairs if paired else _lists_in_cells if in_cells else _rows)(name, lines)
    return open_variables(name, "text", found, fs, lead)


def _heads_a_log(line: str) -> bool:
    """Whether a line heads intervals among other columns, which are read with their times as a table."""
    return len(cells := re.split("[,;\t]", line)) > 1 and bool(interval_columns(cells))


def _is_bare(line: str) -> bool:
    """Whether a line is one list, in brackets or quotes, with at most a label before it."""
    return bool(re.match(r"""\s*([\w ]{1,40}[:=] ?)?["\[]+[-+\d][^"\]]*["\]]*[,;]?\s*$""", line))
