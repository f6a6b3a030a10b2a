"""Cause-specific Cox regression, and the cumulative incidence that follows from it."""

import logging
import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scd_dl.cohorts.entry import CENSORED, DAYS, EVENT, OUTCOME
from scd_dl.errors import listed, require
from scd_dl.nn.fitted import Fitted
from scd_dl.outcomes.covariates import Covariates, as_bytes, from_bytes, weigh
from scd_dl.outcomes.partial_likelihood import PartialLikelihood

log = logging.getLogger(__name__)

# A standardised term with a larger standard error is not settled by the data.
_UNSETTLED, _DEATHS_A_TERM = 3.0, 2
_VARIANCES = np.geomspace(3e-4, 3, 14)
_PEOPLE_AT_ONCE, _Z = 1024, 1.959964
# The penalty on the weight of a score, and that on a group of features, for the group and for each of them.
_SCORE_PENALTY, _GROUP_PENALTY, _FEATURE_PENALTY = 4.0, 10.0, 0.3


class Hazards(Fitted):
    """Proportional hazards of K causes, sudden death first.

    Attributes:
        weights: (terms, K) the log hazard ratios of the standardised terms.
        rises: (T, K) the steps of the cumulative baseline hazards, on the days of a death up to the horizon.
    """

    weights: Tensor
    rises: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("weights", torch.zeros(0, 1))
        self.register_buffer("rises", torch.zeros(0, 1))

    def keep(
        self,
        weights: np.ndarray,
        log_hazards: np.ndarray,
        causes: Sequence[PartialLikelihood],
        horizon_days: float,
    ) -> float:
        """Store `weights` and the baselines of the training people's `log_hazards` (N, K).

        Returns:
            Their negative log partial likelihood of sudden death, for each such death.
        """
        # The tied deaths of every cause thin out those at risk together.
        deaths = PartialLikelihood(causes[0].step, np.any([cause.event for cause in causes], 0))
        shares = np.stack([cause.counts for cause in causes], 1) / np.maximum(deaths.counts, 1)[:, None]
        rises = shares * np.stack([deaths.baseline(own) for own in log_hazards.T], 1)
        rises = rises[(causes[0].times <= horizon_days) & rises.any(1)]
        self._store(weights=torch.tensor(weights).float(), rises=torch.tensor(rises).float())
        return causes[0].loss(log_hazards[:, 0])[0] / len(causes[0].at)

    def forward(self, terms: Tensor, evidence: Tensor | float = 0.0) -> Tensor:
        """Return the cumulative incidence (B,) of the first cause. `evidence` adds to the log hazards."""
        rises = self.rises * (weigh(terms, self.weights) + evidence).clamp(-40, 40).exp()[:, None]
        total = rises.sum(2)
        alive = torch.nn.functional.pad(-total.cumsum(1), (1, 0)).exp()
        # Those who die on a day are shared among the causes in proportion to that day's hazards.
        return (-alive.diff() * rises[..., 0] / total.clamp_min(1e-30)).sum(1).clamp(0, 1)


def shrunk(estimates: np.ndarray, covariances: Sequence[np.ndarray]) -> np.ndarray:
    """Return the empirical Bayes weights (K, terms), from each cause's estimates and their covariance.

    A weight is taken to be a part that all causes share plus a part of its own, both normal around zero.
    Their two variances are those that make the estimates likeliest, so with many deaths little changes.
    """
    causes, terms = estimates.shape
    noise, flat = torch.block_diag(*map(torch.tensor, covariances)).numpy(), estimates.ravel()

    def prior(variances: tuple[float, float]) -> np.ndarray:
        return np.kron(variances[0] * np.eye(causes) + variances[1], np.eye(terms))

    def surprise(variances: tuple[float, float]) -> float:
        total = noise + prior(variances)
        return np.linalg.slogdet(total)[1] + flat @ np.linalg.solve(total, flat)

    best = prior(min(product(_VARIANCES, repeat=2), key=surprise))
    return (best @ np.linalg.solve(noise + best, flat)).reshape(estimates.shape)


class Cox(Fitted):
    """Maps the codes of `Covariates` and the ECG's `evidence` to the risk (B,) by the horizon.

    A score of the ECG is always weighed on people whom it was not fitted to, so one that has only learned its
    training people by heart gets no weight.

    Args:
        covariates: Their names.
        horizon_days: The horizon.
        shrink: Predict with the `shrunk` weights, and not with the estimates themselves.

    Attributes:
        reference: The hazards that the covariates alone give.
        joint: Those with the ECG, from the same people.
        projection: (outputs, K) what the outputs of a network, less their `centre`, add to the log hazards.
        estimates: (K, terms) the weights of the standardised terms that make each cause's deaths likeliest.
        errors: (K, terms) their standard errors.
    """

    words: Tensor
    estimates: Tensor
    errors: Tensor
    projection: Tensor
    centre: Tensor

    def __init__(self, covariates: Sequence[str], horizon_days: float, shrink: bool = True) -> None:
        super().__init__()
        require(0 < horizon_days < math.inf, f"horizon_days must be positive, not {horizon_days}")
        self.horizon_days, self.shrink = horizon_days, shrink
        self.covariates, self.reference, self.joint = Covariates(covariates), Hazards(), Hazards()
        self.register_buffer("projection", torch.zeros(1, 1))
        self.register_buffer("centre", torch.zeros(1))
        self.register_buffer("words", as_bytes([EVENT]))
        self.register_buffer("estimates", torch.zeros(1, 0))
        self.register_buffer("errors", torch.zeros(1, 0))

    @property
    def causes(self) -> list[str]:
        """The causes of death that were met in training, sudden death first."""
        return from_bytes(self.words)

    @property
    def reads_ecg(self) -> bool:
        return len(self.projection) > 0

    def likelihoods(self, people: pd.DataFrame) -> list[PartialLikelihood]:
        """Return that of each of `causes`, for a table with a row for each person."""
        days, outcome = people[DAYS].to_numpy(float), people[OUTCOME].to_numpy()
        return [PartialLikelihood(days, outcome == cause) for cause in self.causes]

    def terms(self, people: pd.DataFrame) -> np.ndarray:
        return self.covariates(self.covariates.codes(people)).cpu().double().numpy()

    def fit(self, people: pd.DataFrame) -> None:
        """Fit the covariates to a table of training people, and note their `loss`."""
        fault = f"no training subject died suddenly by day {self.horizon_days:g}; choose a later horizon_days"
        require((people[DAYS][people[OUTCOME] == EVENT] <= self.horizon_days).any(), fault)
        if (longest := people[DAYS].max()) < self.horizon_days:
            log.warning("no training subject was followed past day %g, so the risks stop there", longest)
        self._store(words=as_bytes([EVENT, *sorted(set(people[OUTCOME]) - {EVENT, CENSORED})]))
        self.covariates.fit(people)
        x, causes = self.terms(people), self.likelihoods(people)
        fits = [self._fit_cause(name, cause, x) for name, cause in zip(self.causes, causes, strict=True)]
        estimates, covariances = np.array([found for found, _ in fits]), [each for _, each in fits]
        errors = np.array([abs(each.diagonal()) ** 0.5 for each in covariances])
        self._store(estimates=torch.tensor(estimates).float(), errors=torch.tensor(errors).float())
        weights = (shrunk(estimates, covariances) if self.shrink else estimates).T
        self.loss = self.reference.keep(weights, x @ weights, causes, self.horizon_days)
        self.joint.load_state_dict(self.reference.state_dict())

    def _fit_cause(self, name: str, cause: PartialLikelihood, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and their covariance. Weights that would run off get a standard normal prior."""

        def fit(held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weights = cause.fit(x, penalty := np.maximum(held, 1e-6))
            return weights, np.linalg.inv(cause.information(x, weights) + np.diag(penalty))

        unsettled = varies = np.count_nonzero(x, axis=0) > 0
        if len(cause.at) >= _DEATHS_A_TERM * varies.sum():
            found = fit(~varies)
            if not (unsettled := ~(abs(found[1].diagonal()) < _UNSETTLED**2)).any():
                return found
        terms = listed([term for term, bad in zip(self.covariates.terms, unsettled, strict=True) if bad])
        message = "%s: %d deaths cannot settle the hazard ratio of %s, which a penalty holds near 1"
        log.warning(message, name, len(cause.at), terms)
        return fit(unsettled | ~varies)

    def hazard_ratios(self) -> pd.DataFrame:
        """Return the estimated hazard ratio of each cause and term, with its 95 % Wald interval and p-value.

        A number's ratio is for one unit of it, and `sd` is its standard deviation in training, unless it runs
        from 0 to 1.
        """
        scale = self.covariates.scale.cpu().double().numpy()
        yes_or_no = ((self.covariates.low == 0) & (self.covariates.high == 1)).cpu().numpy()
        scale, tables = np.where(scale > 0, scale, np.nan), []
        for k, cause in enumerate(self.causes):
            weight, error = (each[k].cpu().numpy() * scale for each in (self.estimates, self.errors))
            ends = {"hazard_ratio": 0, "low": -_Z, "high": _Z}
            columns: dict[str, Any] = {"cause": cause, "term": self.covariates.terms}
            columns |= {name: np.exp((weight + z * error).clip(-700, 700)) for name, z in ends.items()}
            columns["p"] = [math.erfc(z) for z in abs(weight / error) / 2**0.5]
            columns["sd"] = np.where(yes_or_no, np.nan, 1 / scale)
            tables.append(pd.DataFrame(columns)[np.isfinite(scale)])
        return pd.concat(tables, ignore_index=True)

    def evidence(self, outputs: Tensor) -> Tensor:
        """Return what a network's outputs (R, outputs) add to the log hazards, as (R, K)."""
        return weigh(outputs - self.centre, self.projection)

    def forward(self, codes: Tensor, evidence: Tensor | None = None) -> Tensor:
        terms = self.covariates(codes)
        return (
            self.joint(terms, evidence) if self.reads_ecg and evidence is not None else self.reference(terms)
        )

    def risks(self, *inputs: Tensor) -> np.ndarray:
        """Return what `forward` does, for any number of people."""
        parts = map(self, *(each.split(_PEOPLE_AT_ONCE) for each in inputs))
        return torch.cat(list(parts)).cpu().double().numpy()

    def fit_features(
        self,
        people: pd.DataFrame,
        features: np.ndarray,
        groups: dict[str, slice],
        folds: Sequence[np.ndarray],
    ) -> float:
        """After `fit`, fit the head to the training people's mean features (N, F), and return its loss.

        Ridge regression makes a score of each group of features. Those scores, each from a regression that
        never saw the person, are then weighed for what they add to the covariates. None counts backwards.

        Args:
            people: A row for each.
            features: Theirs.
            groups: Where each group of them lies.
            folds: The masks (N,) of the inner folds.
        """
        known = self._known(people)
        projection, unseen = np.zeros((features.shape[1], known.shape[1])), np.zeros_like(known)
        for k, cause in enumerate(self.likelihoods(people)):
            fits = [_score(cause, features[:, at], folds, name == "markers") for name, at in groups.items()]
            scores = np.column_stack([scores for scores, _ in fits])
            says = cause.fit(scores, _SCORE_PENALTY, rising=True, offset=known[:, k])
            unseen[:, k] = scores @ says
            projection[:, k] = np.concatenate([say * own for say, (_, own) in zip(says, fits, strict=True)])
        return self._keep(people, projection, unseen)

    def fit_scores(
        self, people: pd.DataFrame, scores: np.ndarray, others: tuple[pd.DataFrame, np.ndarray] | None
    ) -> float:
        """After `fit`, fit the baselines to the training people's mean scores (N, 2), and return the loss.

        Args:
            people: A row for each.
            scores: Theirs.
            others: The same of the validation people, who decide how much the scores count.
        """
        self._store(centre=torch.tensor(centre := scores.mean(0)).float())
        projection = np.eye(2)[:, np.minimum(range(len(self.causes)), 1)]
        if others:
            known, unseen = self._known(others[0]), others[1] @ projection
            for k, cause in enumerate(self.likelihoods(others[0])):
                projection[:, k] *= cause.fit(unseen[:, [k]], _SCORE_PENALTY, rising=True, offset=known[:, k])
        return self._keep(people, projection, (scores - centre) @ projection)

    def _known(self, people: pd.DataFrame) -> np.ndarray:
        return self.terms(people) @ self.reference.weights.cpu().numpy()

    def _keep(self, people: pd.DataFrame, projection: np.ndarray, evidence: np.ndarray) -> float:
        self._store(projection=torch.tensor(projection).float())
        weights, log_hazards = self.reference.weights.cpu().numpy(), self._known(people) + evidence
        return self.joint.keep(weights, log_hazards, self.likelihoods(people), self.horizon_days)


def _score(
    cause: PartialLikelihood, x: np.ndarray, folds: Sequence[np.ndarray], rising: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The out-of-fold scores (N,) of a ridge regression on `x` (N, d), and its weights from everybody."""
    scores, penalty = np.zeros(len(x)), _GROUP_PENALTY + _FEATURE_PENALTY * x.shape[1]
    for held in folds:
        rest = PartialLikelihood(cause.step[~held], cause.event[~held])
        scores[held] = x[held] @ rest.fit(x[~held], penalty, rising)
    return scores, cause.fit(x, penalty, rising)
