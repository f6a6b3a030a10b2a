"""The tables of labels that databases of the catalogue come with."""

import csv
from collections.abc import Iterator
from pathlib import Path

from scd_dl.errors import require


def read_columns(path: Path, *columns: str, separator: str = ",") -> Iterator[list[str]]:
    """Yield the cells of these columns, row by row."""
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        rows = csv.DictReader(file, delimiter=separator)
        missing = [column for column in columns if column not in (rows.fieldnames or ())]
        require(not missing, f"{path}: has no column named {' or '.join(missing)}")
        yield from ([(row[column] or "").strip() for column in columns] for row in rows)
