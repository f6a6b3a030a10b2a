"""The figures of `rhythm`, each from weights that never saw the person."""

import numpy as np
import pandas as pd
import torch

from scd_dl.data import CohortData
from scd_dl.data.preprocessing import OK, Preprocessor
from scd_dl.evaluation import Protocol as Folds
from scd_dl.evaluation.protocols import Fold, fit_fold, predict_fold
from scd_dl.outcomes.bootstrap import show
from scd_dl.outcomes.onset_metrics import within_patient
from scd_dl.tasks import BaseTask
from scripts.results.people import set_aside
from scripts.results.protocols import alarm_texts, share_flagged
from scripts.results.runner import Figures, Protocol, Run

CLEAR_S = 30


def _last_minutes(data: CohortData, tasks: dict[str, BaseTask]) -> pd.DataFrame:
    """The minute that ends `CLEAR_S` before each mvtdb series does, whether an event follows or not."""
    rows = []
    for entry in data.cohort.entries:
        if entry.source != "mvtdb" or entry.subject not in tasks:
            continue
        task, beats, preprocessor = tasks[entry.subject], entry.open().beats_s, Preprocessor(data.inputs, 0)
        last_s = beats[-1] - CLEAR_S
        for minute in range(int(last_s // 60), 0, -1):
            timed = beats - (last_s - 60 * minute)
            found = preprocessor.push(timed[(timed >= 0) & (timed < 60)])
        if found.status == OK:
            who = {"subject": entry.subject, "group": "scd", "repeat": 0, "label": int(entry.group == "scd")}
            risk = float(task(torch.from_numpy(found.rows))[0, 1])
            rows.append(who | {"risk": risk, "threshold": float(task.threshold)} | found.measurements)
    return pd.DataFrame(rows)


def _measure(run: Run) -> Figures:
    experiment = run.experiment(run.row.config, "--data.val_fraction=0")
    data = experiment.make_data()
    log_rate = np.concatenate([batch.x[:, 0] for batch in data.loader(data.windows)])
    rates = data.windows[["entry", "start_s"]].assign(heart_rate=60 * np.exp(log_rate))

    def held_out(folds: list[Fold]) -> tuple[pd.DataFrame, pd.DataFrame]:
        tasks, tables = {}, []
        for fold in folds:
            fitted = fit_fold(experiment, data, fold)
            tasks |= dict.fromkeys(fold.test, fitted[0].eval())
            tables.append(predict_fold(experiment, data, fold, fitted).query("source != 'mvtdb'"))
        return _last_minutes(data, tasks), pd.concat(tables).merge(rates, on=["entry", "start_s"])

    last, days = held_out(Folds().plan(data))
    tests = {"set_aside": held_out([Fold(0, 0, set_aside(run.row.cohort))])[0], "everybody": last}
    figures = {}
    for name, table in (tests | {"holters": days[days.label >= 0]}).items():
        for suffix, risk in (("", table.risk), ("_rate", table.heart_rate)):
            found = within_patient(table.assign(risk=risk))
            figures |= {
                name + suffix: show(found["auroc"], ".2f"),
                f"{name}_patients": str(found["patients"]),
            }
    healthy = days[days.group == "healthy"]
    shares = {"events": last[last.label == 1], "quiet": last[last.label == 0]}
    shares |= {"resting": healthy[healthy.heart_rate < 100], "exercise": healthy[healthy.heart_rate >= 120]}
    figures |= {f"{name}_flagged": share_flagged(table) for name, table in shares.items()}
    return figures | alarm_texts(days, data.table[(data.table.status != OK) & (data.table.source != "mvtdb")])


RHYTHM = Protocol(
    "the mean AUROC within a patient, in five folds by subject and for one fit without those set aside",
    _measure,
)
