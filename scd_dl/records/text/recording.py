"""Recordings as text: CSV and its relatives, the exports of devices, and lists of beats.

- The encoding is UTF-8, UTF-16, UTF-32 or Windows-1252.
- The separator is a comma, a semicolon, a tab, `|` or blanks. Numbers may have a decimal comma, grouped
  digits and exponents. An empty cell, `NaN`, `NA`, `-`, `!` and spreadsheet errors are missing.
- Up to about 200 rows of titles and settings, then headings, then units may stand above the numbers. Blank
  lines, `#` comments and repeated headings are skipped, and so is a footer, with a warning.
- Names come from headings, or from a list such as `channels=PPG,ECG`. Units come from headings such as `ECG
  [µV]`, or from a row or a column. The rate comes from a row such as `Sample Rate,512 hertz` in many
  languages, an interval such as `5 msec/sample`, or the times.
- A row holds a sample, a packet or a lead, or one cell holds a list of samples.

Times are numbers, `H:MM:SS.fff`, `M:SS.fff` or dates with times, on every row or once a packet. The rate is
fitted to the whole column, so they may be rounded, repeated or jittered, and may step back by up to a second.
Times with no unit are seconds, unless only ms, µs or ns give a rate from 20 Hz to 10 kHz. Times that rise by
exactly 1 are sample numbers, and need `fs`. A longer step back is refused, since the clock may have been set
back, or rows may be repeated or out of order.

Where a file can be read in two ways, as `512,498` under no heading can, the message says which line and how
to settle it.
"""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records.channels import Channel, Lead, Waveform, in_blocks, in_memory, waveform_source
from scd_dl.records.ecg_detection import advances, counts
from scd_dl.records.leads import is_impersonal, named_as_other
from scd_dl.records.source import Source
from scd_dl.records.text.beat_lists import open_beat_list, open_heart_monitor
from scd_dl.records.text.columns import WORD, Columns
from scd_dl.records.text.headings import seconds_per, stated_lead
from scd_dl.records.text.layout import Layout, find_layout
from scd_dl.records.text.numbers import to_number
from scd_dl.records.text.wide import open_wide
from scd_dl.records.timeline import rises_steadily, rough_rate, timed_waveform, unwrapped

log = logging.getLogger(__name__)

_MOST_LEADS = 64
_ROWS_OF_PROOF = 200
_ROWS_TO_LOOK_AT = 1 << 17


def _start(table: Columns, column: int) -> np.ndarray:
    """The first values of a column, by which to judge it."""
    values = table[column][:_ROWS_TO_LOOK_AT]
    return np.where(values == WORD, np.nan, values)


def _time_columns(layout: Layout, read: Callable[[], Columns]) -> list[int]:
    """The columns that tell time or count rows, the most telling first."""
    ranks: dict[int, float] = {}
    for position, (i, heading) in enumerate(layout.headings.items()):
        if layout.is_clock(i):
            ranks[i] = 2
        elif heading.role == "time":
            # A device's own clock is steadier than the date at which its samples arrived.
            ranks[i] = 0 if seconds_per(heading.unit) else 1
        elif heading.role != "rr" and position < min(2, len(layout.headings) - 1):
            values = layout.first_values(i)
            # A column headed `i` may be lead I or an index, and only a long rise tells.
            if rises_steadily(values) and (heading.role != "ecg" or len(values) >= _ROWS_OF_PROOF):
                if (np.diff(values) == 1).all():
                    ranks[i] = 4
                # A breath may rise for all of the first rows too.
                elif len(values) < _ROWS_OF_PROOF or counts(_start(read(), i)):
                    ranks[i] = 3
        if i in ranks and len(set(cells := layout.cells(i))) == 1 and len(cells) >= _ROWS_OF_PROOF:
            ranks[i] += 2.5  # The time at which the recording began, repeated on every row.
    return sorted(ranks, key=ranks.__getitem__)


def _counts_rows(layout: Layout, column: int) -> bool:
    return bool(np.diff(layout.first_values(column)).all())


def _blocks(table: Columns, values: np.ndarray, fs: float) -> Waveform:
    """Lay the blocks of a LabChart export at the times that their headers give."""
    name, headers = table.name, {0: table.layout.preamble, **table.headers}
    fields = [{cells[0]: list(filter(None, cells[1:])) for cells in rows} for rows in headers.values()]
    for key in ("Interval=", "ChannelTitle=", "UnitName="):
        if any(each.get(key) != fields[0].get(key) for each in fields):
            raise ScdError(f"{name}: its blocks differ in {key[:-1]}; export one block at a time")
    units = [[cell.rpartition(" ")[2] for cell in each.get("Range=", [])] for each in fields]
    require(units.count(units[0]) == len(units), f"{name}: its blocks differ in unit; export one at a time")
    days = [to_number(each.get("ExcelDateTime=", [""])[0].replace(",", "."), ".") for each in fields if each]
    spans = zip(days, pairwise([*headers, len(values)]), strict=False)
    blocks = [(day, stop - start, in_memory(values[start:])) for day, (start, stop) in spans]
    waveform = in_blocks(name, blocks, fs)
    pauses = f"{(waveform.n_samples - len(values)) / fs:.4g} s of pauses, kept as invalid samples"
    log.warning(f"{name}: its {len(blocks)} blocks are read in turn, with {pauses}")
    return waveform


def _waveform(table: Columns, columns: list[int], time: int | None, fs: float | None) -> Waveform:
    layout, (values, times) = table.layout, table.timed([table[i] for i in columns], time)
    if table.headers and layout.rate:
        return _blocks(table, values, layout.rate)
    if time is None or times is None:
        return Waveform(layout.rate, len(values), in_memory(values))
    ticks = times if layout.is_clock(time) else unwrapped(times)
    return timed_waveform(table.name, in_memory(values), ticks, layout.time_unit_s(time), layout.rate, fs)


def _holds_packets(table: Columns, columns: list[int]) -> bool:
    """Whether these columns are consecutive samples of one lead, and not several leads."""
    layout = table.layout
    stems = {re.sub(r"\d+", "", layout.headings[i].name) for i in columns}
    if len(columns) < 4 or len(stems) > 1 or len(layout.body) < 20:
        return False
    rows = np.column_stack([table[i][:1000] for i in columns])
    if len(rows := rows[np.isfinite(rows).all(axis=1)]) < 2:
        return False
    # Each sample is then nearer to the next along the row, and across its end, than to the one below it.
    along = np.abs(np.diff(rows.ravel(), append=rows[-1, -1])).reshape(rows.shape).mean(axis=0)
    limit = 0.75 * np.abs(np.diff(rows, axis=0)).mean()
    require(
        len(columns) <= _MOST_LEADS or not along[:-1].mean() < limit <= along.max(),
        f"{layout.table.name}: its rows hold separate beats or excerpts; save one recording, a sample a row",
    )
    return bool(along.max() < limit)


def _channels(table: Columns, columns: list[int], time: int | None, fs: float | None) -> list[Channel]:
    layout, headings = table.layout, table.layout.headings
    unnamed = [i for i in columns if not named_as_other(headings[i].name, headings[i].unit)]

    @cache
    def clock() -> tuple[float | None, int | None]:
        """The rough rate, and the column of times. With no word of the rate, any column may be the clock."""
        for i in [] if layout.rate or fs else unnamed if time is None else [time, *unnamed]:
            with suppress(ScdError):
                ticks = i == time or advances(_start(table, i))
                if ticks and (rate := rough_rate(table.name, _start(table, i), layout.time_unit_s(i))):
                    return rate, i
        return layout.rate or fs, time

    def preview(column: int) -> Waveform:
        values = _start(table, column)
        return Waveform(clock()[0], len(values), in_memory(values))

    def open_column(column: int) -> Waveform:
        timed = len(unnamed) < 2 or layout.time_unit_s(time)
        return _waveform(table, [column], time if timed else clock()[1], fs)

    channels = []
    for i in columns:
        label = headings[i].name or (stated_lead(layout.preamble) if len(columns) == 1 else "")
        if label in ("i", "d") and counts(layout.first_values(i)):
            label = "counter"
        # What stands above a column may be a title with the patient's name in it.
        shown = label if is_impersonal(label) else f"column {i + 1}"
        peek = partial(preview, i) if i in unnamed else None
        opener = partial(open_column, i)
        unit, alias = layout.unit(i), headings[i].alias
        channels.append(Channel(label, unit, opener, shown, alias, peek, improvised=True))
    return channels


def open_text(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    """Open a text file of samples or of beats, and return its `Source`."""
    if source := open_heart_monitor(name, path) or open_wide(name, path, fs, lead):
        return source
    layout = find_layout(name, path)
    read = cache(partial(Columns, layout))
    clocks, headings = _time_columns(layout, read), layout.headings
    if len(headings) == 1 and not headings[next(iter(headings))].name:
        clocks = [i for i in clocks if layout.is_clock(i)]  # A lone column headed `ms` holds intervals.
    # A counter of packets is no clock, though a counter of samples shows which of them were lost.
    time = next((i for i in clocks if headings[i].role != "count" or _counts_rows(layout, i)), None)
    columns = [i for i in headings if i not in clocks]
    columns = [i for i in columns if headings[i].role != "count"] or columns[-1:]
    if source := open_beat_list(layout, columns, time, fs):
        return source
    require(columns, f"{name}: holds times, but no column of ECG or of RR intervals")

    first = headings[columns[0]]
    lone = len(headings) == 1 and not first.role and not named_as_other(first.name, first.unit)
    require(
        not lone or fs or layout.rate,
        f"{name}: the file does not give its sampling rate; state it with --fs, "
        "or put `RR` above the numbers if they are RR intervals",
    )
    time = None if layout.dialect.fs else time
    if _holds_packets(read(), columns):
        label = first.name.rstrip("0123456789_[] ")
        opener = partial(_waveform, read(), columns, time, fs)
        channels = [Channel(label, layout.unit(columns[0]), opener, label if is_impersonal(label) else "")]
    else:
        channels = _channels(read(), columns, time, fs)
    return waveform_source(name, "text", channels, fs, lead)
