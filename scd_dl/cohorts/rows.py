"""What the cells of a cohort file mean."""

import math
from pathlib import Path

from scd_dl.cohorts.entry import Entry
from scd_dl.cohorts.identities import clearance_s, conventions
from scd_dl.cohorts.public import PublicRecords, is_public
from scd_dl.cohorts.schema import Problem, Schema
from scd_dl.errors import ScdError, require
from scd_dl.records.leads import fold
from scd_dl.records.text.cohort_file import ASKED, TIMES, read_cohort_rows
from scd_dl.records.text.numbers import clock_seconds, decimal_mark, read_number

_NUMBER_COLUMNS = (*TIMES, "fs", "outcome_days")
_PARTS = {"train": "train", "training": "train", "test": "test", "testing": "test"}
_PARTS |= dict.fromkeys(("val", "valid", "validation"), "val")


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


def _entry(
    line: int, row: dict[str, str], folder: Path, public: PublicRecords, mark: str | None, schema: Schema
) -> tuple[Entry, list[str]]:
    """The row as an entry, and what is wrong with its cells."""
    fields, faults = schema.read(row, mark)
    faults = [f"{column} is empty" for column in schema.required if not row[column]] + faults
    for column in _NUMBER_COLUMNS:
        try:
            fields[column] = _number(column, row[column], mark)
        except ScdError as error:
            faults.append(str(error))
    excerpt = fields.pop("start_s", 0) or 0.0, fields.pop("end_s", 0) or math.inf
    if excerpt[0] >= excerpt[1]:
        faults.append(f"end_s {row['end_s']} is not after start_s {row['start_s']}")
    place = {"record": row["record"], "path": str(folder / row["record"].replace("\\", "/"))}
    if schema.recordings and is_public(row["record"]):
        place = public.find(row["record"]) or place | {"path": ""}
        faults += [f"{row['record']}: that database holds no such record"] * (not place["path"])
    fields |= conventions(place["path"], row["source"])
    fields |= place if schema.recordings else place | {"path": ""}
    fields |= {key: row[column] for key, column in (("event", "event_id"), ("block", "block")) if row[column]}
    entry = Entry(
        subject=row["subject"],
        annotator=row["annotator"] or None,
        source=row["source"],
        lead=row["lead"] or None,
        row=line,
        clear_s=clearance_s(place["path"], row["subject"], row["source"]),
        split=_PARTS.get(fold(row["split"]), ""),
        excerpt=excerpt,
        **fields,
    )
    return entry, faults


def read_entries(
    name: str, file: Path, schema: Schema, public: PublicRecords
) -> tuple[list[Entry], list[Problem], set[int]]:
    """Return a cohort file's entries, the faults of its cells, and the rows that time their event."""
    rows, separator, problems = read_cohort_rows(name, file, schema.columns, schema.required, schema.optional)
    rows = schema.complete(name, rows)
    first_rows = {row["split"]: line for line, row in reversed(rows.items())}
    problems += [
        (line, f"split {word!r} is not train, val or test")
        for word, line in first_rows.items()
        if fold(word) not in ("", *_PARTS)
    ]
    numbers = [*_NUMBER_COLUMNS, *(ASKED + column for column in schema.columns)]
    mark = decimal_mark((row[key] for row in rows.values() for key in numbers if row[key]), separator)
    entries = []
    for line, row in rows.items():
        entry, faults = _entry(line, row, file.parent, public, mark, schema)
        entries.append(entry)
        problems += [(line, fault) for fault in faults]
    entries = schema.harmonise(entries)
    problems += schema.problems(entries)
    return entries, problems, {line for line, row in rows.items() if row["onset_s"] or row["outcome_days"]}
