"""Outside validation: a finished model on other people's recordings, at its own threshold."""

import logging
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from scd_dl.cohorts.entry import NO_LABEL, Entry
from scd_dl.cohorts.members import MET, Overlap, require_unseen, training_overlap, unseen_among
from scd_dl.cohorts.opening import short_name
from scd_dl.cohorts.selection import Selection
from scd_dl.data import CohortData
from scd_dl.data.labels import check_horizon
from scd_dl.data.parallel import in_processes
from scd_dl.data.prepare import join_windows, select_windows, with_origin
from scd_dl.data.preprocessing import OK, count_windows
from scd_dl.data.recorder import find_noise, recorder_changes
from scd_dl.errors import listed, require
from scd_dl.evaluation import recorders
from scd_dl.evaluation.alarms import alarm_figures
from scd_dl.evaluation.crossval import write_results
from scd_dl.evaluation.labelled import write_labelled
from scd_dl.evaluation.protocols import COLUMNS
from scd_dl.evaluation.report import report_left_out
from scd_dl.evaluation.workspace import RESULTS_VERSION, Workspace
from scd_dl.files import digest
from scd_dl.inference import Model, load
from scd_dl.inference.batched import BatchModel, TargetModel
from scd_dl.inference.survival import SurvivalModel
from scd_dl.models.survival import IGNORES_ECG

log = logging.getLogger(__name__)


def model_selection(model: Model) -> Selection:
    """Return the selection that a model was trained with, but with every group of controls."""
    known = {field.name for field in fields(Selection)} - {"controls"}
    saved = (model.card.get("data") or {}).get("selection") or {}
    return Selection(**{name: value for name, value in saved.items() if name in known})


def model_title(name: str | Path | None) -> str:
    """Return what a report calls the model that `scd_dl.load` opens by this name."""
    return "the shipped model" if name is None else Path(name).name


def _score_entry(entry: Entry, model: Model, selection: Selection) -> pd.DataFrame | None:
    source = entry.open()
    if not count_windows(source, model.inputs.window_s):
        return None
    scan = partial(recorders.scan_windows, model, source)
    table = select_windows(entry, source, model.inputs, selection, scan)
    return None if table is None else with_origin(table.assign(view=0), entry)


def _predict_labelled(model: BatchModel, data: CohortData) -> pd.DataFrame:
    assert data.labels
    windows = data.windows
    require(
        len(windows),
        f"{data.cohort_name}: the model can judge none of its windows; `scd-dl inspect` says why",
    )
    batches = tqdm(data.loader(windows), "Scoring", leave=False, unit="batch", delay=1, disable=None)
    values = np.concatenate([model.infer(batch.x) for batch in batches]).reshape(
        len(windows), len(model.outputs)
    )
    require(np.isfinite(values).all(), f"{model.name}: the model gave values that are not finite")
    table, results = model.conclude(windows, pd.DataFrame(values, windows.index, model.outputs))
    return table.assign(repeat=0, fold=0)[
        ["repeat", "fold", *data.labels.shown, *results, *["status"] * bool(data.study)]
    ]


def _require_most(people: pd.DataFrame, cohort: str) -> None:
    """If most people get no risk, the cohort and the model disagree on a unit or on the categories."""
    faults = people.status[people.status != OK].value_counts()
    reasons = "; ".join(f"{status.removeprefix('unusable: ')} for {n}" for status, n in faults.items())
    require(
        2 * faults.sum() <= len(people),
        f"{cohort}: most of its {len(people)} people can get no risk: {reasons}. Write each covariate in the "
        "unit or with the categories of the model's training",
    )


def _warnings(overlap: Overlap, everybody: int, unseen: bool) -> list[str]:
    found = list(overlap.doubts)
    if overlap.subjects and not unseen:
        found.append(
            f"{len(overlap.subjects)} of these {everybody} people were {MET} "
            f"({listed(overlap.subjects, most=5)}), so this is not an outside validation."
        )
    elif overlap.sources and not overlap.subjects:
        found.append(
            f"The model was trained on recordings from {', '.join(overlap.sources)} too. No person is "
            "known to be in both, but it may know those recorders."
        )
    return found


def evaluate(
    model: Model | str | Path | None,
    cohort: str | Path,
    out: str | Path,
    selection: Selection | None = None,
    overwrite: bool = False,
    *,
    unseen: bool = True,
    recorder: bool = False,
    base_url: str | None = None,
    cache_dir: str | None = None,
    workers: int | None = 1,
    title: str = "",
    outcomes: dict[Any, str] | None = None,
    missing: list[float | str] | None = None,
) -> dict[str, Any]:
    """Score a cohort with a finished model, and write the files of `crossval` into `out`.

    Nothing is fitted: the model's own threshold decides which windows are flagged.

    Args:
        model: A `Model` or what `scd_dl.load` takes; None for the shipped one.
        cohort: A cohort file, or databases joined by `+`.
        out: The folder for the results.
        selection: Which windows to score; by default `model_selection(model)`.
        overwrite: Discard the results of another run in `out`.
        unseen: Leave out whoever the model, the encoder of its features or its `init` model has met.
            Otherwise they are scored too, and the result is marked as leaking.
        recorder: Also test whether the risk of the same minute changes with the recorder.
        base_url: A server or a local folder that holds the databases.
        cache_dir: Where downloads are kept.
        workers: Processes that share the recordings; None for one a core.
        title: What the report calls the model; by default the name of its file.
        outcomes: What the cohort's own outcomes mean, as for `CohortData`.
        missing: Its codes for a missing covariate, likewise.

    Returns:
        The content of metrics.json. Beside the figures of `crossval` it holds `alarms`, `warnings`,
        `training_overlap`, and `recorder` if that was asked for. Only a model of groups has `alarms`.
    """
    if model is None or isinstance(model, str | Path):
        title, model = title or model_title(model), load(model)
    selection, name = selection or model_selection(model), short_name(cohort)
    options: dict[str, Any] = {"workers": workers, "cache_dir": cache_dir, "base_url": base_url}
    options |= {"outcomes": outcomes, "missing": missing}
    if isinstance(model, SurvivalModel):
        options |= {"follow_up": True, "covariates": model.covariates}
    targets = model.targets if isinstance(model, TargetModel) else []
    data = CohortData(model.inputs, str(cohort), selection, targets=targets, **options)
    if recorder:
        recorders.check_one_lead(model.inputs, data.labels, "--recorder")
    entries = [entry for entry in data.entries if data.labels or entry.group != NO_LABEL]
    require(entries, f"{name}: has no labelled subject")
    subjects, overlap = {entry.subject for entry in entries}, training_overlap(model.card, data.entries, name)
    overlap = replace(overlap, subjects=sorted(subjects.intersection(overlap.subjects)))
    warnings = _warnings(overlap, len(subjects), unseen)
    if unseen:
        subjects = set(unseen_among(subjects, overlap, name))
        entries = [entry for entry in entries if entry.subject in subjects]
        require_unseen((entry.subject for entry in entries), overlap)
    for warning in warnings:
        log.warning("%s", warning)

    method = model.card.get("method")
    config = {"method": method, "threshold": model.threshold, "selection": asdict(selection)}
    if data.study:
        config = {"method": method, "model": model.card["model"]}
    listing = digest(
        [
            [e.record, e.subject, e.group, e.onset_s, e.fingerprint, e.excerpt, e.follow_up or e.targets]
            for e in entries
        ]
    )
    identity: dict[str, Any] = {
        "model": digest(model.card),
        "config": config,
        "cohort": listing,
        "recorder": recorder,
    }
    identity["format_version"] = RESULTS_VERSION
    Workspace.check(out, identity, overwrite)

    leaks = bool(overlap.subjects) and not unseen
    description = (
        "LEAKING: " * leaks
        + "a finished model"
        + f" at its own threshold of {model.threshold:.3g}" * (not data.labels)
    )
    if unseen and overlap.subjects:
        description += f", without the {len(overlap.subjects)} people whom it has met"
    run: dict[str, Any] = {
        "format_version": RESULTS_VERSION,
        "name": title or model.card.get("method", "model"),
        "protocol": {"name": "outside", "leaks": leaks, "description": description},
        "config": config | {"trained_on": model.card["cohort"].get("name")},
        "training_overlap": asdict(overlap),
        "left_out": report_left_out(name, {MET: overlap.subjects * unseen}),
        "warnings": [*data.warnings, *warnings],
    }
    if isinstance(model, BatchModel):
        data.entries = entries
        data.report()
        if isinstance(model, SurvivalModel):
            check_horizon(data.windows, model.horizon_days, name)
            run["warnings"] += [IGNORES_ECG] * model.network.ignores_ecg
        predictions, run["cohort"] = _predict_labelled(model, data), data.summary()
        if data.study:
            _require_most(predictions, name)
        return write_labelled(
            Workspace(out, identity, overwrite).folder, run, data, predictions, model.network
        )

    scored = in_processes(partial(_score_entry, model=model, selection=selection), entries, workers)
    progress = tqdm(scored, "Scoring", len(entries), leave=False, unit="record", delay=1, disable=None)
    table = join_windows([part for part in progress if part is not None], model.inputs.window_s)
    require(len(table), f"{name}: no recording holds a wanted window of {model.inputs.window_s} s")
    predictions = table[table.status == OK].assign(repeat=0, fold=0, threshold=model.threshold)
    predictions = predictions[["repeat", "fold", *COLUMNS, "target"]].reset_index(drop=True)
    used, excluded = predictions[predictions.label >= 0], table[(table.status != OK) & (table.label >= 0)]
    require(len(used), f"{name}: the model can judge none of its windows; `scd-dl inspect` says why")

    if unjudged := sorted({entry.subject for entry in entries} - set(used.subject)):
        log.warning("%s: left out, with no usable window: %s", name, ", ".join(unjudged))

    run["cohort"] = {
        "name": name,
        "simulated": data.cohort.simulated,
        "fingerprint": listing,
        "subjects": used.groupby("subject").group.first().value_counts().to_dict(),
        "windows": {"pre-onset": int(used.label.sum()), "control": int((used.label == 0).sum())},
        "excluded": excluded.status.value_counts().to_dict(),
        "subjects_without_windows": unjudged,
    }
    run["alarms"] = alarm_figures(predictions, table[table.status != OK], selection.horizon_min)
    findings = []
    if recorder:
        changes = recorder_changes(find_noise(base_url, cache_dir, (entry.path for entry in entries)))
        run["recorder"] = asdict(recorders.model_finding(model, predictions, entries, changes))
        findings = [{"name": "recorder", "question": recorders.QUESTION, **run["recorder"]}]
    return write_results(Workspace(out, identity, overwrite).folder, run, predictions, table, findings)
