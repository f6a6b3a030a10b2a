"""A trained time-to-event model, which gives one risk to a person."""

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from scd_dl.cohorts.cohort import read_cohort
from scd_dl.cohorts.entry import Entry
from scd_dl.cohorts.follow_up import Study, follow_ups, read_covariate
from scd_dl.data.lots import UNREADABLE
from scd_dl.data.preprocessing import OK, window_starts
from scd_dl.errors import ScdError, listed, require
from scd_dl.inference.annotations import Reached
from scd_dl.inference.batched import BatchModel
from scd_dl.inference.model import NOT_FINITE
from scd_dl.inference.signals import as_source
from scd_dl.models.survival import IGNORES_ECG
from scd_dl.outcomes import COVARIATE
from scd_dl.records import Source
from scd_dl.records.leads import fold

log = logging.getLogger(__name__)


class SurvivalModel(BatchModel):
    """A model of `--config cox` or `--config survival`.

    Its tables have a row for each person, whose `risk` is the probability of sudden death by `horizon_days`.
    `windows` counts the usable windows that were pooled, and `imputed` names the missing covariates.

    A covariate that is not given is an error, and an empty one is imputed. The person is `unusable` if a
    number lies far outside its training range, if a category is new to the model, or if a Cox model is given
    no value at all.
    """

    network: Any

    @property
    def horizon_days(self) -> float:
        return self.network.horizon_days

    @property
    def covariates(self) -> list[str]:
        """The names of those that it needs."""
        return self.network.covariates.names

    @property
    def hazard_ratios(self) -> pd.DataFrame:
        """Those of the covariates alone, for each cause, with 95 % intervals."""
        return self.network.hazard_ratios()

    @property
    def columns(self) -> list[str]:
        return ["subject", "record", "risk", "status", "windows", "imputed"]

    @property
    def outputs(self) -> list[str]:
        return self.network.outputs

    def _outputs(self, rows: torch.Tensor) -> torch.Tensor:
        return self.network.evidence(rows)

    def score(
        self,
        signal: Any = None,
        fs: float | None = None,
        record: str = "",
        workers: int | None = 1,
        progress: Reached = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Return the row of one person.

        Args:
            signal: Their recording, as for `Model.score`. A Cox model takes none.
            fs: Its sampling rate, unless it carries one.
            record: The name to put in the table.
            workers: Has no effect.
            progress: Has no effect.
            covariates: The value of each of the model's `covariates`; None or NaN has it imputed.
        """
        given = {fold(name): value for name, value in dict(() if covariates is None else covariates).items()}
        absent = [name for name in self.covariates if fold(name) not in given]
        require(not absent, f"{self.name}: needs a value for {listed(absent)}; an empty one is imputed")
        values = [_as_covariate(name, given[fold(name)]) for name in self.covariates]
        fault = "needs a recording" if self.leads else "reads covariates alone, and no recording"
        require((signal is None) != bool(self.leads), f"{self.name}: {fault}")
        source = None if signal is None else as_source(signal, fs, record, self.leads)
        name = source.name if source else record
        return self._people(self._windows(source, name, name, values), name or self.name)

    def score_cohort(self, path: str | Path, missing: list[float | str] | None = None) -> pd.DataFrame:
        """Return a row for each subject of a cohort file with the `covariates`. It needs no outcomes.

        `missing` are the file's codes for a missing covariate.
        """
        study = Study(tuple(self.covariates), bool(self.leads), outcomes=False, missing=tuple(missing or ()))
        entries, rows = read_cohort(path, study=study).entries, []
        for entry, own in zip(entries, follow_ups(entries), strict=True):
            who = entry.subject, entry.record, own.covariates
            try:
                rows += self._windows(entry.open() if entry.path else None, *who, entry)
            except ScdError as error:
                log.error("%s: row %d: %s", path, entry.row, error)
                rows += [row | {"status": UNREADABLE} for row in self._windows(None, *who)]
        return self._people(rows, str(path))

    def _windows(
        self,
        source: Source | None,
        subject: str,
        record: str,
        values: Sequence[Any],
        entry: Entry | None = None,
    ) -> list[dict[str, Any]]:
        """The rows of the windows that training would have taken from a recording."""
        who = {"subject": subject, "record": record}
        who |= {COVARIATE + name: value for name, value in zip(self.covariates, values, strict=True)}
        if source is None:
            return [who | {"status": OK} | dict.fromkeys(self.outputs, math.nan)]
        self.check(source)
        chosen, leads = self.card["data"]["selection"], self.inputs.open_leads(source)
        start_s, end_s = entry.span(chosen["lead_s"]) if entry else (0, math.inf)
        starts_s, length_s = window_starts(leads, self.inputs, start_s, end_s, chosen["control_minutes"])
        require(starts_s, f"{source.name}: its excerpt is shorter than a window")
        return [row | who for row in self._judge(source, starts_s, length_s)]

    def _people(self, rows: list[dict[str, Any]], name: str) -> pd.DataFrame:
        windows = pd.DataFrame(rows)
        try:
            people, _ = self.conclude(windows, windows.loc[windows.status == OK, self.outputs])
        except ScdError as error:
            raise ScdError(f"{name}: {error}") from error
        missing = people[[COVARIATE + name for name in self.covariates]].isna().to_numpy(bool)
        people["imputed"] = [", ".join(np.array(self.covariates, str)[each]) for each in missing]
        people.loc[(people.status == OK) & people.risk.isna(), "status"] = NOT_FINITE
        if getattr(self.network, "uses_nothing", False):
            people.loc[people.status == OK, ["status", "risk"]] = "unusable: the model uses nothing", math.nan
        elif self.network.ignores_ecg:
            log.warning("%s: %s", self.name, IGNORES_ECG)
        if missing.any():
            imputed = np.array(self.covariates)[missing.any(0)].tolist()
            log.warning("%s: missing, and imputed: %s", name, listed(imputed))
        for status, count in Counter(people.status[people.status != OK]).items():
            log.warning("%s: %d of %d people have no risk: %s", name, count, len(people), status)
        people["windows"] = people.reindex(columns=["windows"]).windows.fillna(0).astype(int)
        return self._table(people.reset_index(drop=True))

    def conclude(self, windows: pd.DataFrame, judged: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Return a row for each person."""
        return self.network.conclude(windows, judged)


def _as_covariate(name: str, value: Any) -> float | str | None:
    if isinstance(value, str):
        return None if fold(value) in ("na", "nan") else read_covariate(name, value.strip())
    require(pd.isna(value) or math.isfinite(value), f"{name} is {value}")
    return None if pd.isna(value) else float(value)
