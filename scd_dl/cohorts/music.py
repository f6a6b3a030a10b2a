"""MUSIC's table of patients: their outcomes, and ten covariates."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from scd_dl.cohorts.entry import CENSORED, EVENT
from scd_dl.cohorts.tables import read_columns
from scd_dl.cohorts.twins import FollowUp
from scd_dl.errors import ScdError, require
from scd_dl.records.text.numbers import to_number

# Each covariate's column. One whose name begins with `log_` is log(1 + x).
COVARIATES = {
    "age": "Age",
    "male": "Gender (male=1)",
    "nyha": "NYHA class",
    "lvef": "LVEF (%)",
    "log_bnp": "Pro-BNP (ng/L)",
    "left_atrium_mm": "Left atrial size (mm)",
    "prior_infarction": "Prior Myocardial Infarction (yes=1)",
    "qrs_ms": "QRS duration (ms)",
    "log_pvc": "Number of ventricular premature beats in 24h",
    "log_creatinine": "Creatinine (?mol/L)",
}
_DAYS, _LEAVING, _CAUSE = "Follow-up period from enrollment (days)", "Exit of the study", "Cause of death"
_OUTCOMES = {"0": CENSORED, "1": "other-death", "3": EVENT, "6": "pump-failure", "7": "pump-failure"}


def _patients(path: Path, more: Sequence[str] = ()) -> Iterator[tuple[str, dict[str, str]]]:
    columns = ("Patient ID", _DAYS, _LEAVING, _CAUSE, *more)
    for row in read_columns(path, *columns, separator=";"):
        cells = dict(zip(columns, row, strict=True))
        if patient := cells["Patient ID"]:
            fault = f"{path}: {patient} has the unknown cause of death {cells[_CAUSE]!r}"
            require(cells[_CAUSE] in _OUTCOMES, fault)
            yield patient, cells


def _days(path: Path, patient: str, cells: dict[str, str]) -> float:
    if (days := to_number(cells[_DAYS], ",")) is None or days < 0:
        raise ScdError(f"{path}: {patient} has no follow-up period")
    return days


def music_outcomes(path: Path) -> dict[str, dict[str, Any]]:
    """Return the group of those in MUSIC's `subject-info.csv` who survived or died suddenly, and when."""
    outcomes: dict[str, dict[str, Any]] = {}
    for patient, cells in _patients(path):
        if _OUTCOMES[cells[_CAUSE]] == EVENT:
            outcomes[patient] = {"group": EVENT, "outcome_days": _days(path, patient, cells)}
        # Whoever died of something else, was lost or had a transplant might yet have died suddenly.
        elif cells[_CAUSE] == "0" and cells[_LEAVING] not in ("1", "2"):
            outcomes[patient] = {"group": "chf"}
    return outcomes


def music_follow_up(path: Path, covariates: Sequence[str]) -> dict[str, FollowUp]:
    """Return the follow-up of each patient in that table, with any of `COVARIATES`."""
    unknown = [name for name in covariates if name not in COVARIATES]
    require(not unknown, f"music: has no covariate {' or '.join(unknown)}; it has {', '.join(COVARIATES)}")

    def value(name: str, patient: str, cells: dict[str, str]) -> float | None:
        cell = cells[COVARIATES[name]]
        if cell in ("", "NA"):
            return None
        if (number := 90.0 if cell == ">89" else to_number(cell, ",")) is None or number < 0:
            raise ScdError(f"{path}: {patient} has {cell!r} for {COVARIATES[name]}")
        return math.log1p(number) if name.startswith("log_") else number

    return {
        patient: FollowUp(
            _days(path, patient, cells),
            _OUTCOMES[cells[_CAUSE]],
            tuple(value(name, patient, cells) for name in covariates),
        )
        for patient, cells in _patients(path, [COVARIATES[name] for name in covariates])
    }
