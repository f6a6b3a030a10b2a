"""Knowing a person who has no recording by their row: their follow-up and their covariates.

Two people can have the same row by chance, and often do if the covariates are few. Rows are therefore trusted
only if far more of them agree than do after the covariates are shuffled among the people.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scd_dl.cohorts.entry import CENSORED, EVENT, Cell, Entry
from scd_dl.cohorts.identities import spelling

_SHUFFLED_ROWS, _MOST_SHUFFLES = 20_000, 20
_FEWEST_TWINS = 3


class FollowUp(NamedTuple):
    """How many `days` a person was followed, the `outcome` that ended it, and their `covariates`."""

    days: float
    outcome: str
    covariates: tuple[Cell, ...]

    @staticmethod
    def of(entry: Entry) -> "FollowUp":
        return FollowUp._make((*entry.labels, entry.covariates))


def without_recordings(entries: Iterable[Entry]) -> dict[str, FollowUp]:
    """Return the row of each subject who has follow-up and no recording."""
    return {entry.subject: FollowUp.of(entry) for entry in entries if entry.labels and not entry.path}


def row_mark(row: FollowUp) -> str:
    """Return a hash of a row, which survives rounding in the last digits and another name for its cause."""
    outcome = row.outcome if row.outcome in (EVENT, CENSORED) else ""
    cells = [f"{cell:.6g}" if isinstance(cell, float) else cell for cell in (row.days, *row.covariates)]
    return hashlib.sha256(repr([outcome, *cells]).encode()).hexdigest()


def _by_chance(rows: Sequence[FollowUp], count: Callable[[Sequence[FollowUp]], int]) -> float:
    """The most that `count` should give for rows that belong to different people."""
    rng, counts = np.random.default_rng(0), []
    for _ in range(int(np.clip(_SHUFFLED_ROWS // len(rows), 1, _MOST_SHUFFLES))):
        # Everybody gets the covariates of the next in a random order, so nobody keeps their own.
        order = [rows[i] for i in rng.permutation(len(rows))]
        pairs = zip(order, [*order[1:], order[0]], strict=True)
        counts.append(count([FollowUp(own.days, own.outcome, other.covariates) for own, other in pairs]))
    usual = float(np.mean(counts)) * (len(rows) > 1)
    return 2 * usual + 4 * usual**0.5


def people_with_rows(rows: dict[str, FollowUp], marks: Collection[str], named: Collection[str]) -> set[str]:
    """Return who has a row whose hash begins with one of `marks`, and which nobody `named` accounts for."""
    digits = len(next(iter(marks)))
    own = {subject: row_mark(row)[:digits] for subject, row in rows.items()}
    left = set(marks).difference(own[subject] for subject in named if subject in own)
    found = {subject for subject, mark in own.items() if mark in left}
    if not found or len(found) == len(rows):
        return found
    chance = _by_chance(list(rows.values()), lambda some: sum(row_mark(r)[:digits] in left for r in some))
    # However plain the rows are, a table that holds them all and few others is the same table.
    whole = left <= set(own.values()) and 2 * len(found) > len(rows)
    return found if whole or len(found) > chance else set()


def with_twins_in_blocks(entries: list[Entry]) -> list[Entry]:
    """Return the entries with the subjects who share a row in one block, so that no split parts them."""
    rows = {spelling(subject): row for subject, row in without_recordings(entries).items()}

    def repeats(some: Sequence[FollowUp]) -> int:
        return len(some) - len(set(some))

    if (found := repeats(each := list(rows.values()))) < _FEWEST_TWINS or found <= _by_chance(each, repeats):
        return entries
    counts, firsts = Counter(each), {row: subject for subject, row in reversed(rows.items())}
    blocks = {subject: f"same row as {firsts[row]}" for subject, row in rows.items() if counts[row] > 1}
    return [replace(entry, block=entry.block or blocks.get(spelling(entry.subject), "")) for entry in entries]
