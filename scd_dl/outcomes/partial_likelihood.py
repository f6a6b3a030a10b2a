"""Fitting one cause's Cox regression, with Efron's treatment of ties."""

import numpy as np
from torch import Tensor

from scd_dl.nn.devices import upload


class PartialLikelihood:
    """The partial likelihood (Efron 1977, https://doi.org/10.1080/01621459.1977.10480613) of N people.

    Args:
        days: (N,) how long each was followed.
        event: (N,) whether that ended in this cause.
    """

    def __init__(self, days: np.ndarray, event: np.ndarray) -> None:
        self.times, self.step = np.unique(days, return_inverse=True)
        self.event, self.at = event, np.sort(self.step[event])
        self.counts = self._sum(self.at)
        # Of d tied deaths, the r-th finds the share r / d of them gone from those at risk.
        self.gone = (np.arange(len(self.at)) - np.searchsorted(self.at, self.at)) / self.counts[self.at]

    def _sum(self, step: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(step, values, len(self.times))

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each death, the sum of `values` (N,) over the people at risk."""
        followed = self._sum(self.step, values)[::-1].cumsum()[::-1]
        return followed[self.at] - self.gone * self._sum(self.step, values * self.event)[self.at]

    def risk_sets(self) -> np.ndarray:
        """Return (deaths, N) the share of each person who is at risk at each death, for a batch of people."""
        tied = self.event & (self.step == self.at[:, None])
        return (self.step >= self.at[:, None]) - self.gone[:, None] * tied

    def _expected(self, hazard: np.ndarray) -> np.ndarray:
        """The deaths (N,) that each person's hazard and time at risk predict."""
        jump = 1 / self._at_risk(hazard)
        spared = self.event * self._sum(self.at, self.gone * jump)[self.step]
        return hazard * (self._sum(self.at, jump).cumsum()[self.step] - spared)

    def loss(self, log_hazard: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the negative logarithm of the likelihood of log hazards (N,), and its gradient."""
        log_hazard = np.maximum(log_hazard - log_hazard.max(), -600)
        hazard = np.exp(log_hazard)
        value = np.log(self._at_risk(hazard)).sum() - log_hazard[self.event].sum()
        return float(value), self._expected(hazard) - self.event

    def baseline(self, log_hazard: np.ndarray) -> np.ndarray:
        """Return the rise of the cumulative hazard at each of `times`, for a log hazard of 0."""
        return self._sum(self.at, 1 / self._at_risk(np.exp(log_hazard)))

    def information(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the second derivatives (d, d) of the loss by the weights of the terms `x` (N, d)."""
        hazard = np.exp(x @ weights)
        means = np.array([self._at_risk(hazard * term) for term in x.T]).reshape(x.shape[1], len(self.at))
        means /= self._at_risk(hazard)
        return x.T * self._expected(hazard) @ x - means @ means.T

    def fit(
        self,
        x: np.ndarray,
        penalty: np.ndarray | float = 0.0,
        rising: np.ndarray | bool = False,
        offset: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """Return the weights (d,) of the terms `x` (N, d) that make the loss least.

        Args:
            x: Terms of about unit variance.
            penalty: Half of this times each squared weight is added to the loss.
            rising: The terms whose weight may not be negative.
            offset: (N,) a part of the log hazard that is fixed.

        Examples:
            >>> likelihood = PartialLikelihood(np.array([1, 2, 3]), np.array([True, True, False]))
            >>> np.exp(2 * likelihood.fit(np.array([[0.0], [1.0], [0.0]]))).round(4)
            array([2.])
        """
        from scipy.optimize import minimize  # Scoring does without it.

        # Dividing by the curvature to be expected lets weights with any penalty converge together.
        unit = np.broadcast_to((len(self.at) + penalty + 1.0) ** -0.5, x.shape[1])

        def penalised(guess: np.ndarray) -> tuple[float, np.ndarray]:
            weights = guess * unit
            value, slope = self.loss(x @ weights + offset)
            return value + (penalty * weights**2).sum() / 2, (slope @ x + penalty * weights) * unit

        if not len(unit):
            return np.zeros(0)
        bounds = [(0 if each else None, None) for each in np.broadcast_to(rising, len(unit))]
        options = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 500}
        return minimize(penalised, np.zeros(len(unit)), jac=True, bounds=bounds, options=options).x * unit


def cox_loss(log_hazards: Tensor, days: np.ndarray, event: np.ndarray) -> Tensor:
    """Return the negative log partial likelihood of one cause, for each of these people."""
    likelihood = PartialLikelihood(days, event)
    at_risk, died = (upload(each, log_hazards.device) for each in (likelihood.risk_sets(), event))
    expected = (log_hazards + at_risk.to(log_hazards.dtype).log()).logsumexp(1)
    return (expected.sum() - (log_hazards * died).sum()) / len(days)
