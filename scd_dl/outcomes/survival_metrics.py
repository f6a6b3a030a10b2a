"""The results of a time-to-event model: how well it ranks and calibrates, and what the ECG adds."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.cohorts.entry import OUTCOME
from scd_dl.outcomes.bootstrap import Measure, bootstrap, estimate, estimates
from scd_dl.outcomes.incidence import Incidence, risk_groups

TITLES = {
    "harrell_c": "Harrell's C",
    "uno_c": "Uno's C",
    "auroc": "AUROC at the horizon",
    "brier": "Brier score at the horizon",
    "scaled_brier": "Scaled Brier score",
    "observed_over_expected": "Observed over expected",
}
_RISKS = {"model": "risk", "covariates": "risk_covariates"}
_DEATHS_A_GROUP = 15


def survival_metrics(predictions: pd.DataFrame, horizon_days: float) -> dict[str, Any]:
    """Return the measures of the `model`, and the `incidence` of sudden death, with 95 % intervals.

    If the table has `risk_covariates`, the `covariates` alone are measured on the same resamples of people,
    and `added` is the model's figure less theirs.

    Examples:
        >>> table = pd.DataFrame({"subject": [*"abcd"], "follow_up_days": [1, 2, 3, 4], "risk": [4, 1, 3, 0]})
        >>> table = table.assign(risk=table.risk / 10, outcome=["scd"] * 2 + ["censored"] * 2, repeat=0)
        >>> survival_metrics(table, 2)["model"]["harrell_c"]["value"]
        0.8
    """

    def measure(column: str, part: pd.DataFrame) -> Measure:
        return Incidence(part).measure(part[column].to_numpy(), horizon_days)

    risks = {name: column for name, column in _RISKS.items() if column in predictions}
    found = {name: bootstrap(predictions, partial(measure, column)) for name, column in risks.items()}
    if len(risks) > 1:
        found["added"] = found["model"] - found["covariates"]
    results = {name: estimates(draws[list(TITLES)]) for name, draws in found.items()}
    people = predictions.drop_duplicates("subject")
    outcomes = people[OUTCOME].value_counts().to_dict()
    return {"outcomes": outcomes, "incidence": _incidence(people, horizon_days), **results}


def _incidence(people: pd.DataFrame, horizon_days: float) -> dict[str, Any]:
    def measure(part: pd.DataFrame) -> Measure:
        incidence = Incidence(part)
        return lambda drawn: {"incidence": float(incidence.by(horizon_days, drawn))}

    return estimate(bootstrap(people.drop(columns="repeat", errors="ignore"), measure).incidence)


def calibration(people: pd.DataFrame, horizon_days: float) -> list[dict[str, Any]]:
    """Return the mean risk and the observed incidence in groups of predicted risk."""
    count = int(np.clip(Incidence(people).sudden.sum() // _DEATHS_A_GROUP, 2, 10))
    return [
        {"people": len(group), "risk": group.risk.mean(), "observed": _incidence(group, horizon_days)}
        for _, group in people.groupby(risk_groups(people.risk.to_numpy(), count))
    ]


def decision_curve(people: pd.DataFrame, horizon_days: float) -> dict[str, list[float]]:
    """Return the net benefit at each threshold of the model, of any covariates, and of treating all."""
    outcomes = Incidence(people)
    thresholds = np.linspace(0, np.clip(people.risk.quantile(0.95), 0.01, 0.9), 41)
    risks = {name: people[column].to_numpy() for name, column in _RISKS.items() if column in people}
    curves = {
        name: outcomes.net_benefit(risk, horizon_days, thresholds).tolist()
        for name, risk in (risks | {"all": outcomes.once}).items()
    }
    return {"threshold": thresholds.tolist(), **curves}


def verdict(results: dict[str, Any]) -> str:
    """Return whether the ECG adds to the covariates, as a sentence; empty if the model has not both."""
    change = results.get("added", {}).get("harrell_c", {})
    if change.get("value") is None:
        return ""
    answer = "The ECG is not shown to add to the covariates"
    if change["low"] > 0 or change["high"] < 0:
        answer = "The ECG adds to the covariates" if change["low"] > 0 else "The ECG makes the ranking worse"
    return "{}: it changes Harrell's C by {value:+.3f} ({low:+.3f} to {high:+.3f}).".format(answer, **change)
