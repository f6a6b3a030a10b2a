"""Intervals from resampling people.

Windows of one person are not independent, so whole subjects are drawn, within their groups if the table has
any. Subjects who share a block may be one person, so they are drawn together. With several repeats, a metric
is computed on each repeat's pooled predictions and then averaged.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

RESAMPLES, _MOST_WEIGHTS = 1000, 1 << 20

Estimate = dict[str, float | None]
Measure = Callable[[np.ndarray], dict[str, float]]
"""From a weight for each row of a table to its metrics."""


def _resamples(people: pd.DataFrame) -> Iterator[np.ndarray]:
    """How often (resamples, people) each is drawn: once, and then in as many resamples as fit in memory."""
    people = people.reindex(columns=["group", "block"]).astype(object).fillna("")
    alone = people.block == ""
    # A block may hold several groups, so blocks are a stratum of their own.
    units = people.groupby([people.group.where(alone, "\0"), people.block, people.index.where(alone, "")])
    unit, sizes = units.ngroup().to_numpy(), units.size().groupby(level=0).size()
    rng, step = np.random.default_rng(0), max(1, _MOST_WEIGHTS // len(people))
    yield np.ones((1, len(people)))
    for count in np.diff([*range(0, RESAMPLES, step), RESAMPLES]):
        picks = [rng.integers(n, size=(count, n)) + n * np.arange(count)[:, None] for n in sizes]
        drawn = [np.bincount(own.ravel(), minlength=own.size).reshape(own.shape) for own in picks]
        yield np.hstack(drawn)[:, unit].astype(float)


def bootstrap(
    table: pd.DataFrame, measure: Callable[[pd.DataFrame], Measure], among: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Return the metrics (1 + RESAMPLES, metrics) of a table of predictions, and then of each resample.

    The results for two tables can be subtracted if both were drawn `among` the people of one table.
    """
    people = (table if among is None else among).drop_duplicates("subject").set_index("subject")
    parts = [part for _, part in table.groupby("repeat")] if "repeat" in table else [table]
    measures = [(measure(part), people.index.get_indexer(part.subject)) for part in parts]
    found = [[own(drawn[who]) for own, who in measures] for some in _resamples(people) for drawn in some]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice")
        means = np.nanmean([[list(metrics.values()) for metrics in draw] for draw in found], axis=1)
    return pd.DataFrame(means, columns=list(found[0][0]))


def estimate(draws: Any) -> Estimate:
    """Return the first of `draws` as the value, and the central 95 % of the others; None where undefined."""
    draws = np.asarray(draws, float)
    if not np.isfinite(draws[0]) or not len(others := draws[1:][np.isfinite(draws[1:])]):
        return dict.fromkeys(("value", "low", "high"))
    low, high = np.quantile(others, [0.025, 0.975])
    return {"value": float(draws[0]), "low": float(low), "high": float(high)}


def estimates(draws: pd.DataFrame) -> dict[str, Estimate]:
    return {str(name): estimate(column) for name, column in draws.items()}


def rate(table: pd.DataFrame, top: Any, bottom: Any = 1.0) -> Estimate:
    """Return the sum of `top` over the sum of `bottom`, which hold a value for every row of `table`."""
    if table.empty:
        return estimate([np.nan])
    people = table.drop_duplicates("subject").set_index("subject")
    sums = table[["subject"]].assign(top=top, bottom=bottom).groupby("subject").sum().loc[people.index]
    tops, bottoms = np.vstack([drawn @ sums.to_numpy(float) for drawn in _resamples(people)]).T
    return estimate(tops / np.where(bottoms > 0, bottoms, np.nan))


def show(value: Mapping[str, float | None] | None, style: str = ".3f") -> str:
    """Return an estimate as text.

    Examples:
        >>> show({"value": 0.95, "low": 0.9, "high": 0.99}, ".0%")
        '95% (90% to 99%)'
    """
    if value is None or value["value"] is None:
        return "n/a"
    return f"{value['value']:{style}} ({value['low']:{style}} to {value['high']:{style}})"
