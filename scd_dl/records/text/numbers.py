"""Numbers and clock times as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable

from scd_dl.errors import require

# Digits may be grouped by spaces or apostrophes, and word processors have their own minus sign.
_TIDY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"} | dict.fromkeys(" '\xa0\u202f\u2009\u2019"))
_NUMBER = {
    mark: re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?")
    for mark, group in (".,", ",.")
}
_SPACED = re.compile(r"[-+\N{MINUS SIGN}]?\d{1,3}([ '\xa0\u202f\u2009\u2019]\d{3})+([.,]\d*)?|[^\s']*")
_CLOCK = re.compile(r"(?:(\d{1,6}):(?=[0-5]?\d:))?(\d{1,6}):([0-5]?\d(?:[.,]\d{1,12})?)")


def to_number(cell: str, mark: str) -> float | None:
    """Return the value of `cell` with `mark` as the decimal mark, or None if it is not a number that way."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell)
    if len(cell) > 64 or not _SPACED.fullmatch(cell):
        return None
    if not _NUMBER[mark].fullmatch(cell := cell.translate(_TIDY)):
        return None
    return float(cell.replace(",", "") if mark == "." else cell.replace(".", "").replace(",", "."))


def read_number(column: str, cell: str, mark: str | None) -> float | None:
    """Return what `to_number` does. If `decimal_mark` found no mark, refuse a cell that reads both ways."""
    value = to_number(cell, mark or ".")
    require(
        mark or value == to_number(cell, ","),
        f"{column} {cell!r} could hold a decimal mark or a thousands mark; write it ungrouped, "
        "and not with three decimals",
    )
    return value


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """Return the decimal mark of these numbers, or None if they read both ways, as `1,234` does."""
    votes, undecided = {".": 0, ",": 0}, set()
    for cell in cells:
        point, comma = to_number(cell, "."), to_number(cell, ",")
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
        elif point != comma:
            undecided.add("." if "." in cell else ",")
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # Semicolons are what spreadsheets write where the point groups thousands.
    return None if "," in undecided or (undecided and separator == ";") else "."


def clock_seconds(text: str) -> float | None:
    """Return the seconds in `H:MM:SS` or `M:SS`, with any fraction or hour; None if it is neither."""
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hours, minutes, seconds = match.groups()
    return int(hours or 0) * 3600 + int(minutes) * 60 + float(seconds.replace(",", "."))
