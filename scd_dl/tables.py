"""CSV that is safe to open in a spreadsheet."""

import pandas as pd

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA) else value


def to_csv(table: pd.DataFrame, header: bool = True) -> str:
    """CSV in which a name that a spreadsheet would run as a formula has an apostrophe in front."""
    text = {name: table[name].map(_as_text) for name in table.select_dtypes(exclude=["number", "bool"])}
    return table.assign(**text).to_csv(index=False, header=header, lineterminator="\n")
