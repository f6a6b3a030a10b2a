"""Labels that a cohort's columns give in place of its groups: targets, or follow-up."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.cohorts.entry import Entry
from scd_dl.cohorts.follow_up import Study, check_covariates, follow_ups
from scd_dl.cohorts.selection import UNLABELLED
from scd_dl.errors import listed, require
from scd_dl.metrics import TRUTH
from scd_dl.outcomes import COVARIATE, DAYS, OUTCOME, SUDDEN

Counts = dict[str, dict[str, int]]
WHOSE = ("subject", "record", "start_s", "end_s", "source", "block", "entry")
"""The columns that say which window it is."""


@dataclass(frozen=True)
class Targets:
    """Any number of answers, yes or no, about each recording."""

    names: Sequence[str]

    @property
    def truths(self) -> list[str]:
        """The columns that hold the answers, NaN where one is unknown."""
        return [TRUTH + name for name in self.names]

    @property
    def shown(self) -> list[str]:
        """The columns of a table of predictions, ahead of the model's own."""
        return [*WHOSE, *self.truths]

    def of(self, entries: Sequence[Entry]) -> pd.DataFrame:
        """Return the labels of each entry, with the `group` that splits keep in proportion."""
        table = pd.DataFrame([entry.targets for entry in entries], columns=self.truths, dtype=np.float32)
        subjects = pd.Series([entry.subject for entry in entries])
        # A subject's rarest positive target, so that splits give every target its share of positives.
        positive = (table == 1).groupby(subjects).any()
        positive = positive[positive.sum().sort_values(kind="stable").index]
        rarest = positive.idxmax(axis=1).str.removeprefix(TRUTH).where(positive.any(axis=1), "negative")
        return table.assign(
            group=subjects.map(rarest), label=np.where(table.notna().any(axis=1), 0, UNLABELLED)
        )

    def _counts(self, windows: pd.DataFrame) -> Counts:
        records = windows.drop_duplicates("entry")
        kinds = {"positive": records[self.truths] == 1, "negative": records[self.truths] == 0}
        kinds["unknown"] = records[self.truths].isna()
        return {name: {kind: int(y[TRUTH + name].sum()) for kind, y in kinds.items()} for name in self.names}

    def summary(self, windows: pd.DataFrame) -> dict[str, Any]:
        """Return what these usable windows add to the summary of their cohort."""
        return {"subjects": {"labelled": windows.subject.nunique()}, "targets": self._counts(windows)}

    def check(self, training: pd.DataFrame, entries: Sequence[Entry], cohort: str) -> None:
        """Raise `ScdError` unless a model can be fitted to these training windows of a cohort."""
        counts = self._counts(training).items()
        lacking = [
            f"{kind} for {name}" for name, n in counts for kind in ("positive", "negative") if not n[kind]
        ]
        fault = f"the training subjects have no usable recording that is {listed(lacking, ' or ')}"
        require(not lacking, f"{cohort}: {fault}")


@dataclass(frozen=True)
class TimeToEvent:
    """How long each person was followed and how that ended, with their covariates. See `Targets`."""

    study: Study

    @property
    def truths(self) -> list[str]:
        return [DAYS, OUTCOME, *(COVARIATE + name for name in self.study.covariates)]

    @property
    def shown(self) -> list[str]:
        return ["subject", "source", "block", DAYS, OUTCOME]

    def of(self, entries: Sequence[Entry]) -> pd.DataFrame:
        rows = [(own.days, own.outcome, *own.covariates) for own in follow_ups(entries)]
        table = pd.DataFrame(rows, columns=self.truths)
        return table.assign(group=table[OUTCOME], label=(table[OUTCOME] == SUDDEN).astype(int))

    def summary(self, windows: pd.DataFrame) -> dict[str, Any]:
        missing = windows.drop_duplicates("subject")[self.truths[2:]].isna().sum()
        return {
            "missing": {name: int(n) for name, n in zip(self.study.covariates, missing, strict=True) if n}
        }

    def check(self, training: pd.DataFrame, entries: Sequence[Entry], cohort: str) -> None:
        check_covariates(cohort, entries, self.study)
        found = listed(sorted(set(training[OUTCOME]))) or "none"
        fault = f"no usable training subject has the outcome `{SUDDEN}`; their outcomes are {found}"
        require(training.label.any(), f"{cohort}: {fault}")


def check_horizon(windows: pd.DataFrame, horizon_days: float, cohort: str) -> None:
    """Raise `ScdError` if none of the people behind these windows was followed up to the horizon."""
    longest = windows[DAYS].max()
    fault = f"horizon_days {horizon_days:g} lies past all follow-up, which ends on day {longest:g}"
    require(not horizon_days > longest, f"{cohort}: {fault}")
