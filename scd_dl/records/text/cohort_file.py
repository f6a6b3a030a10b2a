"""The rows and columns of a cohort file. What they mean is checked in `scd_dl.cohorts.cohort`."""

import re
from pathlib import Path

from scd_dl.errors import require
from scd_dl.records.leads import fold
from scd_dl.records.text.headings import is_units_row
from scd_dl.records.text.table import Row, Table, open_table

FORMAT_VERSION = 1
REQUIRED = ("record", "subject", "group")
_DESIGN = ("event_id", "block", "outcome_days")
_COLUMNS = (*REQUIRED, "onset_s", "annotator", "source", "fs", "lead", *_DESIGN, "format_version")
_ALIASES = {"onset": "onset_s", "fs_hz": "fs"}
_EMPTY = {"na", "n/a", "#n/a", "nan", "null", "none", "-"}


def _column(cell: str) -> str:
    key = re.sub(r"[\W_]+", "_", fold(cell)).strip("_")
    return _ALIASES.get(key, key)


def _required_in(row: Row) -> int:
    return len(set(REQUIRED).intersection(map(_column, row[1])))


def _open(name: str, path: Path) -> Table:
    return open_table(name, path, lambda head: max(map(_required_in, head), default=0), multiline=True)


def is_cohort_file(path: Path) -> bool:
    """Return whether a text file has the columns that a cohort file needs."""
    return any(_required_in(row) == len(REQUIRED) for row in _open(str(path), path).head)


def read_cohort_rows(name: str, path: Path) -> tuple[dict[int, dict[str, str]], str, list[tuple[int, str]]]:
    """Return the cells of each row by column, the separator, and the rows that do not fit the header."""
    table = _open(name, path)
    start, header = max(table.head, key=_required_in, default=(0, []))
    columns = [_column(cell) for cell in header]
    missing = [column for column in REQUIRED if column not in columns]
    require(not missing, f"{name}: is not a cohort file: it has no column named {' or '.join(missing)}")
    for column in _COLUMNS:
        require(columns.count(column) < 2, f"{name}: has two columns named {column}")
    rows, problems = {}, []
    for line, cells in table.rows():
        if line <= start or not any(cells) or [_column(cell) for cell in cells] == columns:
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
        row["onset_s"] = re.sub(r"(?<=\d) ?s(ec)?$", "", row["onset_s"])
        empty = {key for key in _COLUMNS if key not in REQUIRED and fold(row[key]) in _EMPTY}
        rows[line] = {key: "" if key in empty else row[key] for key in _COLUMNS}
        version = rows[line]["format_version"] or "1"
        require(
            re.fullmatch(rf"0*{FORMAT_VERSION}([.,]0*)?", version),
            f"{name}: has format_version {version}, and this release reads version {FORMAT_VERSION}; "
            "upgrade scd-dl",
        )
    require(rows or problems, f"{name}: lists no recordings")
    return rows, table.separator, problems
