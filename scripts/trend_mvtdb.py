"""Measure whether `trend` gains from training on mvtdb, and write the table into docs/methods/trend.md.

    python scripts/trend_mvtdb.py DATA

DATA holds cohort-beats.csv and a folder mvtdb.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from results import BEATS, write_block

from scd_dl.evaluation.metrics import rate, show
from scd_dl.signal.rhythm import RHYTHM_FEATURES
from scd_dl.tables import to_markdown
from scd_dl.tasks.trend import feature_aurocs, weigh
from scd_dl.training.experiment import Experiment

Patients = dict[str, tuple[np.ndarray, np.ndarray]]


def read_patients(cohort: Path, *flags: str) -> Patients:
    """Return the rows and labels of each patient who has windows of both classes."""
    data = Experiment.load("trend", [f"--data.cohort={cohort}", "--data.workers=1", *flags]).make_data()
    return {
        str(name): (np.concatenate([batch.x for batch in data.loader(windows)]), windows.label.to_numpy())
        for name, windows in data.windows.query("label >= 0").groupby("subject")
        if windows.label.nunique() == 2
    }


def held_out_aurocs(train: Patients, test: Patients, folds: int) -> pd.Series:
    """Return the AUROC within each test patient, by weights fitted without that patient's fold."""
    found, least_t = {}, Experiment.load("trend").model["least_t"]
    for fold in np.array_split(list(test), folds):
        others = [rows for name, rows in train.items() if name not in fold]
        spread = np.concatenate([x for x, _ in others]).std(0) + 1e-9
        weights, _ = weigh([((x / spread).clip(-4, 4), y) for x, y in others], least_t, len(RHYTHM_FEATURES))
        for name in fold:
            x, y = test[name]
            found[name] = feature_aurocs((x / spread).clip(-4, 4) @ weights, y)
    return pd.Series(found)


def mean(values: pd.Series, style: str = ".3f") -> str:
    return show(rate(pd.DataFrame({"subject": values.index, "group": "scd"}), values.to_numpy()), style)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    holter = read_patients(folder / BEATS, "--data.selection.controls=[]")
    # A series lasts about 12 minutes, so the usual 10 minutes of history would leave almost nothing.
    series = read_patients(folder / "mvtdb", "--data.inputs.least=2")
    rows, shortest = [], slice(len(RHYTHM_FEATURES))
    for name, spans, columns in (
        ("sddb", "all", slice(None)),
        *((n, "5", shortest) for n in ("sddb", "mvtdb")),
    ):
        days, minutes = ({k: (x[:, columns], y) for k, (x, y) in part.items()} for part in (holter, series))
        test, folds = (days, len(days)) if name == "sddb" else (minutes, 5)
        alone, both = (held_out_aurocs(train, test, folds) for train in (days, days | minutes))
        rows.append(
            {
                "Tested on": f"{name}, {len(test)} patients",
                "Spans": spans,
                "Trained on sddb": mean(alone),
                "Trained on sddb and mvtdb": mean(both),
                "Change": mean(both - alone, "+.3f"),
            }
        )
    print(table := to_markdown(rows))
    write_block("trend-mvtdb", table)


if __name__ == "__main__":
    main()
