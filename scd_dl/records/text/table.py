"""The one reader of delimited text, for recordings and cohort files alike."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits

Row = tuple[int, list[str]]  # A line number, counted from 1, and the cells that start on that line.

HEAD_ROWS = 400
SPACE = " "
_SEPARATORS = ("\t", ";", "|", ",", SPACE)
_PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a'"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LONG_LINE = f"has a line of more than {limits.MAX_LINE_CHARS} characters; write one row a line"
_LEGACY = "scd_dl.cp1252"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Falling back byte by byte needs no first pass over a large file, and copes with mixed encodings.
codecs.register_error(_LEGACY, _as_cp1252)


def _encoding(name: str, start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    require(not start.startswith(_WORKBOOKS), f"{name}: is a workbook or an archive; save it as CSV")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    require(
        0 not in start.rstrip(b"\0"),
        f"{name}: is not text, nor any other format that can be read; export it as EDF or CSV",
    )
    return "utf-8"


def decode(name: str, content: bytes) -> str:
    """Return the text of a small file, in whatever encoding it has."""
    return content.decode(_encoding(name, content[:4096]), _LEGACY)


def read_document(name: str, path: Path) -> str:
    """Return the whole text of a file that is to be parsed into Python objects, unless it is too large."""
    limits.check_document_size(name, path.stat().st_size)
    return decode(name, path.read_bytes())


def first_bytes(path: Path, count: int = 512) -> bytes:
    """Return the start of a file, which tells its format or its encoding."""
    with path.open("rb") as file:
        return file.read(count)


def _open(name: str, path: Path) -> TextIO:
    return path.open(encoding=_encoding(name, first_bytes(path, 4096)), errors=_LEGACY)


def start_of(name: str, path: Path, chars: int = 4096) -> str:
    """Return the first characters of a text file, in whatever encoding it has."""
    with _open(name, path) as file:
        return file.read(chars)


def occurrences(mark: str, text: str) -> int:
    """Return how often the ASCII character `mark` is in `text`, sooner than `str.count` does."""
    return int(np.count_nonzero(np.frombuffer(text.encode(errors="replace"), np.uint8) == ord(mark)))


def _lines(name: str, path: Path) -> Iterator[str]:
    with _open(name, path) as file:
        while line := file.readline(limits.MAX_LINE_CHARS + 1):
            if len(line) > limits.MAX_LINE_CHARS:
                raise ScdError(f"{name}: {_LONG_LINE}")
            yield line


def _split(lines: Iterable[str], separator: str, multiline: bool) -> Iterator[Row]:
    if separator == SPACE:
        lines = (line.replace("\t", SPACE).strip() for line in lines)
    lines = (line if line.strip(" \n\0\x1a") else "\n" for line in lines)
    if not multiline:
        # A stray quotation mark in a title would otherwise swallow the rows below it.
        lines = (line.replace('"', "") if line.count('"') % 2 else line for line in lines)
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    for cells in reader:
        yield number, [cell.strip(_PADDING) for cell in cells]
        number = reader.line_num + 1


@dataclass(frozen=True)
class Table:
    """A text file whose separator is known.

    Attributes:
        name: The path as it was given.
        path: Where it is.
        separator: What lies between cells; a space stands for any run of blanks.
        head: The first rows that are not blank.
        multiline: Whether a quoted cell may hold line breaks.
        lines: The first lines as they are, blank ones too.
    """

    name: str
    path: Path
    separator: str
    head: list[Row]
    multiline: bool
    lines: tuple[str, ...] = ()

    def texts(self, first_line: int, chars: int) -> Iterator[tuple[int, int, str]]:
        """Yield blocks of whole lines from `first_line` on: the number of the first, their count and text."""
        with _open(self.name, self.path) as file:
            for _ in range(first_line - 1):
                file.readline()
            while text := file.read(chars):
                text += (rest := file.readline(limits.MAX_LINE_CHARS + 1))
                require(len(rest) <= limits.MAX_LINE_CHARS, f"{self.name}: {_LONG_LINE}")
                text += "" if text.endswith("\n") else "\n"
                yield first_line, (count := occurrences("\n", text)), text
                first_line += count

    def split(self, text: str, first_line: int) -> Iterator[Row]:
        """Yield the rows of one of the blocks that `texts` gives."""
        try:
            for line, cells in _split(io.StringIO(text), self.separator, multiline=False):
                yield first_line + line - 1, cells
        except csv.Error:
            raise ScdError(f"{self.name}: has a quotation mark that is never closed") from None

    def rows(self) -> Iterator[Row]:
        """Yield every row, blank ones too, with quotes and padding taken off its cells."""
        cells: list[str] = []
        try:
            # An open quotation swallows all that follows it, and so the blank line that is added here.
            lines = chain(_lines(self.name, self.path), ["\n"])
            for line, cells in _split(lines, self.separator, self.multiline):
                yield line, cells
            closed = not cells
        except csv.Error:
            closed = False
        require(closed, f"{self.name}: has a quotation mark that is never closed")


def open_table(
    name: str,
    path: Path,
    merit: Callable[[list[Row]], float],
    multiline: bool = False,
    separators: tuple[str, ...] = _SEPARATORS,
) -> Table:
    """Open a table with the separator under which its first rows have most `merit`.

    Ties go to the separator least likely to be part of a cell. Counting characters would not do,
    since titles and decimal commas outnumber the separators of a narrow table.
    """
    limits.check_loaded_size(name, path.stat().st_size)
    lines, size, filled = [], 0, 0
    for line in _lines(name, path):
        lines.append(line)
        size, filled = size + len(line), filled + bool(line.strip())
        if size > limits.MAX_HEADER_BYTES or filled >= HEAD_ROWS:
            break
    require(filled, f"{name}: is empty")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    tables = []
    for separator in [declared[1]] if declared and declared[1] in _SEPARATORS else separators:
        try:
            rows = (row for row in _split(lines, separator, multiline) if any(row[1]))
            head = list(islice(rows, HEAD_ROWS))
        except csv.Error:
            head = []
        tables.append(Table(name, path, separator, head, multiline, tuple(lines)))
    return max(tables, key=lambda table: merit(table.head))
