"""The files of a cross-validation, an outside validation or an audit, with one self-contained page."""

import base64
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined

from scd_dl.data import CohortData, LeadInputs
from scd_dl.data.datamodule import SIMULATED_NOTE
from scd_dl.data.preprocessing import OK
from scd_dl.errors import counted, listed
from scd_dl.evaluation.workspace import versions
from scd_dl.files import write_file, write_json
from scd_dl.inference.paper import SHOWN_S, paper_figure
from scd_dl.outcomes import Outcome, Section
from scd_dl.outcomes.base import WHOSE, Figures
from scd_dl.outcomes.bootstrap import show
from scd_dl.outcomes.figures import Figure, inputs_figure, to_png
from scd_dl.records.tables import to_csv, to_markdown

log = logging.getLogger(__name__)

_MOST_EXAMPLES, _MOST_EXCLUDED = 8, 500


def report_left_out(cohort: str, left_out: dict[str, list[str]]) -> dict[str, list[str]]:
    """Log who is not tested for each reason, and return the reasons that hold for anybody."""
    left_out = {reason: subjects for reason, subjects in left_out.items() if subjects}
    for reason, subjects in left_out.items():
        log.info("%s: %d not tested (%s): %s", cohort, len(subjects), reason, listed(subjects, most=5))
    return left_out


def _image(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(to_png(figure, dpi=140)).decode()


def _cell(heading: str, value: Any) -> str:
    if isinstance(value, dict):
        return show(value, ".1f" if max(-(value["low"] or 0), value["high"] or 0) > 1.5 else ".3f")
    if isinstance(value, float):
        return format(value, ".3g" if abs(value) < 100 else ".0f")
    return "-" if value is None else ("control", "pre-onset")[value] if heading == "label" else str(value)


def _shown(rows: Sequence[dict[str, Any]]) -> list[dict[str, str]]:
    """A table as text, without its empty columns."""
    filled = [key for key in rows[0] if any(row[key] is not None for row in rows)] if rows else []
    headings = {
        key: key.replace("_", " ").replace("auroc", "AUROC").replace("auprc", "AUPRC") for key in filled
    }
    return [{heading: _cell(key, row[key]) for key, heading in headings.items()} for row in rows]


def describe_results(results: dict[str, Any]) -> str:
    """Return the main part of metrics.json as text for a terminal."""
    sections = (each for each in Outcome.from_json(results["outcome"]).sections(results) if each.printed)
    parts = [
        part
        for each in sections
        for part in (*each.text, to_markdown(_shown(each.rows)), each.verdict)
        if part
    ]
    return "\n\n".join([*parts, f"unusable windows: {results['unusable']:.1%}"])


def _examples(data: CohortData) -> Figures:
    """The input of one window of each group and label."""
    windows, inputs = data.windows[(data.windows.view == 0) & (data.windows.label >= 0)], data.inputs
    figures = Figures()
    for (label, group), part in list(windows.groupby(["label", "group"]))[:_MOST_EXAMPLES]:
        [batch] = data.loader(example := part.sample(1, random_state=0))
        title = f"{example.subject.iloc[0]}: {group}"
        if isinstance(inputs, LeadInputs):
            figure = paper_figure(
                batch.x[0, :, : round(SHOWN_S * inputs.fs)].numpy(), inputs.fs, inputs.leads, title=title
            )
        else:
            figure = inputs_figure({title: batch.x.numpy()})
        figures[f"{group} {label}"] = "", figure
    return figures


def _exclusions(excluded: pd.DataFrame, cohort: dict[str, Any]) -> Section:
    text = [f"{count} {status}." for status, count in cohort["excluded"].items()] or ["None."]
    if subjects := cohort["subjects_without_windows"]:
        text.append(f"Subjects with no usable labelled window: {listed(subjects)}.")
    reasons = excluded.groupby(["subject", "status"]).size().reset_index(name="windows")[:_MOST_EXCLUDED]
    notes = [f"Invalid samples filled in: {cohort['filled_samples']}. excluded.csv lists every window."]
    return Section(
        "Excluded windows", text, reasons.to_dict("records"), notes, folded="By subject and reason"
    )


def write_results(
    folder: Path,
    run: dict[str, Any],
    data: CohortData,
    outcome: Outcome,
    predictions: pd.DataFrame,
    findings: Sequence[Section] = (),
) -> dict[str, Any]:
    """Write metrics.json, the CSVs and report.html, and return the metrics."""
    selected = data.table[(data.table.view == 0) & (data.table.label >= 0)]
    excluded, refused = selected[selected.status != OK], predictions[predictions.status != OK]
    reasons = refused.subject.groupby(refused.status.str.removeprefix("unusable: "))
    left_out = report_left_out(run["cohort"]["name"], {str(why): sorted(set(who)) for why, who in reasons})
    predictions = predictions[predictions.status == OK].drop(columns="status")
    labelled = predictions[predictions.label >= 0] if "label" in predictions else predictions
    usable, whose = selected[selected.status == OK], list(refused.filter(["subject", "entry"]))
    lost = int(excluded.status.str.startswith(("unusable", "unreadable")).sum())
    unjudged = len(usable[whose].merge(refused[whose].drop_duplicates()))  # For their covariates.
    results = run | {"left_out": run["left_out"] | left_out, "outcome": outcome.to_json()}
    results |= outcome.results(labelled, excluded, run["protocol"]["name"])
    results |= {"unusable": (lost + unjudged) / (lost + len(usable)), "versions": versions()}

    charts = [Section("Charts", figures=figures)] if (figures := outcome.figures(labelled, results)) else []
    sections = [*findings, *outcome.sections(results), *charts, *outcome.details(predictions)]
    if data.schema.recordings:
        sections += [Section("Example inputs", figures=_examples(data)), _exclusions(excluded, run["cohort"])]
    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined
    )
    environment.filters |= {"shown": _shown, "listed": listed, "counted": counted, "image": _image}
    config = yaml.safe_dump(results["config"], sort_keys=False, default_flow_style=None)
    values = {"r": results, "sections": sections, "config": config, "simulated_note": SIMULATED_NOTE}
    page = environment.get_template("report.html.jinja").render(**values)

    columns = [name for name in dict.fromkeys([*outcome.reported, *WHOSE, "status"]) if name in excluded]
    tables = {
        "predictions.csv": labelled,
        "excluded.csv": pd.concat([excluded[columns], refused.filter(columns).drop_duplicates()]),
    }
    if len(context := predictions.drop(labelled.index)):
        tables["context.csv"] = context.drop(columns=["label", "target"])
    tables |= {name: table for each in sections for name, table in each.files.items()}
    for name, table in tables.items():
        write_file(folder / name, to_csv(table))
    write_file(folder / "report.html", page)
    write_json(folder / "metrics.json", results)
    return results
