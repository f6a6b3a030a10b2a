"""Cohorts that follow people over time: what their cells mean, and the checks of them as a whole."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from scd_dl.cohorts.dates import END, START
from scd_dl.cohorts.entry import NO_LABEL, Entry, FollowUp
from scd_dl.cohorts.identities import spelling
from scd_dl.errors import ScdError, listed, require
from scd_dl.outcomes import CENSORED, DAYS, OUTCOME, SUDDEN
from scd_dl.records.leads import fold
from scd_dl.records.text.numbers import is_number, read_number

_MOST_LEVELS = 30
# Nobody is followed for 82 years, while a spreadsheet's number for any day since 1982 is larger.
_MOST_DAYS = 30_000
# A fit has a weight for each term and cause. Past the first limit, each term needs a sudden death.
_MANY_TERMS, _MOST_WEIGHTS = 100, 2000


@dataclass(frozen=True)
class Study:
    """What to read from a cohort of follow-up, in place of `group`.

    Attributes:
        covariates: The names of their columns.
        recordings: Whether it needs `record`.
        outcomes: Whether it needs `follow_up_days` and `outcome`, which people who are to be scored lack.
        meanings: What the table's own outcomes mean.
        missing: The codes for a missing covariate. With None, a value that looks like one is refused.
    """

    covariates: tuple[str, ...] = ()
    recordings: bool = True
    outcomes: bool = True
    meanings: Mapping[Any, str] = field(default_factory=dict, hash=False)
    missing: tuple[float | str, ...] | None = None

    def __post_init__(self) -> None:
        names = [_letters(name) for name in self.covariates]
        require(len(set(names)) == len(names), f"covariates names a column twice: {list(self.covariates)}")
        fault = f"covariates cannot hold {DAYS} or {OUTCOME}, which are what is predicted"
        require(not {_letters(DAYS), OUTCOME} & set(names), fault)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*(DAYS, OUTCOME) * self.outcomes, *self.covariates)

    @cached_property
    def _meanings(self) -> dict[str, str]:
        found: dict[str, str] = {}
        for word, meaning in self.meanings.items():
            # YAML reads a bare yes or no as a Boolean.
            words = {"true": ("true", "yes"), "false": ("false", "no")}.get(fold(str(word)), [str(word)])
            found |= dict.fromkeys(map(_letters, words), _as_outcome(meaning))
        return found

    @cached_property
    def _codes(self) -> set[float | str | None]:
        return {read_covariate("missing", str(code)) for code in self.missing or ()}

    def declares(self, cause: str) -> bool:
        """Return whether `meanings` gives this cause of death."""
        return _letters(cause) in map(_letters, self._meanings.values())

    def recoded(self, row: FollowUp) -> FollowUp:
        """Return a row with `meanings` and `missing` applied."""
        values = tuple(None if value in self._codes else value for value in row.covariates)
        return FollowUp(row.days, self._meanings.get(_letters(row.outcome), row.outcome), values)


def _letters(word: str) -> str:
    return spelling(word) if is_number(word) else re.sub(r"[\W_]+", "", fold(word))


def _as_outcome(cell: str) -> str:
    return spelling(cell) if is_number(cell) else " ".join(fold(cell).split())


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
    days, outcome = values.get(DAYS, 0.0), _as_outcome(cells.get(OUTCOME, ""))
    if not (isinstance(days, float) and days >= 0):
        fault = (
            "is empty" if days is None else "is negative" if isinstance(days, float) else "is not a number"
        )
        faults.append(f"{DAYS} {fault}" + f": {cells[DAYS]}" * (days is not None))
        days = 0.0
    if days > _MOST_DAYS:
        faults.append(f"{DAYS} {cells[DAYS]} looks like a date; give days, or the columns {START} and {END}")
    if study.outcomes and _letters(outcome) in ("", NO_LABEL):
        faults.append(
            f"{OUTCOME} is {outcome or 'empty'}; write {SUDDEN}, {CENSORED} or another cause of death"
        )
    return study.recoded(FollowUp(days, outcome, tuple(map(values.get, study.covariates)))), faults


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


def check_covariates(name: str, entries: Sequence[Entry], study: Study) -> None:
    """Raise `ScdError` if nothing could be learned from a covariate of these people, or they are too many."""
    people, terms = follow_ups(list({entry.subject: entry for entry in entries}.values())), 0
    for i, covariate in enumerate(study.covariates):
        values, where = {own.covariates[i] for own in people} - {None}, f"{name}: {covariate}"
        require(values, f"{where} is empty in every row; leave it out of the covariates")
        require(
            len(values) > 1,
            f"{where} is constant, always {next(iter(values))}; leave it out of the covariates",
        )
        words = sorted(value for value in values if isinstance(value, str))
        fault = f"has {len(words)} categories, such as {listed(words, most=3)}; write numbers without units"
        require(len(words) <= _MOST_LEVELS, f"{where} {fault}, or join categories")
        terms += max(1, len(words) - 1)
    deaths = Counter(own.outcome for own in people if own.outcome != CENSORED)
    require(
        terms <= max(_MANY_TERMS, deaths[SUDDEN]),
        f"{name}: {deaths[SUDDEN]} sudden deaths cannot settle {terms} terms of covariates; the limit is "
        f"{_MANY_TERMS}, or one a death",
    )
    require(
        terms * len(deaths) <= _MOST_WEIGHTS,
        f"{name}: {terms} terms times {len(deaths)} causes are past the limit of {_MOST_WEIGHTS} weights",
    )
