"""A person's covariates as the terms of a regression."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scd_dl.errors import ScdError, listed, require
from scd_dl.nn.devices import upload
from scd_dl.nn.fitted import Fitted
from scd_dl.nn.losses import minimise

COVARIATE_PREFIX = "x_"
_MOST_LEVELS = 30
# In widths of a covariate's training range.
_FAR, _SHORT = 0.25, 0.02


def weigh(terms: Tensor, weights: Tensor) -> Tensor:
    """Return `terms @ weights`, in a way that mixed precision leaves alone."""
    return (terms[..., None] * weights).sum(-2)


def as_bytes(words: Any) -> Tensor:
    """Return JSON as a tensor, so that names which were found in training travel among the weights."""
    return torch.tensor(list(json.dumps(words).encode()), dtype=torch.uint8)


def from_bytes(tensor: Tensor) -> Any:
    return json.loads(bytes(tensor.tolist()))


def visits(windows: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Return a row for each person, or several for one whose recordings differ in these covariates."""
    return windows.drop_duplicates(["subject", *(COVARIATE_PREFIX + name for name in names)])


class Covariates(Fitted):
    """Imputes and standardises: codes (B, covariates) to terms (B, terms).

    A number's code is itself, and a category's is its place in `levels`. Each level but the first, the
    commonest, gets a term. NaN is missing, and stands for the training median, or the levels' shares.

    Args:
        names: The covariates.

    Attributes:
        levels: The categories of each covariate that is not a number.

    Examples:
        >>> people = pd.DataFrame({"x_age": [50, 70, None], "x_sex": ["f", "m", "f"]})
        >>> covariates = Covariates(["age", "sex"])
        >>> covariates.fit(people)
        >>> covariates.terms, covariates.codes(people)[2]
        (['age', 'sex: m against f'], tensor([nan, 0.]))
    """

    words: Tensor
    column: Tensor
    level: Tensor
    fill: Tensor
    mean: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__()
        self.names = list(names)
        self.levels: dict[str, list[str]] = {}
        self.register_buffer("words", as_bytes({}))
        for name in ("column", "level", "fill", "mean", "scale", "low", "high"):
            self.register_buffer(
                name, torch.zeros(0, dtype=torch.long if name in ("column", "level") else None)
            )

    def _store(self, **tensors: Tensor) -> None:
        super()._store(**tensors)
        self.levels = from_bytes(self.words)

    @property
    def terms(self) -> list[str]:
        """The name of each term."""
        levels, names = self.levels, (self.names[column] for column in self.column.tolist())
        return [
            f"{name}: {levels[name][level]} against {levels[name][0]}" if level else name
            for name, level in zip(names, self.level.tolist(), strict=True)
        ]

    def fit(self, people: pd.DataFrame) -> None:
        """Learn the levels, the imputation and the scaling from a table of `visits`."""
        known = {name: people[COVARIATE_PREFIX + name].dropna() for name in self.names}
        levels = {
            name: list(values.sort_values().value_counts().sort_values(ascending=False, kind="stable").index)
            for name, values in known.items()
            if len(values) and isinstance(values.iloc[0], str)
        }
        terms = [
            (column, level)
            for column, name in enumerate(self.names)
            for level in (range(1, len(levels[name])) if name in levels else [0])
        ]
        column, level = torch.tensor(terms, dtype=torch.long).reshape(-1, 2).T
        self._store(words=as_bytes(levels), column=column, level=level)
        raw = pd.DataFrame(self._expand(self.codes(people)).cpu().double().numpy())
        fill = raw.median().where(level.numpy() == 0, raw.mean()).fillna(0)
        raw = raw.fillna(fill)
        fitted = {"fill": fill, "mean": raw.mean(), "scale": (1 / raw.std()).where(raw.nunique() > 1, 0)}
        fitted |= {"low": raw.min(), "high": raw.max()}
        self._store(**{name: torch.tensor(values.to_numpy()).float() for name, values in fitted.items()})

    def codes(self, people: pd.DataFrame) -> Tensor:
        """Return the codes (B, covariates) of these people. A level that training never met is missing."""
        codes, levels = np.empty((len(people), len(self.names)), np.float32), self.levels
        for column, name in enumerate(self.names):
            values = people[COVARIATE_PREFIX + name]
            if name in levels:
                values = values.astype(object).map({level: code for code, level in enumerate(levels[name])})
            elif word := next((value for value in values if isinstance(value, str)), None):
                raise ScdError(f"{name} is {word!r}, but the model was trained on numbers")
            codes[:, column] = values.astype(float)
        return upload(codes, self.fill.device)

    def faults(self, people: pd.DataFrame) -> np.ndarray:
        """Return why the covariates of each person allow no risk, or "" if they do.

        A number may not lie outside its training range by over a quarter of that range. Nor may it fall well
        short of it and be under a third of its lowest value, as a fraction is among percentages.
        """
        faults, levels = np.full(len(people), "", object), self.levels
        raw, width = self._expand(self.codes(people)), (self.high - self.low).where(self.scale > 0, torch.inf)
        beyond = torch.maximum(self.low - raw, raw - self.high) / width
        far = (beyond > _FAR) | ((beyond > _SHORT) & (raw < self.low / 3) & (self.low > 0))
        for column, outside in zip(self.column.tolist(), far.T.cpu().numpy(), strict=True):
            if (name := self.names[column]) not in levels:
                faults[outside] = f"{name} is outside its training range"
        for name, known in levels.items():
            values = people[COVARIATE_PREFIX + name].astype(object)
            faults[(values.notna() & ~values.isin(known)).to_numpy()] = f"{name} is none of {listed(known)}"
        return faults

    def _expand(self, codes: Tensor) -> Tensor:
        raw = codes[:, self.column]
        return torch.where((self.level == 0) | raw.isnan(), raw, (raw == self.level).to(raw.dtype))

    def forward(self, codes: Tensor) -> Tensor:
        raw = self._expand(codes)
        return (torch.where(raw.isnan(), self.fill, raw) - self.mean) * self.scale


class Offset(Fitted):
    """What covariates add to a network's outputs: their codes (B, covariates) to (B, outputs)."""

    weights: Tensor

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__()
        self.covariates = Covariates(names)
        self.register_buffer("weights", torch.zeros(0, 1))

    def fit(self, windows: pd.DataFrame, n_outputs: int, loss: Callable[[Tensor], Tensor]) -> None:
        """Minimise a mean `loss` of the windows' outputs, with a standard normal prior on each weight."""
        self.covariates.fit(people := visits(windows, self.covariates.names))
        terms = self.covariates(self.covariates.codes(windows))
        weights, intercept = (terms.new_zeros(n, n_outputs).requires_grad_() for n in (terms.shape[1], 1))
        prior = 1 / 2 / len(people)
        minimise(
            [weights, intercept],
            lambda: loss(weigh(terms, weights) + intercept) + prior * weights.square().sum(),
        )
        self._store(weights=weights)

    def forward(self, codes: Tensor) -> Tensor:
        return weigh(self.covariates(codes), self.weights)


def check_covariates(people: pd.DataFrame, names: Sequence[str]) -> int:
    """Return how many terms the covariates give, and raise `ScdError` if one has nothing to teach."""
    terms = 0
    for name in names:
        values = set(people[COVARIATE_PREFIX + name].dropna())
        require(values, f"{name} is empty in every row; leave it out of the covariates")
        fault = f"{name} is constant, always {next(iter(values))}; leave it out of the covariates"
        require(len(values) > 1, fault)
        words = sorted(value for value in values if isinstance(value, str))
        fault = f"has {len(words)} categories, such as {listed(words, most=3)}; write numbers without units"
        require(len(words) <= _MOST_LEVELS, f"{name} {fault}, or join categories")
        terms += max(1, len(words) - 1)
    return terms
