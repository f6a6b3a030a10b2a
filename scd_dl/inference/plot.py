"""A picture of a scored recording."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scd_dl.data import ImageInputs
from scd_dl.data.preprocessing import read_windows
from scd_dl.inference.model import Model
from scd_dl.inference.outputs import origin_of, write_outputs
from scd_dl.inference.report.leads import draw_sheets
from scd_dl.outcomes.figures import CONTROL_COLOUR, RISK_COLOUR, plain, risk_scale
from scd_dl.records import Source
from scd_dl.signal import FS, Window, fill_gaps, resample
from scd_dl.signal.filters import runs


def plot_scores(
    model: Model, source: Source, scores: pd.DataFrame, path: Path, overwrite: bool = False
) -> None:
    """Draw risk over time, then the riskiest window: its ECG and MODWPT image, or its RR intervals.

    For a model with `leads`, draw those on ECG paper, shaded by the evidence for the likeliest target.
    """
    if model.leads or not model.follows_risk:
        [sheet] = draw_sheets(model, source, scores, 1)
        result = f"{sheet.name} {sheet.text}" if sheet.name else scores.status.iloc[0]
        sheet.figure.suptitle(plain(f"{_title(model, source)}: {result}"), y=1, va="bottom")
        _save(sheet.figure, source, path, overwrite, "tight")
        return
    count = 1 if scores.risk.isna().all() else 3 if source.beats_s is None else 2
    figure = Figure((10, 0.4 + 2.4 * count), layout="constrained")
    axes = figure.subplots(count, squeeze=False)[:, 0]
    unit, per = ("hours", 3600) if scores.end_s.max() - scores.start_s.min() > 3 * 3600 else ("minutes", 60)
    edges = np.append(scores.start_s, scores.end_s.iloc[-1]) / per
    axes[0].stairs(scores.risk, edges, baseline=None, color=CONTROL_COLOUR, lw=1.6, label="risk")
    axes[0].axhline(model.threshold, c="grey", ls="--", lw=1, label="threshold")
    for i, (first, last) in enumerate(runs(scores.risk.isna().to_numpy())):
        axes[0].axvspan(edges[first], edges[last], color="0.88", lw=0, label=None if i else "unusable")
    top = risk_scale(model.threshold, scores.risk.max())
    title = plain(_title(model, source))
    axes[0].set(xlabel=unit, ylabel="risk", xlim=edges[[0, -1]], ylim=(-0.04 * top, 1.04 * top), title=title)
    if count > 1:
        start_s, end_s, risk = scores.loc[scores.risk.idxmax()][["start_s", "end_s", "risk"]]
        axes[0].plot((start_s + end_s) / 2 / per, risk, "o", c=RISK_COLOUR, label="shown below")
        axes[1].set_title(f"Riskiest window: {start_s:g} to {round(end_s, 1):g} s, risk {risk:.2g}")
        _draw_window(list(axes[1:]), source, start_s, end_s - start_s)
    axes[0].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    _save(figure, source, path, overwrite)


def _title(model: Model, source: Source) -> str:
    simulated = ", model trained on SIMULATED data" if model.card.simulated else ""
    return f"{Path(source.name).name} (research use only{simulated})"


def _save(figure: Figure, source: Source, path: Path, overwrite: bool, bounds: str | None = None) -> None:
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=120, bbox_inches=bounds)
    write_outputs({path: content.getvalue()}, origin_of(source), overwrite)


def _draw_window(axes: list[Axes], source: Source, start_s: float, window_s: float) -> None:
    [raw] = read_windows(source, [start_s], window_s)
    axes[-1].set_xlabel("seconds")
    if source.beats_s is not None:
        axes[0].plot(start_s + raw[1:], np.diff(raw), ".-", c="k", lw=0.5)
        axes[0].set_ylabel("RR interval (s)")
        return
    span = (start_s, start_s + window_s)
    axes[0].plot(start_s + np.arange(len(raw)) / source.fs, raw, c="k", lw=0.5)
    axes[0].set(ylabel=plain(f"{source.lead} (mV)"), xlim=span)
    # Not through a gate, which might refuse a window that the model's own gate has passed.
    signal = resample(fill_gaps(np.asarray(raw, np.float64)), source.fs, FS, round(window_s * FS))
    window = Window(window_s, np.empty(0), signal - signal.mean())
    [image] = ImageInputs(size=512, align=True).describe(window)
    axes[1].imshow(image, cmap="magma", aspect="auto", origin="lower", extent=(*span, 0, FS / 2))
    axes[1].set(ylabel="Hz", title="MODWPT log band energy")
