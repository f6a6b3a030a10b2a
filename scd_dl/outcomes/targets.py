"""Targets: columns of a cohort that are binary, classes or values."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional

from scd_dl.cohorts.entry import Cell, Entry
from scd_dl.cohorts.schema import Problem, Schema, folded
from scd_dl.errors import listed, require
from scd_dl.outcomes.base import Figures, Labelled, Outcome, Section
from scd_dl.outcomes.bootstrap import Measure, bootstrap, estimates
from scd_dl.outcomes.figures import CURVES, target_curves
from scd_dl.outcomes.target_kinds import as_word, make_target

_ANSWERS: dict[Cell, float] = {0.0: 0.0, "false": 0.0, "no": 0.0, 1.0: 1.0, "true": 1.0, "yes": 1.0}
_KINDS = ("binary", "class", "value")
_FEW, _MOST_CLASSES, _REACH = 10, 30, 2
# What statistics programs, spreadsheets and people write for a label that is not known.
_UNKNOWN = re.compile(r"[.?]+|--+|<na>|n\.a\.?|missing|unknown|#[\w/]+[!?]")
_NUMBER = re.compile(r"^[-+]?\d[\d.,]*\s*")

Kind = str | list[str] | None
"""One of `_KINDS`, the names of a target's classes, or None if the cells are to tell."""


def _kind_of(cells: Sequence[Cell]) -> str:
    """What a column's cells make it. One that could be of two kinds is binary, which then refuses them."""
    counts = Counter(cell for cell in cells if cell is not None)
    mostly_answers = 2 * sum(n for cell, n in counts.items() if folded(cell) in _ANSWERS) >= counts.total()
    if 2 * sum(n for cell, n in counts.items() if isinstance(cell, str)) > counts.total():
        if mostly_answers:
            return "binary"
        # Numbers that all have one unit, such as `20%`, are no classes.
        units = {_NUMBER.sub("", str(folded(cell))) for cell in counts if isinstance(cell, str)}
        return "value" if len(units) == 1 and all(_NUMBER.match(str(cell)) for cell in counts) else "class"
    whole = all(cell % 1 == 0 for cell in counts if isinstance(cell, float))
    return "binary" if len(counts) <= _FEW and (whole or mostly_answers) else "value"


@dataclass(frozen=True)
class _TargetSchema(Schema):
    kinds: Mapping[str, Kind] = field(default_factory=dict, hash=False)

    def fields(self, labels: Sequence[Cell], covariates: Sequence[Cell]) -> dict[str, Any]:
        known = [None if isinstance(c, str) and _UNKNOWN.fullmatch(c.lower()) else c for c in labels]
        return super().fields(known, covariates)

    def harmonise_column(self, name: str, cells: Sequence[Cell]) -> dict[Cell, Cell]:
        kind = (self.kinds[name] or _kind_of(cells)) if name in self.kinds else "value"
        distinct = [cell for cell, _ in Counter(cells).most_common() if cell is not None]
        if kind == "binary":
            meant: dict[Cell, Cell] = {**_ANSWERS, "none": None}
            return {c: meant[folded(c)] for c in distinct if isinstance(c, str) and folded(c) in meant}
        if kind == "value":
            return super().harmonise_column(name, cells)
        words = [*kind] if isinstance(kind, list) else []
        spelled = {folded(word): word for word in reversed([*words, *map(as_word, distinct)])}
        return {cell: word for cell in distinct if (word := spelled[folded(as_word(cell))]) != cell}

    def problems(self, entries: Sequence[Entry]) -> Iterator[Problem]:
        columns = self.cells(entries)
        yield from self.mixtures(entries, self.covariates)
        for name in columns.keys() & self.kinds:
            kind, rows = self.kinds[name] or _kind_of(columns[name]), dict[Cell, list[int]]()
            for entry, cell in zip(entries, columns[name], strict=True):
                rows.setdefault(cell, []).append(entry.row)
            rows.pop(None, None)
            if kind == "binary":
                odd, fault = [cell for cell in rows if cell not in (0, 1)], "and not 1, 0 or empty"
                fault += f"; if that is meant, name the target as {name}:class or {name}:value"
            elif kind == "value":
                odd, fault = [cell for cell in rows if isinstance(cell, str)], "and not a number"
                fault += f"; write it without a unit, or name the target as {name}:class"
            elif kind == "class":
                odd, fault = list(rows)[_MOST_CLASSES:][:1], f"past the limit of {_MOST_CLASSES} classes"
            else:
                odd, fault = [cell for cell in rows if cell not in kind], f"and none of {listed(kind)}"
                fault += "; --data.missing makes a word unknown"
            for cell in odd:
                more = f" here and in {len(rows[cell]) - 1} more rows" * (len(rows[cell]) > 1)
                yield rows[cell][0], f"{name} is {as_word(cell)!r}{more}, {fault}"


class Targets(Outcome):
    """Any number of columns, each binary, of classes or of values. An empty cell is unknown.

    A column of 0 and 1, `yes` and `no`, or `true` and `false` is binary, one of other words has classes, and
    one of other numbers has values. Ten whole numbers or fewer could be classes or values, so their kind must
    be named. The loss is the cross-entropy, or for a standardised value the Huber loss, over the known cells.

    Args:
        targets: The columns, as `A`, `A:binary`, `A:class` or `A:value`; or the kind or the classes of each.
        covariates: As for `Outcome`.

    Examples:
        >>> Targets({"NORM": "binary", "age": "value", "bundle": ["left", "none"]}).predicted
        ['p_NORM', 'pred_age', 'p_bundle_left', 'p_bundle_none']
    """

    column: Tensor
    level: Tensor
    is_value: Tensor
    rivals: Tensor
    mean: Tensor
    sd: Tensor

    def __init__(self, targets: dict[str, Any] | list[str], covariates: Sequence[str] = ()) -> None:
        super().__init__(covariates)
        self.kinds: dict[str, Kind] = dict(
            targets.items() if isinstance(targets, dict) else map(_split, targets)
        )
        require(len(self.kinds) == len(targets), f"targets names a column twice: {targets}")
        self.targets = [make_target(name, kind) for name, kind in self.kinds.items()]
        self.columns = list(self.kinds)
        self.outputs = [name for each in self.targets for name in each.outputs]
        self.predicted = [name for each in self.targets for name in each.predicted]
        require(len(set(self.outputs)) == self.n_outputs, f"two targets give one name: {self.outputs}")
        self.logged = tuple({name: None for each in self.targets for name in ("loss", *each.averaged)})
        self.graph_output = "predictions" if "value" in self.kinds.values() else "probabilities"
        # For each output: its target, its class or else -1, and the outputs that share its softmax.
        places = [(i, k) for i, each in enumerate(self.targets) for k in each.levels]
        column, level = torch.tensor(places).T
        is_value = torch.tensor([kind == "value" for kind in self.kinds.values()])[column]
        layout = {"column": column, "level": level, "is_value": is_value, "rivals": column[:, None] == column}
        for name, tensor in layout.items():
            self.register_buffer(name, tensor.contiguous(), persistent=False)
        self.register_buffer("mean", torch.zeros(self.n_outputs), persistent=bool(is_value.any()))
        self.register_buffer("sd", torch.ones(self.n_outputs), persistent=bool(is_value.any()))

    def settings(self) -> dict[str, Any]:
        return {"targets": self.kinds}

    def schema(self, meanings: Mapping[Any, str], **options: Any) -> Schema:
        return _TargetSchema(**vars(super().schema(meanings, **options)), kinds=self.kinds)

    @property
    def is_settled(self) -> bool:
        return all(kind not in (None, "class") for kind in self.kinds.values())

    def settled(self, entries: Sequence[Entry]) -> Outcome:
        kinds: dict[str, Kind] = {}
        columns = zip(*(entry.labels for entry in entries), strict=True)
        for (name, kind), cells in zip(self.kinds.items(), columns, strict=True):
            kinds[name] = kind = kind or _kind_of(cells)
            if kind == "class":
                kinds[name] = classes = sorted({str(cell) for cell in cells if cell is not None})
                require(len(classes) > 1, f"the target {name} needs two classes, and has {classes}")
        return Targets(kinds, self.covariates)

    def strata(self, truths: pd.DataFrame, subjects: pd.Series) -> pd.Series:
        """Return the rarest class that each subject has, so that splits give every one its share."""
        positive = pd.DataFrame(
            {name: y == 1 for each in self.targets for name, y in each.classes(truths).items()}
        )
        positive = positive.reindex(truths.index).groupby(subjects).any()
        positive = positive[positive.sum().sort_values(kind="stable").index].assign(negative=True)
        return subjects.map(positive.idxmax(axis=1))

    def _counts(self, windows: pd.DataFrame) -> dict[str, dict[str, int]]:
        records = windows.drop_duplicates("entry")
        return {
            each.name: each.counts(records) | {"unknown": int(records[each.truth].isna().sum())}
            for each in self.targets
        }

    def summary(self, windows: pd.DataFrame) -> dict[str, Any]:
        counts = {"subjects": {"labelled": windows.subject.nunique()}, "targets": self._counts(windows)}
        return super().summary(windows) | counts

    def check_training(self, training: pd.DataFrame, everybody: pd.DataFrame) -> None:
        lacking = [
            f"{k} for {each.name}" for each in self.targets for k, n in each.counts(training).items() if not n
        ]
        fault = f"the training subjects have no usable recording that is {listed(lacking, ' or ')}"
        require(not lacking, f"{fault}; join a rare class to another, or make it unknown with --data.missing")
        super().check_training(training, everybody)

    def encode(self, windows: pd.DataFrame) -> np.ndarray:
        """Return (W, targets): 0 or 1, the place of the class, or the value; NaN where it is unknown."""
        return np.column_stack([each.encode(windows) for each in self.targets]).astype(np.float32)

    def require_classes(self, head: str) -> None:
        values = [name for name, kind in self.kinds.items() if kind == "value"]
        require(not values, f"{head} can only classify, so it cannot learn the value {listed(values)}")

    def _wanted(self, batch: Labelled) -> Tensor:
        """(W, outputs): 0 or 1, or a standardised value."""
        y = batch.target.float()[:, self.column]
        return torch.where((self.level < 0) | y.isnan(), (y - self.mean) / self.sd, (y == self.level).float())

    def indicators(self, batch: Labelled) -> Tensor:
        wanted = self._wanted(batch)
        return (wanted > 0).float().where(~wanted.isnan(), torch.nan)

    def fit(self, batch: Labelled) -> None:
        y = batch.target.float()[:, self.column]
        # One slip of the pen, such as an age of 5600, must not set the scale of everybody else.
        low, high = y.nanquantile(y.new_tensor([0.05, 0.95]), 0)
        y = y.clamp(low - _REACH * (high - low), high + _REACH * (high - low)).where(high > low, y)
        self.mean.copy_(y.nanmean(0).where(self.is_value, 0))
        spread = (y - self.mean).square().nanmean(0).sqrt()
        self.sd.copy_(spread.where(self.is_value & (spread > 0), 1))
        super().fit(batch)

    def _log_softmax(self, outputs: Tensor) -> Tensor:
        return outputs - torch.where(self.rivals, outputs[:, None], -1e30).logsumexp(2)

    def output_loss(self, outputs: Tensor, batch: Labelled) -> Tensor:
        wanted = self._wanted(batch)[batch.window].to(outputs.dtype)
        known, y = ~wanted.isnan(), wanted.nan_to_num()
        losses = functional.binary_cross_entropy_with_logits(outputs, y, reduction="none")
        losses = functional.huber_loss(outputs, y, reduction="none").where(self.is_value, losses)
        losses = losses.where(self.level < 0, -y * self._log_softmax(outputs))
        return (losses * known).sum() / (known & (self.level <= 0)).sum().clamp(min=1)

    def activate(self, outputs: Tensor) -> Tensor:
        outputs = outputs.float()
        probabilities = outputs.sigmoid().where(self.level < 0, self._log_softmax(outputs).exp())
        return torch.where(self.is_value, outputs * self.sd + self.mean, probabilities)

    def deactivate(self, values: Tensor) -> Tensor:
        bounded = values.clamp(1e-7, 1 - 1e-7)
        logits = bounded.log() - (1 - bounded).log() * (self.level < 0)
        return torch.where(self.is_value, (values - self.mean) / self.sd, logits)

    def measure(self, predictions: pd.DataFrame) -> Measure:
        """Return each target's metrics, and their means over the targets that have them in this table."""
        measures = [each.measure(predictions) for each in self.targets]

        def of_each(weight: np.ndarray) -> dict[str, float]:
            return {name: value for measure in measures for name, value in measure(weight).items()}

        defined = {name for name, value in of_each(np.ones(len(predictions))).items() if np.isfinite(value)}
        means = {metric: [f"{metric}/{name}" for name in self.columns] for metric in self.logged}
        means = {metric: [key for key in keys if key in defined] for metric, keys in means.items()}

        def measure(weight: np.ndarray) -> dict[str, float]:
            found = of_each(weight)
            return found | {
                metric: float(np.mean([found[key] for key in keys] or np.nan))
                for metric, keys in means.items()
            }

        return measure

    def _per_recording(self, predictions: pd.DataFrame) -> pd.DataFrame:
        keys = ["repeat", "entry", "subject", "block", "source"]
        how = dict.fromkeys(self.truths, "first") | dict.fromkeys(self.predicted, "mean")
        return predictions.groupby(keys, as_index=False).agg(how)

    def _results(self, table: pd.DataFrame) -> dict[str, Any]:
        found = estimates(bootstrap(table, self.measure))
        mean = {metric: found[metric] for metric in self.logged[1:]}
        return {"targets": {each.name: each.results(table, found) for each in self.targets}, "mean": mean}

    def results(self, predictions: pd.DataFrame, excluded: pd.DataFrame, protocol: str) -> dict[str, Any]:
        table = self._per_recording(predictions)
        results = {"tested": {"subjects": table.subject.nunique(), "recordings": table.entry.nunique()}}
        if table.source.nunique() > 1:
            results["by_source"] = {str(name): self._results(part) for name, part in table.groupby("source")}
        return results | self._results(table)

    def _tables(self, found: dict[str, Any]) -> list[list[dict[str, Any]]]:
        tables: dict[tuple[str, ...], list[dict[str, Any]]] = {}
        for each in self.targets:
            for row in each.rows(found["targets"][each.name]):
                tables.setdefault(tuple(row), []).append(row)
        for rows in (rows for rows in tables.values() if "auroc" in rows[0]):
            if sum(kind != "value" for kind in self.kinds.values()) > 1:
                rows.append({key: found["mean"].get(key, "") for key in rows[0]} | {"target": "mean"})
        return list(tables.values())

    def sections(self, results: dict[str, Any]) -> list[Section]:
        tested = "{recordings} recordings of {subjects} people were tested.".format(**results["tested"])
        note = (
            "A recording's prediction is the mean over its windows, and unknown labels are left out. A class "
            "is set against all the others. The calibration error is the mean gap between probability and "
            "outcome over ten bins; chance alone keeps it above zero, and resampling raises it."
        )
        sections = [Section("Results", [tested], notes=[note], printed=True)]
        sections += [Section(rows=rows, printed=True) for rows in self._tables(results)]
        for source, found in results.get("by_source", {}).items():
            sections += [Section(f"Source: {source or 'none given'}")]
            sections += [Section(rows=rows) for rows in self._tables(found)]
        return sections

    def figures(self, predictions: pd.DataFrame, results: dict[str, Any] | None = None) -> Figures:
        table, figures = self._per_recording(predictions) if results else predictions, Figures()
        curves = {
            name: (y[~np.isnan(y)], table[column].to_numpy()[~np.isnan(y)])
            for each in self.targets
            for (name, y), column in zip(each.classes(table).items(), each.predicted, strict=False)
        }
        if curves:
            figures["curves"] = CURVES, target_curves(curves)
        return figures | {name: drawn for each in self.targets for name, drawn in each.figures(table).items()}


def _split(target: str) -> tuple[str, Kind]:
    name, _, kind = target.rpartition(":")
    return (name, kind.lower()) if name and kind.lower() in _KINDS else (target, None)
