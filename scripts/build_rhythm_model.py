"""Rebuild checkpoints/rhythm, and measure the tables and the figure of its card and its page.

    python scripts/build_rhythm_model.py DATA

DATA holds cohort-beats.csv and a folder mvtdb. Every figure comes from weights that never saw the person.
"""

import argparse
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from results import BEATS, ROOT, write_block

from scd_dl.cli import main as command
from scd_dl.data import CohortData
from scd_dl.data.preprocessing import OK, Preprocessor
from scd_dl.evaluation import Protocol
from scd_dl.evaluation.alarms import alarm_figures
from scd_dl.evaluation.metrics import flagged, metrics, rate, show, within_patient
from scd_dl.evaluation.protocols import Fold, fit_fold, predict_fold
from scd_dl.figures import CONTROL_COLOUR, RISK_COLOUR, panels, to_png
from scd_dl.files import write_file
from scd_dl.tables import to_markdown
from scd_dl.tasks import BaseTask
from scd_dl.training.experiment import Experiment

CLEAR_S = 30
# A random third of each source, drawn before any variant was compared.
SET_ASIDE = {
    "mvtdb": "0013 0026 0029 0039 0065 0067 0094 0115 0135 0174 0182 0209 0213 0293 0315 0358 8006",
    "sddb": "31 35 37 43 46 48 51",
    "nsrdb": "16272 16420 16539 16795 19090 19140",
    "chf2db": "205 213 217 219 221",
}
RATE_BANDS = [0, 80, 100, 120, 140, np.inf]
GROUPS = {"healthy": "Healthy", "chf": "Heart failure", "scd": "Before an arrest, by over an hour"}

Fault = Callable[[np.ndarray, np.random.Generator], np.ndarray]
FAULTS: dict[str, Fault] = {
    "As recorded": lambda beats, rng: beats,
    "5 % of beats missed": lambda beats, rng: beats[rng.random(len(beats)) > 0.05],
    "5 % extra beats": lambda beats, rng: np.sort([*beats, *rng.uniform(0, beats[-1], len(beats) // 20)]),
    "10 s lost in every 70": lambda beats, rng: beats[(beats + rng.uniform(0, 70)) % 70 > 10],
    "Timing error of 10 ms (SD)": lambda beats, rng: np.sort(beats + rng.normal(0, 0.01, len(beats))),
}


def score_series(data: CohortData, tasks: dict[str, BaseTask], fault: Fault) -> pd.DataFrame:
    """Return the minutes of each mvtdb series, counted back from `CLEAR_S` before its end, event or not."""
    rng, rows = np.random.default_rng(0), []
    for entry in data.cohort.entries:
        if entry.source != "mvtdb" or entry.subject not in tasks:
            continue
        task, beats, preprocessor = tasks[entry.subject], entry.open().beats_s, Preprocessor(data.inputs, 0)
        last_s, beats = beats[-1] - CLEAR_S, fault(beats, rng)
        who = {"subject": entry.subject, "group": "scd", "repeat": 0, "label": int(entry.onset_s is not None)}
        for minute in range(int(last_s // 60), 0, -1):
            timed = beats - (last_s - 60 * minute)
            if (found := preprocessor.push(timed[(timed >= 0) & (timed < 60)])).status == OK:
                risk = float(task(torch.from_numpy(found.rows))[0, 1])
                judged = {"minute": minute, "risk": risk, "threshold": float(task.threshold)}
                rows.append(who | judged | found.measurements)
    return pd.DataFrame(rows)


def against_rate(name: str, table: pd.DataFrame) -> dict[str, str]:
    """Return a row with the mean AUROC within a patient, of the model and of heart rate alone."""
    model, plain = within_patient(table), within_patient(table.assign(risk=table.heart_rate))
    gain = pd.Series(model["each"]) - pd.Series(plain["each"])
    people = pd.DataFrame({"subject": gain.index, "group": "scd"})
    return {
        "Mean AUROC within a patient": name,
        "Patients": str(model["patients"]),
        "`rhythm`": show(model["auroc"], ".2f"),
        "Heart rate alone": show(plain["auroc"], ".2f"),
        "Difference": show(rate(people, gain.to_numpy()), "+.2f"),
    }


def share(table: pd.DataFrame) -> str:
    return show(rate(table, flagged(table)), ".1%")


def alarm_rows(days: pd.DataFrame, excluded: pd.DataFrame) -> list[dict[str, str]]:
    rows = []
    for group, name in (*GROUPS.items(), (None, "All")):
        parts = (table if group is None else table[table.group == group] for table in (days, excluded))
        found = alarm_figures(*parts, 30)
        people = days.subject[(days.group == group) | (group is None)].nunique()
        rows.append(
            {
                "People": f"{name} ({people})",
                "Hours": f"{found['hours_watched']:.0f}",
                "False alarms a day": show(found["false_alarms_per_day"], ".1f"),
                "Time in false alarm": show(found["time_in_false_alarm"], ".1%"),
                "Warned": show(found["warned"], ".0%"),
            }
        )
    return rows


def exercise_rows(healthy: pd.DataFrame) -> list[dict[str, str]]:
    bands = healthy.groupby(pd.cut(healthy.heart_rate, RATE_BANDS, right=False), observed=True)
    return [
        {
            "Heart rate": f"{band.left:.0f} to {band.right:.0f}".replace("to inf", "and over"),
            "Healthy people": str(part.subject.nunique()),
            "Minutes": str(len(part)),
            "Flagged": share(part),
        }
        for band, part in bands
    ]


def draw(series: pd.DataFrame, healthy: pd.DataFrame) -> bytes:
    figure, [[before, exercise]] = panels(1, 2, (3.6, 2.5), sharey=True)
    for label, name, colour in ((1, "ends in VT or VF", RISK_COLOUR), (0, "no event", CONTROL_COLOUR)):
        part = series[(series.label == label) & (series.minute <= 7)]
        shares = 100 * flagged(part).groupby(part.minute).mean()
        before.plot(shares.index - 1 + CLEAR_S / 60, shares, "o-", ms=3, c=colour, label=name)
    before.set(xlabel="minutes from the window's end to the series' end", ylabel="minutes flagged, %")
    before.set(title="Defibrillator patients", xlim=(7, 0), ylim=(-2, 102))
    before.legend(frameon=False)
    bins = flagged(healthy).groupby(healthy.heart_rate.round(-1)).agg(["mean", "size"]).query("size >= 20")
    exercise.plot(bins.index, 100 * bins["mean"], "o-", ms=3, c=CONTROL_COLOUR)
    exercise.set(title="Healthy people", xlabel="heart rate, beats a minute")
    return to_png(figure)


def measure(experiment: Experiment) -> None:
    data = experiment.make_data()

    def held_out(folds: list[Fold]) -> tuple[dict[str, BaseTask], pd.DataFrame]:
        """Return each test subject's model, and their day-long records' risks."""
        tasks, tables = {}, []
        for fold in folds:
            fitted = fit_fold(experiment, data, fold)
            tasks |= dict.fromkeys(fold.test, fitted[0].eval())
            tables.append(predict_fold(experiment, data, fold, fitted).query("source != 'mvtdb'"))
        return tasks, pd.concat(tables).merge(rates, on=["entry", "start_s"])

    log_rate = np.concatenate([batch.x[:, 0] for batch in data.loader(data.windows)])
    rates = data.windows[["entry", "start_s"]].assign(heart_rate=60 * np.exp(log_rate))
    aside = [f"{source}-{name}" for source, names in SET_ASIDE.items() for name in names.split()]
    third = score_series(data, held_out([Fold(0, 0, aside)])[0], FAULTS["As recorded"])
    tasks, days = held_out(Protocol().plan(data))
    faulty = {name: score_series(data, tasks, fault) for name, fault in FAULTS.items()}
    series, healthy = faulty["As recorded"], days[days.group == "healthy"]
    last = series[series.minute == 1]
    excluded = data.table[(data.table.status != OK) & (data.table.source != "mvtdb")]
    blocks = {
        "rhythm-auroc": [
            against_rate("mvtdb, last minute", last),
            against_rate("mvtdb, last minute, the third set aside", third[third.minute == 1]),
            against_rate("mvtdb, every minute", series),
            against_rate("sddb, last 30 minutes", days[days.label >= 0]),
        ],
        "rhythm-threshold": [
            {
                "AUROC across patients": show(metrics(last)["auroc"], ".2f"),
                "Event series flagged": share(last[last.label == 1]),
                "Control series flagged": share(last[last.label == 0]),
            }
        ],
        "rhythm-alarms": alarm_rows(days, excluded),
        "rhythm-exercise": exercise_rows(healthy),
        "rhythm-faults": [
            {
                "Beat times": name,
                "AUROC within a patient": show(within_patient(table[table.minute == 1])["auroc"], ".2f"),
                "Control minutes flagged": share(table[table.label == 0]),
                "Minutes scored": str(len(table)),
            }
            for name, table in faulty.items()
        ],
    }
    for name, rows in blocks.items():
        print(table := to_markdown(rows), end="\n\n")
        write_block(name, table)
    write_file(ROOT / "docs/images/rhythm.png", draw(series, healthy))


def rebuild(flags: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        checkpoint = f"{scratch}/checkpoints/rhythm/version_0/last.ckpt"
        for args in (
            ["fit", "--config", "rhythm", *flags, "--out", scratch],
            ["export", checkpoint, f"{scratch}/export"],
        ):
            if status := command(args):
                raise SystemExit(status)
        shutil.copytree(f"{scratch}/export", ROOT / "checkpoints/rhythm", dirs_exist_ok=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    flags = [f"--data.cohort={folder / BEATS}+{folder / 'mvtdb'}", "--data.workers=1"]
    flags += ["--data.val_fraction=0", "--data.test_fraction=0"]
    rebuild(flags)
    measure(Experiment.load("rhythm", flags))


if __name__ == "__main__":
    main()
