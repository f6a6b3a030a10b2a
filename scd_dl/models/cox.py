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

from scd_dl.errors import listed, require
from scd_dl.models.covariates import Covariates, as_bytes, from_bytes
from scd_dl.models.partial_likelihood import PartialLikelihood
from scd_dl.nn.fitted import Fitted
from scd_dl.outcomes import CENSORED, DAYS, OUTCOME, SUDDEN

log = logging.getLogger(__name__)

# A standardised term with a larger standard error is not settled by the data.
_UNSETTLED, _DEATHS_A_TERM = 3.0, 2
_VARIANCES = np.geomspace(3e-4, 3, 14)
_PEOPLE_AT_ONCE, _Z = 1024, 1.959964


def weigh(terms: Tensor, weights: Tensor) -> Tensor:
    """Return `terms @ weights`, in a way that mixed precision leaves alone."""
    return (terms[..., None] * weights).sum(-2)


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
    """Maps the codes (B, covariates) of `Covariates` to the risk (B,) of sudden death by the horizon.

    Args:
        covariates: Their names.
        horizon_days: The horizon.
        shrink: Predict with the `shrunk` weights, and not with the estimates themselves.

    Attributes:
        reference: The hazards that the covariates alone give.
        estimates: (K, terms) the weights of the standardised terms that make each cause's deaths likeliest.
        errors: (K, terms) their standard errors.
    """

    words: Tensor
    estimates: Tensor
    errors: Tensor
    ignores_ecg: Any = False

    def __init__(self, covariates: Sequence[str], horizon_days: float, shrink: bool = True) -> None:
        super().__init__()
        require(0 < horizon_days < math.inf, f"horizon_days must be positive, not {horizon_days}")
        self.horizon_days, self.shrink = horizon_days, shrink
        self.covariates, self.reference = Covariates(covariates), Hazards()
        self.register_buffer("words", as_bytes([SUDDEN]))
        self.register_buffer("estimates", torch.zeros(1, 0))
        self.register_buffer("errors", torch.zeros(1, 0))

    @property
    def causes(self) -> list[str]:
        """The causes of death that were met in training, sudden death first."""
        return from_bytes(self.words)

    def likelihoods(self, people: pd.DataFrame) -> list[PartialLikelihood]:
        """Return that of each of `causes`, for a table with a row for each person."""
        days, outcome = people[DAYS].to_numpy(float), people[OUTCOME].to_numpy()
        return [PartialLikelihood(days, outcome == cause) for cause in self.causes]

    def terms(self, people: pd.DataFrame) -> np.ndarray:
        return self.covariates(self.covariates.codes(people)).cpu().double().numpy()

    def fit(self, people: pd.DataFrame) -> float:
        """Fit the covariates to a table of training people, and return the loss."""
        fault = f"no training subject died suddenly by day {self.horizon_days:g}; choose a later horizon_days"
        require((people[DAYS][people[OUTCOME] == SUDDEN] <= self.horizon_days).any(), fault)
        if (longest := people[DAYS].max()) < self.horizon_days:
            log.warning("no training subject was followed past day %g, so the risks stop there", longest)
        self._store(words=as_bytes([SUDDEN, *sorted(set(people[OUTCOME]) - {SUDDEN, CENSORED})]))
        self.covariates.fit(people)
        x, causes = self.terms(people), self.likelihoods(people)
        fits = [self._fit_cause(name, cause, x) for name, cause in zip(self.causes, causes, strict=True)]
        estimates, covariances = np.array([found for found, _ in fits]), [each for _, each in fits]
        errors = np.array([abs(each.diagonal()) ** 0.5 for each in covariances])
        self._store(estimates=torch.tensor(estimates).float(), errors=torch.tensor(errors).float())
        weights = (shrunk(estimates, covariances) if self.shrink else estimates).T
        return self.reference.keep(weights, x @ weights, causes, self.horizon_days)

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

    def forward(self, codes: Tensor) -> Tensor:
        return self.reference(self.covariates(codes))

    @property
    def outputs(self) -> list[str]:
        """The columns of `evidence`, which `conclude` pools. Covariates alone have none."""
        return []

    def evidence(self, rows: Tensor) -> Tensor:
        """Return what each window (R, *shape) adds to the log hazards, as (R, outputs)."""
        return rows.new_zeros(len(rows), 0)

    def _risks(self, codes: Tensor, evidence: Tensor) -> dict[str, Tensor]:
        return {"risk": self(codes)}

    @torch.no_grad()
    def conclude(self, windows: pd.DataFrame, judged: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Return a row for each person, and the names of its columns of results.

        Args:
            windows: A table with `subject` and the covariates.
            judged: The `outputs` of the usable ones, by the same index. A person with none has no risk.
                Nor has one whose covariates have `faults`, which their `status` then names.
        """
        usable = windows.loc[windows.index.intersection(judged.index)]
        people, grouped = usable.drop_duplicates("subject"), judged.groupby(usable.subject)
        codes, means = self.covariates.codes(people), grouped.mean(skipna=False).reindex(people.subject)
        evidence = torch.tensor(means.to_numpy(np.float32), device=codes.device)
        parts = list(map(self._risks, codes.split(_PEOPLE_AT_ONCE), evidence.split(_PEOPLE_AT_ONCE)))
        results = {
            name: torch.cat([part[name] for part in parts]).cpu().double().numpy() for name in parts[0]
        }
        results |= {"windows": pd.array(grouped.size()[people.subject], "Int64")} if self.outputs else {}
        people, faults = people.assign(**results), self.covariates.faults(people)
        if not self.outputs:
            faults[codes.isnan().all(1).cpu().numpy() & (faults == "")] = "no covariate is known"
        people["status"] = np.where(faults == "", "ok", "unusable: " + faults)
        people.loc[faults != "", list(parts[0])] = np.nan
        everybody = pd.concat([people, windows]).drop_duplicates("subject")
        return everybody.sort_index(), list(results)


def cox_regression(
    input_shape: Sequence[int], classes: Sequence[str], covariates: Sequence[str], **settings: Any
) -> Cox:
    return Cox(covariates, settings["horizon_days"], settings["shrink"])
