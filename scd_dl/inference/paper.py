"""Leads on ECG paper in the usual layout, at 25 mm/s and 10 mm/mV."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from scd_dl.outcomes.figures import CONTROL_COLOUR, RISK_COLOUR, plain
from scd_dl.records.leads import STANDARD_LEADS

SHOWN_S = 10
_MM_A_S, _MM_A_MV, _ROW_MM, _MARGIN_MM = 25, 10, 30, 10


@dataclass(frozen=True)
class Cell:
    """The place of one lead: its row from the top, and the seconds of it that are drawn."""

    lead: int
    row: int
    start_s: float
    end_s: float


def layout(names: Sequence[str], duration_s: float) -> list[Cell]:
    """Return three rows of four above lead II for the twelve standard leads, and otherwise a row a lead.

    Examples:
        >>> layout(STANDARD_LEADS, 10)[6]
        Cell(lead=6, row=0, start_s=5.0, end_s=7.5)
    """
    if sorted(names) != sorted(STANDARD_LEADS):
        return [Cell(lead, lead, 0, duration_s) for lead in range(len(names))]
    step_s, places = duration_s / 4, enumerate(map(list(names).index, STANDARD_LEADS))
    cells = [Cell(lead, k % 3, k // 3 * step_s, (k // 3 + 1) * step_s) for k, lead in places]
    return [*cells, Cell(list(names).index("II"), 3, 0, duration_s)]


def _rule(axis: Axes, width: float, height: float) -> None:
    for step, colour, thickness in ((1, "#f6d6d6", 0.3), (5, "#e9a8a8", 0.6)):
        axis.vlines(np.arange(0, width + 0.1, step), 0, height, colour, lw=thickness, zorder=0)
        axis.hlines(np.arange(0, height + 0.1, step), 0, width, colour, lw=thickness, zorder=0)
    axis.set_axis_off()


def paper_figure(
    leads: np.ndarray,
    fs: float,
    names: Sequence[str | int],
    evidence: np.ndarray | None = None,
    notes: Sequence[str] = (),
    title: str = "",
) -> Figure:
    """Draw leads (leads, N) of at most `SHOWN_S` seconds in millivolts.

    Args:
        leads: NaN leaves a gap.
        fs: Their rate.
        names: The name of each.
        evidence: (leads, M) from -1 to 1 over the same time, shaded orange where positive and blue where not.
        notes: A remark to print beside each name.
        title: A line to print at the foot.
    """
    duration_s = leads.shape[1] / fs
    cells = layout([str(name) for name in names], duration_s)
    width = _MARGIN_MM + 5 * math.ceil(duration_s * _MM_A_S / 5 - 1e-6)
    height = _ROW_MM * (1 + max(cell.row for cell in cells)) + 10
    figure = Figure((width / 25.4, height / 25.4))
    axis = figure.add_axes((0, 0, 1, 1))
    _rule(axis, width, height)
    time_s = np.arange(leads.shape[1]) / fs
    for cell in cells:
        left, right = (_MARGIN_MM + _MM_A_S * s for s in (cell.start_s, cell.end_s))
        base, shown = height - _ROW_MM * cell.row - 20, (time_s >= cell.start_s) & (time_s < cell.end_s)
        if evidence is not None:
            first, last = (round(s / duration_s * evidence.shape[1]) for s in (cell.start_s, cell.end_s))
            part = evidence[cell.lead, first:last, None]
            shade = np.hstack(
                [np.where(part > 0, to_rgb(RISK_COLOUR), to_rgb(CONTROL_COLOUR)), 0.6 * abs(part)]
            )
            axis.imshow(shade[None], extent=(left, right, base - 10, base + 12), aspect="auto", zorder=1)
        axis.plot(
            _MARGIN_MM + _MM_A_S * time_s[shown], base + _MM_A_MV * leads[cell.lead, shown], "k", lw=0.7
        )
        if cell.start_s:
            axis.plot([left, left], [base - 3, base + 3], "k", lw=0.7)
        else:
            axis.plot([1, 2.5, 2.5, 7.5, 7.5, 9], base + _MM_A_MV * np.array([0, 0, 1, 1, 0, 0]), "k", lw=0.7)
        label = "  ".join([str(names[cell.lead]), *notes[cell.lead : cell.lead + 1]]).strip()
        axis.text(left + 1, base + 13, plain(label), fontsize=9, weight="bold")
    axis.text(1, 1.5, f"{_MM_A_S} mm/s, {_MM_A_MV} mm/mV", fontsize=8, color="0.3")
    axis.text(width - 1, 1.5, plain(title), ha="right")
    axis.set(xlim=(0, width), ylim=(0, height))
    return figure
