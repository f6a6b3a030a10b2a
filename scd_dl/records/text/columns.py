"""Reading the columns of a text recording, with pandas."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.errors import ScdError, require
from scd_dl.records.text.layout import Layout, is_comment, is_missing, is_value
from scd_dl.records.text.numbers import to_number
from scd_dl.records.text.stamps import to_seconds
from scd_dl.records.text.table import PADDING, SPACE
from scd_dl.records.timeline import packet_times

log = logging.getLogger(__name__)

WORD = np.inf
"""Stands in a column of numbers for a cell that holds something else."""
_FOOTER_ROWS = 20


class Columns:
    """A table from its first row of numbers on, less blank lines, comments and repeated headings.

    Args:
        layout: The table.
        as_text: Leave every cell as text, and keep those that run on past the last heading.

    Attributes:
        cells: What pandas made of it, indexed by the count of rows in the file.
        headers: The rows of each header that a program repeats within the table, by the row that follows.
    """

    def __init__(self, layout: Layout, as_text: bool = False) -> None:
        self.layout, self.name = layout, layout.table.name
        with warnings.catch_warnings(action="ignore"):  # Of columns that mix numbers and words.
            self.cells = self._read(as_text)
        self.headers: dict[int, list[list[str]]] = {}
        self._parsed: dict[int, np.ndarray] = {}
        self._drop_remarks()
        if not as_text and layout.width in self.cells:
            cause = "has more cells than the rows around it; a decimal comma needs semicolons or quotes"
            self._refuse(np.isfinite(self._numbers(layout.width)), cause)

    def _read(self, as_text: bool) -> pd.DataFrame:
        table, width, above = self.layout.table, self.layout.width, self.layout.first_line - 1
        options: dict[str, Any] = {
            "sep": r"\s+" if table.separator == SPACE else table.separator,
            # With no mark in the first rows, `_numbers` judges any that comes later.
            "decimal": self.layout.mark or "^",
            "dtype": str if as_text else None,
            "na_values": ["", "nan", "NaN", "NA", "\x1a"],
            "keep_default_na": False,
            "skipinitialspace": any(" " in line for line in table.lines[above:]),  # It is slow.
            "index_col": False,
        }
        # Given the path, pandas uses every core. It then refuses a long row, and miscounts the lines to skip
        # if they hold a stray quote or end in a bare carriage return.
        countable = all(line.count('"') % 2 == 0 and line.endswith("\n") for line in table.lines[:above])
        if countable and not as_text:
            with suppress(pd.errors.ParserError):
                file: dict[str, Any] = {"encoding": table.encoding, "encoding_errors": "replace"}
                return pd.read_csv(table.path, skiprows=above, names=range(width), **file, **options)
        kept = range(width + (16 if as_text else 1))
        text = table.separator.join(map(str, kept)) + "\n" + "".join(line for _, line in self._lines())
        try:
            return pd.read_csv(io.BytesIO(text.encode()), usecols=kept, **options).rename(columns=int)
        except pd.errors.ParserError:
            raise ScdError(f"{self.name}: has a quotation mark that is never closed") from None

    def _lines(self) -> Iterator[tuple[int, str]]:
        """The number and the text of each line that pandas takes for a row."""
        table = self.layout.table
        blank = " \t\n".replace(table.separator, "") + " "
        with table.path.open(encoding=table.encoding, errors="replace") as file:
            for number, line in islice(enumerate(file, 1), self.layout.first_line - 1, None):
                if line.strip(blank):
                    yield number, line.lstrip("\ufeff")

    def _line(self, row: int) -> str:
        """Where a row is, for a message. Its cells could be anything about the patient."""
        number, _ = next(islice(self._lines(), self.cells.index[row], None))
        return f"{self.name}: line {number}"

    def _refuse(self, rows: np.ndarray, cause: str) -> None:
        if rows.any():
            raise ScdError(f"{self._line(int(rows.argmax()))} {cause}")

    def _drop_remarks(self) -> None:
        layout, first, last = self.layout, self._texts(0), self._texts(max(self.layout.headings))
        above = (cell for cells in layout.preamble[-2:] if not any(map(is_value, cells)) for cell in cells)
        headings = {word for cell in above for word in (cell, *cell.split()) if not is_missing(word)}
        keys = first.index[first.str.endswith("=") & layout.dialect.in_blocks]
        comments = [row for row, cell in first[first.str.startswith("#")].items() if is_comment([cell])]
        if remarks := [*keys, *comments, *last.index[last.isin(headings)]]:
            rows, self.cells = self.cells.loc[keys], self.cells.drop(remarks)
            for row, cells in rows.iterrows():
                following = int(self.cells.index.searchsorted(row))
                self.headers.setdefault(following, []).append(list(map(str, cells.dropna())))

    def _texts(self, column: int) -> pd.Series:
        """The cells of a column that pandas has not read as numbers."""
        cells = self.cells[column]
        cells = cells.dropna() if cells.dtype.kind == "O" else cells[:0]
        if cells.dtype == object:
            cells = cells[[isinstance(cell, str) for cell in cells.to_numpy()]]
        return cells.astype(str).str.strip(PADDING)

    def _numbers(self, column: int) -> np.ndarray:
        if (cells := self.cells[column]).dtype.kind == "O":
            texts = self._texts(column)
            if not (mark := self.layout.mark_of(distinct := texts.unique())):
                cause = "could hold a decimal mark or a thousands mark; save the file without digit grouping"
                self._refuse(cells.index.isin(texts.index[texts.str.contains("[.,]")]), cause)
            numbers = {
                cell: np.nan if is_missing(cell) else to_number(cell, mark or ".") for cell in distinct
            }
            found = texts.map({cell: WORD if number is None else number for cell, number in numbers.items()})
            plain = cells.drop(texts.index).astype(float).replace([np.inf, -np.inf], np.nan)
            return pd.concat([plain, found.astype(float)]).reindex(cells.index).to_numpy()
        values = cells.to_numpy(np.float64)
        return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values

    def _seconds(self, column: int) -> np.ndarray:
        seconds = to_seconds(self.cells[column].fillna(""))
        return np.where(np.isnan(seconds) & self.cells[column].notna(), WORD, seconds)

    def __getitem__(self, column: int) -> np.ndarray:
        """Return a column's numbers, or the seconds of its stamps, with NaN where missing, and `WORD`."""
        if column not in self._parsed:
            parse = self._seconds if self.layout.is_clock(column) else self._numbers
            self._parsed[column] = parse(column)
        return self._parsed[column]

    def _end(self, columns: list[np.ndarray], timed: bool) -> int:
        """The row at which the numbers end. Empty rows and a footer may follow them."""
        words = reduce(np.logical_or, (column == WORD for column in columns))
        empty = np.zeros(len(words), bool)
        if np.isnan(columns[-1]).any() and self.cells.isna().all(axis=1).any():
            padding = f'"\0{PADDING}{self.layout.table.separator}'
            empty = np.array([not line.strip(padding) for _, line in self._lines()])[self.cells.index]
        end, footer = len(words), 0
        while end and (empty[end - 1] or (words[end - 1] and footer < _FOOTER_ROWS)):
            end, footer = end - 1, footer + int(words[end - 1])
        self._refuse(words[:end], "has something that is not a number among the numbers")
        require(end, f"{self.name}: holds no numbers in the column that is read")
        if footer:
            log.warning(
                f"{self._line(int(words.argmax()))} and those after it are not numbers, and are left out"
            )
        if not timed and empty[:end].any():
            log.warning(f"{self.name}: {empty[:end].sum()} rows of empty cells are taken as missing values")
        return end

    def timed(self, columns: list[np.ndarray], time: int | None) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the values (N,) of a column, or of several with a packet a row, and their times (N,)."""
        stamps = [] if time is None else [self[time]]
        end = self._end(columns + stamps, bool(stamps))
        values = columns[0][:end] if len(columns) == 1 else np.column_stack(columns)[:end].ravel()
        if time is None:
            return values, None
        times = stamps[0][:end]
        if len(columns) > 1 or 2 * len(self.layout.cells(time)) <= len(self.layout.body):  # One a packet.
            return values, packet_times(self.name, times, len(columns))
        if not (untimed := np.isnan(times)).any():
            return values, times
        self._refuse(untimed & ~np.isnan(values), "has a value but no time")
        require(not untimed.all(), f"{self.name}: holds no numbers in the column that is read")
        return values[~untimed], times[~untimed]
