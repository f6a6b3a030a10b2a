"""Outside validation: a finished model on other people's recordings, at its own threshold."""

import logging
from dataclasses import asdict, fields, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from scd_dl.cohorts.loading import short_name
from scd_dl.cohorts.members import MET, Overlap, require_unseen, training_overlap, unseen_among
from scd_dl.cohorts.selection import Selection
from scd_dl.data import CohortData
from scd_dl.data.preprocessing import OK
from scd_dl.data.recorder import find_noise, recorder_changes
from scd_dl.errors import blaming, listed, require
from scd_dl.evaluation import recorders
from scd_dl.evaluation.alarms import alarm_figures, describe_alarms
from scd_dl.evaluation.protocols import Fold, prediction_table
from scd_dl.evaluation.report import report_left_out, write_results
from scd_dl.evaluation.workspace import RESULTS_VERSION, Workspace
from scd_dl.files import digest
from scd_dl.inference import Model, load
from scd_dl.outcomes import Onset, Outcome, Section

log = logging.getLogger(__name__)


def model_selection(model: Model) -> Selection:
    """Return the selection that a model was trained with, but with every group of controls."""
    known = {field.name for field in fields(Selection)} - {"controls"}
    saved = model.card.data.get("selection") or {}
    return Selection(**{name: value for name, value in saved.items() if name in known})


def model_title(name: str | Path | None) -> str:
    """Return what a report calls the model that `scd_dl.load` opens by this name."""
    return "the shipped model" if name is None else Path(name).name


def _predict(model: Model, data: CohortData) -> pd.DataFrame:
    windows, parts = data.windows, []
    fault = "the model can judge none of its windows; `scd-dl inspect` says why"
    require((windows.label >= 0).any(), f"{data.cohort_name}: {fault}")
    with blaming(data.cohort_name):
        model.outcome.check_windows(windows)
        for batch in tqdm(data.loader(windows), "Scoring", leave=False, unit="batch", delay=1, disable=None):
            moved = batch.to(model.device)
            parts.append(pd.DataFrame(model.predict(moved.x, moved.window, batch.table), batch.id.numpy()))
        predicted = pd.concat(parts)
        if data.selection.classes != model.outcome.outputs:  # The votes of beats are for the model's classes.
            predicted = predicted.filter(regex="^(?!votes_)")
        return prediction_table(model.outcome, windows, predicted, Fold(0, 0, []))


def _require_most(people: pd.DataFrame, cohort: str) -> None:
    """If most people get no risk, the cohort and the model disagree on a unit or on the categories."""
    people = people.drop_duplicates("subject")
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
        workers: Processes that prepare the recordings; None for one a core.
        title: What the report calls the model; by default the name of its file.
        outcomes: What the cohort's own outcomes mean, as for `CohortData`.
        missing: Its codes for a missing covariate, likewise.

    Returns:
        The content of metrics.json. Beside the figures of `crossval` it holds `alarms`, `warnings`,
        `training_overlap`, and `recorder` if that was asked for. Only a model of groups has `alarms`.
    """
    if model is None or isinstance(model, str | Path):
        title, model = title or model_title(model), load(model)
    name = short_name(cohort)
    options: dict[str, Any] = {"workers": workers, "cache_dir": cache_dir, "base_url": base_url}
    options |= {"outcomes": outcomes, "missing": missing}

    def opened(model: Model) -> CohortData:
        outcome, chosen = Outcome.from_json(model.card.outcome), selection or model_selection(model)
        return CohortData(
            model.inputs, str(cohort), chosen, outcome=outcome, lead=model.usual_lead, **options
        )

    model.outcome.require_predictions(model.name)
    data = opened(model)
    if model.hands_on_beats and (beats := [e.record for e in data.entries if e.open().beats_s is not None]):
        fault = f"mixes waveforms with beat times ({listed(beats, most=3)}), which another model scores"
        require(len(beats) == len(data.entries), f"{name}: {fault}; evaluate each kind apart")
        data = opened(model := model.beats_model)
    selection = data.selection
    if recorder:
        recorders.check_one_lead(data, "--recorder")
    entries = [entry for entry in data.entries if entry.is_labelled]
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

    onset = isinstance(model.outcome, Onset)
    config: dict[str, Any] = {"method": model.card.method, "model": model.card.model}
    config |= {"selection": asdict(selection)} | ({"threshold": model.threshold} if onset else {})
    read = attrgetter("record", "subject", "group", "onset_s", "fingerprint", "lead", "excerpt")
    listing = digest([[*read(entry), entry.labels, entry.covariates] for entry in entries])
    identity: dict[str, Any] = {
        "model": digest(model.card.to_json()),
        "config": config,
        "cohort": listing,
        "recorder": recorder,
    }
    identity["format_version"] = RESULTS_VERSION
    Workspace.check(out, identity, overwrite)

    leaks = bool(overlap.subjects) and not unseen
    description = (
        "LEAKING: " * leaks + "a finished model" + f" at its own threshold of {model.threshold:.3g}" * onset
    )
    if unseen and overlap.subjects:
        description += f", without the {len(overlap.subjects)} people whom it has met"
    run: dict[str, Any] = {
        "format_version": RESULTS_VERSION,
        "name": title or model.card.method,
        "protocol": {"name": "outside", "leaks": leaks, "description": description},
        "config": config | {"trained_on": model.card.cohort.get("name")},
        "training_overlap": asdict(overlap),
        "left_out": report_left_out(name, {MET: overlap.subjects * unseen}),
        "warnings": [*data.warnings, *warnings, *filter(None, [model.outcome.caveat])],
    }
    data.entries = entries
    data.report()
    predictions, run["cohort"], findings = _predict(model, data), data.summary(), []
    _require_most(predictions, name)
    if onset:
        run["alarms"] = alarm_figures(predictions, data.table[data.table.status != OK], selection.horizon_min)
        findings = [Section("Alarms", [text]) for text in [describe_alarms(run["alarms"])] if text]
    if recorder:
        changes = recorder_changes(find_noise(base_url, cache_dir, (entry.path for entry in entries)))
        finding = recorders.model_finding(model, predictions, entries, changes)
        run["recorder"], findings = asdict(finding), [finding.section(recorders.QUESTION), *findings]
    return write_results(
        Workspace(out, identity, overwrite).folder, run, data, model.outcome, predictions, findings
    )
