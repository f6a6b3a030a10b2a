"""Cells of RR intervals. A chest strap's log has a row a second, with none, one or several in its cell."""

import re

import numpy as np

from scd_dl.errors import require
from scd_dl.records.intervals import count_plausible
from scd_dl.records.text.headings import parse_heading
from scd_dl.records.text.numbers import is_number, to_number
from scd_dl.records.text.table import Row

_LIST = re.compile(r"""(?:[\d.,;|\s"'\[\](){}]|(?<=\d)\s?m?s\b)*""")
# No interval in milliseconds has under three digits, so a blank after fewer groups them.
_INTERVAL = re.compile(r"[1-9]\d?[\s']\d{3}(?!\d)(?:[.,]\d+)?|[\d.]+(?:,[\d.]+)*")
_WITHIN_A_NUMBER = re.compile(r"(?<![\d.])\d\d?,\d{3}|,(?:0\d|[1-9]\d?(?![\d.]))")


def interval_columns(cells: list[str]) -> list[int]:
    """Return the columns that a row heads as intervals; none if it has numbers, or heads an ECG too."""
    if any(cell.lstrip('"[(- ')[:1].isdigit() for cell in cells):
        return []
    roles = [parse_heading(cell).role for cell in cells]
    return [] if "ecg" in roles else [i for i, role in enumerate(roles) if role == "rr"]


def holds_intervals(cell: str) -> bool:
    """Return whether a cell is a number, or a list of any count of them."""
    return bool(_LIST.fullmatch(cell)) or is_number(cell)


def with_single_intervals(head: list[Row], narrowest: int = 1) -> list[Row]:
    """Return the first rows of a table with one number in place of each list, so that its layout shows.

    Args:
        head: The rows.
        narrowest: Headings count only in a row of at least this many cells.
    """
    headers = (row for row in head if len(row[1]) >= narrowest and interval_columns(row[1]))
    start, header = max(headers, key=lambda row: len(row[1]), default=(0, []))
    if not (columns := interval_columns(header)):
        return head
    below = [cells for line, cells in head if line > start and holds_intervals(cells[-1])]
    # A list with no quotes around it runs on past the last heading, and so does a number such as `1 024`.
    grouped = len(header) == 1 and {cells[0] for cells in below} <= {"1", "2"}
    runs_on = not any(header[columns[-1] + 1 :]) and (grouped or len({*map(len, below)}) > 1)

    def single(cell: str) -> str:
        plain = not cell or (is_number(cell) and len(re.findall(r"\d+", cell)) < 3 and " " not in cell)
        return cell if plain or not _LIST.fullmatch(cell) else [*re.findall(r"\d+", cell), "0"][0]

    rows = []
    for line, cells in head:
        if line > start and len(cells) >= min(len(header), 2):
            kept = cells[: len(header)] if runs_on else cells
            cells = [single(cell) if i in columns else cell for i, cell in enumerate(kept)]
        rows.append((line, cells))
    return rows


def _commas_part(cells: list[str]) -> bool:
    """Whether a comma between digits parts two intervals, and is neither a decimal nor a thousands mark."""
    text = "\n".join(cells)
    later = np.array(re.findall(r"(?<=\d),(\d+(?:\.\d+)?)", text), np.float64)
    if not later.any() or len(_WITHIN_A_NUMBER.findall(text)) > 0.02 * len(later):
        return False
    if 2 * len(later) < len(cells) or re.search(r",\d[\d.]*,\d", text):
        return True
    # Thousandths of a millisecond take any value, and intervals stay near those that come first in a cell.
    low, high = np.percentile(np.array(re.findall(r"(?m)^\D*(\d+(?:\.\d+)?)", text), np.float64), [1, 99])
    return bool(np.mean((later > 0.7 * low) & (later < 1.4 * high), where=later > 0) > 0.85)


def read_cells(name: str, cells: list[str], unit_s: float | None) -> list[list[float]]:
    """Return the intervals in each cell of a column, with its commas and points read as suits a heart.

    Examples:
        >>> read_cells("a.csv", ["814", "792,789", "[]", "801"], None)
        [[814.0], [792.0, 789.0], [], [801.0]]
        >>> read_cells("a.csv", ["814", "1,024"], None), read_cells("a.csv", ["0,814 1,024"], None)
        ([[814.0], [1024.0]], [[0.814, 1.024]])
    """
    comma = ";" if _commas_part(cells) else ","
    parts = {c: _INTERVAL.findall(c.replace(",", comma)) if _LIST.fullmatch(c) else [c] for c in set(cells)}
    distinct = {part for each in parts.values() for part in each}
    readings = (
        {part: value for part in distinct if (value := to_number(part, mark)) is not None} for mark in ".,"
    )
    whole = [reading for reading in readings if len(reading) == len(distinct)]
    require(whole, f"{name}: its RR intervals cannot all be read with one decimal mark")
    values = max(whole, key=lambda reading: count_plausible(np.array([*reading.values()]), unit_s))
    lists = {cell: [values[part] for part in each] for cell, each in parts.items()}
    return [lists[cell] for cell in cells]
