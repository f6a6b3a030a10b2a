"""Outside validation: a finished model on other people's recordings, at its own threshold."""

import logging
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from scd_dl.cohorts.cohort import NO_LABEL, Entry
from scd_dl.cohorts.members import Overlap, training_overlap
from scd_dl.cohorts.opening import open_cohort, short_name
from scd_dl.cohorts.selection import Selection
from scd_dl.cohorts.splits import given_parts
from scd_dl.data import CohortData
from scd_dl.data.labels import check_horizon
from scd_dl.data.parallel import in_order
from scd_dl.data.prepare import join_windows, select_windows, with_origin
from scd_dl.data.preprocessing import OK, count_windows
from scd_dl.data.recorder import find_noise, recorder_changes
from scd_dl.errors import require
from scd_dl.evaluation import recorders
from scd_dl.evaluation.alarms import alarm_figures
from scd_dl.evaluation.crossval import describe_cohort, write_tables
from scd_dl.evaluation.labelled import write_labelled
from scd_dl.evaluation.protocols import COLUMNS
from scd_dl.evaluation.workspace import RESULTS_VERSION, Workspace
from scd_dl.files import digest
from scd_dl.inference import Model, load
from scd_dl.inference.batched import BatchModel, TargetModel
from scd_dl.inference.survival import SurvivalModel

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
    return table.assign(repeat=0, fold=0)[["repeat", "fold", *data.labels.shown, *results]]


def _warnings(overlap: Overlap, everybody: int, unseen: bool) -> list[str]:
    found = []
    if overlap.subjects and not unseen:
        names = ", ".join(overlap.subjects[:5]) + ", ..." * (len(overlap.subjects) > 5)
        found.append(
            f"{len(overlap.subjects)} of these {everybody} people were in the cohort that the model was "
            f"trained on, as far as its card tells ({names}), so this is not an outside validation. "
            "--unseen leaves them out."
        )
    elif overlap.sources and not overlap.subjects:
        found.append(
            f"The model was trained on recordings from {', '.join(overlap.sources)} too. No person is "
            "known to be in both, but it may know those recorders."
        )
    if not overlap.checked:
        found.append("The model's card does not say who was in its training, so that could not be checked.")
    return found


def evaluate(
    model: Model | str | Path | None,
    cohort: str | Path,
    out: str | Path,
    selection: Selection | None = None,
    overwrite: bool = False,
    *,
    unseen: bool = False,
    recorder: bool = False,
    base_url: str | None = None,
    cache_dir: str | None = None,
    workers: int | None = 1,
    title: str = "",
) -> dict[str, Any]:
    """Score a cohort with a finished model, and write the files of `crossval` into `out`.

    Nothing is fitted: the model's own threshold decides which windows are flagged.

    Args:
        model: A `Model` or what `scd_dl.load` takes; None for the shipped one.
        cohort: A cohort file, or databases joined by `+`.
        out: The folder for the results.
        selection: Which windows to score; by default `model_selection(model)`.
        overwrite: Discard the results of another run in `out`.
        unseen: Leave out the people who are known to have been in the model's training.
        recorder: Also test whether the risk of the same minute changes with the recorder.
        base_url: A server or a local folder that holds the databases.
        cache_dir: Where downloads are kept.
        workers: Processes that share the recordings; None for one a core.
        title: What the report calls the model; by default the name of its file.

    Returns:
        The content of metrics.json. Beside the figures of `crossval` it holds `alarms`, `warnings`,
        `training_overlap`, and `recorder` if that was asked for. Only a model of groups has `alarms`.
    """
    if model is None or isinstance(model, str | Path):
        title, model = title or model_title(model), load(model)
    selection, name = selection or model_selection(model), short_name(cohort)
    options: dict[str, Any] = {"workers": workers, "cache_dir": cache_dir, "base_url": base_url}
    if isinstance(model, SurvivalModel):
        options |= {"follow_up": True, "covariates": model.covariates}
    targets = model.targets if isinstance(model, TargetModel) else []
    data = CohortData(model.inputs, str(cohort), selection, targets=targets, **options)
    if recorder:
        recorders.check_one_lead(model.inputs, data.labels, "--recorder")
    beats = not model.inputs.needs_waveform
    found = data.cohort if data.labels else open_cohort(cohort, base_url, cache_dir, beats)
    entries = [e for e in selection.entries(found.entries, name) if data.labels or e.group != NO_LABEL]
    overlap, parts = training_overlap(model.card, entries, name), given_parts(entries)
    if overlap.subjects and "test" in parts.values():
        log.info(
            "%s: the model was trained on this cohort, so only the test part of its split is scored", name
        )
        entries = [entry for entry in entries if parts.get(entry.subject) == "test"]
        overlap = training_overlap(model.card, entries, name)
    warnings = _warnings(overlap, len({entry.subject for entry in entries}), unseen)
    if unseen:
        entries = [entry for entry in entries if entry.subject not in overlap.subjects]
    require(entries, f"{name}: has no labelled subject" + " whom the model has not seen" * unseen)
    for warning in warnings:
        log.warning("%s", warning)

    method = model.card.get("method")
    config = {"method": method, "threshold": model.threshold, "selection": asdict(selection)}
    if data.study:
        config = {"method": method, "model": model.card["model"]}
    listed = digest(
        [
            [e.record, e.subject, e.group, e.onset_s, e.fingerprint, e.excerpt, e.follow_up or e.targets]
            for e in entries
        ]
    )
    identity = {"model": digest(model.card), "config": config, "cohort": listed, "recorder": recorder}
    Workspace.check(out, identity, overwrite)

    leaks = bool(overlap.subjects) and not unseen
    description = "a finished model" + f" at its own threshold of {model.threshold:.3g}" * (not data.labels)
    if unseen and overlap.subjects:
        description += f", without the {len(overlap.subjects)} people whom it was trained on"
    run: dict[str, Any] = {
        "format_version": RESULTS_VERSION,
        "name": title or model.card.get("method", "model"),
        "protocol": {"name": "outside", "leaks": leaks, "description": description},
        "config": config | {"trained_on": model.card["cohort"].get("name")},
        "training_overlap": asdict(overlap),
        "warnings": warnings,
    }
    if isinstance(model, BatchModel):
        data.entries = entries
        data.report()
        if isinstance(model, SurvivalModel):
            check_horizon(data.windows, model.horizon_days, name)
        predictions, run["cohort"] = _predict_labelled(model, data), describe_cohort(data)
        return write_labelled(
            Workspace(out, identity, overwrite).folder, run, data, predictions, model.network
        )

    scored = in_order(partial(_score_entry, model=model, selection=selection), entries, workers)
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
        "simulated": found.simulated,
        "fingerprint": listed,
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
    return write_tables(Workspace(out, identity, overwrite).folder, run, predictions, excluded, findings)
