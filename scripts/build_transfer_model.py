"""Rebuild the shipped `transfer-v2` model, and measure its method on people whom nothing was trained on.

    python scripts/build_transfer_model.py DATA [ship] [measure] [--encoder runs/encoder-v2/base]

`ship` fits the packaged config on everybody in `cohort-wide.csv` and `cohort-icu.csv`. `measure` needs the
encoder `base` of build_encoder.py, which saw no cudb patient and nobody who is set aside, and writes the
tables of the model card.
"""

import argparse
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import people
from results import ICU, ROOT, WIDE, write_block

from scd_dl.cli.trainer import run_trainer
from scd_dl.cohorts.splits import subject_groups
from scd_dl.data import CohortData
from scd_dl.data.preprocessing import OK, read_windows
from scd_dl.data.recorder import Change, recorder_changes
from scd_dl.evaluation import Protocol
from scd_dl.evaluation.metrics import metrics, per_subject, rate, show
from scd_dl.evaluation.protocols import Fold, fit_fold, predict_all, predict_windows
from scd_dl.inference import Model, export
from scd_dl.tables import to_markdown
from scd_dl.tasks.card import make_card
from scd_dl.training.experiment import Experiment

ALARMS = "challenge-2015"
Blocks = Iterator[tuple[str, list[dict[str, object]]]]


def ship(data: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        flags = [
            f"--data.cohort={data / WIDE}+{data / ICU}",
            "--data.val_fraction=0",
            "--data.test_fraction=0",
        ]
        fitted = run_trainer(["fit", "--config=transfer-v2", *flags, "--data.workers=1", f"--out={scratch}"])
        exported = export(fitted.run.checkpoint, Path(scratch, "export"))
        shutil.copytree(exported, ROOT / "checkpoints/transfer-v2", dirs_exist_ok=True)


def by_thirds(
    experiment: Experiment, data: CohortData, left_out: str = ""
) -> tuple[pd.DataFrame, list[Model]]:
    """Each third's windows, scored by a head fitted on the other two without the source `left_out`."""
    windows, tables, models = data.windows, [], []
    for third in range(3):
        test = sorted(set(windows.subject[(windows.third == third) | (windows.source == left_out)]))
        fitted = fit_fold(experiment, data, fold := Fold(0, third, test))
        own = windows[(windows.third == third) & (windows.view == 0) & ~windows.seen]
        share = np.concatenate([batch.x[:, 0] for batch in data.loader(own)]) ** 2
        tables.append(predict_windows(fitted, data, own, fold).assign(share=share))
        models.append(Model(make_card(fitted[0]), data.inputs, fitted[0]))
    return pd.concat(tables, ignore_index=True), models


def auroc(table: pd.DataFrame, column: str = "risk") -> str:
    return show(metrics(per_subject(table.assign(risk=table[column])))["auroc"], ".2f")


def comparison(title: str, table: pd.DataFrame) -> dict[str, object]:
    counts = table.groupby("label").subject.nunique()
    return {
        "Test": title,
        "People": f"{counts[1]} and {counts[0]}",
        "AUROC per person": auroc(table),
        "Share of ventricular beats alone": auroc(table, "share"),
    }


def share_flagged(table: pd.DataFrame) -> str:
    return show(rate(table, table.risk >= table.threshold), ".0%")


def kinds(table: pd.DataFrame) -> dict[str, pd.Series]:
    icu, control = table.source == ALARMS, table.label == 0
    return {
        "arrest": ~icu & ~control,
        "heart": ~icu & control & (table.group != "healthy"),
        "healthy": table.group == "healthy",
        "icu": icu,
        "icu control": icu & control,
    }


def rescored(
    table: pd.DataFrame,
    data: CohortData,
    models: list[Model],
    seconds: int = 60,
    change: Change | None = None,
) -> pd.DataFrame:
    """The last `seconds` of each of these windows, scored afresh after a change of recorder."""
    entries, parts = {entry.row: entry for entry in data.cohort.entries}, []
    for (row, third), own in table.groupby(["entry", "fold"]):
        source, model = entries[row].open(), models[third]
        if change and not (source := change(source, entries[row].open)):
            continue
        raws = list(read_windows(source, list(own.end_s - seconds), seconds))
        judged = [model.judge(found, 0) for found in model.preprocessor(source.fs).push_many(raws, seconds)]
        parts.append(own.assign(risk=[j["risk"] for j in judged], status=[j["status"] for j in judged]))
    return pd.concat(parts)


def _one_pop(x: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    lag = np.arange(len(x)) - rng.integers(3 * fs, 57 * fs)
    return x + 3 * np.quantile(np.abs(x - np.median(x)), 0.995) * (lag >= 0) * np.exp(
        -np.abs(lag) / (0.1 * fs)
    )


def _one_dropout(x: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    lag = np.arange(len(x)) - rng.integers(3 * fs, 57 * fs)
    return np.where((lag >= 0) & (lag < 1.8 * fs), 0, x)


def measure(folder: Path, encoder: Path) -> Blocks:
    flags = [f"--data.inputs.encoder={encoder}", "--data.workers=1"]
    experiment = Experiment.load("transfer-v2", [f"--data.cohort={folder / WIDE}+{folder / ICU}", *flags])
    data = experiment.make_data()
    third = pd.concat(people.read(folder, name) for name in (WIDE, ICU)).groupby("subject").third.first()
    seen = data.windows.subject.isin(people.encoder_people(folder, "base").subject)
    data = data.with_windows(data.windows.assign(third=data.windows.subject.map(third), seen=seen))
    assert set(subject_groups(data.windows).index) <= set(third.index)

    outside, (table, models) = by_thirds(experiment, data, "cudb")[0], by_thirds(experiment, data)
    cudb, aside, ours, theirs = outside.source == "cudb", table.fold == 2, kinds(table), kinds(outside)
    alone = experiment.with_data(cohort=str(folder / ICU))
    icu = predict_all(alone, alone.make_data(), Protocol())
    icu = icu.merge(table[["subject", "start_s", "share"]], on=["subject", "start_s"])
    tests = {
        "cudb left out of all training, against heart patients": outside[cudb | theirs["heart"]],
        "The same, against intensive-care controls": outside[cudb | theirs["icu control"]],
        "The third set aside: arrests against its controls in `cohort-wide.csv`": table[aside & ~ours["icu"]],
        "The same, against its heart patients alone": table[aside & (ours["arrest"] | ours["heart"])],
        "The third set aside, with intensive care on both sides": table[aside],
        "True against false ventricular alarms in intensive care, in blocks": table[ours["icu"]],
        "The same, trained on `cohort-icu.csv` alone, 5-fold in blocks": icu,
    }
    yield "transfer-v2-auroc", [comparison(title, part) for title, part in tests.items()]

    names = {
        "arrest": "Before an arrest",
        "heart": "Heart patients",
        "healthy": "Healthy",
        "icu control": "Intensive care",
    }
    rows = []
    for seconds in (60, 30, 10):
        scored = table.assign(status=OK) if seconds == 60 else rescored(table, data, models, seconds)
        usable = scored[scored.status == OK]
        own = kinds(usable)
        against = metrics(usable[own["arrest"] | own["heart"]])["auroc"]
        flagged = {title: share_flagged(usable[own[kind]]) for kind, title in names.items()}
        rows.append({"Length": f"{seconds} s", "AUROC of one window": show(against, ".2f"), **flagged})
    yield "transfer-v2-lengths", rows

    healthy = table[ours["healthy"]].groupby("subject").head(8)
    faults = [
        Change("one pop of three times the R wave", _one_pop),
        Change("one dropout of 1.8 s", _one_dropout),
    ]
    rows = []
    for change in (None, *faults, *recorder_changes(folder / "nstdb")):
        scored = rescored(healthy, data, models, change=change)
        usable = scored[scored.status == OK]
        row = {"Change": change.name if change else "none", "Minutes": len(scored)}
        rows.append(row | {"Unusable": len(scored) - len(usable), "Flagged": share_flagged(usable)})
    yield "transfer-v2-recorder", rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("steps", nargs="+", choices=["ship", "measure"])
    parser.add_argument("--encoder", type=Path, default=Path("runs/encoder-v2/base"))
    args = parser.parse_args()
    if "ship" in args.steps:
        ship(args.data)
    for name, rows in measure(args.data, args.encoder) if "measure" in args.steps else ():
        print(f"\n{name}\n{to_markdown(rows)}", flush=True)
        write_block(name, to_markdown(rows))
