"""What the cells of a cohort file mean."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from scd_dl.cohorts.dates import END, START, days_between
from scd_dl.cohorts.entry import EVENT, NO_LABEL, Entry
from scd_dl.cohorts.follow_up import Study, follow_up_problems, harmonised, read_follow_up
from scd_dl.cohorts.identities import clearance_s, conventions
from scd_dl.cohorts.public import PublicRecords, is_public
from scd_dl.errors import ScdError, require
from scd_dl.outcomes import DAYS
from scd_dl.records.leads import fold
from scd_dl.records.text.cohort_file import ASKED, REQUIRED, TIMES, read_cohort_rows
from scd_dl.records.text.numbers import clock_seconds, decimal_mark, read_number

Problems = list[tuple[int, str]]
"""The row and the text of each."""

_NUMBER_COLUMNS = (*TIMES, "fs", "outcome_days")
_PARTS = {"train": "train", "training": "train", "test": "test", "testing": "test"}
_PARTS |= dict.fromkeys(("val", "valid", "validation"), "val")
_ANSWERS: dict[str, int | None] = {"": None, "none": None}
_ANSWERS |= dict.fromkeys(("0", "0.0", "0,0", "0.00", "0,00", "false", "no"), 0)
_ANSWERS |= dict.fromkeys(("1", "1.0", "1,0", "1.00", "1,00", "true", "yes"), 1)


def _number(column: str, cell: str, mark: str | None) -> float | None:
    if not cell:
        return None
    if column in TIMES and ":" in cell:
        require(cell.count(":") > 1, f"{column} {cell!r} could be hours or minutes; write H:MM:SS")
        value = clock_seconds(cell)
    else:
        value = read_number(column, cell, mark)
    if value is None or not (0 < value < math.inf or (value == 0 and column == "start_s")):
        form = "seconds or H:MM:SS after the start" if column in TIMES else "a positive number"
        raise ScdError(f"{column} {cell!r} is not {form}")
    return value


def _group_faults(row: dict[str, str], group: str) -> list[str]:
    faults = [
        f"has {what}, but group {group} is for recordings that no arrest follows; use scd"
        for column, what in (("onset_s", "an onset"), ("outcome_days", "outcome_days"))
        if row[column] and group not in (EVENT, "")
    ]
    if row["onset_s"] and row["outcome_days"]:
        faults.append("has both onset_s and outcome_days; give one")
    return faults


def _required(targets: Sequence[str], study: Study | None) -> Sequence[str]:
    return ["subject"] if study and not study.recordings else REQUIRED[: 2 if targets or study else 3]


def _entry(
    line: int,
    row: dict[str, str],
    folder: Path,
    public: PublicRecords,
    mark: str | None,
    targets: Sequence[str],
    study: Study | None,
) -> tuple[Entry, list[str]]:
    """The row as an entry, and what is wrong with its cells."""
    required = _required(targets, study)
    faults = [f"{column} is empty" for column in required if not row[column]]
    fields: dict[str, Any] = {}
    for column in _NUMBER_COLUMNS:
        try:
            fields[column] = _number(column, row[column], mark)
        except ScdError as error:
            faults.append(str(error))
    excerpt = fields.pop("start_s", 0) or 0.0, fields.pop("end_s", 0) or math.inf
    if excerpt[0] >= excerpt[1]:
        faults.append(f"end_s {row['end_s']} is not after start_s {row['start_s']}")
    group = fold(row["group"]).replace("unlabeled", NO_LABEL) if "group" in required else NO_LABEL
    faults += _group_faults(row, group) if "group" in required else []
    if study:
        fields["follow_up"], more = read_follow_up(
            {name: row[ASKED + name] for name in study.columns}, mark, study
        )
        faults += more
    cells = {name: fold(row[ASKED + name]) for name in targets}
    faults += [
        f"{name} is {cell!r}, and not 1, 0 or empty" for name, cell in cells.items() if cell not in _ANSWERS
    ]
    place = {"record": row["record"], "path": str(folder / row["record"].replace("\\", "/"))}
    if "record" in required and is_public(row["record"]):
        place = public.find(row["record"]) or place | {"path": ""}
        faults += [f"{row['record']}: that database holds no such record"] * (not place["path"])
    fields |= conventions(place["path"], row["source"])
    fields |= place if "record" in required else place | {"path": ""}
    fields |= {key: row[column] for key, column in (("event", "event_id"), ("block", "block")) if row[column]}
    entry = Entry(
        subject=row["subject"],
        group=group,
        annotator=row["annotator"] or None,
        source=row["source"],
        lead=row["lead"] or None,
        row=line,
        clear_s=clearance_s(place["path"], row["subject"], row["source"]),
        split=_PARTS.get(fold(row["split"]), ""),
        excerpt=excerpt,
        targets=tuple(map(_ANSWERS.get, cells.values())),
        **fields,
    )
    return entry, faults


def _with_days(name: str, rows: dict[int, dict[str, str]]) -> dict[int, dict[str, str]]:
    """The rows with their days of follow-up, which the file may give as two dates."""
    columns = next(iter(rows.values()))
    if ASKED + DAYS in columns:
        return rows
    require(
        ASKED + START in columns and ASKED + END in columns,
        f"{name}: has no column named {DAYS}; give that, or two dates in the columns {START} and {END}",
    )
    days = days_between(
        name, *({line: row[ASKED + key] for line, row in rows.items()} for key in (START, END))
    )
    return {line: row | {ASKED + DAYS: days[line]} for line, row in rows.items()}


def read_entries(
    name: str, file: Path, targets: Sequence[str], study: Study | None, public: PublicRecords
) -> tuple[list[Entry], Problems, set[int]]:
    """Return a cohort file's entries, the faults of its cells, and the rows that time their event."""
    asked = study.columns if study else targets
    timing = (DAYS, START, END) if DAYS in asked else ()
    rows, separator, problems = read_cohort_rows(name, file, asked, _required(targets, study), timing)
    if timing and rows:
        rows = _with_days(name, rows)
    first_rows = {row["split"]: line for line, row in reversed(rows.items())}
    problems += [
        (line, f"split {word!r} is not train, val or test")
        for word, line in first_rows.items()
        if fold(word) not in ("", *_PARTS)
    ]
    numbers = [*_NUMBER_COLUMNS, *(ASKED + column for column in asked if study)]
    mark = decimal_mark((row[key] for row in rows.values() for key in numbers if row[key]), separator)
    entries = []
    for line, row in rows.items():
        entry, faults = _entry(line, row, file.parent, public, mark, targets, study)
        entries.append(entry)
        problems += [(line, fault) for fault in faults]
    if study:
        entries = harmonised(entries)
        problems += follow_up_problems(entries, study)
    return entries, problems, {line for line, row in rows.items() if row["onset_s"] or row["outcome_days"]}
