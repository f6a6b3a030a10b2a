"""Each paper's own protocol, with published figures beside measured ones."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.cohorts.loading import short_name
from scd_dl.data.datamodule import SIMULATED_NOTE
from scd_dl.errors import require
from scd_dl.evaluation import published
from scd_dl.evaluation.protocols import Protocol
from scd_dl.evaluation.reproduce_hrv import hrv_tables
from scd_dl.evaluation.workspace import RESULTS_VERSION, Workspace, versions
from scd_dl.files import write_file, write_json
from scd_dl.outcomes.onset_metrics import by_minute, per_row, vote_counts
from scd_dl.records.tables import Table, to_markdown
from scd_dl.training.experiment import Experiment

_CONFIGS = {"sae": "sae_paper", "sparse": "sparse_paper", "csscht": "csscht", "hrv": "hrv_paper"}
_SPLIT_NOTE = "The paper does not state its split; ours have 5 folds"
_COHORT_NOTE = "The paper used PhysioNet's full recordings; another cohort can differ."


def _percent(share: float | None) -> float | None:
    return None if share is None or np.isnan(share) else round(100 * float(share), 1)


def _run(workspace: Workspace, experiment: Experiment, protocol: Protocol, title: str) -> pd.DataFrame:
    return workspace.crossval(experiment, experiment.make_data(), protocol, title)


def _sae_tables(experiment: Experiment, workspace: Workspace, sweeps: bool) -> Iterator[Table]:
    def minutes(variant: Experiment, name: str) -> dict[float, dict[str, Any]]:
        table = _run(workspace, variant, Protocol(name), f"sae, {name}")
        return {row["minute"]: row for row in by_minute(table)}

    def at(rows: dict[float, dict[str, Any]], minute: int) -> float | None:
        return _percent(rows[minute]["accuracy"]["value"]) if minute in rows else None

    def mean(rows: dict[float, dict[str, Any]]) -> float | None:
        return _percent(np.mean([row["accuracy"]["value"] for row in rows.values()]))

    honest, leaky = minutes(experiment, "kfold"), minutes(experiment, "random")
    rows: list[dict[str, Any]] = [
        {
            "minute": minute,
            "patients": len(honest[minute]["patients"]) if minute in honest else 0,
            "published": value,
            "by subject": at(honest, minute),
            "random split (leaking)": at(leaky, minute),
        }
        for minute, value in published.SAE_BY_MINUTE.items()
    ]
    means = ("mean", None, published.SAE_MEAN, mean(honest), mean(leaky))
    rows.append(dict(zip(rows[0], means, strict=True)))
    yield f"Table 4: accuracy (%) by minute. {_SPLIT_NOTE}", rows
    if not sweeps:
        return
    vary = experiment.vary
    variants = {
        "Table 1: image size": (published.SAE_IMAGE_SIZE, lambda n: vary({"size": n}, hidden=(200, 50))),
        "Table 2: first layer": (published.SAE_FIRST_LAYER, lambda n: vary(hidden=(n, 50))),
        "Table 3: second layer": (published.SAE_SECOND_LAYER, lambda n: vary(hidden=(300, n))),
    }
    for title, (values, variant) in variants.items():
        rows = [
            {"size": n, "published": v, "by subject": mean(minutes(variant(n), "kfold"))}
            for n, v in values.items()
        ]
        yield f"{title}, mean accuracy (%) over the minutes", rows


def _sparse_tables(experiment: Experiment, workspace: Workspace, repeats: int) -> Iterator[Table]:
    protocol = Protocol("55/45", repeats=repeats)
    rows: list[dict[str, Any]] = []
    windows = experiment.make_data().windows
    patients = windows[windows.label == 1].groupby("minutes_to_onset").subject.nunique()
    for minute, value in published.SPARSE_COMMON.items():
        count = int(patients.get(minute, 0))
        row = {"minute": minute, "patients": count, "published": value, "measured": None, "SD": None}
        if count >= 2:
            variant = experiment.vary(selection={"minutes": [minute]})
            table = _run(workspace, variant, protocol, f"minute {minute}")
            scores = [np.trace(c := vote_counts(part)) / c.sum() for _, part in table.groupby("repeat")]
            row |= {"measured": _percent(np.mean(scores)), "SD": _percent(np.std(scores))}
        rows.append(row)
    yield f"Table 3: accuracy (%) per beat, controls against one minute; {protocol}", rows

    seven = experiment.vary(selection={"class_per_minute": True})
    data, title = seven.make_data(), "Table 5: seven classes, per beat (%)"
    units, classes = protocol.units(data), data.classes
    # With few patients, a split can leave a minute with nobody to train on.
    subjects, targets = units.windows.subject, units.windows.target
    folds = [f for f in protocol.plan(units) if targets[~subjects.isin(f.test)].nunique() == len(classes)]
    if not folds:
        yield f"{title}: this cohort has too few patients at some minute", []
        return
    counts = vote_counts(pd.concat([workspace.fold(seven, units, fold, "seven classes") for fold in folds]))
    total, right, true = counts.sum(), counts.diagonal(), counts.sum(1)
    rows = [
        {
            "class": name,
            "published": published.SPARSE_MULTICLASS[i],
            "one against the rest": _percent(1 - (true[i] + counts[:, i].sum() - 2 * right[i]) / total),
            'always "no"': _percent(1 - true[i] / total),
            "recall": _percent(right[i] / true[i]) if true[i] else None,
        }
        for i, name in enumerate(classes)
    ]
    yield f"{title}, over {len(folds)} splits", rows
    rows = [
        {"true": name, **dict(zip(classes, row.tolist(), strict=True))}
        for name, row in zip(classes, counts, strict=True)
    ]
    yield "Their confusion matrix, in beats", rows


def _hadamard_tables(experiment: Experiment, workspace: Workspace) -> Iterator[Table]:
    paper = experiment.vary(selection={"horizon_min": 4, "control_minutes": 4})
    rows = []
    for head, values in published.HADAMARD.items():
        for transform, value in values.items():
            row = {"head": head, "transform": transform, "published": value}
            variant = paper.vary(head=head, transform=transform)
            for title, name in (("by subject", "kfold"), ("beats at random (leaking)", "random-beats")):
                table = _run(workspace, variant, Protocol(name), f"{transform}, {head}, {name}")
                row[title] = _percent(per_row(table)["accuracy"]["value"])
            rows.append(row)
    yield f"Tables 1 to 3: accuracy (%) per beat in the last four minutes. {_SPLIT_NOTE}", rows


def reproduce(
    paper: str, cohort: str, out: str | Path, sweeps: bool = False, repeats: int = 10, overwrite: bool = False
) -> str:
    """Write reproduction.md and reproduction.json into `out`, and return the Markdown."""
    require(paper in _CONFIGS, f"unknown paper {paper!r}; choose from {', '.join(_CONFIGS)}")
    experiment = Experiment.load(_CONFIGS[paper], ["--data.cohort", str(cohort)])
    if paper != "hrv":
        experiment = experiment.vary(selection={"controls": ["healthy"]})
    if paper == "csscht":  # The paper has neither augmentation nor a band limit.
        experiment = experiment.with_data(views=0).vary({"band_hz": None})
    data = experiment.make_data()
    data.report()
    run = {
        "format_version": RESULTS_VERSION,
        "paper": paper,
        "cohort": data.summary(),
        "config": experiment.to_json(),
    }
    workspace = Workspace(out, run, overwrite)
    tables: dict[str, Iterator[Table]] = {
        "sae": _sae_tables(experiment, workspace, sweeps),
        "sparse": _sparse_tables(experiment, workspace, repeats),
        "csscht": _hadamard_tables(experiment, workspace),
        "hrv": hrv_tables(experiment),
    }
    made = dict(tables[paper])
    note = SIMULATED_NOTE if data.cohort.simulated else _COHORT_NOTE
    sections = [f"## {title}\n\n{to_markdown(rows)}" for title, rows in made.items()]
    text = "\n\n".join([f"# {paper} on {short_name(cohort)}", note, *sections]) + "\n"
    write_json(workspace.folder / "reproduction.json", run | {"versions": versions(), "tables": made})
    write_file(workspace.folder / "reproduction.md", text)
    return text
