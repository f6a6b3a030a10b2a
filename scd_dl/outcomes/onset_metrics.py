"""The metrics of risks before an onset: per window, per subject, per minute and per source."""

from typing import Any

import numpy as np
import pandas as pd

from scd_dl.outcomes.bootstrap import Estimate, Measure, bootstrap, estimates, rate
from scd_dl.outcomes.metrics import auroc, binary_metrics, calibration_bin, log_loss, ratio


def measure(table: pd.DataFrame) -> Measure:
    """Return a function from row weights to the metrics. The `loss` gives both classes the same weight."""
    label, risk = table.label.to_numpy() == 1, table.risk.to_numpy(float)
    right, of_risks = flagged(table).to_numpy() == label, binary_metrics(1.0 * label, risk)
    loss = log_loss(np.where(label, risk, 1 - risk))
    terms = np.array([[own, own * right, own * loss] for own in (label, ~label)], float)

    def measure(weight: np.ndarray) -> dict[str, float]:
        counts, hits, losses = (terms @ weight).T
        found = {"accuracy": ratio(hits.sum(), counts.sum()), "sensitivity": ratio(hits[0], counts[0])}
        found |= {"specificity": ratio(hits[1], counts[1]), **of_risks(weight)}
        return found | {"loss": ratio((losses / counts.clip(1e-9)).sum(), (counts > 0).sum())}

    return measure


def with_blocks(table: pd.DataFrame) -> pd.DataFrame:
    """Return `table` with a `block` for every row: "" where the subject is in none."""
    return table.assign(block=table.block.fillna("") if "block" in table else "")


def metrics(table: pd.DataFrame) -> dict[str, Estimate]:
    """Return each metric with its 95 % interval, from a table of predictions.

    Examples:
        >>> table = pd.DataFrame({"subject": [*"abcd"], "label": [0, 0, 1, 1], "risk": [0.1, 0.6, 0.4, 0.9]})
        >>> metrics(table.assign(group=table.label.map(str), threshold=0.5, repeat=0))["auroc"]["value"]
        0.75
    """
    return estimates(bootstrap(table, measure).drop(columns="loss"))


def flagged(table: pd.DataFrame) -> pd.Series:
    """Return whether the risk of each window reaches its threshold."""
    return table.risk >= table.threshold


def confusion(table: pd.DataFrame) -> np.ndarray:
    """Return the counts (true, flagged) of windows."""
    return np.bincount(2 * table.label + flagged(table), minlength=4).reshape(2, 2)


def flagged_by(table: pd.DataFrame, keys: list[str]) -> list[dict[str, Any]]:
    """Return the share of windows flagged for each value of `keys`, with the counts behind it."""
    return [
        {
            **part[keys].head(1).to_dict("records")[0],
            "subjects": part.subject.nunique(),
            "windows": len(part.drop_duplicates(["record", "start_s"])),
            "flagged": rate(part, flagged(part)),
        }
        for _, part in table.groupby(keys)
    ]


def per_subject(table: pd.DataFrame) -> pd.DataFrame:
    """Return the mean risk of each subject. A patient who is also their own control has one a label."""
    keys = ["repeat", "subject", "group", "block", "label"]
    return with_blocks(table).groupby(keys, as_index=False)[["risk", "threshold"]].mean()


def within_patient(table: pd.DataFrame) -> dict[str, Any] | None:
    """Return each patient's pre-onset windows compared with their own controls; None if nobody has both."""
    rows = []
    for (subject, _), part in with_blocks(table).groupby(["subject", "repeat"]):
        if len(means := part.groupby("label").risk.mean()) == 2:
            within = auroc(part.risk.to_numpy(float), part.label.to_numpy())
            who = {"subject": subject, "group": "scd", "block": part.block.iloc[0]}
            rows.append({**who, "auroc": within, "rise": means[1] - means[0]})
    if not rows:
        return None
    found = pd.DataFrame(rows).groupby(["subject", "group", "block"], as_index=False).mean()
    return {
        "patients": len(found),
        "auroc": rate(found, found.auroc),
        "risk_rise": rate(found, found.rise),
        "each": dict(zip(found.subject, found.auroc, strict=True)),
    }


def by_minute(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the results for each minute before onset.

    Accuracy counts, as the papers do, that minute of each patient and one window of each control.
    """
    cells = with_blocks(table).assign(
        right=flagged(table) == table.label, minute=table.minutes_to_onset.where(table.label == 1, 0)
    )
    cells = cells.groupby(["minute", "repeat", "subject", "group", "block"], as_index=False).right.mean()
    controls, rows = cells[cells.minute == 0], []
    for minute, part in cells[cells.minute > 0].groupby("minute"):
        both = pd.concat([part, controls])
        rows.append(
            {
                "minute": float(minute),
                "patients": sorted(part.subject.unique()),
                "sensitivity": rate(part, part.right),
                "accuracy": rate(both, both.right),
            }
        )
    return rows


def vote_counts(table: pd.DataFrame) -> np.ndarray:
    """Return the counts (true, predicted) of rows, which for a beat method are beats, over all repeats."""
    votes = table.filter(regex="^votes_")
    return votes.groupby(table.target).sum().reindex(range(votes.shape[1]), fill_value=0).to_numpy()


def per_row(table: pd.DataFrame) -> dict[str, Any]:
    """Return how the rows of the windows were classified one by one."""
    votes = table.filter(regex="^votes_")
    right = pd.Series(votes.to_numpy()[np.arange(len(table)), table.target], table.index)
    total, classes = votes.sum(axis=1), [name.removeprefix("votes_") for name in votes]
    return {
        "accuracy": rate(table, right, total),
        "recall": {name: rate(table[table.target == i], right, total) for i, name in enumerate(classes)},
        "classes": classes,
        "confusion": vote_counts(table).tolist(),
    }


def summarise(predictions: pd.DataFrame) -> dict[str, Any]:
    """Return all the figures of a table of predictions, as JSON.

    `judged_per` is `subject` if outcomes came long after the recordings, when no one window precedes them.
    """
    table = predictions.reset_index(drop=True)
    bins = table.groupby(calibration_bin(table.risk.to_numpy()))
    calibration = bins.agg(risk=("risk", "mean"), observed=("label", "mean"), windows=("risk", "size"))
    return {
        "judged_per": "subject" if table.minutes_to_onset[table.label == 1].isna().any() else "window",
        "window": metrics(table),
        "subject": metrics(per_subject(table)),
        "row": per_row(table) if table.columns.str.startswith("votes_").any() else None,
        "within_patient": within_patient(table),
        "confusion": confusion(table).tolist(),
        "calibration": calibration.to_dict("records"),
        "by_group": flagged_by(table, ["group", "label"]),
        "by_minute": by_minute(table),
    }


def unusable(excluded: pd.DataFrame) -> pd.DataFrame:
    """Return the excluded windows that could not be judged, which leaves out mere duplicates."""
    return excluded[excluded.status.str.startswith("unusable")]


def aligned(table: pd.DataFrame) -> pd.DataFrame:
    """Return the predictions with their log odds shifted so that every fold's threshold is 0.5.

    Leaving out a source of patients makes the event rarer in training, and so lowers every risk of a
    calibrated model. Pooled as they are, the folds would rank those patients below the controls.

    Examples:
        >>> folds = pd.DataFrame({"risk": [0.2, 0.6], "threshold": [0.1, 0.75]})
        >>> aligned(folds).risk.round(2).tolist()
        [0.69, 0.33]
    """
    from scipy.special import expit, logit

    log_odds = logit(table[["risk", "threshold"]].astype(float).clip(1e-12, 1 - 1e-12))
    return table.assign(risk=expit(log_odds.risk - log_odds.threshold), threshold=0.5)


def _auroc(table: pd.DataFrame) -> Estimate | None:
    return metrics(table)["auroc"] if table.label.nunique() == 2 else None


def by_source(predictions: pd.DataFrame, excluded: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a row for each source and class, with its shares flagged and unusable.

    `auroc_against_rest` sets those windows against the other class in all other sources, and
    `auroc_within` against the other class in the same source. Each is None if there is no such window.
    """
    table, lost, rows = predictions, unusable(excluded), []
    several = table.source.nunique() > 1
    pairs = {*zip(table.source, table.label, strict=True), *zip(lost.source, lost.label, strict=True)}
    for source, label in sorted(pairs):
        own, alike = table.source == source, table.label == label
        part, bad = table[own & alike], int(((lost.source == source) & (lost.label == label)).sum())
        windows = len(part.drop_duplicates(["entry", "start_s"]))
        rows.append(
            {
                "source": source,
                "label": int(label),
                "subjects": part.subject.nunique(),
                "windows": windows,
                "unusable": bad / (bad + windows),
                "flagged": rate(part, flagged(part)),
                "auroc_against_rest": _auroc(table[own == alike]),
                "auroc_within": _auroc(table[own]) if several else None,
            }
        )
    return rows
