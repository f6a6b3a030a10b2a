"""Finding the rows of numbers in a text recording, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.ecg_detection import counts
from scd_dl.records.leads import millivolts_per, named_as_ecg
from scd_dl.records.text.devices import Dialect, find_dialect
from scd_dl.records.text.headings import (
    Heading,
    is_setting,
    is_units_row,
    names_rate,
    parse_heading,
    seconds_per,
    stated_list,
    stated_rate,
    stated_unit,
    without_title,
)
from scd_dl.records.text.interval_cells import interval_columns, with_single_intervals
from scd_dl.records.text.numbers import decimal_mark, is_number, to_number
from scd_dl.records.text.stamps import is_stamp, to_seconds
from scd_dl.records.text.table import SPACE, Row, Table, open_table

_MISSING = {"", "-", "--", "?", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf", "+inf"}
_MISSING |= {"#div/0!", "#value!", "#num!", "#ref!", "#nv", "#wert!"}
_MISSING |= {"!"}  # What the sketches for AD8232 boards print while a lead is off.


@dataclass(frozen=True)
class Layout:
    """How a text recording is laid out.

    Attributes:
        table: The file.
        preamble: The rows above the numbers, headings included.
        body: The first rows of numbers.
        first_line: The line on which the numbers start.
        headings: By position, the columns that hold numbers or times.
        width: How many cells a row may have.
        dialect: What the header of a known program says.
    """

    table: Table
    preamble: list[list[str]]
    body: list[list[str]]
    first_line: int
    headings: dict[int, Heading]
    width: int
    dialect: Dialect = field(default_factory=Dialect)

    @cached_property
    def rate(self) -> float | None:
        """The sampling rate that is stated above the numbers, or repeated in a column of its own."""
        columns = [i for i, heading in self.headings.items() if names_rate(heading.name)]
        distinct = (set(self.first_values(i).tolist()) for i in columns)
        repeated = next((values.pop() for values in distinct if len(values) == 1), None)
        return self.dialect.fs or repeated or stated_rate(self.preamble, self.table.separator)

    def unit(self, column: int) -> str:
        """Return a column's unit: from its heading, from a setting, or from a column that repeats it."""
        if (unit := self.headings[column].unit) or self.dialect.names:
            return unit
        if (unit := stated_unit(self.preamble)) and not re.search(r"[\t,;]", unit):
            return unit
        for columns in (list(self.headings), list(self.headings)[1:]):  # A list may leave out the time.
            units = stated_list(self.preamble, len(columns), units=True)
            if column in columns and any(map(millivolts_per, units)):
                return units[columns.index(column)]
        others = sorted(set(range(self.width)) - set(self.headings), key=lambda i: abs(i - column - 0.25))
        usual = (Counter(self.cells(i)).most_common(1) for i in others)
        repeated = (cell for found in usual for cell, count in found if count > 0.9 * len(self.body))
        return next(filter(millivolts_per, repeated), "")

    def time_unit_s(self, column: int | None) -> float | None:
        """Return the seconds in the unit of a column of times, or None if the file does not say."""
        if column is None:
            return None
        return 1.0 if self.is_clock(column) else seconds_per(self.headings[column].unit)

    def first_values(self, column: int) -> np.ndarray:
        """Return the numbers, or the seconds of the stamps, in the filled cells of the first rows."""
        if self.is_clock(column):
            return to_seconds(self.cells(column))
        mark = self.mark_of(self.cells(column)) or "."
        return np.array([to_number(cell, mark) for cell in self.cells(column)], dtype=np.float64)

    def cells(self, column: int) -> list[str]:
        """Return the filled cells of a column in the first rows."""
        return [row[column] for row in self.body if column < len(row) and not is_missing(row[column])]

    def is_clock(self, column: int) -> bool:
        """Return whether a column holds dates or clock times."""
        return any(map(is_stamp, self.cells(column)[:3]))

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark of the first rows, if they show it."""
        cells = {cell for row in self.body for cell in row[:64]}
        # A watch writes its rate with the same mark as its samples.
        settings = re.findall(r"(\d+[.,]\d+) ?(?i:hz|hertz)", str(self.preamble)[:10000])
        if mark := _shown_mark(cells, self.table.separator) or _shown_mark(settings, ";"):
            return mark
        # Digits that are grouped leave small numbers bare, and a waveform crosses zero.
        own = self.cells(max(self.headings))
        if len(own) > 100 and all(re.fullmatch(r"-?\d{1,3},\d{3}", cell) for cell in own):
            return "," if len({cell[0] == "-" for cell in own}) == 2 else None
        return None

    def mark_of(self, cells: Iterable[str]) -> str | None:
        """Return the decimal mark of one column's cells, or if `1.234` is all that they show, the table's."""
        return _shown_mark(cells, ";") or self.mark or decimal_mark(cells, self.table.separator)


def _shown_mark(cells: Iterable[str], separator: str) -> str | None:
    marked = list(islice((cell for cell in cells if ("." in cell or "," in cell) and is_number(cell)), 1000))
    return decimal_mark(marked, separator) if marked else None


def is_missing(cell: str) -> bool:
    """Return whether a cell stands for a missing value."""
    return cell.lower() in _MISSING


def is_comment(cells: list[str]) -> bool:
    """Return whether a row is a comment."""
    return cells[0].startswith("#") and not is_missing(cells[0])


def is_value(cell: str) -> bool:
    """Return whether a cell is a number or a time."""
    return is_number(cell) or is_stamp(cell)


def _lower_half(head: list[Row]) -> list[list[str]]:
    rows = [cells for _, cells in head if not is_comment(cells)]
    return rows[len(rows) // 2 :]


def _cell_merit(cell: str) -> float:
    if is_number(cell):
        return 0.9 if cell.count(",") > 1 or SPACE in cell else 1  # More likely columns than grouped digits.
    return 1 if is_stamp(cell) or is_missing(cell) else -bool(re.search("[\t;|]", cell))


def _merit(head: list[Row]) -> float:
    single = with_single_intervals(head, 2)
    cells = [cell for row in _lower_half(single)[-60:] for cell in row[:64] if cell]
    # What parts the intervals within a cell may part the rows as cleanly, but not the headings.
    return sum(map(_cell_merit, cells)) / len(cells) + 0.01 * (single != head) if cells else -1


def _value_columns(rows: list[list[str]], width: int) -> list[int]:
    filled = [[row[i] for row in rows if i < len(row) and row[i]] for i in range(width)]
    values = [sum(is_value(cell) or is_missing(cell) for cell in cells) for cells in filled]
    return [i for i in range(width) if 2 * values[i] > len(filled[i])]


def _is_data(cells: list[str], columns: list[int]) -> bool:
    if not cells[0] and cells[1:] == [str(i) for i in range(len(cells) - 1)]:
        return False  # The header that pandas writes for unnamed columns.
    own = [cells[i] for i in columns if i < len(cells)]
    return any(own) and not is_comment(cells) and all(is_value(c) or is_missing(c) for c in own)


def _is_words(cells: list[str], columns: list[int]) -> bool:
    return not any(map(is_value, cells)) and not _is_data(cells, columns) and not is_comment(cells)


def _names_columns(cells: list[str], columns: list[int]) -> bool:
    named = len(cells) > columns[-1] and parse_heading(cells[columns[0]]).role
    return bool(named) and not any(map(is_value, cells)) and not is_setting(cells)


def _first_data_row(head: list[Row], columns: list[int]) -> int | None:
    rows = [cells for _, cells in head]
    for i, cells in enumerate(rows):
        if not _is_data(cells, columns):
            continue
        # A damaged row right below the headings is data too, to be reported and not passed over.
        top = i
        while top and len(rows[top - 1]) == len(cells) and any(map(is_value, rows[top - 1])):
            top -= 1
        if top and _names_columns(rows[top - 1], columns) and not any(map(is_setting, rows[top:i])):
            return top
        # A number on its own above the headings is a title, such as a patient's number.
        headed = any(_names_columns(row, columns) for row in rows[i + 1 : i + 10])
        if not headed and not any(_is_words(row, columns) for row in rows[i + 1 : i + 3]):
            return i
    return None


def _heading_cells(cells: list[str], separator: str) -> list[str]:
    cells = [cells[0].lstrip("#% "), *cells[1:]]
    if separator != SPACE:
        return cells
    return re.findall(r"[^\t(\[]+(?:\t?[(\[][^)\]]*[)\]])?", "\t".join(cells))


def _headings(
    preamble: list[list[str]], body: list[list[str]], separator: str, columns: list[int], width: int
) -> dict[int, Heading]:
    rows = [_heading_cells(cells, separator) for cells in preamble[-3:] if any(c.strip("-=#") for c in cells)]
    units = rows.pop() if rows and is_units_row(rows[-1]) else []
    under_names = len(rows) > 1 and len(rows[-2]) == len(rows[-1]) > 1 and _names_columns(rows[-2], columns)
    if under_names and not any(parse_heading(cell).role for cell in rows[-1]):
        rows.pop()  # Remarks, or units that are not known, below the names.
    # Headings may start with `unit` or `lead`, as a setting does.
    timed = rows and len(rows[-1]) == width > 2 and any(parse_heading(c).role == "time" for c in rows[-1][1:])
    names = rows[-1] if rows and (timed or not is_setting(rows[-1])) else []
    for listed in (columns, columns[1:]):  # A list of the channels may leave out the time.
        headed = names and _names_columns(names, columns[-1:]) and not stated_list(preamble[-1:], len(listed))
        if len(columns) > 1 and not headed and (stated := stated_list(preamble, len(listed))):
            own = stated_list(preamble, len(listed), units=True) or [""] * len(listed)
            found = dict(zip(listed, map(parse_heading, stated, own), strict=True))
            return {i: found.get(i, parse_heading("")) for i in columns}
    numbered = [row[0] for row in body] == [str(i + 1) for i in range(len(body))]
    if len(names) == width - 1 > 0 and {*range(1, width)} <= {*columns} and (separator == SPACE or numbered):
        names = ["", *names]  # R leaves out the heading of its row numbers, and a date may precede its time.
    named = [i for i in columns if i < len(names) and names[i]]
    too_few = len(named) < len(columns) - 1 or (named == columns[:1] and len(columns) > 1)
    if too_few or (separator == SPACE and len(names) > width):
        names = []  # A title, with no headings below it.
    if len(names) == 1:
        names = [without_title(names[0])]
    names, units = names + [""] * width, units + [""] * width
    # A named column may be empty at first, while its lead is off.
    late = [i for i in range(len(names) - width) if parse_heading(names[i]).role == "ecg"]
    if {*(intervals := interval_columns(names))} & {*columns}:  # So may `rr2`, until a row has two beats.
        late += intervals
    # A stamp that comes once a packet may be missing from all the rows that were looked at.
    stamped = [i for i, cell in enumerate(body[0][:width]) if is_value(cell)]
    late += [i for i in stamped if parse_heading(names[i]).role == "time"]
    return {i: parse_heading(names[i], units[i] if i < len(units) else "") for i in sorted({*columns, *late})}


def _is_signal(cells: list[str]) -> bool:
    """Whether a column rises and falls, as no clock, counter or digital port does."""
    values = np.array([to_number(cell.replace(",", "."), ".") for cell in cells], np.float64)
    return len(set(cells)) > 2 and bool((np.diff(values) < 0).any()) and not counts(values)


def _ticks(body: list[list[str]]) -> bool:
    """Whether the first column rises in even steps."""
    steps = np.diff(np.array([to_number(row[0].replace(",", "."), ".") for row in body], np.float64))
    return len(steps) > 2 and bool(np.ptp(steps) < 0.01 * steps.min())


def _dialect_headings(
    table: Table, dialect: Dialect, columns: list[int], body: list[list[str]]
) -> dict[int, Heading]:
    count, end = len(dialect.names), columns[-1] + 1
    require(count <= end, f"{table.name}: its header names {count} columns, but its rows have {end}")
    # Someone may have added a column on the right, which must not shift the names.
    spare = (i for i in range(end - count) if _is_signal([row[i] for row in body if i < len(row)]))
    end = next(spare, end - count) + count
    if end == count < len(body[0]) and not parse_heading(dialect.names[0]).role and _ticks(body):
        end += 1  # The last name is that of a column of remarks.
    units, aliases = (each + ("",) * count for each in (dialect.units, dialect.aliases))
    headings = {i: Heading("time", "", "time") for i in columns if i < end - count}
    for at, i in enumerate(range(end - count, end)):
        heading = parse_heading(dialect.names[at], units[at])
        if i in columns:
            role = "" if heading.role == "count" else heading.role
            headings[i] = replace(heading, role=role, alias=aliases[at])
    return headings


def _lay_out(table: Table) -> Layout:
    dialect = find_dialect(table.name, table.lines)
    head = [row for row in with_single_intervals(table.head) if row[0] > dialect.header_lines]
    lower = _lower_half(head)
    width = int(np.median([len(row) for row in lower]) + 0.5) if lower else 0
    limits.CHANNELS.check(table.name, width)
    columns = _value_columns(lower, width)
    start = (0 if dialect.names else _first_data_row(head, columns)) if columns else None
    body = [cells for _, cells in head[start:] if _is_data(cells, columns)]
    if start is None or not body:
        raise ScdError(f"{table.name}: is not a recording: no rows of numbers were found near its start")
    start += len(table.head) - len(head)
    preamble = [cells for _, cells in table.head[:start]]
    if table.separator == SPACE:  # Headings of several words are parted by wider padding.
        padded = (re.split(r"\s{2,}|\t", table.lines[line - 1].strip()) for line, _ in table.head[:start])
        preamble = [
            wide if len(wide) == width > 1 else row for wide, row in zip(padded, preamble, strict=True)
        ]
    if dialect.names:
        headings = _dialect_headings(table, dialect, columns, body)
    else:
        headings = _headings(preamble, body, table.separator, columns, width)
        for i in set(headings) - set(columns):
            # A column headed `lead` may hold the names of leads, and not their samples.
            if words := {row[i] for row in body if i < len(row) and named_as_ecg(row[i])}:
                require(
                    len(words) < 2,
                    f"{table.name}: has a row for each lead at each time; save it with a column for each",
                )
                del headings[i]
    first_line = table.head[start - 1][0] + 1 if start else 1
    named = preamble and not dialect.names and any(heading.name for heading in headings.values())
    titles = len(preamble[-1]) if named else 0
    width = max(width, titles, max(headings, default=0) + 1)
    return Layout(table, preamble, body, first_line, headings, width, dialect)


def find_layout(name: str, path: Path) -> Layout:
    """Return the separator, the headings and the first rows of numbers of a text recording."""
    layout = _lay_out(open_table(name, path, _merit))
    cells = layout.cells(0)
    if len(layout.body[0]) > 1 or not any("," in cell for cell in cells):
        return layout
    # `12,5` is one number or two.
    split = open_table(name, path, _merit, separators=(",",))
    widths = {len(row) for line, row in split.head if line >= layout.first_line and is_value(row[0])}
    above = [row for line, row in split.head if line < layout.first_line]
    both_named = above and len(above[-1]) == 2 and all(parse_heading(cell).role for cell in above[-1])
    if widths != {2} or (not both_named and any(re.search(r"^-0,|,0\d", cell) for cell in cells)):
        return layout
    if above and len(above[-1]) == 2 and not is_setting(above[-1]) and not is_units_row(above[-1][1:]):
        return _lay_out(split)
    require(
        above and (is_setting(above[-1]) or parse_heading(" ".join(above[-1])).role),
        f"{name}: the comma on line {layout.first_line} could be a decimal mark or part two columns; "
        "add a row that names the columns",
    )
    return layout
