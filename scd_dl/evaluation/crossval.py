"""Cross-validation of one config, with its metrics, predictions and report."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from scd_dl.cohorts.members import MET
from scd_dl.data import CohortData
from scd_dl.data.cache_index import overheard
from scd_dl.errors import require
from scd_dl.evaluation.protocols import Protocol
from scd_dl.evaluation.report import report_left_out, write_results
from scd_dl.evaluation.workspace import RESULTS_VERSION, Workspace
from scd_dl.training.experiment import Experiment

log = logging.getLogger(__name__)

_TEST_PART = "the cohort's test part, kept for --protocol split"


def prepared(experiment: Experiment, protocol: Protocol) -> CohortData:
    """Return the experiment's data, checked and prepared before anything is trained or written."""
    data = experiment.make_data()
    data.min_subjects = protocol.folds if protocol.name == "kfold" else 2
    if untouched := set(protocol.untouched(data)):
        data.entries = [entry for entry in data.entries if entry.subject not in untouched]
        require(
            data.entries, f"{data.cohort_name}: everybody is in its test part; give --with-test to use them"
        )
    data.outcome.require_predictions(data.cohort_name)
    experiment.make_task(data)  # It may refuse the outcome.
    data.report()
    data.require_usable()
    return data


def describe_run(experiment: Experiment, data: CohortData, protocol: Protocol) -> dict[str, Any]:
    """Return what is being measured, as the head of metrics.json."""
    met = experiment.met(data)
    left_out = {MET: [] if protocol.leaks else met.subjects, _TEST_PART: protocol.untouched(data)}
    for doubt in met.doubts:
        log.warning("%s", doubt)
    return {
        "format_version": RESULTS_VERSION,
        "name": experiment.name,
        "protocol": asdict(protocol) | {"leaks": protocol.leaks, "description": str(protocol)},
        "cohort": data.summary(),
        "config": experiment.to_json(),
        "left_out": report_left_out(data.summary()["name"], left_out),
        "warnings": [*data.warnings, *met.doubts],
    }


def crossval(
    experiment: Experiment,
    out: str | Path,
    protocol: Protocol | None = None,
    job: int | None = None,
    overwrite: bool = False,
    store: str | Path | None = None,
    parallel: int | None = None,
) -> dict[str, Any] | None:
    """Cross-validate a method, and write its metrics, predictions and report.

    Each fold trains as `fit` does, with the config's callbacks and logger, and keeps `val_fraction` of its
    training subjects for validation unless nothing would use them. If a `ModelCheckpoint` has a `monitor`,
    the epoch that it chose is tested. A fold's logs and checkpoints go to `repeat_R_fold_N`, in the logger's
    folder or else in `folds`. A kept fold is reused only if the settings, the samples and every source file
    of this package and of the user's classes are unchanged.

    Args:
        experiment: The method and its cohort.
        out: The folder for the results. Finished folds there are reused.
        protocol: How to divide the cohort; by default into five folds by subject.
        job: Fit only the fold with this number, as one job of an array.
        overwrite: Discard what `out` holds, and fit every fold (or that job's) again.
        store: A folder of folds that several runs may share.
        parallel: How many folds to fit side by side. By default there is one a GPU, or one for every two
            cores.

    Returns:
        The content of metrics.json, or None while the folds of other jobs are still missing.
    """
    protocol = protocol or Protocol()
    require(parallel is None or parallel > 0, f"--parallel must be at least 1, not {parallel}")
    data = prepared(experiment, protocol)
    units = protocol.units(data)
    folds = protocol.plan(units, experiment)
    require(job is None or 0 <= job < len(folds), f"--job must be from 0 to {len(folds) - 1}, not {job}")
    run = describe_run(experiment, data, protocol)
    if protocol.name == "source":
        sources = set(units.windows.source[units.windows.label >= 0])
        run["protocol"]["never_left_out"] = kept = sorted(
            sources - {fold.source for fold in protocol.plan(units)}
        )
        if kept:
            run["warnings"].append(
                f"Without {' or '.join(map(repr, kept))}, a class would have nobody to train on, "
                "so that source is never left out or scored."
            )
            log.warning("%s", run["warnings"][-1])
    workspace = Workspace(out, run, overwrite, store, shared=job is not None)
    if job is not None:
        workspace.fold(experiment, units, folds[job], experiment.name)
        if missing := [i for i, fold in enumerate(folds) if not workspace.has(experiment, units, fold)]:
            log.info("job %d is done; the results will be written by the last of jobs %s", job, missing)
            return None
        workspace = Workspace(out, run, store=store)  # The other jobs' folds are read, not fitted again.
    predictions = workspace.crossval(experiment, data, protocol, experiment.name, parallel)
    if "caveat" in predictions:
        caveats = predictions.pop("caveat").groupby([predictions.repeat, predictions.fold]).first()
        run["warnings"] += [
            f"In {n} of {len(folds)} folds: {text}" for text, n in caveats.value_counts().items()
        ]
    outcome = experiment.make_task(data).outcome
    with overheard("scd_dl.outcomes", run["warnings"]):  # This fit is only described, as by hazard ratios.
        outcome.fit(data.labels())
    return write_results(workspace.folder, run, data, outcome, predictions)
