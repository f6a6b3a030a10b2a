"""The page of a resting ECG, or of any recording that is scored for more than a risk."""

import base64
import io
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from scd_dl.data import LeadInputs
from scd_dl.data.preprocessing import OK, read_windows
from scd_dl.errors import require
from scd_dl.inference.attribution import integrated_gradients, lead_effects, shading
from scd_dl.inference.model import Model
from scd_dl.inference.paper import SHOWN_S, paper_figure
from scd_dl.inference.report.page import render
from scd_dl.inference.report.strips import BASELINE_HZ
from scd_dl.inference.report.wording import risk_text
from scd_dl.outcomes.target_kinds import PROBABILITY_PREFIX, VALUE_PREFIX
from scd_dl.records import Source
from scd_dl.records.lead_sets import ANY_LEAD
from scd_dl.signal import band_limit, fill_gaps
from scd_dl.signal.leads import lead_faults

_MOST_SHEETS, _LEADS_NAMED = 8, 3


class Sheet(NamedTuple):
    """One drawing of the leads, with the result that it explains; `name` is empty if there is none."""

    name: str
    text: str
    start_s: float
    figure: Figure
    effects: list[tuple[str, float]]
    bad: list[str]


def _name(column: str) -> str:
    return column.removeprefix(VALUE_PREFIX if column.startswith(VALUE_PREFIX) else PROBABILITY_PREFIX)


def _text(column: str, value: float) -> str:
    return f"{value:.3g}" if column.startswith(VALUE_PREFIX) and not math.isnan(value) else risk_text(value)


def draw_sheets(model: Model, source: Source, rows: pd.DataFrame, most: int = _MOST_SHEETS) -> list[Sheet]:
    """Draw the window in which each prediction is highest, likeliest first; or else the first window.

    Only a network on the samples themselves can be traced back to them, so any other gets one plain drawing.
    """
    leads, inputs, found = model.inputs.open_leads(source), model.inputs, rows[model.outcome.predicted]
    require(leads.fs, f"{source.name}: holds beat times only, so there is no ECG to draw")
    names = [source.lead if name == ANY_LEAD else str(name) for name in inputs.leads or [ANY_LEAD]]
    highest = found.max().dropna().sort_values(ascending=False, kind="stable")
    chosen = sorted(highest.index, key=lambda column: column.startswith(VALUE_PREFIX))
    sheets, explained = [], dict[Any, tuple[np.ndarray, np.ndarray]]()
    for name in chosen[: most if isinstance(inputs, LeadInputs) else 1] or [""]:
        row = rows.loc[found[name].idxmax()] if name else rows.iloc[0]
        [raw] = read_windows(leads, [row.start_s], row.end_s - row.start_s)
        raw, evidence, effects, first_s = np.atleast_2d(raw), None, [], 0.0
        faults = lead_faults(raw) if inputs.leads else [""]
        length_s = min(SHOWN_S, raw.shape[1] / leads.fs)
        if name and isinstance(inputs, LeadInputs):
            if row.name not in explained:
                x = torch.from_numpy(model.preprocessor(leads.fs).push(raw).rows[0]).float().to(model.device)
                explained[row.name] = (
                    integrated_gradients(model.network, x, model.outcome),
                    lead_effects(model.network, x, model.outcome),
                )
            shares, falls = (each[found.columns.get_loc(name)] for each in explained[row.name])
            effects = sorted(zip(names, falls.tolist(), strict=True), key=lambda pair: -abs(pair[1]))
            fs = inputs.fs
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
            Sheet(
                _name(name),
                _text(name, highest.get(name, math.nan)),
                row.start_s + first_s,
                figure,
                effects,
                bad,
            )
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
    highest = rows[model.outcome.predicted].max().to_dict().items()
    return {_name(name): ("" if math.isnan(value) else value, _text(name, value)) for name, value in highest}


def render_lead_page(model: Model, source: Source, rows: pd.DataFrame, index: str = "") -> str:
    """Return HTML that needs no other file, from the table that `model.score` gave for `source`."""
    found, sheets = rows[model.outcome.predicted], draw_sheets(model, source, rows)
    return render(
        "leads.html.jinja",
        name=Path(source.name).name or "signal",
        source=model.inputs.open_leads(source),
        model=model,
        index=index,
        tiles=[
            (
                _name(n),
                _text(n, own.max()),
                _text(n, own.mean()),
                not n.startswith(VALUE_PREFIX) and own.max() >= model.threshold,
            )
            for n, own in found.to_dict("series").items()
        ],
        windows=len(rows),
        unusable=list(rows.status[rows.status != OK].value_counts().items()),
        sheets=[(sheet, _image(sheet.figure)) for sheet in sheets],
        leads_named=_LEADS_NAMED,
        baseline_hz=BASELINE_HZ,
    )
