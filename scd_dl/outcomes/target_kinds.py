"""The counts, metrics and figures of one target: binary, of classes, or of values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from scd_dl.cohorts.entry import Cell
from scd_dl.errors import listed, require
from scd_dl.outcomes.base import LABEL_PREFIX, Figures
from scd_dl.outcomes.bootstrap import Estimate, Measure
from scd_dl.outcomes.figures import bland_altman_figure, confusion_figure
from scd_dl.outcomes.metrics import binary_metrics, log_loss, ratio

PROBABILITY_PREFIX, VALUE_PREFIX = "p_", "pred_"


def as_word(cell: Cell) -> str:
    return f"{cell:.12g}" if isinstance(cell, float) else str(cell)


@dataclass(frozen=True)
class BinaryTarget:
    """A column of 1 and 0.

    Attributes:
        averaged: The metrics that are also averaged over the targets.
    """

    name: str

    prefix: ClassVar[str] = PROBABILITY_PREFIX
    averaged: ClassVar[tuple[str, ...]] = ("auroc", "auprc", "brier", "calibration_error")

    @property
    def truth(self) -> str:
        return LABEL_PREFIX + self.name

    @property
    def outputs(self) -> list[str]:
        return [self.name]

    @property
    def levels(self) -> Sequence[int]:
        """The class of each output, or -1 for one that stands alone."""
        return [-1]

    @property
    def predicted(self) -> list[str]:
        return [self.prefix + name for name in self.outputs]

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        return table[self.truth].to_numpy(float)

    def classes(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        """Return 1, 0 or NaN for each row, by output."""
        return {self.name: self.encode(table)}

    def counts(self, table: pd.DataFrame) -> dict[str, int]:
        """Return the number of rows of each sort that training needs."""
        y = self.encode(table)
        return {"positive": int((y == 1).sum()), "negative": int((y == 0).sum())}

    def measure(self, table: pd.DataFrame) -> Measure:
        pairs = zip(self.classes(table).items(), self.predicted, strict=True)
        measures = {name: binary_metrics(y, table[column].to_numpy(float)) for (name, y), column in pairs}
        return lambda weight: {
            f"{metric}/{name}": value
            for name, own in measures.items()
            for metric, value in own(weight).items()
        }

    def results(self, table: pd.DataFrame, found: dict[str, Estimate]) -> dict[str, Any]:
        """Return its part of metrics.json, given the estimates of all the targets."""
        counts = self.counts(table.drop_duplicates("entry"))
        return counts | {metric: found[f"{metric}/{self.name}"] for metric in self.averaged}

    def rows(self, results: dict[str, Any]) -> list[dict[str, Any]]:
        """Return those results as rows of a report's tables."""
        return [{"target": self.name, **results}]

    def figures(self, table: pd.DataFrame) -> Figures:
        return {}


@dataclass(frozen=True)
class ClassTarget(BinaryTarget):
    """A column of words. Each class is measured against the rest, and the target by the mean of those."""

    names: Sequence[str]

    @property
    def outputs(self) -> list[str]:
        return [f"{self.name}_{name}" for name in self.names]

    @property
    def levels(self) -> Sequence[int]:
        return range(len(self.names))

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        words = table[self.truth].astype(object)
        codes = words.map({name: code for code, name in enumerate(self.names)}).to_numpy(float)
        strange = sorted(set(map(as_word, words[words.notna() & np.isnan(codes)])))
        require(not strange, f"{self.name} is {listed(strange)}, and the model knows {listed(self.names)}")
        return codes

    def classes(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        codes = self.encode(table)
        return {name: np.where(np.isnan(codes), np.nan, codes == k) for k, name in enumerate(self.outputs)}

    def counts(self, table: pd.DataFrame) -> dict[str, int]:
        return {name: int((table[self.truth] == name).sum()) for name in self.names}

    def _known(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which rows have a label, and their classes and probabilities."""
        known = ~np.isnan(codes := self.encode(table))
        return known, codes[known].astype(int), table[self.predicted].to_numpy(float)[known]

    def confusion(self, table: pd.DataFrame) -> np.ndarray:
        (_, true, probabilities), n = self._known(table), len(self.names)
        return np.bincount(n * true + probabilities.argmax(1), minlength=n * n).reshape(n, n)

    def measure(self, table: pd.DataFrame) -> Measure:
        of_classes, (known, true, probabilities) = super().measure(table), self._known(table)
        losses = log_loss(probabilities[np.arange(len(true)), true])
        means = {"accuracy": probabilities.argmax(1) == true, "loss": losses}
        present = [self.outputs[k] for k in np.unique(true)]

        def measure(weight: np.ndarray) -> dict[str, float]:
            found = of_classes(weight)
            whole = {m: float(np.mean([found[f"{m}/{n}"] for n in present] or np.nan)) for m in self.averaged}
            whole |= {m: ratio(weight[known] @ values, weight[known].sum()) for m, values in means.items()}
            return found | {f"{metric}/{self.name}": value for metric, value in whole.items()}

        return measure

    def results(self, table: pd.DataFrame, found: dict[str, Estimate]) -> dict[str, Any]:
        counts = self.counts(table.drop_duplicates("entry"))
        classes = {
            name: {"positive": n, "negative": sum(counts.values()) - n}
            | {metric: found[f"{metric}/{output}"] for metric in self.averaged}
            for (name, n), output in zip(counts.items(), self.outputs, strict=True)
        }
        whole = {metric: found[f"{metric}/{self.name}"] for metric in (*self.averaged, "accuracy")}
        return whole | {"classes": classes, "confusion": self.confusion(table).tolist()}

    def rows(self, results: dict[str, Any]) -> list[dict[str, Any]]:
        rows = [{"target": f"{self.name}: {name}", **own} for name, own in results["classes"].items()]
        return [*rows, {"target": self.name, "accuracy": results["accuracy"], "mean AUROC": results["auroc"]}]

    def figures(self, table: pd.DataFrame) -> Figures:
        caption = f"Confusion matrix of {self.name}, summed over repeats."
        return {f"confusion_{self.name}": (caption, confusion_figure(self.confusion(table), self.names))}


@dataclass(frozen=True)
class ValueTarget(BinaryTarget):
    """A column of numbers. Its `loss` is half of the squared error over the variance."""

    prefix, averaged = VALUE_PREFIX, ("r_squared",)

    def classes(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        return {}

    def counts(self, table: pd.DataFrame) -> dict[str, int]:
        return {"known": int(table[self.truth].notna().sum())}

    def _known(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        known = ~np.isnan(true := self.encode(table))
        return known, true[known], table[self.predicted[0]].to_numpy(float)[known]

    def measure(self, table: pd.DataFrame) -> Measure:
        known, true, predicted = self._known(table)
        error, centred = predicted - true, true - true[:1]
        terms = np.array([np.ones(len(true)), error, np.abs(error), error**2, centred, centred**2])

        def measure(weight: np.ndarray) -> dict[str, float]:
            n, bias, absolute, squared, total, squares = terms @ weight[known]
            unexplained = ratio(squared, squares - ratio(total**2, n))
            found = {"mean_absolute_error": ratio(absolute, n), "r_squared": 1 - unexplained}
            found |= {"bias": ratio(bias, n), "loss": unexplained / 2}
            return {f"{metric}/{self.name}": value for metric, value in found.items()}

        return measure

    def results(self, table: pd.DataFrame, found: dict[str, Estimate]) -> dict[str, Any]:
        own = {metric: found[f"{metric}/{self.name}"] for metric in ("mean_absolute_error", "bias")}
        return super().results(table, found) | own

    def figures(self, table: pd.DataFrame) -> Figures:
        _, true, predicted = self._known(table)
        if not len(true):
            return {}
        caption = f"Bland-Altman plot of {self.name}, with the bias and the 95 % limits of agreement."
        return {f"bland_altman_{self.name}": (caption, bland_altman_figure(self.name, true, predicted))}


def make_target(name: str, kind: str | list[str] | None) -> BinaryTarget:
    """Return the target of a kind or of a list of classes. One whose classes are not yet known is binary."""
    if isinstance(kind, list):
        return ClassTarget(name, kind)
    require(kind in (None, "binary", "class", "value"), f"the target {name} has the unknown kind {kind!r}")
    return ValueTarget(name) if kind == "value" else BinaryTarget(name)
