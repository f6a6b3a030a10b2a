"""Beats as text: columns of RR intervals or of beat times, and the files of heart-rate monitors.

Intervals are known by a name such as `RR`, `RRI`, `IBI` or `NN`, and without a unit their median decides
between ms and s. Unnamed numbers are taken as intervals, with a warning, if they have their size and pattern
and no `fs` is given. Beat times are known by a name such as `r_peaks`, a column of beat labels, or values
that rise unevenly at a heart's pace; with a rate they may be sample numbers.

A chest strap's log may hold several intervals in a row, as `792 789`, `[792, 789]` or columns `rr1` and
`rr2`. The intervals are the data. Timestamps only show where beats were lost, and the beat times keep those
gaps, so a clock that is set back loses nothing. A file is refused if intervals under 0.1 s or over 30 s are
over a tenth of its intervals or over half of its time.
"""

import logging
import re
from itertools import chain, takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from scd_dl.errors import require
from scd_dl.records.channels import beat_source
from scd_dl.records.intervals import (
    beat_times,
    interval_unit,
    listed_beat_times,
    resemble_beat_times,
    resemble_intervals,
)
from scd_dl.records.leads import fold, named_as_other
from scd_dl.records.source import Source
from scd_dl.records.text.columns import WORD, Columns
from scd_dl.records.text.headings import names_beats, seconds_per
from scd_dl.records.text.interval_cells import holds_intervals, read_cells
from scd_dl.records.text.layout import Layout, is_missing
from scd_dl.records.text.table import read_document, start_of

log = logging.getLogger(__name__)

# WFDB's symbols, for beats and for all else.
_BEATS, _NOT_BEATS = set("NLRBAaJSVrFejnE/fQ"), set("[!]x()ptu`'^|~+sT*D=\"@?")
_BEAT_WORDS = {"normal", "beat", "pvc", "pac", "apc", "veb", "sveb", "ves", "sves", "paced", "ectopic"}
_NO_INTERVAL_S = 65.535  # What FIT files put in the unused places of a message.


def open_heart_monitor(name: str, path: Path) -> Source | None:
    """Return the beats in a Polar .hrm, Suunto .sdf or Garmin FIT CSV file, or None for any other file."""
    start = start_of(name, path)
    fit = re.search(r"(?i)\btype\W+local number\W+message\b", start)
    if not fit and not re.match(r"\s*(\[Params\]|\[HEADER\])", start):
        return None
    text = read_document(name, path).replace("\r\n", "\n").replace("\r", "\n")
    if fit:
        cells = "|".join(re.findall(r"(?im)^\W{0,3}data[^a-z\n]+hrv\W{1,9}time\W{1,9}([\d.|]+)", text))
        intervals = np.array(re.findall(r"\d{1,9}(?:\.\d{1,20})?", cells), np.float64)
        intervals, unit_s = intervals[intervals != _NO_INTERVAL_S], 1.0
    else:
        # Polar's code for beat-to-beat recording. With any other interval, the rows are heart rates.
        section = "HRData" if re.search(r"^Interval=238\b", text, re.MULTILINE) else "CUSTOM1"
        rows = text.partition(f"[{section}]")[2].partition("[")[0]
        intervals, unit_s = np.array(re.findall(r"^ *(\d{1,9})\b", rows, re.MULTILINE), np.float64), 1e-3
    require(
        len(intervals),
        f"{name}: is a heart-rate monitor's file with no RR intervals; turn on its R-R or HRV recording",
    )
    return beat_source(name, "RR intervals", "RR", beat_times(name, intervals, unit_s, None, None))


def _is_beat(label: str) -> bool:
    return label in _BEATS or fold(label) in _BEAT_WORDS


def _label_column(layout: Layout) -> int | None:
    for i in range(layout.width):
        cells = [] if i in layout.headings else layout.cells(i)
        marks = sum(_is_beat(cell) or cell in _NOT_BEATS for cell in cells)
        if marks > 0.9 * len(layout.body) and any(map(_is_beat, cells)):
            return i
    return None


def _further_columns(layout: Layout, column: int) -> list[int]:
    """The columns, such as `rr2` and `rr3`, that hold the later intervals of a row."""
    stems = {i: re.sub(r"\d", "", heading.name) for i, heading in layout.headings.items()}
    alike = [i for i, stem in stems.items() if i > column and stem and stem == stems[column]]
    filled = {i: np.count_nonzero(layout.first_values(i)) for i in (column, *alike)}
    if any(filled[i] < filled[column] for i in alike):
        return alike
    if alike:
        log.warning(
            f"{layout.table.name}: has {len(filled)} full columns of intervals; only the first is read"
        )
    return []


def _interval_rows(
    layout: Layout, column: int, time: int | None
) -> tuple[list[list[float]], np.ndarray | None]:
    """The intervals of each row of a table, and the rows' times."""
    columns, table, cells = [column, *_further_columns(layout, column)], Columns(layout, as_text=True), []
    # A list with no quotes around it runs on past the last heading.
    beyond = list(table.cells)[layout.width :] if columns[-1] == layout.width - 1 else []
    for row in table.cells[columns + beyond].fillna("").to_numpy():
        own = " ".join(cell.strip() for cell in row[: len(columns)] if not is_missing(cell.strip()))
        more = takewhile(holds_intervals, row[len(columns) :])
        cells.append(layout.table.separator.join([own, *(cell for cell in more if cell)]))
    # A comma can be understood only once the whole column is known, so until then a number stands in.
    codes, texts = pd.factorize(np.array(["", *cells], object))
    stand_ins = np.where(list(map(holds_intervals, texts)), [np.nan, *range(1, len(texts))], WORD)
    kept, times = table.timed([stand_ins[codes[1:]]], time)
    cells = texts[np.nan_to_num(kept).astype(int)].tolist()
    return read_cells(layout.table.name, cells, seconds_per(layout.unit(column))), times


def _intervals(layout: Layout, column: int, time: int | None, opening: bool = False) -> Source:
    """`opening` says that each time is that of the beat that opens its interval, and not of the next."""
    name, (rows, times) = layout.table.name, _interval_rows(layout, column, time)
    # Where a row may hold several intervals, an empty place in it is no lost beat.
    several = any(len(row) > 1 for row in rows)
    rows = [list(filter(None, row)) if several else row or [0.0] for row in rows]
    intervals = np.fromiter(chain.from_iterable(rows), np.float64)
    if times is not None:
        times = np.repeat(times, list(map(len, rows))) + opening * intervals
    unit_s, time_unit_s = seconds_per(layout.unit(column)), layout.time_unit_s(time)
    return beat_source(name, "RR intervals", "RR", beat_times(name, intervals, unit_s, times, time_unit_s))


def _times(layout: Layout, column: int, labels: int | None, fs: float | None) -> Source:
    name, table = layout.table.name, Columns(layout)
    times, _ = table.timed([table[column]], None)
    if labels is not None:
        times = times[~table.cells[labels].str.strip().isin(_NOT_BEATS).to_numpy()[: len(times)]]
    unit_s = layout.time_unit_s(column)
    return beat_source(name, "beat times", "beats", listed_beat_times(name, times, unit_s, fs or layout.rate))


def _unnamed_intervals(
    layout: Layout, columns: list[int], time: int | None, fs: float | None
) -> Source | None:
    if time is not None and len(steps := np.diff(layout.first_values(time))) > 2 and np.ptp(steps) > 0:
        for i in columns:  # The steps of the time column, written out again.
            values = layout.first_values(i)
            if len(values) == len(steps) + 1 and interval_unit(values):
                for opening, own in ((True, values[:-1]), (False, values[1:])):
                    if np.median(np.abs(own - steps)) < 0.3 * np.median(np.abs(np.diff(own))):
                        return _intervals(layout, i, time, opening)
    if len(columns) != 1 or fs or layout.rate or interval_unit(layout.first_values(columns[0])) is None:
        return None
    table = Columns(layout)
    values, times = table.timed([table[columns[0]]], time)
    # Rows that come many to the second are samples, whatever their values.
    span = np.inf if times is None else np.ptp(times)
    if span * (layout.time_unit_s(time) or 1) < 0.1 * len(values) or not resemble_intervals(values):
        return None
    name = layout.table.name
    log.warning(f"{name}: its unnamed numbers are taken as RR intervals; if they are ECG, give --fs")
    return _intervals(layout, columns[0], time)


def open_beat_list(layout: Layout, columns: list[int], time: int | None, fs: float | None) -> Source | None:
    """Return the beats in a table, or None if it is not a list of them.

    Args:
        layout: The table.
        columns: Its columns of numbers, those that tell time aside.
        time: The column that tells time best, if there is one.
        fs: The rate that the user gave.
    """
    headings = layout.headings
    if any(headings[i].role == "ecg" for i in columns) or layout.dialect.fs:
        return None
    if named := [i for i in columns if headings[i].role == "rr"]:
        return _intervals(layout, named[0], time)
    for i, heading in headings.items():
        if names_beats(heading.name) and resemble_beat_times(layout.first_values(i), named=True):
            return _times(layout, i, _label_column(layout), fs)
    first = next(iter(headings)) if time is None else time
    labels, rising = _label_column(layout), resemble_beat_times(layout.first_values(first))
    if rising and len(headings) == 1:
        return _times(layout, first, labels, fs)
    if named := [i for i in columns if seconds_per(headings[i].unit)]:
        return _intervals(layout, named[0], time)
    unnamed = [i for i in columns if not named_as_other(headings[i].name, headings[i].unit)]
    if source := _unnamed_intervals(layout, columns if unnamed else [], time, fs):
        return source
    if labels is not None and resemble_beat_times(layout.first_values(first), named=True):
        return _times(layout, first, labels, fs)
    return None
