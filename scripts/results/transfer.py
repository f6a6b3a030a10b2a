"""The figures of `transfer-v2`'s method, on people whom neither its encoder nor its head was trained on."""

import numpy as np
import pandas as pd

from scd_dl.data import CohortData
from scd_dl.data.preprocessing import OK, read_windows
from scd_dl.data.recorder import Change, find_noise, recorder_changes
from scd_dl.evaluation.protocols import Fold, fit_fold, predict_windows
from scd_dl.inference import Model
from scd_dl.outcomes.bootstrap import show
from scd_dl.outcomes.onset_metrics import flagged, metrics, per_subject
from scd_dl.tasks.card import make_card
from scd_dl.training.experiment import Experiment
from scripts.results.models import BASE
from scripts.results.people import encoder_people, listed
from scripts.results.protocols import share_flagged
from scripts.results.runner import Figures, Protocol, Run, build

PARTS = (1, 2, 3)
Heads = dict[int, Model]


def _by_parts(experiment: Experiment, data: CohortData, left_out: str = "") -> tuple[pd.DataFrame, Heads]:
    """Each part's windows, scored by a head fitted on the other two without the source `left_out`."""
    windows, tables, heads = data.windows, [], {}
    for number, part in enumerate(PARTS):
        test = sorted(set(windows.subject[(windows.part == part) | (windows.source == left_out)]))
        fitted = fit_fold(experiment, data, fold := Fold(0, number, test))
        own = windows[(windows.part == part) & (windows.view == 0) & ~windows.seen]
        ventricular = np.concatenate([batch.x[:, 0] for batch in data.loader(own)]) ** 2
        tables.append(predict_windows(fitted, data, own, fold).assign(ventricular=ventricular, part=part))
        heads[part] = Model(make_card(fitted[0]), data.inputs, fitted[0], fitted[0].outcome)
    table = pd.concat(tables, ignore_index=True)
    icu, event = table.source == "challenge-2015", table.label == 1
    kinds = {"alarm": icu & event, "icu": icu, "arrest": event, "healthy": table.group == "healthy"}
    return table.assign(kind=np.select(list(kinds.values()), list(kinds), "heart")), heads


def _rescored(
    table: pd.DataFrame, data: CohortData, heads: Heads, seconds: int = 60, change: Change | None = None
) -> pd.DataFrame:
    """The windows that are usable when their last `seconds` are scored after a change of recorder."""
    entries, tables = {entry.row: entry for entry in data.cohort.entries}, []
    for (row, part), own in table.groupby(["entry", "part"]):
        source, model = entries[row].open(), heads[part]
        if change and not (source := change(source, entries[row].open)):
            continue
        raws = list(read_windows(source, list(own.end_s - seconds), seconds))
        judged = [model.judge(found, 0) for found in model.preprocessor(source.fs).push_many(raws, seconds)]
        tables.append(own.assign(risk=[j["risk"] for j in judged])[[j["status"] == OK for j in judged]])
    return pd.concat(tables)


def _measure(run: Run) -> Figures:
    row = run.row
    experiment = run.experiment(row.config, f"--data.inputs.encoder={build(BASE, run.out)}")
    data = experiment.make_data()
    part = data.windows.subject.map(listed(row.cohort).groupby("subject").part.first())
    seen = data.windows.subject.isin(encoder_people("base").subject)
    data = data.with_windows(data.windows.assign(part=part, seen=seen))
    outside, (table, heads) = _by_parts(experiment, data, "cudb")[0], _by_parts(experiment, data)
    tests = {
        "hospital": outside.query("source == 'cudb' or kind == 'heart'"),
        "hospital_icu": outside.query("source == 'cudb' or kind == 'icu'"),
        "set_aside": table.query("part == 3 and kind in ['arrest', 'heart']"),
        "alarms": table.query("kind in ['alarm', 'icu']"),
    }
    figures = {}
    for name, test in tests.items():
        figures[f"{name}_people"] = "{1} and {0}".format(*test.groupby("label").subject.nunique())
        for suffix, risk in (("", test.risk), ("_ventricular", test.ventricular)):
            figures[name + suffix] = show(metrics(per_subject(test.assign(risk=risk)))["auroc"], ".2f")
    for seconds, scored in ((60, table), (10, _rescored(table, data, heads, 10))):
        for kind in ("arrest", "heart", "healthy", "icu"):
            figures[f"{kind}_{seconds}s"] = share_flagged(scored[scored.kind == kind])
    healthy = table[table.kind == "healthy"].groupby("subject").head(8)
    changed = pd.concat(
        _rescored(healthy, data, heads, change=each) for each in recorder_changes(find_noise())
    )
    return figures | {"recorder": f"{flagged(changed).sum()} of {len(changed):,}"}


TRANSFER = Protocol(
    "an encoder that saw no cudb patient and nobody set aside, and a head fitted on the other two parts",
    _measure,
)
