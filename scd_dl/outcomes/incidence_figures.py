"""The figures of a time-to-event model, for TensorBoard and for reports."""

from typing import Any

import numpy as np
import pandas as pd

from scd_dl.cohorts.entry import DAYS
from scd_dl.outcomes.figures import CONTROL_COLOUR, RISK_COLOUR, Figure, panels, plain
from scd_dl.outcomes.incidence import Incidence, risk_groups

_SIZE = (5.0, 4.2)


def _percent(share: float, place: int) -> str:
    return f"{100 * share:.3g}%"


def incidence_figure(people: pd.DataFrame, horizon_days: float) -> Figure:
    """Return the incidence of sudden death in each third of `risk`, over the numbers at risk."""
    figure, [[axis], [counts]] = panels(2, size=(_SIZE[0], _SIZE[1] / 2), sharex=True, height_ratios=[4, 1])
    ticks = axis.xaxis.get_major_locator()
    ticks.set_params(nbins=5, steps=[1, 2, 4, 5, 10])
    ticks = ticks.tick_values(0, horizon_days)
    ticks, names = [*(day for day in ticks if day < 0.88 * horizon_days), horizon_days], list[str]()
    groups = people.groupby(risk_groups(people.risk.to_numpy(), 3))
    for (row, group), colour in zip(groups, (CONTROL_COLOUR, "#5b6470", RISK_COLOUR), strict=False):
        days = np.unique(np.append(0, group[DAYS].clip(upper=horizon_days)))
        axis.step(days, Incidence(group).by(days), where="post", c=colour)
        names.append(f"{100 * group.risk.min():.1f} to {100 * group.risk.max():.1f}%")
        for day in ticks:
            counts.text(day, row, (group[DAYS] >= day).sum(), ha="center", va="center", c=colour, size=9)
    axis.legend(axis.lines[::-1], names[::-1], title="predicted risk", frameon=False, loc="upper left")
    axis.set(ylabel="died suddenly", xlabel="days", xticks=ticks, xlim=np.array([-0.06, 1.06]) * horizon_days)
    axis.tick_params(labelbottom=True)
    axis.yaxis.set_major_formatter(_percent)
    counts.set(ylim=(-0.6, 2.6), yticks=[], ylabel="at risk")
    counts.xaxis.set_visible(False)
    counts.spines[:].set_visible(False)
    return figure


def calibration_figure(groups: list[dict[str, Any]]) -> Figure:
    """Return each group's `observed` incidence, with its interval, against its mean `risk`."""
    figure, [[axis]] = panels(size=_SIZE)
    table = pd.DataFrame([{"risk": group["risk"], **group["observed"]} for group in groups]).astype(float)
    top = 1.05 * table.max(axis=None)
    axis.plot([0, top], [0, top], c="grey", ls=":")
    axis.vlines(table.risk, table.low, table.high, CONTROL_COLOUR, lw=1)
    axis.plot(table.risk, table.value, "o", c=CONTROL_COLOUR)
    axis.set(xlabel="predicted risk", ylabel="died suddenly")
    for each in (axis.xaxis, axis.yaxis):
        each.set_major_formatter(_percent)
    return figure


def decision_figure(curve: dict[str, list[float]]) -> Figure:
    """Return the net benefit of the `model`, of any `covariates` alone, and of treating `all`."""
    figure, [[axis]] = panels(size=_SIZE)
    lines = {"model": ("the model", RISK_COLOUR), "covariates": ("the covariates alone", CONTROL_COLOUR)}
    for key, (name, colour) in (lines | {"all": ("treat everybody", "grey")}).items():
        if key in curve:
            axis.plot(curve["threshold"], 100 * np.array(curve[key]), c=colour, label=name)
    axis.axhline(0, c="k", lw=1, label="treat nobody")
    top = max(110 * curve["all"][0], 0.1)
    axis.set(xlabel="risk from which to treat", ylabel="net benefit per 100 people", ylim=(-0.25 * top, top))
    axis.xaxis.set_major_formatter(_percent)
    axis.legend(frameon=False)
    return figure


def ratios_figure(ratios: pd.DataFrame) -> Figure:
    """Return a forest plot of `hazard_ratios` for each cause, with numbers per standard deviation."""
    causes, terms = ratios.groupby("cause", sort=False), ratios.term.unique()
    size = (2.4 + 2 / len(causes), 1.2 + 0.26 * len(terms))
    figure, [axes] = panels(1, len(causes), size, sharex=True, sharey=True)
    for axis, (cause, rows), colour in zip(
        axes, causes, [RISK_COLOUR, *[CONTROL_COLOUR] * len(axes)], strict=False
    ):
        value, low, high = (rows[key] ** rows.sd.fillna(1) for key in ("hazard_ratio", "low", "high"))
        axis.axvline(1, c="grey", ls=":")
        axis.hlines(range(len(rows)), low, high, colour)
        axis.plot(value, range(len(rows)), "o", c=colour)
        axis.set_xscale("log", base=2)
        axis.set(title=plain(cause), xlabel="hazard ratio", ylim=(len(terms) - 0.4, -0.6))
        axis.xaxis.set(major_formatter="{x:.3g}", minor_formatter="")
    shown = ratios.drop_duplicates("term")
    labels = shown.term + shown.sd.map(lambda sd: "" if np.isnan(sd) else f", per {sd:.3g}")
    axes[0].set_yticks(range(len(terms)), map(plain, labels))
    return figure
