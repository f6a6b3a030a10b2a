"""Estimators for follow-up that is censored, and in which other causes of death compete with sudden death.

Each takes how often every person is drawn, so that a resample needs no new sorting. torchsurv's metrics know
neither such weights nor competing causes.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from scd_dl.cohorts.entry import CENSORED, DAYS, EVENT, OUTCOME
from scd_dl.outcomes.bootstrap import Measure
from scd_dl.outcomes.metrics import log_loss, ranked_auroc, ratio

MEASURES = ("harrell_c", "uno_c", "auroc", "brier", "scaled_brier", "observed_over_expected", "loss")


def _pairs(key: np.ndarray, risk: np.ndarray, cases: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From weights (N,) to (2, cases): the weight of those with a higher key and a lower risk, and any risk.

    A tied risk counts as a half. Those with a higher key come first in `order`, and such a stretch is a few
    blocks whose lengths are powers of two. Every block is sorted by risk here, as in a Fenwick tree.
    """
    n, order = len(key), np.argsort(-key, kind="stable")
    ahead, rank = np.searchsorted(-key[order], -key[cases]), np.unique(risk, return_inverse=True)[1]
    orders, marks = [], []
    for level in range(n.bit_length()):
        places, block = (np.arange(n) >> level) * n + rank[order], (ahead >> level) - 1
        orders.append(order[np.argsort(places)])
        below = (np.searchsorted(np.sort(places), block * n + rank[cases] + tied) for tied in (0, 1))
        marks.append(np.array([block << level, *below]) * (block % 2 == 0) + level * (n + 1))
    by_risk, (first, lower, tied) = np.array(orders), np.stack(marks, 1)

    def count(weight: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(by_risk), n + 1))
        weight[by_risk].cumsum(1, out=sums[:, 1:])
        less = ((sums.take(lower) + sums.take(tied)) / 2 - sums.take(first)).sum(0)
        return np.array([less, np.append(0, weight[order].cumsum())[ahead]])

    return count


class Incidence:
    """What became of N people.

    Args:
        people: A table with the columns `follow_up_days` and `outcome`.

    Examples:
        >>> people = pd.DataFrame({DAYS: [1, 2, 3, 4], OUTCOME: ["cancer", "censored", "scd", "censored"]})
        >>> Incidence(people).by(np.array([2, 3]))
        array([0.   , 0.375])
    """

    def __init__(self, people: pd.DataFrame) -> None:
        self.days, outcome = people[DAYS].to_numpy(float), people[OUTCOME].to_numpy()
        self.sudden, self.censored = outcome == EVENT, outcome == CENSORED
        self.times, self.step = np.unique(self.days, return_inverse=True)
        self.once = np.ones(len(people))

    def _weights(self, drawn: np.ndarray, horizon_days: float = np.inf) -> np.ndarray:
        """The inverse of each person's chance to be followed for as long as they were, or to the horizon.

        Deaths come before the censoring of the same day.
        """
        lost = np.bincount(self.step, drawn * self.censored)
        later = drawn.sum() - np.bincount(self.step, drawn).cumsum()
        followed = np.append(1, np.cumprod(1 - lost / np.maximum(later + lost, 1e-9)))
        return 1 / np.maximum(followed[np.minimum(self.step, self.times.searchsorted(horizon_days))], 1e-9)

    def by(self, days: np.ndarray | float, drawn: np.ndarray | None = None) -> np.ndarray:
        """Return the Aalen-Johansen estimate of the share who have died suddenly by these days."""
        drawn = self.once if drawn is None else drawn
        deaths = np.bincount(self.step, drawn * self.sudden * self._weights(drawn)).cumsum()
        return np.append(0, deaths)[self.times.searchsorted(days, "right")] / (drawn.sum() or np.nan)

    def net_benefit(self, risk: np.ndarray, horizon_days: float, thresholds: np.ndarray) -> np.ndarray:
        """Return the net benefit of treating those whose risk reaches each threshold."""
        benefits = []
        for threshold in thresholds:
            treated = risk >= threshold
            right = self.by(horizon_days, 1.0 * treated) if treated.any() else 0
            benefits.append(treated.mean() * (right - (1 - right) * threshold / (1 - threshold)))
        return np.array(benefits)

    def measure(self, risk: np.ndarray, horizon_days: float) -> Measure:
        """Return a function from how often each person is drawn to the `MEASURES` of these risks (N,)."""
        cases, other = np.flatnonzero(self.sudden), ~self.sudden & ~self.censored
        outlived = _pairs(2 * self.step + ~self.sudden, risk, cases)
        died_first = _pairs(-self.step, risk, cases) if other.any() else lambda weight: 0
        case, known = self.sudden & (self.days <= horizon_days), ~self.censored | (self.days >= horizon_days)
        rank, losses = np.unique(-risk, return_inverse=True)[1], log_loss(np.where(case, risk, 1 - risk))

        def measure(drawn: np.ndarray) -> dict[str, float]:
            inverse, later = self._weights(drawn, horizon_days), outlived(drawn)
            weight = drawn * inverse * known
            pairs = (later * inverse[cases] + died_first(weight * other)) @ (weight * case)[cases]
            brier, share = (ratio(weight @ each, weight.sum()) for each in ((case - risk) ** 2, case))
            values = [
                ratio(*later @ drawn[cases]),
                ratio(*pairs),
                ranked_auroc(np.bincount(rank, weight * case), np.bincount(rank, weight * ~case)),
                brier,
                1 - ratio(brier, share * (1 - share)),
                ratio(weight @ case, drawn @ risk),
                ratio(weight @ losses, weight.sum()),
            ]
            return dict(zip(MEASURES, values, strict=True))

        return measure


def risk_groups(risk: np.ndarray, count: int) -> np.ndarray:
    """Return each person's group, from 0 up, of at most `count` of about equal size. Ties stay together."""
    edges = np.quantile(risk, np.arange(1, count) / count)
    return np.unique(edges.searchsorted(risk), return_inverse=True)[1]
