"""Clock times and dates in a time column, as seconds."""

import re
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.records.text.numbers import clock_seconds

_DAY_S = 86400
_DATE = r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}"
_STAMP = re.compile(
    rf"\[?(?:(?P<before>{_DATE})(?:T|,? +)|(?P<days>\d{{1,3}}) days?,? )?"
    rf"(?P<clock>\d{{1,6}}:\d\d(?::\d\d)?(?:[.,]\d{{1,12}})?)"
    rf" ?(?P<half>[AP]M)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?(?: (?P<after>{_DATE}))?\]?",
    re.IGNORECASE,
)


def is_stamp(cell: str) -> bool:
    """Return whether a cell is a clock time, with or without a date."""
    return bool(_STAMP.fullmatch(cell))


def _from_earliest(cells: Any, **spelling: Any) -> np.ndarray:
    moments = pd.to_datetime(cells, utc=True, errors="coerce", **spelling)
    return np.asarray((moments - moments.min()) / pd.Timedelta(1, "s"))


def to_seconds(cells: Any) -> np.ndarray:
    """Return the seconds (N,) of stamps in their order, NaN where one is no time. Dates count from the first.

    Examples:
        >>> to_seconds(["31/01/2024 23:59:59,5", "?", "01/02/2024 00:00:01,5"]).tolist()
        [0.0, nan, 2.0]
        >>> to_seconds(["59:59.5", "1:00:01"]).tolist()
        [3599.5, 3601.0]
    """
    text = pd.Series(cells, dtype=str).str.strip("[]' ").str.replace(",", ".").str.replace(". ", " ")
    if not (first := next(filter(None, map(_STAMP.fullmatch, text)), None)):
        return np.full(len(text), np.nan)
    if re.match(r"\d{4}-", first[0]) and not first["half"]:
        return _from_earliest(text, format="ISO8601")
    # Other spellings are slow to parse, so each minute is parsed once. With a date, `12:30` has no seconds.
    dated = first["before"] or first["after"]
    parts = rf"^(.*?\d+(?::\d\d){'' if dated or first['half'] else '?'}):(\d\d(?:\.\d+)?)(.*)$"
    seconds = pd.to_numeric(text.str.replace(parts, r"\2", regex=True), errors="coerce").fillna(0)
    codes, minutes = pd.factorize(text.str.replace(parts, r"\1:00\3", regex=True))
    stamps = [_STAMP.fullmatch(minute) for minute in minutes]
    if dated or first["half"]:
        # Only the right order of day, month and year makes the dates neighbours.
        known, orders = [each and each[0] for each in stamps], ((False, False), (True, False), (False, True))
        readings = [_from_earliest(known, format="mixed", dayfirst=d, yearfirst=y) for d, y in orders]
        starts = min(readings, key=lambda reading: np.nan_to_num(reading).max())
    else:
        starts = np.array([each and clock_seconds(each["clock"]) for each in stamps], float)
        starts += [_DAY_S * int(each["days"] or 0) if each else 0 for each in stamps]
    times = pd.Series(starts[codes] + seconds.to_numpy())
    if dated:
        return (times - times.min()).to_numpy()
    midnights = (times.ffill().diff() < -_DAY_S / 2).cumsum()
    return (times + _DAY_S * midnights).to_numpy()
