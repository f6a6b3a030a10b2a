"""The base of every kind of outcome."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from scd_dl.cohorts.entry import NO_LABEL, Entry
from scd_dl.cohorts.schema import Schema
from scd_dl.cohorts.selection import UNLABELLED
from scd_dl.errors import ScdError, choose, require
from scd_dl.nn._runtime import at_least_float32
from scd_dl.outcomes.bootstrap import Measure, bootstrap, estimates, show
from scd_dl.outcomes.covariates import COVARIATE_PREFIX, Covariates, Offset, check_covariates, visits
from scd_dl.signal.window import OK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LABEL_PREFIX = "y_"
WHOSE = ("subject", "record", "start_s", "end_s", "source", "block", "entry")
OUTCOMES: dict[str, type["Outcome"]] = {}

Figures = dict[str, tuple[str, "Figure"]]
"""The caption and the figure, by a short name."""


class Labelled(Protocol):
    """What an outcome reads of a `Batch`."""

    window: Tensor
    target: Tensor
    class_weights: Tensor | None
    about: dict[str, np.ndarray]

    @property
    def y(self) -> Tensor: ...


def table_of(batch: Labelled) -> pd.DataFrame:
    """Return a row for each window of a batch, without a wait for its device."""
    return pd.DataFrame(batch.about, range(len(batch.target)))


@dataclass
class Section:
    """A part of a report.

    Attributes:
        title: Its heading, if it begins a new topic.
        text: Its paragraphs.
        verdict: A sentence that stands out.
        rows: A table, whose cells are text, numbers or estimates.
        notes: Small print.
        figures: What it draws.
        printed: Whether a terminal shows the text and the table too.
        folded: If given, the table stays folded under these words.
        style: `banner`, or the verdict of a finding.
        traces: Small charts of risk over time.
        files: Tables to write beside the report, by file name.
    """

    title: str = ""
    text: Sequence[str] = ()
    rows: Sequence[dict[str, Any]] = ()
    notes: Sequence[str] = ()
    figures: Figures = field(default_factory=dict)
    verdict: str = ""
    printed: bool = False
    folded: str = ""
    style: str = ""
    traces: Sequence[dict[str, Any]] = ()
    files: dict[str, pd.DataFrame] = field(default_factory=dict)


def window_sums(values: Tensor, window: Tensor, n_windows: int) -> Tensor:
    """Return (W, 1 + K): the number of each window's rows, and the sums of their values (R, K)."""
    rows = torch.column_stack([torch.ones_like(window), values]).double()
    return rows.new_zeros(n_windows, rows.shape[1]).index_add_(0, window, rows)


class Outcome(nn.Module):
    """What a model predicts: its columns in a cohort, its loss, its predictions, and their metrics.

    A subclass sets `columns`, `outputs` and `predicted`, and defines `output_loss` and `measure`. The
    network gives `outputs` for each row, `activate` turns those into predictions, and a window's prediction
    is their mean over its rows. Whatever the outcome learns from the training people is kept in its buffers.

    Args:
        covariates: Columns that are read beside the ECG. A ridge regression on them is fitted first, and the
            network learns what the ECG adds to it.

    Attributes:
        columns: The columns of the cohort that hold the truth.
        outputs: The name of each output of the network.
        predicted: The columns of `Model.score` that hold its predictions.
        multilabel: False if the outputs are the classes of one softmax.
        per_person: Whether a prediction belongs to a person, and not to a window.
        uses_validation: Whether `calibrate` needs validation subjects.
        logged: The metrics that are always there to be monitored.
        unit: What the rows of its results are, in the plural.
        graph_output: What an ONNX graph calls its result.
        graph_axes: The first axes of `graph_input`, which may have any length.
    """

    columns: list[str]
    outputs: list[str]
    predicted: list[str]
    multilabel: ClassVar[bool] = True
    per_person: ClassVar[bool] = False
    uses_validation: ClassVar[bool] = False
    logged: tuple[str, ...] = ("loss",)
    unit, graph_output = "windows", "predictions"
    graph_axes: tuple[str, ...] = ("batch",)

    def __init_subclass__(cls) -> None:
        OUTCOMES[cls.__name__] = cls

    def __init__(self, covariates: Sequence[str] = ()) -> None:
        super().__init__()
        self.covariates = list(covariates)
        self.offset = Offset(covariates) if covariates else None

    @property
    def n_outputs(self) -> int:
        return len(self.outputs)

    def settings(self) -> dict[str, Any]:
        """Return the arguments that build it again, apart from `covariates`."""
        return {}

    def to_json(self) -> dict[str, Any]:
        return {"name": type(self).__name__, "settings": self.settings() | {"covariates": self.covariates}}

    @staticmethod
    def from_json(saved: Mapping[str, Any]) -> "Outcome":
        return choose(OUTCOMES, saved["name"], "outcome")(**saved["settings"])

    def agrees_with(self, other: "Outcome") -> bool:
        """Return whether a model of this outcome can be given the data of another."""
        return all(
            getattr(self, key) == getattr(other, key) for key in ("__class__", "columns", "covariates")
        )

    def __str__(self) -> str:
        name = f"{type(self).__name__}{self.columns or ''}"
        return f"{name} with {self.covariates}" if self.covariates else name

    # The cohort.

    def schema(self, meanings: Mapping[Any, str], **options: Any) -> Schema:
        """Return what reads its columns. `meanings` are those of `--data.outcomes`."""
        fault = "outcomes and NoInputs are for follow-up, with --config cox or --data.follow_up true"
        require(options["recordings"] and not meanings, fault)
        fault = "missing is for a cohort's targets, covariates and follow-up, and none is named"
        require(self.columns or self.covariates or not options.get("missing"), fault)
        return Schema(tuple(self.columns), tuple(self.covariates), **options)

    @property
    def is_settled(self) -> bool:
        """Whether its outputs are known without a look at the cohort."""
        return True

    def settled(self, entries: Sequence[Entry]) -> "Outcome":
        """Return the outcome with whatever the cells of a cohort decide."""
        return self

    @property
    def truths(self) -> list[str]:
        """What `columns` are called in a table of windows or of predictions."""
        return [LABEL_PREFIX + name for name in self.columns]

    def strata(self, truths: pd.DataFrame, subjects: pd.Series) -> pd.Series | str:
        """Return the `group` of each recording, which every split keeps in proportion."""
        return "labelled"

    def labels(self, entries: Sequence[Entry]) -> pd.DataFrame:
        """Return a row for each entry with its `truths`, its `group`, and a `label`, below 0 for none."""
        table = pd.DataFrame([entry.labels for entry in entries], columns=self.truths).infer_objects()
        known = table.notna().any(axis=1)
        group = self.strata(table, pd.Series([entry.subject for entry in entries]))
        return table.assign(group=np.where(known, group, NO_LABEL), label=np.where(known, 0, UNLABELLED))

    def label_windows(self, windows: pd.DataFrame, entries: Sequence[Entry]) -> pd.DataFrame:
        """Return prepared windows with the `labels` of their entries."""
        labels = self.labels(entries).set_axis([entry.row for entry in entries])
        table = windows.drop(columns="group").join(labels, on="entry")
        return table.assign(target=table.label)

    def summary(self, windows: pd.DataFrame) -> dict[str, Any]:
        """Return what a cohort's summary says about these usable windows."""
        people, known = windows.drop_duplicates("subject"), visits(windows, self.covariates)
        missing = {name: int(known[COVARIATE_PREFIX + name].isna().sum()) for name in self.covariates}
        counts = {"subjects": people.group.value_counts().to_dict(), "windows": {"labelled": len(windows)}}
        return counts | ({"missing": {name: n for name, n in missing.items() if n}} if missing else {})

    def check_windows(self, windows: pd.DataFrame) -> None:
        """Raise `ScdError` if a model cannot be measured on a cohort with these usable windows."""

    def check_training(self, training: pd.DataFrame, everybody: pd.DataFrame) -> None:
        """Raise `ScdError` unless a model can be fitted to these training windows of a cohort's."""
        require(len(training), "the training subjects have no usable window; `scd-dl inspect` says why")
        check_covariates(everybody[everybody.label >= 0], self.covariates)

    def encode(self, windows: pd.DataFrame) -> np.ndarray:
        """Return the `target` of a `Batch` of these windows."""
        return windows[self.truths].to_numpy(np.float32)

    # Training.

    def require_predictions(self, name: str) -> None:
        """Raise `ScdError`, about the model or the cohort of this name, if nothing is predicted."""

    def require_windows(self, what: str) -> None:
        """Raise `ScdError` about `what` unless each window gets a prediction of its own."""

    def trainable(self, stages: dict[str, int], unlabelled_epochs: int) -> dict[str, int]:
        """Return the epochs of each stage that can be trained, if the first so many need no labels."""
        return stages

    def require_classes(self, head: str) -> None:
        """Raise `ScdError` unless something that can only classify can learn this outcome."""
        raise ScdError(f"{head} can only classify, so it cannot learn {self}")

    def indicators(self, batch: Labelled) -> Tensor:
        """Return (W, outputs): 1 where an output should be high, 0 where low, and NaN if that is unknown."""
        return (batch.target > 0).float().where(~batch.target.isnan(), torch.nan)

    def fit(self, batch: Labelled) -> None:
        """Learn what needs no network from all the training windows, which are given without their rows."""
        if self.offset:
            self.offset.fit(table_of(batch), self.n_outputs, lambda outputs: self.output_loss(outputs, batch))

    def output_loss(self, outputs: Tensor, batch: Labelled) -> Tensor:
        """Return the loss of outputs (R, outputs) that already hold the covariates' part."""
        raise NotImplementedError

    def loss(self, outputs: Tensor, batch: Labelled) -> Tensor:
        """Return the loss of a network's outputs (R, outputs) for the rows of a batch."""
        outputs = at_least_float32(outputs)
        if self.offset:
            outputs = outputs + self.offset(self.codes(table_of(batch)))[batch.window]
        return self.output_loss(outputs, batch)

    def calibrate(self, outputs_of: Callable[[str], Any]) -> None:
        """Finish an epoch. `outputs_of("train")` or `"val"` gives those people, and their mean outputs."""

    # Prediction.

    @property
    def coding(self) -> Covariates | None:
        """What turns the covariates into numbers, if there are any."""
        return self.offset.covariates if self.offset else None

    def codes(self, people: pd.DataFrame) -> Any:
        return self.coding.codes(people) if self.coding else None

    def activate(self, outputs: Tensor) -> Tensor:
        """Return the predictions of rows, such as probabilities, from their outputs (R, outputs)."""
        return outputs.float()

    def deactivate(self, values: Tensor) -> Tensor:
        """Return outputs for which `activate` gives these values."""
        return values

    def log_odds(self, outputs: Tensor) -> Tensor:
        """Return a score (R, predicted) that rises with each prediction, to trace back to the samples."""
        return outputs[:, : len(self.predicted)]

    def row_values(self, activated: Tensor) -> tuple[Tensor, Tensor]:
        """Return what is averaged over the rows of a window, and what is counted."""
        return activated, activated[:, :0]

    def pool(self, activated: Tensor, window: Tensor, n_windows: int) -> tuple[Tensor, Tensor]:
        """Return the `row_values` of each window, where `window` (R,) says which one a row belongs to."""
        values, votes = self.row_values(activated)
        sums = window_sums(torch.column_stack([votes, values]), window, n_windows)
        means = sums[:, 1 + votes.shape[1] :] / sums[:, :1]
        return means.reshape(n_windows, *values.shape[1:]), sums[:, 1 : 1 + votes.shape[1]].long()

    def forward(self, values: Tensor, codes: Tensor | None = None) -> Tensor:
        """Return the final predictions, from pooled values and the codes of any covariates."""
        return self.activate(self.deactivate(values) + self.offset(codes)) if self.offset else values

    @property
    def of_windows(self) -> list[str]:
        """The columns of `predict` that `aggregate` needs."""
        return self.predicted

    def predict(
        self, values: Tensor, votes: Tensor, codes: Tensor | None, threshold: float
    ) -> dict[str, np.ndarray]:
        """Return the columns of predictions, from what `pool` gave."""
        return dict(zip(self.predicted, self(values, codes).double().cpu().numpy().T, strict=True))

    def score_columns(self, measurements: Sequence[str]) -> list[str]:
        """Return the columns of `Model.score`, given those that its inputs measure."""
        imputed = ["imputed"] * bool(self.covariates)
        return ["record", "start_s", "end_s", *self.predicted, "status", *measurements, *imputed]

    def graph_input(self, rows: Tensor) -> Tensor:
        """Return an example of what an ONNX graph takes, from rows (R, ...)."""
        return rows

    def graph_values(self, network: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Return what `forward` is given in an ONNX graph."""
        return self.row_values(self.activate(network(x)))[0]

    def truth(self, batch: Labelled) -> pd.DataFrame:
        """Return a table of a batch's windows that holds their labels, even if it is of plain tensors."""
        return (
            table_of(batch)
            if batch.about
            else pd.DataFrame(batch.target.float().cpu().numpy(), columns=self.truths)
        )

    def aggregate(self, windows: pd.DataFrame, predicted: pd.DataFrame) -> pd.DataFrame:
        """Return the table of results, with a `status`, from windows and the predictions of usable ones."""
        table = windows.drop(columns=predicted.columns, errors="ignore").join(predicted)
        return self.refuse(table, self.coding.faults(table) if self.coding else np.full(len(table), ""))

    def refuse(self, table: pd.DataFrame, faults: np.ndarray) -> pd.DataFrame:
        """Return a table without the predictions of the rows that have a fault, which `status` names."""
        table = table.assign(status=table.get("status", OK))
        if (refused := (faults != "") & (table.status == OK)).any():
            table.loc[refused, self.predicted] = np.nan
            table.loc[refused, "status"] = "unusable: " + faults[refused]
        return table

    @property
    def caveat(self) -> str:
        """What a user of the fitted model should be warned of, if anything."""
        return ""

    @property
    def fault(self) -> str:
        """Why the fitted model is of no use, if it is not."""
        return ""

    # Evaluation.

    @property
    def reported(self) -> list[str]:
        """The columns of predictions.csv."""
        return [*WHOSE, *self.truths, *self.predicted]

    def measure(self, predictions: pd.DataFrame) -> Measure:
        """Return a function from a weight for each row to the metrics, by names such as `auroc` or `auroc/A`.

        Whatever does not depend on the weights, such as sorting, is done once.
        """
        raise NotImplementedError

    def metrics(self, predictions: pd.DataFrame, weights: np.ndarray | None = None) -> dict[str, float]:
        """Return the metrics of a table of predictions. One that is not defined there is NaN."""
        return self.measure(predictions)(np.ones(len(predictions)) if weights is None else weights)

    def results(self, predictions: pd.DataFrame, excluded: pd.DataFrame, protocol: str) -> dict[str, Any]:
        """Return its part of metrics.json, with 95 % intervals."""
        return {"metrics": estimates(bootstrap(predictions, self.measure))}

    def sections(self, results: dict[str, Any]) -> list[Section]:
        """Return `results` as the text and the tables of a report."""
        rows = [{"metric": name, "value": show(value)} for name, value in results["metrics"].items()]
        return [Section("Results", rows=rows, printed=True)]

    def figures(self, predictions: pd.DataFrame, results: dict[str, Any] | None = None) -> Figures:
        """Return the figures for TensorBoard, or with `results` those for a report."""
        return {}

    def details(self, predictions: pd.DataFrame | None = None) -> list[Section]:
        """Return further sections about what was fitted, and about any predictions."""
        return []
