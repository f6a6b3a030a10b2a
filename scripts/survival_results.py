"""Measure the tables on time to event.

    python scripts/survival_results.py DATA [--out runs] [SECTION ...]

DATA is the folder of scripts/results.py. Each table is written between its markers in the docs.
Finished fits in --out are reused, so running again only redraws the tables.
"""

from typing import Any

import pandas as pd
import results
from results import Blocks, Runs
from sklearn.model_selection import StratifiedKFold

from scd_dl.cohorts.music import COVARIATES
from scd_dl.evaluation.metrics import show
from scd_dl.evaluation.survival import survival_metrics
from scd_dl.tables import to_markdown

TABLE, STRIPS = "cohort-music-table.csv", "cohort-music.csv"
TEN, LVEF, NONE = (f"--data.covariates [{','.join(names)}]" for names in (COVARIATES, ["lvef"], []))
REPEATS = 5
MEASURES = {"Harrell's C": "harrell_c", "AUROC": "auroc", "Scaled Brier score": "scaled_brier"}


def _cells(found: dict[str, Any]) -> dict[str, str]:
    return {title: show(found[key]) for title, key in MEASURES.items()}


def table(runs: Runs) -> Blocks:
    models = {
        "LVEF alone": f"cox {LVEF}",
        "Ten covariates": f"cox {TEN}",
        "The same, not shrunk": f"cox {TEN} --model.shrink false",
    }
    rows = [
        {"Model": name} | _cells(runs.crossval(spec, TABLE, REPEATS)["model"])
        for name, spec in models.items()
    ]
    yield "survival-table", to_markdown(rows)


def strips(runs: Runs) -> Blocks:
    # The encoder's features were chosen on the other two thirds.
    people = pd.read_csv(runs.data / STRIPS)
    folds = StratifiedKFold(3, shuffle=True, random_state=25).split(people, people.outcome)
    aside, rows = people.subject[next(folds)[1]], []
    models = {
        "LVEF alone": f"cox {LVEF}",
        "Ten covariates": f"cox {TEN}",
        "ECG alone: the encoder on lead X": f"survival {NONE}",
        "ECG alone: the encoder on X, Y and Z": f"survival {NONE} --data.inputs.leads [X,Y,Z]",
        "ECG alone: `encoder-v2` on lead X": f"survival {NONE} --model.init encoder-v2",
        "ECG alone: the residual network on X, Y and Z": f"survival {NONE} --data.inputs.leads [X,Y,Z] "
        "--model.backbone resnet --model.width 32",
        "Both: the encoder on lead X, and ten covariates": f"survival {TEN}",
    }
    for name, spec in models.items():
        found = runs.crossval(spec, STRIPS, REPEATS)
        predictions = pd.read_csv(found["folder"] / "predictions.csv")
        unseen = survival_metrics(predictions[predictions.subject.isin(aside)], found["horizon_days"])
        for title, key in {name: "model", "What the ECG adds to them": "added"}.items():
            if key in found:
                third = {"Harrell's C, the third set aside": show(unseen[key]["harrell_c"])}
                rows.append({"Model": title} | _cells(found[key]) | third)
    yield "survival-strips", to_markdown(rows)


if __name__ == "__main__":
    results.main({f.__name__: f for f in (table, strips)}, __doc__)
