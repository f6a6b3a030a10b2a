"""Seeded splits by subject."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from scd_dl.errors import require


@dataclass(frozen=True)
class Split:
    """The subjects in each part. Nobody is in two."""

    train: list[str]
    val: list[str]
    test: list[str]


def subject_groups(windows: pd.DataFrame) -> pd.Series:
    """The group of each subject who has a labelled window, sorted by subject."""
    return windows[windows.label >= 0].groupby("subject").group.first()


def _shuffled_groups(groups: pd.Series, seed: int | list[int]) -> list[list[str]]:
    rng = np.random.default_rng(seed)
    return [[str(s) for s in rng.permutation(list(members.index))] for _, members in groups.groupby(groups)]


def hold_out(groups: pd.Series, fraction: float, seed: int | list[int]) -> list[str]:
    """About `fraction` of each group: at least one subject, but never its last."""
    if fraction == 0:
        return []
    parts = _shuffled_groups(groups, seed)
    return sorted(
        s for part in parts for s in part[: min(max(1, round(fraction * len(part))), len(part) - 1)]
    )


def deal_folds(groups: pd.Series, folds: int, seed: int | list[int]) -> list[list[str]]:
    """Deal the subjects into `folds` parts, group by group, so that each part has its share of each."""
    require(len(groups) >= folds, f"too few subjects for {folds} folds: {len(groups)} have usable windows")
    order = [subject for part in _shuffled_groups(groups, seed) for subject in part]
    return [sorted(order[fold::folds]) for fold in range(folds)]


def split_around(groups: pd.Series, test: list[str], val_fraction: float, seed: int | list[int]) -> Split:
    """Divide everybody outside `test` between training and validation."""
    rest = groups.drop(test)
    val = hold_out(rest, val_fraction, seed)
    return Split(list(rest.drop(val).index), val, list(test))
