"""Reading the columns of a text recording, a block of lines at a time.

A block of plain numbers goes to a parser written in C. Any other is read cell by cell, which finds the line
of each fault.
"""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records.spool import Spool
from scd_dl.records.text.layout import Layout, is_comment, is_missing, is_value
from scd_dl.records.text.numbers import decimal_mark, is_number, to_number
from scd_dl.records.text.plain import Shape, fastest_parser
from scd_dl.records.text.stamps import Clock
from scd_dl.records.text.table import SPACE, Table, occurrences
from scd_dl.records.timeline import spread_stamps

log = logging.getLogger(__name__)

_CHARS_A_BLOCK = 1 << 20
_FOOTER_ROWS = 20

Rewrite = Callable[[list[str]], list[str]] | None


@dataclass(frozen=True)
class _Block:
    """R rows of C columns.

    Attributes:
        lines: (R,) their line numbers.
        values: (C, R) their values, NaN where missing.
        words: (R,) which rows have something other than a number in those columns.
        filled: (R,) which rows have anything at all.
    """

    lines: np.ndarray
    values: np.ndarray
    words: np.ndarray
    filled: np.ndarray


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
            return np.array([cell or "nan" for cell in text.replace(",", ".").split("\n")], np.float64), words
        except ValueError:
            pass
    values = [np.nan if is_missing(cell) else to_number(cell, mark) for cell in cells]
    return np.array(values, dtype=np.float64), np.array([value is None for value in values])


class _Parser:
    """Reads the `wanted` columns of a table from its first row of numbers to its end.

    Attributes:
        headers: The rows of each header that is repeated within the table, by the row that follows it.
    """

    def __init__(self, layout: Layout, wanted: list[int], rewrite: Rewrite = None) -> None:
        self.layout, self.wanted, self.rewrite = layout, wanted, rewrite
        self.marks = {i: layout.mark(i) for i in wanted}
        self.clocks = {i: Clock() for i in wanted if layout.is_clock(i)}
        self.shape = Shape(layout.table.separator, layout.width, wanted, list(self.clocks))
        self.parse = fastest_parser(layout.table.path.stat().st_size, self.shape.separator)
        self.headers: dict[int, list[list[str]]] = {}
        self.rows = 0

    def blocks(self) -> Iterator[_Block]:
        for line, count, text in self.layout.table.texts(self.layout.first_line, _CHARS_A_BLOCK):
            if self.rewrite or (values := self._plain(text, count)) is None:
                block = self._by_cell(text, line)
            else:
                words = np.zeros(count, bool)
                block = _Block(np.arange(line, line + count), values, words, ~words)
            if len(block.lines):
                self.rows += len(block.lines)
                yield block

    def _plain(self, text: str, count: int) -> np.ndarray | None:
        """The values (C, count) of lines that are all alike and hold only numbers where they are wanted."""
        separator, marks = self.layout.table.separator, {self.marks[i] for i in self.wanted} - {None}
        if "#" in text or "\0" in text or len(marks) > 1 or text.isspace():
            return None
        if '"' in text:
            parts = text.split('"')
            if separator in (quoted := "".join(parts[1::2])) or "\n" in quoted:
                return None
            text = "".join(parts)
        if marks == {","}:
            if "." in text or separator == ",":
                return None
            text = text.replace(",", ".")
        elif not marks and separator == ";" and "." in text and not self.clocks:
            return None  # The point may group thousands.
        if separator != SPACE:
            cells = text.count(separator, 0, text.index("\n")) + 1
            ragged = occurrences(separator, text) != count * (cells - 1)
            spare = cells > self.layout.width and text.count(f"{separator}\n") != count
            if ragged or spare or cells > self.layout.width + 1:
                return None
        try:
            columns = self.parse(text.replace("'", "") if "'" in text else text, self.shape)
            if len(columns[0]) != count:
                return None
            # A clock counts the midnights that pass, so a copy reads until the block proves plain.
            clocks = {i: clock.copy() for i, clock in self.clocks.items()}
            for at, i in enumerate(self.wanted):
                if i in clocks:
                    columns[at] = clocks[i].column(columns[at].tolist())
                    if np.isnan(columns[at]).any():
                        return None
        except (ValueError, TypeError, LookupError, OverflowError):
            return None
        self.clocks = clocks
        return np.array(columns)

    def _by_cell(self, text: str, first_line: int) -> _Block:
        layout, table, key = self.layout, self.layout.table, self.layout.dialect.block
        repeated = [cells for cells in layout.preamble[-2:] if not any(map(is_value, cells))]
        lines: list[int] = []
        rows: list[list[str]] = []
        for line, cells in table.split(text, first_line):
            if cells and key and key.match(cells[0]):
                self.headers.setdefault(self.rows + len(rows), []).append(cells)
                continue
            if not cells or is_comment(cells) or cells in repeated:
                continue
            cells = self.rewrite(cells) if self.rewrite else cells
            if len(cells) > layout.width and any(map(is_number, cells[layout.width :])):
                raise ScdError(
                    f"{table.name}: line {line} has more cells than the rows around it; "
                    "a decimal comma needs semicolons or quotes around it"
                )
            lines.append(line)
            rows.append(cells)
        values, words = [], np.zeros(len(rows), bool)
        for i in self.wanted if rows else ():
            cells = [row[i] if i < len(row) else "" for row in rows]
            if i in self.clocks:
                values.append(self.clocks[i].column(cells))
                words |= np.isnan(values[-1]) & np.array(list(map(bool, cells)))
            else:
                numbers, wrong = _numbers(table, cells, lines, self.marks[i])
                values.append(numbers)
                words |= wrong
        return _Block(np.array(lines), np.array(values), words, np.array(list(map(any, rows)), bool))


def first_rows(layout: Layout, columns: list[int], count: int) -> np.ndarray:
    """Return the values (C, R) of `columns` in the first `count` rows or more, NaN where there is none."""
    parser, blocks = _Parser(layout, columns), [np.empty((len(columns), 0))]
    for block in parser.blocks():
        blocks.append(block.values)
        if parser.rows >= count:
            break
    return np.concatenate(blocks, axis=1)


def _body(parser: _Parser) -> Iterator[_Block]:
    """The blocks of a table, without the text and the empty rows at its end."""
    name, held, words = parser.layout.table.name, list[_Block](), list[int]()
    # The cell is not quoted, since it could be anything about the patient.
    fault = "{}: line {} has something that is not a number among the numbers"
    for block in parser.blocks():
        good = np.flatnonzero(block.filled & ~block.words)
        end = good[-1] + 1 if len(good) else 0
        early = bool(end and words) or block.words[:end].any()
        words += block.lines[block.words][: _FOOTER_ROWS + 1].tolist()
        if early or len(words) > _FOOTER_ROWS:
            raise ScdError(fault.format(name, words[0]))
        parts = [
            _Block(block.lines[part], block.values[:, part], block.words[part], block.filled[part])
            for part in (slice(end), slice(end, None))
        ]
        if end:
            yield from (*held, parts[0])
            held = []
        held.append(parts[1])
    if words:
        log.warning(f"{name}: the text from line {words[0]} to the end is not numbers, and is left out")


@dataclass(frozen=True)
class Columns:
    """What was read from a table.

    Attributes:
        values: (N,) the values, NaN where missing. If a row holds a packet, they run along each row in turn.
        times: (N,) their times, if there is a time column.
        headers: The rows of each header that is repeated within the table, by the sample that follows it.
    """

    values: Spool
    times: Spool | None
    headers: dict[int, list[list[str]]]


def read_table(layout: Layout, columns: list[int], time: int | None, rewrite: Rewrite = None) -> Columns:
    """Return the values of one column, or of several that hold a packet of consecutive samples a row.

    If `rewrite` is given, it is handed the cells of each row, and what it returns is read in their place.
    """
    name, size = layout.table.name, len(columns)
    parser = _Parser(layout, columns if time is None else [*columns, time], rewrite)
    values, times, empty, untimed = Spool(), Spool(), 0, 0
    once_a_packet = time is not None and (size > 1 or 2 * len(layout.cells(time)) <= len(layout.body))
    for block in _body(parser):
        own = block.values[:size]
        empty += int(np.count_nonzero(~block.filled))
        if time is not None:
            stamps = block.values[size]
            if once_a_packet:
                stamps = np.column_stack([stamps, np.full((len(stamps), size - 1), np.nan)]).ravel()
            elif not (timed := np.isfinite(stamps)).all():
                lines = block.lines[~timed & np.isfinite(own[0])]
                untimed = untimed or (lines[0] if len(lines) else 0)
                own, stamps = own[:, timed], stamps[timed]
            times.append(stamps)
        values.append(own.T.ravel())
    require(not untimed, f"{name}: line {untimed} has a value but no time")
    require(len(values), f"{name}: column {columns[0] + 1} holds no numbers")
    if time is None and empty:
        log.warning(f"{name}: {empty} rows of empty cells are taken as missing values")
    if once_a_packet:
        times = spread_stamps(name, times)
    return Columns(values, None if time is None else times, parser.headers)
