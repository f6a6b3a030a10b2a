"""Cohorts that follow people over time: what their cells mean, and the checks of them as a whole."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from scd_dl.cohorts.dates import END, START, days_between
from scd_dl.cohorts.entry import CENSORED, DAY_S, DAYS, EVENT, NO_LABEL, OUTCOME, Cell, Entry
from scd_dl.cohorts.identities import spelling
from scd_dl.cohorts.misreadings import outcome_doubts
from scd_dl.cohorts.schema import Rows, Schema
from scd_dl.cohorts.twins import FollowUp
from scd_dl.errors import ScdError, require
from scd_dl.records.leads import fold
from scd_dl.records.text.cohort_file import ASKED
from scd_dl.records.text.numbers import is_number
from scd_dl.simulation.follow_up import simulate_follow_up_cohort
from scd_dl.simulation.people import Simulation

log = logging.getLogger(__name__)

# Nobody is followed for 82 years, while a spreadsheet's number for any day since 1982 is larger.
_MOST_DAYS = 30_000


def _letters(word: str) -> str:
    return spelling(word) if is_number(word) else re.sub(r"[\W_]+", "", fold(word))


def _as_outcome(cell: str) -> str:
    return spelling(cell) if is_number(cell) else " ".join(fold(cell).split())


@dataclass(frozen=True)
class FollowUpSchema(Schema):
    """Reads for how many days each person was followed, and the outcome that ended it.

    Attributes:
        meanings: What the table's own outcomes mean.
    """

    labels: tuple[str, ...] = (DAYS, OUTCOME)
    per_person: bool = True
    meanings: Mapping[Any, str] = field(default_factory=dict, hash=False)

    optional = DAYS, START, END

    @cached_property
    def _meanings(self) -> dict[str, str]:
        found: dict[str, str] = {}
        for word, meaning in self.meanings.items():
            # YAML reads a bare yes or no as a Boolean.
            words = {"true": ("true", "yes"), "false": ("false", "no")}.get(fold(str(word)), [str(word)])
            found |= dict.fromkeys(map(_letters, words), _as_outcome(meaning))
        return found

    def simulate(self, plan: Simulation, cache_dir: str | Path | None) -> Path:
        return simulate_follow_up_cohort(cache_dir=cache_dir)

    def complete(self, name: str, rows: Rows) -> Rows:
        """Return the rows with their days of follow-up, which the file may give as two dates."""
        if not rows or ASKED + DAYS in (columns := next(iter(rows.values()))):
            return rows
        fault = f"has no column named {DAYS}; give that, or two dates in the columns {START} and {END}"
        require(ASKED + START in columns and ASKED + END in columns, f"{name}: {fault}")
        dates = ({line: row[ASKED + key] for line, row in rows.items()} for key in (START, END))
        return {line: rows[line] | {ASKED + DAYS: days} for line, days in days_between(name, *dates).items()}

    def read(self, row: dict[str, str], mark: str | None) -> tuple[dict[str, Any], list[str]]:
        fields, faults = super().read(row | {ASKED + OUTCOME: ""}, mark)
        days, cell, outcome = fields["labels"][0], row[ASKED + DAYS], _as_outcome(row[ASKED + OUTCOME])
        if days is None and cell:  # It is among the faults already.
            days = 0.0
        elif not (isinstance(days, float) and days >= 0):
            fault = "is negative" if isinstance(days, float) else "is not a number"
            days, faults = 0.0, [*faults, f"{DAYS} {fault}: {cell}" if cell else f"{DAYS} is empty"]
        if days > _MOST_DAYS:
            faults.append(f"{DAYS} {cell} looks like a date; give days, or the columns {START} and {END}")
        if _letters(outcome) in ("", NO_LABEL):
            remedy = f"write {EVENT}, {CENSORED} or another cause of death"
            faults.append(f"{OUTCOME} is {outcome or 'empty'}; {remedy}")
        return fields | self.fields((days, outcome), fields["covariates"]), faults

    def fields(self, labels: Sequence[Any], covariates: Sequence[Cell]) -> dict[str, Any]:
        days, outcome = labels
        meant = self._meanings.get(_letters(outcome or ""), outcome)
        return {"labels": (days, meant), "covariates": self.known(covariates)}

    def unlabelled(self) -> dict[str, Any]:
        raise ScdError(f"a time-to-event model has no use for an {NO_LABEL}: part of a cohort")

    def harmonise(self, entries: Sequence[Entry]) -> list[Entry]:
        """Return the entries with one spelling of each outcome, and cut off at a sudden death."""
        spelled, found = {word: word for word in (EVENT, CENSORED)}, []
        for entry in super().harmonise(entries):
            days, outcome, _ = FollowUp.of(entry)
            outcome = spelled.setdefault(_letters(outcome), outcome)
            end_s = DAY_S * days if outcome == EVENT else None
            found.append(replace(entry, labels=(days, outcome), end_s=end_s))
        return found

    def doubts(self, name: str, entries: Sequence[Entry], columns: Sequence[str] = ()) -> Iterator[str]:
        people = list({entry.subject: entry for entry in entries}.values())
        rows, declared = list(map(FollowUp.of, people)), set(map(_letters, self._meanings.values()))
        doubts = list(outcome_doubts(rows, lambda cause: _letters(cause) in declared))
        yield from doubts
        yield from super().doubts(name, people, self.covariates) if self.covariates else ()
        if not doubts and all(row.outcome != CENSORED for row in rows):
            log.warning(f"{name}: no outcome is `{CENSORED}`, so everybody is taken to have died")
