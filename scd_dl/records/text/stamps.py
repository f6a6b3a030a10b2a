"""Clock times and dates in a time column, as seconds."""

import re
from contextlib import suppress
from copy import copy
from datetime import UTC, date, datetime
from itertools import groupby, islice

import numpy as np

from scd_dl.records.text.numbers import clock_seconds

_DAY_S = 86400
_MOST_WIDTHS = 4  # Stamps widen as the hours pass, but not from row to row.
_DATE = r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}"
_STAMP = re.compile(
    rf"\[?(?:(?P<before>{_DATE})(?:T|,? +)|(?P<days>\d{{1,3}}) days?,? )?"
    rf"(?P<clock>\d{{1,6}}:\d\d(?::\d\d)?(?:[.,]\d{{1,12}})?)"
    rf" ?(?P<half>[AP]M)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?(?: (?P<after>{_DATE}))?\]?",
    re.IGNORECASE,
)


_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?\n)++")


def is_stamp(cell: str) -> bool:
    """Return whether a cell is a clock time, with or without a date."""
    return bool(_STAMP.fullmatch(cell))


def _days_between(earlier: str, later: str) -> int | None:
    """Whether the day or the month comes first is unknown, but only one order makes dates neighbours."""
    found = []
    for order in ((2, 1, 0), (2, 0, 1), (0, 1, 2)):
        with suppress(ValueError):
            fields = [re.split("[-./]", each) for each in (earlier, later)]
            first, second = (date(*(int(each[i]) for i in order)) for each in fields)
            found.append((second - first).days)
    return min(found, key=abs, default=None)


class Clock:
    """Reads the stamps of one column in order, counting the midnights that pass."""

    def __init__(self) -> None:
        self._date: str | None = None
        self._days, self._last_s = 0, 0.0

    def copy(self) -> "Clock":
        """Return a clock that goes on from where this one is."""
        return copy(self)

    def column(self, cells: list[str]) -> np.ndarray:
        """Return the seconds (N,) of each of `cells` in turn, NaN where one is no time."""
        with suppress(ValueError):
            runs = [list(run) for _, run in islice(groupby(cells, len), _MOST_WIDTHS + 1)]
            if 0 < len(runs) <= _MOST_WIDTHS:
                clock = self.copy()
                seconds = np.concatenate([clock._aligned(run) for run in runs])
                vars(self).update(vars(clock))
                return seconds
        if _ISO.fullmatch("\n".join([*cells, ""])):
            with suppress(ValueError):
                return np.array(cells, "datetime64[us]").astype(np.int64) / 1e6
        return np.array([self.seconds(cell.strip()) for cell in cells], np.float64)

    def _aligned(self, cells: list[str]) -> np.ndarray:
        """The seconds of stamps of one width. Only the first of each minute is read in full."""
        match = _STAMP.fullmatch(cells[0].strip())
        if not match or not re.search("[.,]", match["clock"]):
            raise ValueError
        end = cells[0].index(match["clock"]) + len(match["clock"])
        start = cells[0].rindex(":", 0, end) + 1
        chars = np.frombuffer("".join(cells).encode("ascii"), np.uint8).reshape(len(cells), -1)
        places = [start, start + 1, *range(start + 3, end)]
        digits, rest = chars[:, places] - ord("0"), np.delete(chars, places, axis=1)
        if digits.max() > 9 or digits[:, 0].max() > 5:
            raise ValueError
        seconds = digits @ 10.0 ** np.arange(len(places))[::-1] / 10.0 ** (len(places) - 2)
        firsts = np.append(0, np.flatnonzero((rest[1:] != rest[:-1]).any(axis=1)) + 1)
        minutes = np.array([self.seconds(cells[i].strip()) for i in firsts], np.float64) - seconds[firsts]
        return np.repeat(np.round(minutes), np.diff(firsts, append=len(cells))) + seconds

    def seconds(self, cell: str) -> float | None:
        """Return seconds from a fixed moment, or None if `cell` is no time."""
        if not (match := _STAMP.fullmatch(cell)):
            return None
        if cell[4:5] == "-":
            with suppress(ValueError):
                moment = datetime.fromisoformat(cell)
                return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        day, clock = match["before"] or match["after"], match["clock"]
        if (day or match["half"]) and clock.count(":") == 1:
            clock += ":00"
        if (value := clock_seconds(clock)) is None:
            return None
        if match["days"]:  # The time elapsed, as pandas writes it.
            return int(match["days"]) * _DAY_S + value
        if match["half"]:
            value = value % (_DAY_S / 2) + _DAY_S / 2 * (match["half"].upper() == "PM")
        if day and self._date and day != self._date:
            if (passed := _days_between(self._date, day)) is None:
                return None
            self._days += passed
        elif not day and self._last_s - value > _DAY_S / 2 and self._last_s < _DAY_S:
            self._days += 1
        self._date, self._last_s = day, value
        return self._days * _DAY_S + value
