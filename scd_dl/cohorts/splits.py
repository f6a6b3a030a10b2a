"""Seeded splits by subject. Subjects who share a block may be one person, and are never parted."""

from collections.abc import Iterable, Mapping
from dataclasses import InitVar, dataclass

import numpy as np
import pandas as pd

from scd_dl.cohorts.entry import Entry
from scd_dl.cohorts.identities import names_of
from scd_dl.errors import listed, require

Blocks = Mapping[str, str] | None
"""The block of each subject who is in one."""


@dataclass(frozen=True)
class Split:
    """The subjects in each part. It cannot be built with a subject, or one of `blocks`, in two."""

    train: list[str]
    val: list[str]
    test: list[str]
    blocks: InitVar[Blocks] = None

    def __post_init__(self, blocks: Blocks) -> None:
        train, val = (set(with_block_mates(part, blocks)) for part in (self.train, self.val))
        both = sorted(train.intersection(self.val) | (train | val).intersection(self.test))
        require(not both, f"a split may not have {listed(both, most=3)}, or their block, on two sides")


def subject_groups(windows: pd.DataFrame) -> pd.Series:
    """Return the group of each subject who has a labelled window, sorted by subject."""
    return windows[windows.label >= 0].groupby("subject").group.first()


def subject_blocks(windows: pd.DataFrame) -> dict[str, str]:
    """Return the block of each subject who is in one. The units of a leaking protocol are in none."""
    if not {"block", "person"} <= set(windows):
        return {}
    blocked = windows[(windows.block != "") & (windows.subject == windows.person)]
    return dict(zip(blocked.subject, blocked.block, strict=True))


def with_block_mates(subjects: Iterable[str], blocks: Blocks) -> list[str]:
    """Return these subjects and everybody who shares a block with one of them, sorted.

    Examples:
        >>> with_block_mates(["a", "d"], {"a": "x", "b": "x", "c": "y"})
        ['a', 'b', 'd']
    """
    subjects, blocks = set(subjects), blocks or {}
    taken = {blocks[subject] for subject in subjects if subject in blocks}
    return sorted(subjects | {subject for subject, block in blocks.items() if block in taken})


def whole_units(subjects: Iterable[str], blocks: Blocks) -> list[list[str]]:
    """Return the subjects in lists that may not be divided: a block, or one subject who is in none."""
    units: dict[tuple[bool, str], list[str]] = {}
    for subject in map(str, subjects):
        block = (blocks or {}).get(subject)
        units.setdefault((bool(block), block or subject), []).append(subject)
    return list(units.values())


def _shuffled_strata(groups: pd.Series, seed: int | list[int], blocks: Blocks) -> list[list[list[str]]]:
    """The units in random order, divided by the groups that they hold."""
    rng = np.random.default_rng(seed)
    group = dict(zip(map(str, groups.index.tolist()), groups.tolist(), strict=True))
    strata: dict[tuple[str, ...], list[list[str]]] = {}
    for unit in whole_units(groups.index.tolist(), blocks):
        strata.setdefault(tuple(sorted({group[subject] for subject in unit})), []).append(unit)
    return [[units[i] for i in rng.permutation(len(units))] for _, units in sorted(strata.items())]


def hold_out(groups: pd.Series, fraction: float, seed: int | list[int], blocks: Blocks = None) -> list[str]:
    """Return about `fraction` of each group: at least one subject or block, but never its last."""
    if fraction == 0:
        return []
    return sorted(
        subject
        for units in _shuffled_strata(groups, seed, blocks)
        for unit in units[: min(max(1, round(fraction * len(units))), len(units) - 1)]
        for subject in unit
    )


def stratified_group_folds(
    groups: pd.Series, folds: int, seed: int | list[int], blocks: Blocks = None
) -> list[list[str]]:
    """Return the subjects dealt into `folds` parts, group by group, so that each part has its share of each.

    Examples:
        >>> groups = pd.Series("control", index=["a", "b", "c"])
        >>> sorted(stratified_group_folds(groups, 2, 0, {"a": "ward", "c": "ward"}))
        [['a', 'c'], ['b']]
    """
    require(len(groups) >= folds, f"too few subjects for {folds} folds: {len(groups)} have usable windows")
    order = [unit for units in _shuffled_strata(groups, seed, blocks) for unit in units]
    require(len(order) >= folds, f"too few blocks for {folds} folds: {len(order)} have usable windows")
    return [sorted(subject for unit in order[fold::folds] for subject in unit) for fold in range(folds)]


def split_around(
    groups: pd.Series, test: list[str], val_fraction: float, seed: int | list[int], blocks: Blocks = None
) -> Split:
    """Return a split that divides everybody outside `test` and its blocks between training and validation."""
    rest = groups[~groups.index.isin(with_block_mates(test, blocks))]
    val = hold_out(rest, val_fraction, seed, blocks)
    return Split(list(rest.drop(val).index), val, list(test), blocks)


def check_fractions(*shares: float) -> None:
    require(all(0 <= share < 1 for share in shares), "val_fraction and test_fraction must be in [0, 1)")


def given_parts(entries: Iterable[Entry]) -> dict[str, str]:
    """Return the part of each subject for whom, or for whose block, the cohort names one."""
    entries = list(entries)
    blocks = {entry.block: entry.split for entry in entries if entry.block and entry.split}
    return {e.subject: e.split or blocks[e.block] for e in entries if e.split or e.block in blocks}


def cohort_split(
    groups: pd.Series, given: Mapping[str, str], val: float, test: float, seed: int, blocks: Blocks
) -> Split:
    """Return the split that a cohort gives, with one drawn for whomever it leaves out.

    The draw holds out the share `test` of each group, and then `val` of the rest. If the split then has
    nobody to validate on, the share `val` of the training subjects is held out.
    """
    part = pd.Series(given, dtype=object).reindex(groups.index)
    free = groups[part.isna()]
    drawn = split_around(free, hold_out(free, test, [seed, 0], blocks), val, [seed, 1], blocks)
    parts = {name: sorted([*own, *part.index[part == name]]) for name, own in vars(drawn).items()}
    split = Split(**parts, blocks=blocks)
    if given and not split.val:
        return split_around(groups, split.test, val, [seed, 1], blocks)
    return split


def with_test(split: Split, test: list[str]) -> Split:
    """Return a split with these test subjects, who may share their names with another source's people."""
    taken = set(test)
    return Split([s for s in split.train if s not in taken], [s for s in split.val if s not in taken], test)


def keep_split(saved: Mapping[str, list[str]], subjects: Iterable[str], blocks: Blocks) -> Split:
    """Return a model's split for any cohort, in which the test subjects are those whom it has never seen."""
    known = [name for each in (*saved["train"], *saved["val"]) for name in names_of(each)]
    seen = with_block_mates(known, blocks)
    return Split(saved["train"], saved["val"], sorted(set(subjects).difference(seen)))
