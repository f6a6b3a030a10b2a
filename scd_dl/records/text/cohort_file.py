"""The rows and columns of a cohort file. What they mean is checked in `scd_dl.cohorts.cohort`."""

import csv
import io
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from scd_dl.errors import ScdError, require
from scd_dl.records.leads import fold
from scd_dl.records.text.headings import is_units_row
from scd_dl.records.text.table import Row, Table, decode, open_table, split_lines

FORMAT_VERSION = 1
REQUIRED = ("record", "subject", "group")
TIMES = ("onset_s", "start_s", "end_s")
ASKED = "asked "
"""Before the name of a column that was asked for, it gives the key of that cell in a row."""
_DESIGN = ("event_id", "block", "outcome_days", "split", "start_s", "end_s")
_COLUMNS = (*REQUIRED, "onset_s", "annotator", "source", "fs", "lead", *_DESIGN, "format_version")
_ALIASES = {"onset": "onset_s", "fs_hz": "fs"}
_EMPTY = {"na", "n/a", "#n/a", "nan", "null", "none", "-"}
_PLUS = re.compile(r"\++|[1-4]\+")


class MissingGroups(ScdError):
    """A cohort file lists recordings, and says nothing of what became of their people."""


def _column(cell: str) -> str:
    key = re.sub(r"[\W_]+", "_", fold(cell)).strip("_")
    return _ALIASES.get(key, key)


def _required_in(row: Row) -> int:
    return len(set(REQUIRED).intersection(map(_column, row[1])))


def _open(name: str, path: Path) -> Table:
    return open_table(name, path, lambda head: max(map(_required_in, head), default=0))


def _all_rows(table: Table) -> list[Row]:
    # An open quotation swallows all that follows it, and so the blank line that is added here.
    lines = io.StringIO(decode(table.name, table.path.read_bytes()) + "\n\n", newline=None)
    with suppress(csv.Error):
        if not (rows := list(split_lines(lines, table.separator, multiline=True)))[-1][1]:
            return rows
    raise ScdError(f"{table.name}: has a quotation mark that is never closed")


def is_cohort_file(path: Path, usual: Collection[str] = ("record", "subject")) -> bool:
    """Return whether a text file has two of these columns. A title's words have no cells under them."""
    with suppress(ScdError, OSError):
        rows = [cells for _, cells in _open(str(path), path).head]
        width = max(map(len, rows[-3:]), default=0)
        return any(len({*usual} & set(map(_column, cells[:width]))) > 1 for cells in rows)
    return False


def _find_columns(
    name: str, header: list[str], asked: Sequence[str], optional: Sequence[str]
) -> dict[str, int]:
    places = {
        column: [i for i, cell in enumerate(header) if cell == column]
        or [i for i, cell in enumerate(header) if _column(cell) == _column(column)]
        for column in (*asked, *optional)
    }
    places = {column: found for column, found in places.items() if found or column not in optional}
    absent = " or ".join(column for column, found in places.items() if not found)
    others = ", ".join(cell for cell in header if cell and _column(cell) not in _COLUMNS) or "none"
    require(not absent, f"{name}: has no column named {absent}; its other columns are {others}")
    for column, found in places.items():
        require(len(found) == 1, f"{name}: has two columns named {column}")
    return {ASKED + column: found[0] for column, found in places.items()}


def _own_words(rows: list[Row], place: int) -> tuple[str, ...]:
    """In a column, `none` may be a category, as of devices, and `-` is one beside grades such as `++`."""
    cells = {cells[place] for _, cells in rows if place < len(cells)}
    return ("none", "-") if any(map(_PLUS.fullmatch, cells)) else ("none",)


def is_empty(cell: str, words: Collection[str] = ()) -> bool:
    """Return whether a cell says that its value is missing, unless it is one of its column's own `words`."""
    return fold(cell) in _EMPTY and fold(cell) not in words


def read_cohort_rows(
    name: str,
    path: Path,
    asked: Sequence[str] = (),
    required: Sequence[str] = REQUIRED,
    optional: Sequence[str] = (),
) -> tuple[dict[int, dict[str, str]], str, list[tuple[int, str]]]:
    """Return the cells of each row by column, the separator, and the rows that do not fit the header.

    Args:
        name: What errors call the file.
        path: The file.
        asked: Further columns to read, such as targets.
        required: Those of `REQUIRED` that it must have.
        optional: Further columns to read if it has them.
    """
    table = _open(name, path)
    all_rows = _all_rows(table)
    start, header = max(all_rows[: len(table.lines)], key=_required_in)
    columns = [_column(cell) for cell in header]
    missing = [column for column in required if column not in columns]
    hint = "to learn other columns, name them in --data.targets"
    if "outcome" in columns:
        hint = "for follow-up, use --config cox or --config survival, or give --data.follow_up true"
    usable = "subject" in columns and ("outcome" in columns or missing == ["group"])
    fault = f"has no column named {' or '.join(missing)}"
    if missing == ["group"] and not {"outcome", "onset_s", "outcome_days"}.intersection(columns):
        raise MissingGroups(f"{name}: {fault}; {hint}")
    require(
        not missing, f"{name}: {fault}; {hint}" if usable else f"{name}: is not a cohort file: it {fault}"
    )
    places = _find_columns(name, header, asked, optional)
    for column in _COLUMNS:
        require(columns.count(column) < 2, f"{name}: has two columns named {column}")
    words = {key: _own_words(all_rows, place) for key, place in places.items()}
    rows, problems = {}, []
    for line, cells in all_rows:
        if (
            line <= start
            or not any(cells)
            or (_column(cells[0]) == columns[0] and [*map(_column, cells)] == columns)
        ):
            continue
        if cells[0].startswith("#") and columns[0] in _COLUMNS:
            continue
        if any(cells[len(columns) :]):
            fault = f"has more cells than the header; quote any that holds {table.separator!r}"
            problems.append((line, fault))
            continue
        row = dict.fromkeys(_COLUMNS, "") | dict(zip(columns, cells, strict=False))
        if not any(row[column] for column in REQUIRED) and is_units_row(cells):
            continue
        row |= {key: re.sub(r"(?<=\d) ?s(ec)?$", "", row[key]) for key in TIMES if row[key]}
        row = {key: row[key] for key in _COLUMNS} | {k: "".join(cells[i : i + 1]) for k, i in places.items()}
        empty = (key for key, cell in row.items() if cell and is_empty(cell, words.get(key, ())))
        rows[line] = row | {key: "" for key in empty if key not in REQUIRED}
        version = rows[line]["format_version"] or "1"
        require(
            re.fullmatch(rf"0*{FORMAT_VERSION}([.,]0*)?", version),
            f"{name}: has format_version {version}, and this release reads version {FORMAT_VERSION}; "
            "upgrade scd-dl",
        )
    require(rows or problems, f"{name}: lists no recordings")
    return rows, table.separator, problems
