"""The results of a model with targets: metrics of each and their mean, the predictions and a report."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.data import CohortData
from scd_dl.data.preprocessing import OK
from scd_dl.evaluation.metrics import METRICS, RESAMPLES, estimate, weighted_metrics, with_blocks
from scd_dl.evaluation.protocols import WHOSE
from scd_dl.evaluation.report import image_source, render
from scd_dl.evaluation.workspace import versions
from scd_dl.figures import target_curves
from scd_dl.files import write_file, write_json
from scd_dl.metrics import CHANCE, TRUTH, known
from scd_dl.tables import to_csv

SHOWN = ("auroc", "auprc", "brier", "calibration_error")


def per_recording(predictions: pd.DataFrame, targets: Sequence[str]) -> pd.DataFrame:
    """Return the mean probabilities of each recording in each repeat, since labels belong to recordings."""
    columns = [kind + name for kind in (TRUTH, CHANCE) for name in targets]
    keys = ["repeat", "entry", "subject", "block", "source"]
    return predictions.groupby(keys, as_index=False)[columns].mean()


def _draws(table: pd.DataFrame) -> Iterator[np.ndarray]:
    """How often each row is drawn: once, and then in each resample of subjects, or of their blocks.

    They come one at a time, since those of a whole hospital would not fit in memory together.
    """
    table = with_blocks(table)
    unit = table.groupby([table.block, table.subject.where(table.block == "", "")]).ngroup().to_numpy()
    rng, count = np.random.default_rng(0), unit.max() + 1
    yield np.ones(len(table))
    for _ in range(RESAMPLES):
        yield np.bincount(rng.integers(count, size=count), minlength=count)[unit].astype(float)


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
            for draw in _draws(table)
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


def write_target_results(
    folder: Path, run: dict[str, Any], data: CohortData, predictions: pd.DataFrame
) -> dict[str, Any]:
    """Write metrics.json, predictions.csv, excluded.csv and report.html, and return the metrics."""
    table, targets = per_recording(predictions, data.targets), data.targets
    excluded = data.table[data.table.status != OK]
    tested = {"subjects": table.subject.nunique(), "recordings": table.entry.nunique()}
    results = run | {"tested": tested} | target_metrics(table, targets)
    if table.source.nunique() > 1:
        results["by_source"] = {
            source: target_metrics(part, targets) for source, part in table.groupby("source")
        }
    results |= {"unusable": len(excluded) / len(data.table), "versions": versions()}
    write_file(folder / "predictions.csv", to_csv(predictions))
    write_file(folder / "excluded.csv", to_csv(excluded[[*WHOSE, "status"]]))
    page = render(
        "targets.html.jinja",
        results,
        shown=SHOWN,
        curves=image_source(target_curves({name: known(table, name) for name in targets})),
    )
    write_file(folder / "report.html", page)
    write_json(folder / "metrics.json", results)
    return results
