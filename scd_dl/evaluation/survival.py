"""The results of a time-to-event model: how well it ranks and calibrates, and what the ECG adds."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.evaluation.metrics import estimate, row_weights, show
from scd_dl.evaluation.report import image_source
from scd_dl.incidence import MEASURES, Outcomes, risk_groups
from scd_dl.incidence_figures import calibration_figure, decision_figure, incidence_figure, ratios_figure
from scd_dl.outcomes import OUTCOME
from scd_dl.tables import to_markdown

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


def _estimates(values: np.ndarray) -> dict[str, Any]:
    return {name: estimate(values[:, MEASURES.index(name)]) for name in TITLES}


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
    table = predictions.reset_index(drop=True)
    repeats = [(Outcomes(part), part) for _, part in table.groupby("repeat")]
    risks = {name: column for name, column in _RISKS.items() if column in table}
    measures = [
        [(own.measure(part[column].to_numpy(), horizon_days), part.index) for own, part in repeats]
        for column in risks.values()
    ]
    found = np.array(
        [
            [np.mean([measure(draw[who]) for measure, who in own], 0) for own in measures]
            for draw in row_weights(table)
        ]
    )
    results = {name: _estimates(found[:, i]) for i, name in enumerate(risks)}
    if len(risks) > 1:
        results["added"] = _estimates(found[:, 0] - found[:, 1])
    people = table.drop_duplicates("subject")
    outcomes = people[OUTCOME].value_counts().to_dict()
    return {"outcomes": outcomes, "incidence": _incidence(people, horizon_days), **results}


def _incidence(people: pd.DataFrame, horizon_days: float) -> dict[str, Any]:
    outcomes = Outcomes(people)
    return estimate(np.array([outcomes.incidence(horizon_days, draw) for draw in row_weights(people)]))


def _calibration(people: pd.DataFrame, horizon_days: float) -> list[dict[str, Any]]:
    count = int(np.clip(Outcomes(people).sudden.sum() // _DEATHS_A_GROUP, 2, 10))
    return [
        {"people": len(group), "risk": group.risk.mean(), "observed": _incidence(group, horizon_days)}
        for _, group in people.groupby(risk_groups(people.risk.to_numpy(), count))
    ]


def _decision_curve(people: pd.DataFrame, horizon_days: float) -> dict[str, list[float]]:
    outcomes = Outcomes(people)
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


def describe_survival(results: dict[str, Any]) -> str:
    """Return the main results as text for a terminal."""
    columns = {"model": "model", "covariates": "covariates alone", "added": "difference"}
    rows = [
        {"": title} | {name: show(results[key][measure]) for key, name in columns.items() if key in results}
        for measure, title in TITLES.items()
    ]
    incidence = f"sudden death by day {results['horizon_days']:g}: {show(results['incidence'], '.2%')}"
    return "\n".join(filter(None, [incidence, to_markdown(rows), verdict(results)]))


def survival_results(
    predictions: pd.DataFrame, horizon_days: float, ratios: pd.DataFrame
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the metrics of a row for each person and repeat, and the values of their report."""
    people = predictions[predictions.repeat == predictions.repeat.min()]
    results = {"horizon_days": horizon_days, **survival_metrics(predictions, horizon_days)}
    results["calibration"] = _calibration(people, horizon_days)
    results["decision_curve"] = _decision_curve(people, horizon_days)
    results["hazard_ratios"] = ratios.astype(object).where(ratios.notna(), None).to_dict("records")
    sources: Iterable = predictions.groupby("source") if predictions.source.nunique() > 1 else ()
    if by_source := {source: survival_metrics(part, horizon_days) for source, part in sources}:
        results["by_source"] = by_source
    figures = {
        "incidence": incidence_figure(people, horizon_days),
        "calibration": calibration_figure(results["calibration"]),
        "decision": decision_figure(results["decision_curve"]),
        **({"ratios": ratios_figure(ratios)} if len(ratios) else {}),
    }
    images = {name: image_source(figure) for name, figure in figures.items()}
    return results, {"figures": images, "titles": TITLES, "verdict": verdict(results)}
