"""Measure the tables on the residual network, its front ends and the ImageNet network.

    python scripts/resnet_results.py DATA [--out runs] [SECTION ...]

DATA is the folder of scripts/results.py. Each table is written between its markers in the docs.
Finished fits in --out are reused, so running again only redraws the tables.
"""

from typing import Any

import pandas as pd
import results
from results import WIDE, WIDE_WINDOWS, Blocks, Runs
from sklearn.model_selection import StratifiedKFold

from scd_dl.evaluation.metrics import show
from scd_dl.evaluation.targets import target_metrics
from scd_dl.tables import to_markdown

BRUGADA, PTB_XL = "cohort-brugada.csv", "cohort-ptb-xl.csv"
ONE = "resnet --model.members 1"
NETWORKS = {
    "The packaged config: three plain networks": "resnet",
    "One plain network": ONE,
    "MODWPT bands": f"{ONE} --model.front_end modwpt",
    "CS-SCHT magnitudes": f"{ONE} --model.front_end csscht",
    "OMP codes": f"{ONE} --model.front_end omp",
    "MODWPT images": f"{ONE} --model.front_end image",
    "ImageNet network, MODWPT images": "resnet_imagenet --model.front_end image",
    "ImageNet network, signed MODWPT images": "resnet_imagenet",
    "The same, from random weights": "resnet_imagenet --model.pretrained false",
}


def brugada(runs: Runs, spec: str) -> dict[str, Any]:
    return runs.crossval(f"{spec} --data.targets [brugada]", BRUGADA, 1)


def ptb_xl(runs: Runs, spec: str) -> dict[str, Any]:
    return runs.crossval(f"{spec} --data.targets [NORM,MI,STTC,CD,HYP]", PTB_XL, 1, "split")


def wide(runs: Runs, spec: str) -> dict[str, Any]:
    flags = f"--data.inputs.leads [any] {WIDE_WINDOWS} --trainer.limit_train_batches 10"
    return runs.crossval(f"{spec} {flags}", WIDE, 1)


def _row(name: str, found: dict[str, Any]) -> dict[str, Any]:
    metrics = {"AUROC": "auroc", "Average precision": "auprc", "Calibration error": "calibration_error"}
    counts = f"{found['positive']} of {found['positive'] + found['negative']}" if "positive" in found else ""
    return {"Target": name, "Positive": counts} | {title: show(found[key]) for title, key in metrics.items()}


def packaged(runs: Runs) -> Blocks:
    huca, ptb = brugada(runs, "resnet"), ptb_xl(runs, "resnet")
    # The defaults were chosen on the other two thirds.
    people = pd.read_csv(runs.data / BRUGADA)
    aside = people.subject[
        next(StratifiedKFold(3, shuffle=True, random_state=24).split(people, people.brugada))[1]
    ]
    predictions = pd.read_csv(huca["folder"] / "predictions.csv")
    unseen = target_metrics(predictions[predictions.subject.isin(aside)], ["brugada"])
    rows = [
        _row("Brugada", huca["targets"]["brugada"]),
        _row("The third set aside", unseen["targets"]["brugada"]),
    ]
    rows += [_row(f"PTB-XL {name}", found) for name, found in ptb["targets"].items()]
    yield "resnet", to_markdown([*rows, _row("PTB-XL, mean", ptb["mean"])])


def front_ends(runs: Runs) -> Blocks:
    rows = [
        {
            "Network": name,
            "Brugada": show(brugada(runs, spec)["mean"]["auroc"]),
            "PTB-XL": show(ptb_xl(runs, spec)["mean"]["auroc"]),
            "`cohort-wide.csv`": show(wide(runs, spec)["subject"]["auroc"]),
        }
        for name, spec in NETWORKS.items()
        if not runs.methods or spec in runs.methods
    ]
    yield "resnet-front-ends", to_markdown(rows)


if __name__ == "__main__":
    results.main({f.__name__: f for f in (packaged, front_ends)}, __doc__)
