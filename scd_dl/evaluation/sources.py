"""Figures for each source of a cohort. Most sources hold one class, and so have no AUROC of their own."""

from typing import Any

import pandas as pd
from scipy.special import expit, logit

from scd_dl.evaluation import metrics as m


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
    log_odds = logit(table[["risk", "threshold"]].astype(float).clip(1e-12, 1 - 1e-12))
    return table.assign(risk=expit(log_odds.risk - log_odds.threshold), threshold=0.5)


def aligned_auroc(predictions: pd.DataFrame) -> dict[str, m.Estimate]:
    """Return the AUROC of the `aligned` risks, per `window` and per `subject`."""
    table = aligned(predictions[predictions.label >= 0])
    return {"window": m.metrics(table)["auroc"], "subject": m.metrics(m.per_subject(table))["auroc"]}


def _auroc(table: pd.DataFrame) -> m.Estimate | None:
    return m.metrics(table)["auroc"] if table.label.nunique() == 2 else None


def by_source(predictions: pd.DataFrame, excluded: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a row for each source and class, with its shares flagged and unusable.

    `auroc_against_rest` sets those windows against the other class in all other sources, and
    `auroc_within` against the other class in the same source. Each is None if there is no such window.
    """
    table, lost, rows = predictions[predictions.label >= 0], unusable(excluded), []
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
                "flagged": m.rate(part, m.flagged(part)),
                "auroc_against_rest": _auroc(table[own == alike]),
                "auroc_within": _auroc(table[own]) if several else None,
            }
        )
    return rows
