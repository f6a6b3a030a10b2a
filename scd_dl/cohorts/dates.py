"""The days of follow-up, from two columns of dates."""

import pandas as pd

from scd_dl.errors import ScdError, require

START, END = "start_date", "end_date"
_FORMATS = (
    "%Y/%m/%d",
    "%Y%m%d",
    *(
        f"{first}/{year}"
        for first in ("%d/%m", "%m/%d", "%d/%b", "%b/%d", "%d/%B", "%B/%d")
        for year in ("%Y", "%y")
    ),
)


def days_between(name: str, starts: dict[int, str], ends: dict[int, str]) -> dict[int, str]:
    """Return the days from each row's start to its end, as a cell; an empty one if a date is missing.

    All the dates must have one format, and a time of day is ignored.

    Examples:
        >>> days_between("a.csv", {2: "31.01.2020"}, {2: "01.02.2020 08:30"})
        {2: '1'}
    """
    cells = pd.DataFrame({START: starts, END: ends}).stack()
    cells = cells[cells != ""]
    dates = cells.str.replace(r"[T ]\s*\d{1,2}:\d\d.*", "", regex=True).str.replace(
        r"[\W_]+", "/", regex=True
    )
    readings = [pd.to_datetime(dates, format=form, errors="coerce") for form in _FORMATS]
    serials = cells.str.extract(r"^(\d{5})(?:[.,]\d+)?$")[0].astype(float)  # A spreadsheet's count of days.
    readings.append(pd.to_datetime(serials, unit="D"))
    if not (whole := [reading for reading in readings if reading.notna().all()]):
        row, column = max(readings, key=pd.Series.count).isna().idxmax()
        raise ScdError(f"{name}: row {row}: {column} {cells[row, column]!r} is not a date like the others")
    require(
        all(reading.equals(whole[0]) for reading in whole),
        f"{name}: its dates could have the day or the month first; write them as 2020-12-31",
    )
    table = whole[0].unstack().reindex(index=list(starts), columns=[START, END]).astype("datetime64[s]")
    return {
        row: "" if pd.isna(days) else f"{days:.0f}"
        for row, days in (table[END] - table[START]).dt.days.items()
    }
