"""Onset: whether a window lies shortly before an arrest."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scd_dl.cohorts.entry import EVENT, NO_LABEL, Entry
from scd_dl.cohorts.schema import GroupSchema, Schema
from scd_dl.errors import require
from scd_dl.nn.losses import cross_entropy
from scd_dl.outcomes import onset_figures, onset_metrics
from scd_dl.outcomes.base import Figures, Labelled, Outcome, Section, table_of
from scd_dl.outcomes.bootstrap import Measure, show
from scd_dl.outcomes.figures import CURVES, confusion_figure, risk_scale, target_curves
from scd_dl.outcomes.unlabelled import Unlabelled
from scd_dl.signal.window import OK

DUPLICATE = "duplicate: another recording holds this minute"
CLASSES = ("control", "pre-onset")


class Onset(Outcome):
    """The class of each window, from its recording's `group` and from how long before the onset it lies.

    A window's risk is the mean probability, over its rows, of any class but the first. The loss is the
    class-weighted cross-entropy.

    Args:
        classes: Their names, the control class first.
        covariates: As for `Outcome`.
    """

    multilabel, graph_output = False, "risk"
    logged = ("loss", "accuracy", "sensitivity", "specificity", "auroc")

    def __init__(self, classes: Sequence[str] = CLASSES, covariates: Sequence[str] = ()) -> None:
        super().__init__(covariates)
        self.columns, self.outputs, self.predicted = [], list(classes), ["risk"]

    def settings(self) -> dict[str, Any]:
        return {"classes": self.outputs}

    def schema(self, meanings: Mapping[Any, str], **options: Any) -> Schema:
        return GroupSchema(**vars(super().schema(meanings, **options)))

    def settled(self, entries: Sequence[Entry]) -> Outcome:
        return self if any(entry.group != NO_LABEL for entry in entries) else Unlabelled(self.outputs)

    def label_windows(self, windows: pd.DataFrame, entries: Sequence[Entry]) -> pd.DataFrame:
        """Return the windows with a `label` of 0 or 1. Each minute before an event counts once."""
        timed = windows[(windows.status == OK) & windows.minutes_to_onset.notna()]
        repeated = timed.index[timed.duplicated(["subject", "event", "minutes_to_onset", "view"])]
        # A window has its person's group, so a patient's event-free recordings are their own controls.
        patient = windows.subject.isin(windows.subject[windows.group == EVENT].unique())
        return windows.assign(
            status=windows.status.mask(windows.index.isin(repeated), DUPLICATE),
            group=windows.group.mask(patient & (windows.group != NO_LABEL), EVENT),
            label=windows.target.clip(upper=1),
        )

    def summary(self, windows: pd.DataFrame) -> dict[str, Any]:
        counts = {"pre-onset": int(windows.label.sum()), "control": int((windows.label == 0).sum())}
        return super().summary(windows) | {"windows": counts}

    def check_training(self, training: pd.DataFrame, everybody: pd.DataFrame) -> None:
        for target, name in enumerate(self.outputs):
            fault = f"the training subjects have no usable window of class {name!r}"
            require(
                (training.target == target).any(), f"{fault}; `scd-dl inspect` shows what the cohort holds"
            )
        super().check_training(training, everybody)

    def encode(self, windows: pd.DataFrame) -> np.ndarray:
        return windows.target.to_numpy()

    def require_classes(self, head: str) -> None:
        pass

    def indicators(self, batch: Labelled) -> Tensor:
        return (batch.target > 0).float().where(batch.target >= 0, torch.nan)[:, None]

    def output_loss(self, outputs: Tensor, batch: Labelled) -> Tensor:
        return cross_entropy(outputs, batch.y, batch.class_weights)

    def activate(self, outputs: Tensor) -> Tensor:
        return outputs.float().softmax(-1)

    def log_odds(self, outputs: Tensor) -> Tensor:
        return outputs[:, 1:].logsumexp(1, keepdim=True) - outputs[:, :1]

    def row_values(self, activated: Tensor) -> tuple[Tensor, Tensor]:
        classes = torch.arange(activated.shape[1], device=activated.device)
        return 1 - activated[:, 0], activated.argmax(1, keepdim=True) == classes

    def forward(self, values: Tensor, codes: Tensor | None = None) -> Tensor:
        if not self.offset:
            return values
        offset = self.offset(codes)
        return (values.logit(1e-7) + offset[:, 1:].mean(1) - offset[:, 0]).sigmoid()

    def predict(
        self, values: Tensor, votes: Tensor, codes: Tensor | None, threshold: float
    ) -> dict[str, np.ndarray]:
        risks = {"risk": self(values, codes).cpu().numpy(), "threshold": np.full(len(values), threshold)}
        if self.offset:  # A row's vote knows nothing of the covariates.
            return risks
        names = (f"votes_{name}" for name in self.outputs)
        return dict(zip(names, votes.cpu().numpy().T, strict=False)) | risks

    def truth(self, batch: Labelled) -> pd.DataFrame:
        return table_of(batch).assign(label=(batch.target.cpu().numpy() > 0).astype(int))

    @property
    def reported(self) -> list[str]:
        first = ["subject", "group", "record", "start_s", "minutes_to_onset", "label", "risk", "threshold"]
        votes = [f"votes_{name}" for name in self.outputs]
        return [*first, "source", "end_s", "entry", "event", "block", "target", *votes]

    def measure(self, predictions: pd.DataFrame) -> Measure:
        return onset_metrics.measure(predictions)

    def results(self, predictions: pd.DataFrame, excluded: pd.DataFrame, protocol: str) -> dict[str, Any]:
        results = onset_metrics.summarise(predictions)
        if protocol == "source":
            predictions = onset_metrics.aligned(predictions)
            tables = {"window": predictions, "subject": onset_metrics.per_subject(predictions)}
            results["aligned_auroc"] = {
                per: onset_metrics.metrics(own)["auroc"] for per, own in tables.items()
            }
        return results | {"by_source": onset_metrics.by_source(predictions, excluded)}

    def sections(self, results: dict[str, Any]) -> list[Section]:
        r, text = results, []
        rows = [
            {"": name, "per window": own, "per subject": r["subject"][name]}
            for name, own in r["window"].items()
        ]
        if r["judged_per"] == "subject":
            text.append(
                'The outcomes came long after the recordings, so read the figures per subject. "Pre-onset" '
                "here means any window of a person who later had the event."
            )
        if found := r.get("aligned_auroc"):
            rows.append(
                {"": "auroc, aligned", "per window": found["window"], "per subject": found["subject"]}
            )
            text.append("The folds saw different shares of patients, so their thresholds were also aligned.")
        if _has_beats(r):
            text.append(f"Accuracy per beat: {show(r['row']['accuracy'])}.")
        if found := r["within_patient"]:
            text.append(f"Mean AUROC within each of {found['patients']} patients: {show(found['auroc'])}.")
        note = "A high score can come from heart disease or the recorder alone; `scd-dl audit` tests both."
        sections = [Section("Results", text, rows, [note], printed=True), Section(rows=r["by_group"])]
        if r["by_minute"]:
            rows = [
                row | {"patients": f"{len(who := row['patients'])}: {', '.join(who)}"}
                for row in r["by_minute"]
            ]
            sections.append(Section(rows=rows, folded="Each minute before onset, and the patients behind it"))
        note = (
            '"Against rest" sets a source\'s windows against the other class in all other sources; "within", '
            "against the other class in the same source."
        )
        several = len({row["source"] for row in r["by_source"]}) > 1
        return [*sections, Section("By source", rows=r["by_source"], notes=[note], printed=several)]

    def figures(self, predictions: pd.DataFrame, results: dict[str, Any] | None = None) -> Figures:
        confusion = confusion_figure(onset_metrics.confusion(predictions), CLASSES)
        figures = {"confusion": ("Confusion matrix of the windows, summed over repeats", confusion)}
        if not results:
            return figures
        curves = target_curves({CLASSES[1]: (predictions.label.to_numpy(), predictions.risk.to_numpy())})
        figures = {"curves": (CURVES, curves)} | figures
        if minutes := results["by_minute"]:
            caption = "Accuracy against lead time, with 95 % intervals"
            figures["lead_time"] = caption, onset_figures.lead_time_figure(minutes)
        if _has_beats(results):
            confusion = confusion_figure(np.array(results["row"]["confusion"]), self.outputs)
            figures["beats"] = "Confusion matrix of single beats", confusion
        return figures

    def details(self, predictions: pd.DataFrame | None = None) -> list[Section]:
        if predictions is None:
            return []
        top = risk_scale(predictions.threshold.mean(), predictions.risk.max())
        note = (
            f"Risk runs from 0 at the bottom to {top:.3g} at the top. The dashed line is the threshold; the "
            "pre-onset time is shaded."
        )
        traces = onset_figures.risk_traces(predictions, top)
        return [Section("Each subject's risk over time", notes=[note], traces=traces)]


def _has_beats(results: dict[str, Any]) -> bool:
    return bool(results["row"] and np.sum(results["row"]["confusion"]) > np.sum(results["confusion"]))
