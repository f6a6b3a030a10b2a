"""The encoding, the separator and the rows of delimited text, for recordings and cohort files alike."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from scd_dl.errors import ScdError, require
from scd_dl.records import limits

Row = tuple[int, list[str]]  # A line number, counted from 1, and the cells that start on that line.

SPACE = " "
PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a'"
_SEPARATORS = ("\t", ";", "|", ",", SPACE)
_HEAD_ROWS = 400
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_LONG_LINE = f"has a line of more than {limits.MAX_LINE_CHARS} characters; write one row a line"
_NOT_ASCII = bytes(range(128, 256))


def _decoded(name: str, content: bytes) -> CharsetMatch:
    # The likeliest reading comes first, but the library may rank rare letters of UTF-8 below cp1252.
    matches = from_bytes(content, cp_isolation=_ENCODINGS, threshold=1)
    text = min(matches, key=lambda match: match.encoding != "utf_8" or "\0" in str(match), default=None)
    if text is None or "\0" in str(text).rstrip("\0\r\n"):
        raise ScdError(f"{name}: is not text, nor any other format that can be read; save it as CSV in UTF-8")
    return text


def decode(name: str, content: bytes) -> str:
    """Return the text of a small file, in whatever encoding it has."""
    return str(_decoded(name, content))


def read_document(name: str, path: Path) -> str:
    """Return the whole text of a file that is to be parsed into Python objects, unless it is too large."""
    limits.DOCUMENT_BYTES.check(name, path.stat().st_size)
    return decode(name, path.read_bytes())


def first_bytes(path: Path, count: int = 512) -> bytes:
    """Return the start of a file, which tells its format or its encoding."""
    with path.open("rb") as file:
        return file.read(count)


def start_of(name: str, path: Path, size: int = 4096) -> str:
    """Return the text in the first bytes of a file, less any character that their end cuts in two."""
    return decode(name, first_bytes(path, size).rstrip(_NOT_ASCII))


def split_lines(lines: Iterable[str], separator: str, multiline: bool = False) -> Iterator[Row]:
    """Yield the rows of these lines, blank ones too, with quotes and padding taken off their cells."""
    if separator == SPACE:
        lines = (line.replace("\t", SPACE).strip() for line in lines)
    if not multiline:
        # A stray quotation mark in a title would otherwise swallow the rows below it.
        lines = (line.replace('"', "") if line.count('"') % 2 else line for line in lines)
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    for cells in reader:
        yield number, [cell.strip(PADDING + "\0") for cell in cells]
        number = reader.line_num + 1


@dataclass(frozen=True)
class Table:
    """A text file whose encoding and separator are known.

    Attributes:
        name: The path as it was given.
        separator: What lies between cells; a space stands for any run of blanks.
        head: The first rows that are not blank.
        lines: The first lines as they are, blank ones too.
    """

    name: str
    path: Path
    encoding: str
    separator: str
    head: list[Row]
    lines: list[str]


def open_table(
    name: str, path: Path, merit: Callable[[list[Row]], float], separators: tuple[str, ...] = _SEPARATORS
) -> Table:
    """Open a table with the separator under which its first rows have most `merit`.

    Ties go to the separator least likely to be part of a cell. Counting characters would not do,
    since titles and decimal commas outnumber the separators of a narrow table.
    """
    limits.LOADED_BYTES.check(name, path.stat().st_size)
    encoding = _decoded(name, first_bytes(path, 1 << 18).rstrip(_NOT_ASCII)).encoding
    lines, size, filled = [], 0, 0
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        while size <= limits.HEADER_BYTES.most and filled < _HEAD_ROWS:
            if not (line := file.readline(limits.MAX_LINE_CHARS + 1)):
                break
            require(len(line) <= limits.MAX_LINE_CHARS, f"{name}: {_LONG_LINE}")
            lines.append(line.lstrip("\ufeff"))
            size, filled = size + len(line), filled + bool(line.strip())
    require(filled, f"{name}: is empty")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    heads: dict[str, list[Row]] = {}
    for separator in [declared[1]] if declared and declared[1] in _SEPARATORS else separators:
        heads[separator] = []
        with suppress(csv.Error):
            heads[separator] = [row for row in split_lines(lines, separator) if any(row[1])]
    separator = max(heads, key=lambda separator: merit(heads[separator]))
    return Table(name, path, encoding, separator, heads[separator], lines)
