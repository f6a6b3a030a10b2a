"""Finding the rows of numbers in a text recording, and reading its columns."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.text.headings import Heading, is_setting, is_units_row, parse_heading, without_title
from scd_dl.records.text.numbers import decimal_mark, is_number, to_number
from scd_dl.records.text.stamps import Clock, is_stamp
from scd_dl.records.text.table import SPACE, Row, Table, open_table

log = logging.getLogger(__name__)

_MISSING = {"", "-", "--", "?", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf", "+inf"}
_MISSING |= {"#div/0!", "#value!", "#num!", "#ref!", "#nv", "#wert!"}
_ROWS_A_BLOCK = 1 << 14
_FOOTER_ROWS = 20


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
    """

    table: Table
    preamble: list[list[str]]
    body: list[list[str]]
    first_line: int
    headings: dict[int, Heading]
    width: int

    def cells(self, column: int) -> list[str]:
        """The filled cells of a column in the first rows."""
        return [row[column] for row in self.body if column < len(row) and not _is_missing(row[column])]

    def is_clock(self, column: int) -> bool:
        return any(map(is_stamp, self.cells(column)[:3]))

    def mark(self, column: int) -> str | None:
        """The decimal mark, going by this column or else by the whole table."""
        everything = [cell for row in self.body for cell in row]
        # Under a semicolon `1.234` decides nothing, so such a column is left to the others.
        for cells, separator in ((self.cells(column), ";"), (everything, self.table.separator)):
            marked = [cell for cell in cells if ("." in cell or "," in cell) and is_number(cell)]
            if marked and (mark := decimal_mark(marked, separator)):
                return mark
        return None


def _is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _is_missing(cells[0])


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _lower_half(head: list[Row]) -> list[list[str]]:
    rows = [cells for _, cells in head if not _is_comment(cells)]
    return rows[len(rows) // 2 :]


def _cell_merit(cell: str) -> float:
    if is_number(cell):
        return 0.9 if cell.count(",") > 1 or SPACE in cell else 1  # More likely columns than grouped digits.
    return 1 if is_stamp(cell) or _is_missing(cell) else -bool(re.search("[\t;|]", cell))


def _merit(head: list[Row]) -> float:
    cells = [cell for row in _lower_half(head)[-60:] for cell in row[:64] if cell]
    return sum(map(_cell_merit, cells)) / len(cells) if cells else -1


def _value_columns(rows: list[list[str]], width: int) -> list[int]:
    filled = [[row[i] for row in rows if i < len(row) and row[i]] for i in range(width)]
    return [
        i
        for i, cells in enumerate(filled)
        if 2 * sum(_is_value(c) or _is_missing(c) for c in cells) > len(cells)
    ]


def _is_data(cells: list[str], columns: list[int]) -> bool:
    if not cells[0] and cells[1:] == [str(i) for i in range(len(cells) - 1)]:
        return False  # The header that pandas writes for unnamed columns.
    own = [cells[i] for i in columns if i < len(cells)]
    return any(own) and not _is_comment(cells) and all(_is_value(c) or _is_missing(c) for c in own)


def _is_words(cells: list[str], columns: list[int]) -> bool:
    return not any(map(_is_value, cells)) and not _is_data(cells, columns) and not _is_comment(cells)


def _names_columns(cells: list[str], columns: list[int]) -> bool:
    named = len(cells) > columns[-1] and parse_heading(cells[columns[0]]).role
    return bool(named) and not any(map(_is_value, cells)) and not is_setting(cells)


def _first_data_row(head: list[Row], columns: list[int]) -> int | None:
    rows = [cells for _, cells in head]
    for i, cells in enumerate(rows):
        if not _is_data(cells, columns):
            continue
        # A damaged row right below the headings is data too, to be reported and not passed over.
        top = i
        while top and len(rows[top - 1]) == len(cells) and any(map(_is_value, rows[top - 1])):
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
    preamble: list[list[str]], separator: str, columns: list[int], width: int
) -> dict[int, Heading]:
    rows = [_heading_cells(cells, separator) for cells in preamble[-3:] if any(c.strip("-=#") for c in cells)]
    units = rows.pop() if rows and is_units_row(rows[-1]) else []
    if (
        len(rows) > 1
        and len(rows[-2]) == len(rows[-1]) > 1
        and _names_columns(rows[-2], columns)
        and not any(parse_heading(cell).role for cell in rows[-1])
    ):
        rows.pop()  # Remarks, or units that are not known, below the names.
    names = rows[-1] if rows and not is_setting(rows[-1]) else []
    if len(names) == width - 1 > 0 and len(columns) == width and separator == SPACE:
        names = ["", *names]  # R leaves out the heading of its row numbers.
    named = [i for i in columns if i < len(names) and names[i]]
    if (
        len(named) < len(columns) - 1
        or (named == columns[:1] and len(columns) > 1)
        or (separator == SPACE and len(names) > width)
    ):
        names = []  # A title, with no headings below it.
    if len(names) == 1:
        names = [without_title(names[0])]
    names, units = names + [""] * width, units + [""] * width
    # A named column may be empty at first, while its lead is off.
    late = [i for i in range(len(names) - width) if parse_heading(names[i]).role == "ecg"]
    return {i: parse_heading(names[i], units[i] if i < len(units) else "") for i in sorted({*columns, *late})}


def _lay_out(table: Table) -> Layout:
    lower = _lower_half(table.head)
    width = int(np.median([len(row) for row in lower]) + 0.5) if lower else 0
    limits.check_channels(table.name, width)
    columns = _value_columns(lower, width)
    start = _first_data_row(table.head, columns) if columns else None
    if start is None:
        raise ScdError(f"{table.name}: is not a recording: no rows of numbers were found near its start")
    preamble = [cells for _, cells in table.head[:start]]
    headings = _headings(preamble, table.separator, columns, width)
    body = [cells for _, cells in table.head[start:] if _is_data(cells, columns)]
    first_line = table.head[start - 1][0] + 1 if start else 1
    titles = len(preamble[-1]) if preamble and any(heading.name for heading in headings.values()) else 0
    return Layout(table, preamble, body, first_line, headings, max(width, titles))


def find_layout(name: str, path: Path) -> Layout:
    """Find the separator, the headings and the first row of numbers."""
    layout = _lay_out(open_table(name, path, _merit))
    cells = layout.cells(0)
    if len(layout.body[0]) > 1 or not any("," in cell for cell in cells):
        return layout
    # `12,5` is one number or two.
    split = open_table(name, path, _merit, separators=(",",))
    widths = {len(row) for line, row in split.head if line >= layout.first_line and _is_value(row[0])}
    if widths != {2} or any(re.search(r"^-0,|,0\d", cell) for cell in cells):
        return layout
    above = [row for line, row in split.head if line < layout.first_line]
    if above and len(above[-1]) == 2 and not is_setting(above[-1]) and not is_units_row(above[-1][1:]):
        return _lay_out(split)
    require(
        above and (is_setting(above[-1]) or parse_heading(" ".join(above[-1])).role),
        f"{name}: the comma on line {layout.first_line} could be a decimal mark or part two columns; "
        "add a row that names the columns",
    )
    return layout


def _numbers(
    table: Table, cells: list[str], lines: list[int], mark: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The values of `cells`, and which of them are words."""
    words = np.zeros(len(cells), bool)
    text = "\n".join(cells)
    mark = mark or decimal_mark(cells if "," in text or "." in text else [], table.separator)
    if mark is None:
        line = next(line for line, cell in zip(lines, cells, strict=True) if "," in cell or "." in cell)
        raise ScdError(
            f"{table.name}: the number on line {line} could hold a decimal mark or a thousands mark; "
            "save the file without digit grouping"
        )
    if not re.search("[,_]" if mark == "." else "[._]", text):
        try:
            return np.array(text.replace(",", ".").split("\n"), dtype=np.float64), words
        except ValueError:
            pass
    values = [np.nan if _is_missing(cell) else to_number(cell, mark) for cell in cells]
    return np.array(values, dtype=np.float64), np.array([value is None for value in values])


def _data_rows(layout: Layout) -> Iterator[Row]:
    repeated = [cells for cells in layout.preamble[-2:] if not any(map(_is_value, cells))]
    for line, cells in layout.table.rows():
        if line >= layout.first_line and cells and not _is_comment(cells) and cells not in repeated:
            if len(cells) > layout.width and any(map(is_number, cells[layout.width :])):
                raise ScdError(
                    f"{layout.table.name}: line {line} has more cells than the rows around it; "
                    "a decimal comma needs semicolons or quotes around it"
                )
            yield line, cells


def read_columns(layout: Layout, column: int, time: int | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The values (N,) of a column, NaN where missing, and their times (N,) if there is a time column."""
    name, rows, clock = layout.table.name, _data_rows(layout), Clock()
    wanted = [column] if time is None else [column, time]
    marks = {i: layout.mark(i) for i in wanted}
    blocks = []
    while block := list(islice(rows, _ROWS_A_BLOCK)):
        lines, values, words = [line for line, _ in block], [], np.zeros(len(block), bool)
        for i in wanted:
            cells = [row[i] if i < len(row) else "" for _, row in block]
            if layout.is_clock(i):
                values.append(np.array([clock.seconds(cell) for cell in cells], dtype=np.float64))
                words |= np.isnan(values[-1]) & np.array(list(map(bool, cells)))
            else:
                numbers, wrong = _numbers(layout.table, cells, lines, marks[i])
                values.append(numbers)
                words |= wrong
        blocks.append((np.array(lines), np.array(values), words, np.array([any(row) for _, row in block])))
    require(blocks, f"{name}: holds no rows of numbers")
    numbered, table, words, filled = (np.concatenate(part, axis=-1) for part in zip(*blocks, strict=True))

    good = np.flatnonzero(filled & ~words)
    require(len(good), f"{name}: column {column + 1} holds no numbers")
    end = good[-1] + 1
    if words[:end].any() or words.sum() > _FOOTER_ROWS:
        # The cell is not quoted, since it could be anything about the patient.
        raise ScdError(
            f"{name}: line {numbered[words][0]} has something that is not a number among the numbers"
        )
    if words.any():
        log.warning(
            f"{name}: the text from line {numbered[words][0]} to the end is not numbers, and is left out"
        )
    if time is None:
        if empty := np.count_nonzero(~filled[:end]):
            log.warning(f"{name}: {empty} rows of empty cells are taken as missing values")
        return table[0, :end], None
    timed = np.isfinite(table[1, :end])
    if (untimed := ~timed & np.isfinite(table[0, :end])).any():
        raise ScdError(f"{name}: line {numbered[:end][untimed][0]} has a value but no time")
    require(timed.any(), f"{name}: its time column is empty")
    return table[0, :end][timed], table[1, :end][timed]
