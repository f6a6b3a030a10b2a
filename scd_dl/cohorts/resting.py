"""The people and targets of the catalogue's databases of resting ECGs."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from scd_dl.cohorts.catalogue import find_database
from scd_dl.cohorts.entry import NO_LABEL, Entry
from scd_dl.cohorts.physionet import open_database
from scd_dl.cohorts.public import place_of
from scd_dl.cohorts.schema import Schema
from scd_dl.cohorts.tables import read_columns
from scd_dl.errors import require
from scd_dl.records.faults import reading

log = logging.getLogger(__name__)

_PTB_XL_LOW_HZ = 100


class _Row(NamedTuple):
    records: list[str]  # The names of its copies, the highest rate first.
    patient: str
    split: str
    positive: set[str] | None  # None if nothing is known.


def _ptb_xl(records: Path, statements: Path) -> Iterator[_Row]:
    classes = dict(read_columns(statements, "", "diagnostic_class"))
    columns = ("patient_id", "scp_codes", "strat_fold", "filename_hr", "filename_lr")
    for patient, codes, fold, *files in read_columns(records, *columns):
        # As in the database's own benchmark, a statement counts whatever its likelihood, and a record with
        # no diagnostic statement is not known to be negative.
        positive = {classes.get(code, "") for code in re.findall(r"""['"]([^'"]+)['"]\s*:""", codes)} - {""}
        split = {"9": "val", "10": "test"}.get(fold, "train")
        yield _Row([Path(file).name for file in files], patient.removesuffix(".0"), split, positive or None)


def _brugada(metadata: Path) -> Iterator[_Row]:
    for patient, kind in read_columns(metadata, "patient_id", "brugada"):
        require(kind in ("0", "1", "2"), f"{metadata}: {patient} has the unknown diagnosis {kind!r}")
        yield _Row([patient], patient, "", set() if kind == "0" else {"brugada"})


def _cells(row: _Row, names: tuple[str, ...]) -> list[float | None]:
    return [None if row.positive is None else float(name in row.positive) for name in names]


def resting_entries(
    name: str,
    schema: Schema,
    base_url: str | None,
    cache_dir: str | Path | None,
    folder: Path | None,
    fs: float,
) -> list[Entry]:
    """Return an entry with the labels of `schema` for each record. The rest is as for `load_cohort`."""
    known = find_database(name).targets
    fault = f"{name}: has the targets {', '.join(known)} and nothing else; give --data.targets any of those"
    require("group" not in schema.required and set(schema.columns) <= set(known), fault)
    holding, entries, absent = open_database(name, base_url, cache_dir, folder), list[Entry](), 0
    held = {Path(record).name: record for record in holding.records}
    with reading(str(holding.folder)):
        tables = map(holding.path, find_database(name).tables)
        for row in _ptb_xl(*tables) if name == "ptb-xl" else _brugada(*tables):
            copies = row.records if fs > _PTB_XL_LOW_HZ else row.records[::-1]
            if not (record := next((each for each in copies if each in held), None)):
                absent += 1
                continue
            entry = Entry(
                **place_of(name, holding, held[record], cache_dir),
                subject=f"{name}-patient-{row.patient}",
                group=NO_LABEL,
                source=name,
                row=len(entries) + 1,
                split=row.split,
                **schema.fields(*(_cells(row, names) for names in (schema.labels, schema.covariates))),
            )
            entries.append(entry)
        chosen = (held[Path(entry.record).name] for entry in entries if holding.mirror)
        holding.fetch([record for record in chosen if not (holding.folder / f"{record}.dat").exists()])
    require(entries, f"{holding.folder}: holds none of the records that its table lists")
    if absent:
        log.warning("%s: %d records of its table are absent, and are left out", name, absent)
    return entries
