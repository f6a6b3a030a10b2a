"""Cohorts that follow people over time: what their cells mean, and the checks of them as a whole."""

import difflib
import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from scd_dl.cohorts.entry import NO_LABEL, Entry, FollowUp
from scd_dl.errors import ScdError, listed, require
from scd_dl.outcomes import CENSORED, DAYS, OUTCOME, SUDDEN
from scd_dl.records.leads import fold
from scd_dl.records.text.numbers import is_number, read_number

log = logging.getLogger(__name__)

_MOST_LEVELS = 30


@dataclass(frozen=True)
class Study:
    """What to read from a cohort of follow-up, in place of `group`.

    Attributes:
        covariates: The names of their columns.
        recordings: Whether it needs `record`.
        outcomes: Whether it needs `follow_up_days` and `outcome`, which people who are to be scored lack.
    """

    covariates: tuple[str, ...] = ()
    recordings: bool = True
    outcomes: bool = True

    def __post_init__(self) -> None:
        names = [_letters(name) for name in self.covariates]
        require(len(set(names)) == len(names), f"covariates names a column twice: {list(self.covariates)}")
        fault = f"covariates cannot hold {DAYS} or {OUTCOME}, which are what is predicted"
        require(not {_letters(DAYS), OUTCOME} & set(names), fault)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*(DAYS, OUTCOME) * self.outcomes, *self.covariates)


def _letters(word: str) -> str:
    return re.sub(r"[\W_]+", "", fold(word))


def read_covariate(name: str, cell: str, mark: str | None = ".") -> float | str | None:
    """Return a covariate's cell as a number, as a category in lower case, or as None if it is empty."""
    if not is_number(cell):
        return " ".join(fold(cell).split()) or None
    value = read_number(name, cell, mark)
    if value is None or abs(value) > 1e15:
        raise ScdError(f"{name} {cell!r} is not a number like the others")
    return value


def read_follow_up(cells: dict[str, str], mark: str | None, study: Study) -> tuple[FollowUp, list[str]]:
    """Return what the cells of a row's `study.columns` say, and what is wrong with them."""
    faults, values = [], dict[str, float | str | None]()
    for name, cell in cells.items():
        try:
            values[name] = read_covariate(name, cell, mark) if name != OUTCOME else None
        except ScdError as error:
            faults.append(str(error))
    days, outcome = values.get(DAYS, 0.0), " ".join(fold(cells.get(OUTCOME, "")).split())
    if not (isinstance(days, float) and days >= 0):
        fault = (
            "is empty" if days is None else "is negative" if isinstance(days, float) else "is not a number"
        )
        faults.append(f"{DAYS} {fault}" + f": {cells[DAYS]}" * (days is not None))
        days = 0.0
    if study.outcomes and _letters(outcome) in ("", NO_LABEL):
        faults.append(
            f"{OUTCOME} is {outcome or 'empty'}; write {SUDDEN}, {CENSORED} or another cause of death"
        )
    return FollowUp(days, outcome, tuple(values.get(name) for name in study.covariates)), faults


def follow_ups(entries: Sequence[Entry]) -> list[FollowUp]:
    return [entry.follow_up for entry in entries if entry.follow_up]


def harmonised(entries: Sequence[Entry]) -> list[Entry]:
    """Return the entries with one spelling of each outcome, and with `none` missing among numbers."""
    spelled, each = {word: word for word in (SUDDEN, CENSORED)}, follow_ups(entries)
    columns = zip(*(own.covariates for own in each), strict=True)
    numeric = [any(isinstance(value, float) for value in column) for column in columns]

    def harmonise(own: FollowUp) -> FollowUp:
        values = (
            None if v == "none" and number else v for v, number in zip(own.covariates, numeric, strict=True)
        )
        return FollowUp(own.days, spelled.setdefault(_letters(own.outcome), own.outcome), tuple(values))

    return [replace(entry, follow_up=harmonise(own)) for entry, own in zip(entries, each, strict=True)]


def follow_up_problems(entries: Sequence[Entry], study: Study) -> Iterator[tuple[int, str]]:
    """Yield the row and the fault of each word among numbers, and of each row that contradicts another."""
    each, firsts = follow_ups(entries), dict[str, tuple[int, tuple]]()
    for i, name in enumerate(study.covariates):
        kinds = Counter(type(own.covariates[i]) for own in each)
        odd, usual = (str, "numbers") if kinds[float] >= kinds[str] else (float, "words")
        for entry, own in zip(entries, each, strict=True) if kinds[str] and kinds[float] else ():
            if isinstance(value := own.covariates[i], odd):
                yield entry.row, f"{name} is {value!r}, but its other cells are {usual}"
    for entry, own in zip(entries, each, strict=True):
        values = (own.days, own.outcome, *own.covariates)
        row, first = firsts.setdefault(entry.subject, (entry.row, values))
        if entry.subject and first != values:
            differing = [
                n for n, a, b in zip((DAYS, OUTCOME, *study.covariates), first, values, strict=True) if a != b
            ]
            fault = f"subject {entry.subject} has another {listed(differing, ' and ')} than in row {row}"
            yield entry.row, f"{fault}; all of a person's recordings share one baseline"


def check_outcomes(name: str, entries: Sequence[Entry]) -> None:
    """Warn of outcomes that are taken as causes of death, but may not be meant so."""
    causes = sorted({own.outcome for own in follow_ups(entries)} - {""})
    for cause in (cause for cause in causes if cause not in (SUDDEN, CENSORED)):
        if close := difflib.get_close_matches(cause, [SUDDEN, CENSORED], 1, 0.65):
            log.warning(f"{name}: outcome {cause!r} is taken as a competing cause; did you mean {close[0]}?")
    if causes and CENSORED not in causes:
        log.warning(f"{name}: no outcome is `{CENSORED}`, so everybody is taken to have died")


def check_covariates(name: str, entries: Sequence[Entry], study: Study) -> None:
    """Raise `ScdError` if nothing could be learned from a covariate of these people."""
    for i, covariate in enumerate(study.covariates):
        values, where = {own.covariates[i] for own in follow_ups(entries)} - {None}, f"{name}: {covariate}"
        require(values, f"{where} is empty in every row; leave it out of the covariates")
        require(
            len(values) > 1,
            f"{where} is constant, always {next(iter(values))}; leave it out of the covariates",
        )
        words = sorted(value for value in values if isinstance(value, str))
        fault = f"has {len(words)} categories, such as {listed(words, most=3)}; write numbers without units"
        require(len(words) <= _MOST_LEVELS, f"{where} {fault}, or join categories")
