"""Which columns of a cohort are read as labels and covariates, and what their cells may hold."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, ClassVar

from scd_dl.cohorts.entry import EVENT, NO_LABEL, Cell, Entry
from scd_dl.cohorts.misreadings import missing_codes
from scd_dl.errors import ScdError, listed, require
from scd_dl.records.leads import fold
from scd_dl.records.text.cohort_file import ASKED
from scd_dl.records.text.numbers import is_number, read_number
from scd_dl.simulation.people import Simulation, simulate_cohort
from scd_dl.simulation.resting import simulate_resting_cohort

Rows = dict[int, dict[str, str]]
Problem = tuple[int, str]
"""A row of the cohort, and what is wrong with it."""


@lru_cache(1 << 12)
def read_cell(name: str, cell: str, mark: str | None = ".") -> Cell:
    """Return a cell of the column `name` as a number, as a word, or as None if it is empty."""
    if not is_number(cell):
        return " ".join(cell.split()) or None
    value = read_number(name, cell, mark)
    if value is None or abs(value) > 1e15:
        raise ScdError(f"{name} {cell!r} is not a number like the others")
    return value


def folded(cell: Cell) -> Cell:
    """Return a word in lower case, and any other cell as it is."""
    return fold(cell) if isinstance(cell, str) else cell


@dataclass(frozen=True)
class Schema:
    """Reads columns of numbers or words into each entry's `labels` and `covariates`.

    Attributes:
        labels: The columns that are predicted.
        covariates: The columns that a model reads beside the ECG.
        missing: The codes for a missing value. With None, a value that looks like one is refused.
        recordings: Whether the cohort needs the column `record`.
        per_person: Whether all of a person's rows must agree, and no two people may share a recording.
        optional: Further columns that `complete` can use.
        is_archive: Whether it is an archive, in which a file that cannot be read is left out, and two
            subjects who share a recording become one. Otherwise those are errors.
    """

    labels: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    missing: tuple[float | str, ...] | None = None
    recordings: bool = True
    per_person: bool = False

    optional: ClassVar[tuple[str, ...]] = ()
    is_archive: ClassVar[bool] = True

    def __post_init__(self) -> None:
        names = ["".join(filter(str.isalnum, fold(name))) for name in self.columns]
        covariates = names[len(self.labels) :]
        fault = f"names a column twice, or holds one of {list(self.labels)}, which are what is predicted"
        require(all(names.count(name) == 1 for name in covariates), f"covariates {fault}")

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.labels, *self.covariates)

    @property
    def required(self) -> tuple[str, ...]:
        """The usual columns that no row may leave empty."""
        return ("record", "subject") if self.recordings else ("subject",)

    @cached_property
    def _codes(self) -> set[Cell]:
        return {folded(read_cell("missing", str(code))) for code in self.missing or ()}

    def known(self, cells: Sequence[Cell]) -> tuple[Cell, ...]:
        """Return the cells with None in place of each code for a missing value."""
        return tuple(None if folded(cell) in self._codes else cell for cell in cells)

    def simulate(self, plan: Simulation, cache_dir: str | Path | None) -> Path:
        """Return the file of the cohort that `simulated` stands for."""
        return simulate_resting_cohort(cache_dir=cache_dir)

    def complete(self, name: str, rows: Rows) -> Rows:
        """Return a file's rows with any column that follows from others."""
        return rows

    def read(self, row: dict[str, str], mark: str | None) -> tuple[dict[str, Any], list[str]]:
        """Return the fields of a row's `Entry` that hold its labels, and what is wrong with its cells."""
        cells, faults = list[Cell](), []
        for name in self.columns:
            try:
                cells.append(read_cell(name, row[ASKED + name], mark))
            except ScdError as error:
                cells.append(None)
                faults.append(str(error))
        labels, covariates = cells[: len(self.labels)], map(folded, cells[len(self.labels) :])
        return {"group": NO_LABEL} | self.fields(labels, list(covariates)), faults

    def fields(self, labels: Sequence[Cell], covariates: Sequence[Cell]) -> dict[str, Any]:
        """Return the fields of an `Entry` that has these cells."""
        return {"labels": self.known(labels), "covariates": self.known(covariates)}

    def unlabelled(self) -> dict[str, Any]:
        """Return the fields of an `Entry` of which nothing is known."""
        return self.fields([None] * len(self.labels), [None] * len(self.covariates))

    def cells(self, entries: Sequence[Entry]) -> dict[str, tuple[Cell, ...]]:
        """Return the entries' cells by column."""
        rows = (entry.labels + entry.covariates for entry in entries)
        return dict(zip(self.columns, zip(*rows, strict=True), strict=False))

    def harmonise_column(self, name: str, cells: Sequence[Cell]) -> dict[Cell, Cell]:
        """Return the cells of a column that stand for another: by default, `none` among numbers."""
        numeric = any(isinstance(cell, float) for cell in set(cells))
        return {cell: None for cell in set(cells) if numeric and folded(cell) == "none"}

    def harmonise(self, entries: Sequence[Entry]) -> list[Entry]:
        """Return the entries with one spelling of each value."""
        changes = [self.harmonise_column(name, cells) for name, cells in self.cells(entries).items()]

        def changed(entry: Entry) -> Entry:
            pairs = zip(changes, entry.labels + entry.covariates, strict=True)
            cells, count = tuple(change.get(cell, cell) for change, cell in pairs), len(self.labels)
            return replace(entry, labels=cells[:count], covariates=cells[count:])

        return list(map(changed, entries) if any(changes) else entries)

    def problems(self, entries: Sequence[Entry]) -> Iterator[Problem]:
        """Yield the faults that show only in a whole column."""
        yield from self.mixtures(entries, self.columns)
        firsts: dict[str, tuple[int, tuple]] = {}
        for entry in entries if self.per_person else ():
            cells = entry.labels + entry.covariates
            row, first = firsts.setdefault(entry.subject, (entry.row, cells))
            if entry.subject and first != cells:
                differing = [n for n, a, b in zip(self.columns, first, cells, strict=True) if a != b]
                fault = f"subject {entry.subject} has another {listed(differing, ' and ')} than in row {row}"
                yield entry.row, f"{fault}; all of a person's recordings share one baseline"

    def mixtures(self, entries: Sequence[Entry], columns: Sequence[str]) -> Iterator[Problem]:
        """Yield each word among numbers, and each number among words."""
        for name, cells in self.cells(entries).items():
            kinds = Counter(map(type, cells if name in columns else ()))
            odd, usual = (str, "numbers") if kinds[float] >= kinds[str] else (float, "words")
            for entry, cell in zip(entries, cells, strict=True) if kinds[str] and kinds[float] else ():
                if isinstance(cell, odd):
                    yield entry.row, f"{name} is {cell!r}, but its other cells are {usual}"

    def doubts(self, name: str, entries: Sequence[Entry], columns: Sequence[str] = ()) -> Iterator[str]:
        """Yield whatever may not mean what it would be taken for."""
        cells = self.cells(entries)
        for column in (columns or cells) if self.missing is None else ():
            # Classes may be numerals. A value that a person has in several rows counts once.
            values = [read_cell(column, c) if isinstance(c, str) else c for c in cells.get(column, ())]
            pairs = list(zip(entries, values, strict=False))
            numbers = {(entry.subject, value) for entry, value in pairs if isinstance(value, float)}
            for code in missing_codes([value for _, value in numbers]):
                rows = [str(entry.row) for entry, value in pairs if value == code]
                yield (
                    f"{column} is {code:.12g} in {len(rows)} rows ({listed(rows, most=50)}), far from its "
                    f"other values; if that stands for a missing value give --data.missing [{code:.12g}], or "
                    "else --data.missing []"
                )


@dataclass(frozen=True)
class GroupSchema(Schema):
    """Reads each recording's `group`, and the onset of its event."""

    is_archive = False

    @property
    def required(self) -> tuple[str, ...]:
        return "record", "subject", "group"

    def simulate(self, plan: Simulation, cache_dir: str | Path | None) -> Path:
        return simulate_cohort(plan, cache_dir)

    def read(self, row: dict[str, str], mark: str | None) -> tuple[dict[str, Any], list[str]]:
        (fields, faults), group = super().read(row, mark), fold(row["group"]).replace("unlabeled", NO_LABEL)
        faults += [
            f"has {what}, but group {group} is for recordings that no arrest follows; use scd"
            for column, what in (("onset_s", "an onset"), ("outcome_days", "outcome_days"))
            if row[column] and group not in (EVENT, "")
        ]
        if row["onset_s"] and row["outcome_days"]:
            faults.append("has both onset_s and outcome_days; give one")
        return fields | {"group": group}, faults


GROUPED = GroupSchema()
