"""Recordings as text: CSV and its relatives, smartwatch exports and lists of RR intervals."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from scd_dl.errors import require
from scd_dl.records.channels import Channel, Lead, Waveform, beat_source, waveform_source
from scd_dl.records.intervals import beat_times, interval_unit, resemble_intervals
from scd_dl.records.leads import is_impersonal
from scd_dl.records.source import Source
from scd_dl.records.text.headings import seconds_per, stated_lead, stated_rate, stated_unit
from scd_dl.records.text.layout import Layout, find_layout, read_columns
from scd_dl.records.text.numbers import to_number
from scd_dl.records.timeline import read_timeline, rises_steadily

log = logging.getLogger(__name__)

_CLOCK_TOLERANCE = 0.01
_ROWS_OF_PROOF = 200


def _first_values(layout: Layout, column: int) -> np.ndarray:
    mark = layout.mark(column) or "."
    return np.array([to_number(cell, mark) for cell in layout.cells(column)], dtype=np.float64)


def _time_columns(layout: Layout) -> list[int]:
    """The columns that tell time or count rows, the most telling first."""
    ranks = {}
    for position, (i, heading) in enumerate(layout.headings.items()):
        if layout.is_clock(i):
            ranks[i] = 2
        elif heading.role == "time":
            # A device's own clock is steadier than the date at which its samples arrived.
            ranks[i] = 0 if seconds_per(heading.unit) else 1
        elif heading.role != "rr" and position < min(2, len(layout.headings) - 1):
            values = _first_values(layout, i)
            # A column headed `i` may be lead I or an index, and only a long rise tells.
            if rises_steadily(values) and (heading.role != "ecg" or len(values) >= _ROWS_OF_PROOF):
                ranks[i] = 4 if (np.diff(values) == 1).all() else 3
    return sorted(ranks, key=ranks.__getitem__)


def _time_unit_s(layout: Layout, time: int | None) -> float | None:
    if time is None:
        return None
    return 1.0 if layout.is_clock(time) else seconds_per(layout.headings[time].unit)


def _open_column(layout: Layout, column: int, time: int | None, fs: float | None) -> Waveform:
    name, stated = layout.table.name, stated_rate(layout.preamble, layout.table.separator)
    values, times = read_columns(layout, column, time)

    def stored(start: int, stop: int) -> np.ndarray:
        return values[start:stop]

    if times is None:
        return Waveform(stated, len(values), stored)
    timeline = read_timeline(name, times, _time_unit_s(layout, time), stated or fs)
    if stated and timeline.fs:
        require(
            abs(stated / timeline.fs - 1) <= _CLOCK_TOLERANCE,
            f"{name}: states a rate of {stated:g} Hz, but its time column gives {timeline.fs:g} Hz",
        )
    return replace(timeline, fs=timeline.fs or stated).waveform(name, stored)


def _interval_column(layout: Layout, columns: list[int], time: int | None, fs: float | None) -> int | None:
    """The column of RR intervals, if the file is a list of them."""
    if any(layout.headings[i].role == "ecg" for i in columns):
        return None
    if named := [
        i for i in columns if layout.headings[i].role == "rr" or seconds_per(layout.headings[i].unit)
    ]:
        return min(named, key=lambda i: layout.headings[i].role != "rr")
    if len(columns) > 1 or fs or stated_rate(layout.preamble, layout.table.separator):
        return None
    if interval_unit(_first_values(layout, columns[0])) is None:
        return None
    values, times = read_columns(layout, columns[0], time)
    # Rows that come many to the second are samples, whatever their values.
    rapid = times is not None and np.ptp(times) * (_time_unit_s(layout, time) or 1) < 0.1 * len(times)
    if rapid or not resemble_intervals(values):
        return None
    log.warning(
        f"{layout.table.name}: its unnamed numbers are taken as RR intervals; if they are ECG, give --fs"
    )
    return columns[0]


def open_text(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    layout = find_layout(name, path)
    clocks, headings = _time_columns(layout), layout.headings
    if len(headings) == 1 and not headings[next(iter(headings))].name:
        clocks = [i for i in clocks if layout.is_clock(i)]  # A lone column headed `ms` holds intervals.
    time = clocks[0] if clocks else None
    columns = [i for i in headings if i not in clocks]
    columns = [i for i in columns if headings[i].role != "count"] or columns[-1:]
    require(columns, f"{name}: holds times, but no column of ECG or of RR intervals")

    if (column := _interval_column(layout, columns, time, fs)) is not None:
        intervals, times = read_columns(layout, column, time)
        beats_s = beat_times(
            name, intervals, seconds_per(headings[column].unit), times, _time_unit_s(layout, time)
        )
        return beat_source(name, "RR intervals", "RR", beats_s)

    lone = len(headings) == 1 and not headings[columns[0]].role and fs is None
    require(
        not lone or stated_rate(layout.preamble, layout.table.separator),
        f"{name}: the file does not give its sampling rate; state it with --fs, "
        "or put `RR` above the numbers if they are RR intervals",
    )
    channels = []
    for i in columns:
        label = headings[i].name or (stated_lead(layout.preamble) if len(columns) == 1 else "")
        # What stands above a column may be a title with the patient's name in it.
        shown = label if is_impersonal(label) else f"column {i + 1}"
        unit = headings[i].unit or stated_unit(layout.preamble)
        channels.append(Channel(label, unit, partial(_open_column, layout, i, time, fs), shown))
    return waveform_source(name, "text", channels, fs, lead)
