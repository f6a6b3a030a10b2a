"""One self-contained HTML page for a cross-validation, an outside validation or an audit."""

import base64
import logging
from typing import Any

import numpy as np
import pandas as pd
import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from scd_dl.data import CohortData
from scd_dl.data.datamodule import SIMULATED_NOTE
from scd_dl.errors import counted, listed
from scd_dl.evaluation import charts
from scd_dl.evaluation.alarms import describe_alarms
from scd_dl.evaluation.metrics import show
from scd_dl.figures import confusion_figure, risk_scale, to_png

log = logging.getLogger(__name__)


def report_left_out(cohort: str, left_out: dict[str, list[str]]) -> dict[str, list[str]]:
    """Log who is not tested for each reason, and return the reasons that hold for anybody."""
    left_out = {reason: subjects for reason, subjects in left_out.items() if subjects}
    for reason, subjects in left_out.items():
        log.info("%s: %d not tested (%s): %s", cohort, len(subjects), reason, listed(subjects, most=5))
    return left_out


def image_source(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(to_png(figure, dpi=140)).decode()


def cell(value: Any) -> str:
    """Return a value of a results table as text."""
    if isinstance(value, dict):
        return show(value, ".1f" if (value["high"] or 0) > 1.5 else ".3f")
    if isinstance(value, float):
        return format(value, ".3g" if abs(value) < 100 else ".0f")
    return "-" if value is None else str(value)


def _filled_columns(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    filled = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    return [{key: row[key] for key in filled} for row in rows]


def render(template: str, results: dict[str, Any], **values: Any) -> str:
    """Return a page about these results, with every value escaped."""
    loader = PackageLoader("scd_dl.evaluation", ".")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    environment.filters |= {"cell": cell, "listed": listed, "counted": counted, "show": show}
    config = yaml.safe_dump(results["config"], sort_keys=False, default_flow_style=None)
    page = environment.get_template(template)
    return page.render(r=results, config=config, simulated_note=SIMULATED_NOTE, **values)


def render_report(
    results: dict[str, Any],
    predictions: pd.DataFrame,
    data: CohortData | None,
    excluded: pd.DataFrame,
    findings: list[dict[str, Any]] | None,
) -> str:
    """Return the page. Example inputs are drawn from `data`, if there is any."""
    table, rows = predictions[predictions.label >= 0], results["row"]
    top = risk_scale(table.threshold.mean(), predictions.risk.max())
    beats = rows is not None and np.sum(rows["confusion"]) > len(table)
    figures = {"ROC of the windows, one curve a repeat": charts.roc_figure(table)}
    if minutes := results["by_minute"]:
        figures["Accuracy against lead time, with 95 % intervals"] = charts.lead_time_figure(minutes)
    confusion = confusion_figure(np.array(results["confusion"]), ["control", "pre-onset"])
    figures["Confusion matrix of the windows, summed over repeats"] = confusion
    calibration = charts.calibration_figure(results["calibration"])
    figures["Calibration; a larger dot holds more windows"] = calibration
    if beats:
        confusion = confusion_figure(np.array(rows["confusion"]), rows["classes"])
        figures["Confusion matrix of single beats"] = confusion
    reasons = excluded.groupby(["subject", "status"]).size().reset_index(name="windows")
    return render(
        "report.html.jinja",
        results,
        beats=beats,
        findings=findings,
        figures=[(caption, image_source(figure)) for caption, figure in figures.items()],
        examples=[image_source(figure) for figure in charts.example_figures(data)] if data else [],
        alarms=describe_alarms(results["alarms"]) if "alarms" in results else "",
        sources=_filled_columns(results["by_source"]),
        top=top,
        traces=charts.risk_traces(predictions, top),
        excluded=reasons.to_dict("records"),
    )
