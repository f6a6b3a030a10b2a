"""The results of a model with targets: the metrics of each, and their mean."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.evaluation.metrics import METRICS, estimate, row_weights, weighted_metrics
from scd_dl.evaluation.report import image_source
from scd_dl.figures import target_curves
from scd_dl.metrics import CHANCE, TRUTH, known

SHOWN = ("auroc", "auprc", "brier", "calibration_error")


def per_recording(predictions: pd.DataFrame, targets: Sequence[str]) -> pd.DataFrame:
    """Return the mean probabilities of each recording in each repeat, since labels belong to recordings."""
    columns = [kind + name for kind in (TRUTH, CHANCE) for name in targets]
    keys = ["repeat", "entry", "subject", "block", "source"]
    return predictions.groupby(keys, as_index=False)[columns].mean()


def target_metrics(table: pd.DataFrame, targets: Sequence[str]) -> dict[str, Any]:
    """Return `targets`, with the counts and the metrics of each, and the `mean` of those metrics.

    Every target is measured on the same resamples of people. One that has no AUROC, for want of positives
    or of negatives, is left out of that mean.

    Examples:
        >>> table = pd.DataFrame({"subject": [*"abcd"], "y_A": [0, 0, 1, 1], "p_A": [0.1, 0.6, 0.4, 0.9]})
        >>> target_metrics(table.assign(repeat=0, entry=range(4)), ["A"])["mean"]["auroc"]["value"]
        0.75
    """
    table, measures = table.reset_index(drop=True), []
    for name in targets:
        rows = table[table[TRUTH + name].notna()]
        rows = rows.assign(label=rows[TRUTH + name], risk=rows[CHANCE + name], threshold=0.5)
        parts = [part for _, part in rows.groupby("repeat")]
        measures.append([(weighted_metrics(part), part.index.to_numpy()) for part in parts])
    blank = [[math.nan] * len(METRICS)]
    found = np.array(
        [
            [np.mean([measure(draw[who]) for measure, who in own] or blank, 0) for own in measures]
            for draw in row_weights(table)
        ]
    )
    each: dict[str, Any] = {}
    for i, name in enumerate(targets):
        truth = table.drop_duplicates("entry")[TRUTH + name]
        each[name] = {"positive": int((truth == 1).sum()), "negative": int((truth == 0).sum())}
        each[name] |= {metric: estimate(found[:, i, METRICS.index(metric)]) for metric in SHOWN}
    mean = {}
    for metric in SHOWN:
        values = found[..., METRICS.index(metric)]
        defined = np.isfinite(values[0])
        mean[metric] = estimate(values[:, defined].mean(1) if defined.any() else values[:, 0])
    return {"targets": each, "mean": mean}


def target_results(
    predictions: pd.DataFrame, targets: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the metrics of a table of windows, and the values of their report."""
    table = per_recording(predictions, targets)
    tested = {"subjects": table.subject.nunique(), "recordings": table.entry.nunique()}
    results = {"tested": tested} | target_metrics(table, targets)
    if table.source.nunique() > 1:
        results["by_source"] = {
            source: target_metrics(part, targets) for source, part in table.groupby("source")
        }
    curves = image_source(target_curves({name: known(table, name) for name in targets}))
    return results, {"shown": SHOWN, "curves": curves}
