"""Tables as text: CSV that is safe to open in a spreadsheet, and Markdown."""

from typing import Any

import pandas as pd

Table = tuple[str, list[dict[str, Any]]]
"""A title and rows."""

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA) else value


def to_csv(table: pd.DataFrame, header: bool = True) -> str:
    """CSV in which a name that a spreadsheet would run as a formula has an apostrophe in front."""
    text = {name: table[name].map(_as_text) for name in table.select_dtypes(exclude=["number", "bool"])}
    return table.assign(**text).to_csv(index=False, header=header, lineterminator="\n")


def to_markdown(rows: list[dict[str, Any]]) -> str:
    """A table whose columns line up in a terminal too. None is shown as a dash."""
    if not rows:
        return ""
    body = [["-" if value is None else str(value) for value in row.values()] for row in rows]
    cells = [list(rows[0]), *body]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
