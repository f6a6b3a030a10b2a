"""The files of results for a cohort whose labels are targets or follow-up."""

from pathlib import Path
from typing import Any

import pandas as pd

from scd_dl.data import CohortData
from scd_dl.data.labels import WHOSE
from scd_dl.data.ledger import overheard
from scd_dl.data.preprocessing import OK
from scd_dl.evaluation.report import render, report_left_out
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
    excluded = data.table[data.table.status != OK][[*WHOSE, "status"]]
    unusable = len(excluded) / len(data.table)
    if data.study:
        refused = predictions[predictions.status != OK].drop_duplicates(["subject", "status"])
        reasons = refused.status.str.removeprefix("unusable: ")
        left_out = {str(reason): sorted(names) for reason, names in refused.subject.groupby(reasons)}
        run = run | {"left_out": run["left_out"] | report_left_out(run["cohort"]["name"], left_out)}
        excluded = pd.concat([excluded, refused[["subject", "source", "block", "status"]]])
        predictions = predictions[predictions.status == OK].drop(columns="status")
    tables = {"predictions.csv": predictions, "excluded.csv": excluded}
    if data.study:
        if not isinstance(network, Cox):
            network = cox_regression([0], [], **run["config"]["model"])
            run = run | {"warnings": list(run["warnings"])}
            with overheard("scd_dl.models", run["warnings"]):
                network.fit(data.windows.drop_duplicates("subject"))
        tables["hazard_ratios.csv"] = ratios = network.hazard_ratios()
        found, values = survival_results(predictions, network.horizon_days, ratios)
    else:
        found, values = target_results(predictions, data.targets)
    results = run | found | {"unusable": unusable, "versions": versions()}
    page = render("survival.html.jinja" if data.study else "targets.html.jinja", results, **values)
    for name, table in tables.items():
        write_file(folder / name, to_csv(table))
    write_file(folder / "report.html", page)
    write_json(folder / "metrics.json", results)
    return results
