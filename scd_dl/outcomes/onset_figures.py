"""The figures of risks before an onset."""

from typing import Any

import numpy as np
import pandas as pd

from scd_dl.outcomes.figures import CONTROL_COLOUR, RISK_COLOUR, Figure, panels


def lead_time_figure(rows: list[dict[str, Any]]) -> Figure:
    """Return a figure of accuracy and sensitivity at each minute before onset."""
    figure, [[top], [bottom]] = panels(2, size=(4.0, 1.7), sharex=True, height_ratios=[3, 1])
    minutes = [row["minute"] for row in rows]
    for name, colour in (("sensitivity", RISK_COLOUR), ("accuracy", CONTROL_COLOUR)):
        value, low, high = ([row[name][key] for row in rows] for key in ("value", "low", "high"))
        top.plot(minutes, value, ".-", c=colour, label=name)
        top.fill_between(minutes, low, high, color=colour, alpha=0.15, lw=0)
    top.set(ylim=(0, 1.03))
    top.legend(frameon=False, loc="lower right", ncols=2)
    bottom.bar(minutes, [len(row["patients"]) for row in rows], color="grey")
    bottom.set(xlabel="minutes before onset", ylabel="patients")
    bottom.invert_xaxis()
    return figure


def risk_traces(predictions: pd.DataFrame, top: float, points: int = 150) -> list[dict[str, Any]]:
    """Return each subject's risk over time, as SVG paths in a box of 100 by 30 whose top is risk `top`."""
    traces = []
    timed = predictions.minutes_to_onset.notna()
    for (group, subject, patient), part in predictions.groupby(["group", "subject", timed]):
        risk = part.risk.groupby(-part.minutes_to_onset if patient else part.start_s / 60).mean()
        step = float((part.end_s - part.start_s).iloc[0]) / 60
        first, last = risk.index.min(), 0 if patient else risk.index.max() + step
        step *= np.ceil((last - first) / step / points)
        risk = risk.groupby(((risk.index - first) / step + 1e-6).astype(int)).mean()
        width, path = 100 * step / (last - first), []
        for cell, follows in zip(risk.index, np.diff(risk.index, prepend=-2) == 1, strict=True):
            height = 30 - 30 * risk[cell] / top
            path.append(f"{'L' if follows else 'M'}{cell * width:.1f} {height:.1f}h{width:.1f}")
        near = part.minutes_to_onset[part.label == 1].dropna()
        note = ", no event" if group == "scd" and part.label.max() == 0 else ""
        traces.append(
            {
                "subject": subject,
                "group": group,
                "path": "".join(path),
                "threshold": 30 - 30 * part.threshold.mean() / top,
                "pre_onset": 100 * near.max() / (last - first) if len(near) else 0,
                "span": f"{-first:.0f} min up to onset" if patient else f"{last - first:.0f} min{note}",
            }
        )
    return sorted(traces, key=lambda trace: trace["group"] != "scd")
