"""The page of a recording that a model on several leads has scored."""

import base64
import io
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from scd_dl.data.preprocessing import OK, read_windows
from scd_dl.inference.attribution import integrated_gradients, lead_effects, shading
from scd_dl.inference.batched import TargetModel
from scd_dl.inference.model import Model
from scd_dl.inference.paper import SHOWN_S, paper_figure
from scd_dl.inference.report.page import render
from scd_dl.inference.report.strips import BASELINE_HZ
from scd_dl.inference.report.wording import risk_text
from scd_dl.records import Source
from scd_dl.signal import band_limit, fill_gaps
from scd_dl.signal.leads import lead_faults

_MOST_SHEETS, _LEADS_NAMED = 8, 3


class Sheet(NamedTuple):
    """One drawing of the leads, with the result that it explains; `name` is empty if there is none."""

    name: str
    chance: float
    start_s: float
    figure: Figure
    effects: list[tuple[str, float]]
    bad: list[str]


def results(model: Model, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the probabilities of a table of `score`, in a column named after each target."""
    if isinstance(model, TargetModel):
        return rows[model.outputs].set_axis(model.targets, axis=1)
    return rows[["risk"]]


def draw_sheets(model: Model, source: Source, rows: pd.DataFrame, most: int = _MOST_SHEETS) -> list[Sheet]:
    """Draw the window in which each target is likeliest, likeliest first; or else the first window."""
    leads, inputs, found = model.inputs.open_leads(source), model.inputs, results(model, rows)
    names = [source.lead if name == "any" else str(name) for name in inputs.leads]  # type: ignore[attr-defined]
    chosen = found.max().dropna().sort_values(ascending=False, kind="stable").index[:most]
    multilabel, sheets = isinstance(model, TargetModel), []
    explained: dict[Any, tuple[np.ndarray, np.ndarray]] = {}
    for name in list(chosen) or [""]:
        row = rows.loc[found[name].idxmax()] if name else rows.iloc[0]
        [raw] = read_windows(leads, [row.start_s], row.end_s - row.start_s)
        faults, evidence, effects, first_s = lead_faults(raw), None, [], 0.0
        length_s = min(SHOWN_S, raw.shape[1] / leads.fs)
        if name:
            if row.name not in explained:
                x = torch.from_numpy(model.preprocessor(leads.fs).push(raw).rows[0]).float().to(model.device)
                explained[row.name] = (
                    integrated_gradients(model.network, x, multilabel),
                    lead_effects(model.network, x, multilabel),
                )
            shares, falls = (each[found.columns.get_loc(name)] for each in explained[row.name])
            effects = sorted(zip(names, falls.tolist(), strict=True), key=lambda pair: -abs(pair[1]))
            fs = inputs.fs  # type: ignore[attr-defined]
            # Of a longer window, the seconds around the strongest evidence are drawn.
            latest_s = math.floor(raw.shape[1] / leads.fs - length_s)
            first_s = float(np.clip(round(abs(shares).sum(0).argmax() / fs - length_s / 2), 0, latest_s))
            evidence = shading(shares, fs)[:, round(first_s * fs) : round((first_s + length_s) * fs)]
        trace = _without_wander(raw, leads.fs)[
            :, round(first_s * leads.fs) : round((first_s + length_s) * leads.fs)
        ]
        figure = paper_figure(
            trace, leads.fs, names, evidence, [f"({fault})" * bool(fault) for fault in faults]
        )
        bad = [f"{lead} ({fault})" for lead, fault in zip(names, faults, strict=True) if fault]
        sheets.append(
            Sheet(name, found[name].max() if name else math.nan, row.start_s + first_s, figure, effects, bad)
        )
    return sheets


def _without_wander(raw: np.ndarray, fs: float) -> np.ndarray:
    level = band_limit(np.stack([fill_gaps(lead) for lead in raw]), fs, BASELINE_HZ, fs)
    return np.where(np.isnan(raw), np.nan, level - np.median(level, 1, keepdims=True))


def _image(figure: Figure) -> str:
    content = io.BytesIO()
    figure.savefig(
        content, format="svg", metadata={"Date": None, "Creator": None, "Type": None, "Format": None}
    )
    return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()


def index_cells(model: Model, rows: pd.DataFrame) -> dict[str, tuple[float | str, str]]:
    """Return a recording's line of an index: for each heading, the value that it sorts by and its text."""
    highest = results(model, rows).max().items()
    return {str(name): ("" if math.isnan(value) else value, risk_text(value)) for name, value in highest}


def render_lead_page(model: Model, source: Source, rows: pd.DataFrame, index: str = "") -> str:
    """Return HTML that needs no other file, from the table that `model.score` gave for `source`."""
    found, sheets = results(model, rows), draw_sheets(model, source, rows)
    return render(
        "leads.html.jinja",
        name=Path(source.name).name or "signal",
        source=model.inputs.open_leads(source),
        model=model,
        index=index,
        highest=found.max().items(),
        means=found.mean(),
        windows=len(rows),
        unusable=list(rows.status[rows.status != OK].value_counts().items()),
        sheets=[(sheet, _image(sheet.figure)) for sheet in sheets],
        leads_named=_LEADS_NAMED,
        baseline_hz=BASELINE_HZ,
    )
