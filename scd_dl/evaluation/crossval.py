"""Cross-validation of one config, with its metrics, predictions and report."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from scd_dl.data import CohortData
from scd_dl.data.encoding import OK
from scd_dl.errors import require
from scd_dl.evaluation.metrics import summarise
from scd_dl.evaluation.protocols import Protocol
from scd_dl.evaluation.report import render_report
from scd_dl.evaluation.workspace import RESULTS_VERSION, Workspace, versions
from scd_dl.files import write_file, write_json
from scd_dl.tables import to_csv
from scd_dl.tasks import Experiment

log = logging.getLogger(__name__)


def prepared(experiment: Experiment, protocol: Protocol) -> CohortData:
    """The experiment's data, checked and prepared before anything is trained or written."""
    if experiment.trainer.get("callbacks"):
        log.warning("trainer.callbacks are not used in cross-validation")
    data = experiment.make_data()
    data.min_subjects = protocol.folds if protocol.name == "kfold" else 2
    data.report()
    return data


def describe_run(experiment: Experiment, data: CohortData, protocol: Protocol) -> dict[str, Any]:
    return {
        "format_version": RESULTS_VERSION,
        "name": experiment.name,
        "protocol": asdict(protocol) | {"leaks": protocol.leaks, "description": str(protocol)},
        "cohort": data.summary(),
        "config": experiment.to_json(),
    }


def write_results(
    folder: Path,
    run: dict[str, Any],
    data: CohortData,
    predictions: pd.DataFrame,
    findings: list[dict[str, Any]] | None = None,
) -> dict[str, Any]:
    """Write metrics.json, the CSVs and report.html, and return the metrics."""
    results = run | summarise(predictions) | {"versions": versions()}
    excluded = data.table[(data.table.view == 0) & (data.table.label >= 0) & (data.table.status != OK)]
    write_file(folder / "predictions.csv", to_csv(predictions[predictions.label >= 0]))
    if (predictions.label < 0).any():
        write_file(
            folder / "context.csv",
            to_csv(predictions[predictions.label < 0].drop(columns=["label", "target"])),
        )
    write_file(
        folder / "excluded.csv",
        to_csv(excluded[["subject", "group", "record", "start_s", "end_s", "minutes_to_onset", "status"]]),
    )
    write_file(folder / "report.html", render_report(results, predictions, data, excluded, findings))
    write_json(folder / "metrics.json", results)
    return results


def crossval(
    experiment: Experiment,
    out: str | Path,
    protocol: Protocol | None = None,
    job: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any] | None:
    """Cross-validate into the folder `out`, and return the metrics. Finished folds there are reused.

    With `job`, only that fold is fitted, and None is returned while others are still missing.
    """
    protocol = protocol or Protocol()
    data = prepared(experiment, protocol)
    units = protocol.units(data)
    folds = protocol.plan(units)
    require(job is None or 0 <= job < len(folds), f"--job must be from 0 to {len(folds) - 1}, not {job}")
    run = describe_run(experiment, data, protocol)
    workspace = Workspace(out, run, overwrite)
    if job is not None:
        workspace.fold(experiment, units, folds[job], experiment.name)
        if missing := [i for i, fold in enumerate(folds) if not workspace.has(experiment, units, fold)]:
            log.info("job %d is done; the results will be written by the last of jobs %s", job, missing)
            return None
    return write_results(
        workspace.folder, run, data, workspace.crossval(experiment, data, protocol, experiment.name)
    )
