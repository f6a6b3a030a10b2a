"""The files of results for a cohort whose labels are targets or follow-up."""

from pathlib import Path
from typing import Any

import pandas as pd

from scd_dl.data import CohortData
from scd_dl.data.labels import WHOSE
from scd_dl.data.preprocessing import OK
from scd_dl.evaluation.report import render
from scd_dl.evaluation.survival import survival_results
from scd_dl.evaluation.targets import target_results
from scd_dl.evaluation.workspace import versions
from scd_dl.files import write_file, write_json
from scd_dl.models.cox import Cox, cox_regression
from scd_dl.tables import to_csv


def write_labelled(
    folder: Path, run: dict[str, Any], data: CohortData, predictions: pd.DataFrame, network: Any = None
) -> dict[str, Any]:
    """Write metrics.json, the CSVs and report.html, and return the metrics.

    Hazard ratios are those of a finished `network`, or else come from a fit to the whole cohort.
    """
    tables = {
        "predictions.csv": predictions,
        "excluded.csv": data.table[data.table.status != OK][[*WHOSE, "status"]],
    }
    if data.study:
        if not isinstance(network, Cox):
            network = cox_regression([0], [], **run["config"]["model"])
            network.fit(data.windows.drop_duplicates("subject"))
        tables["hazard_ratios.csv"] = ratios = network.hazard_ratios()
        found, values = survival_results(predictions, network.horizon_days, ratios)
    else:
        found, values = target_results(predictions, data.targets)
    results = (
        run | found | {"unusable": len(tables["excluded.csv"]) / len(data.table), "versions": versions()}
    )
    page = render("survival.html.jinja" if data.study else "targets.html.jinja", results, **values)
    for name, table in tables.items():
        write_file(folder / name, to_csv(table))
    write_file(folder / "report.html", page)
    write_json(folder / "metrics.json", results)
    return results
