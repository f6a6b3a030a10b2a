"""Tables as text: CSV that is safe to open in a spreadsheet, and Markdown."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

Table = tuple[str, list[dict[str, Any]]]
"""A title and rows."""

# A spreadsheet that splits at semicolons or tabs does not heed the quotes around a cell in mid-line.
_FORMULA = re.compile(r"""^(?= *[\t\r])|(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@])""")


def _as_text(value: object) -> object:
    return _FORMULA.sub("'", value) if isinstance(value, str) else value


def to_csv(table: pd.DataFrame, header: bool = True) -> str:
    """CSV in which whatever a spreadsheet might run as a formula has an apostrophe in front."""
    text = {name: table[name].map(_as_text) for name in table.select_dtypes(exclude=["number", "bool"])}
    safe = table.assign(**text).rename(columns=_as_text)
    return safe.to_csv(index=False, header=header, lineterminator="\n")


def to_markdown(rows: Sequence[dict[str, Any]]) -> str:
    """A table whose columns line up in a terminal too. None is shown as a dash."""
    if not rows:
        return ""
    body = [["-" if value is None else str(value) for value in row.values()] for row in rows]
    cells = [list(rows[0]), *body]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
