"""Metrics of windows, for every logger."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Callback, Trainer
from torchmetrics.functional import classification as metrics

from scd_dl.data.batches import Batch
from scd_dl.figures import confusion_figure
from scd_dl.metrics import auroc
from scd_dl.tasks.callbacks.pictures import draws_now, show_figure
from scd_dl.tasks.ranks import gather_ranks, log_epoch

WINDOW_METRICS = tuple(f"val/{name}" for name in ("loss", "accuracy", "sensitivity", "specificity", "auroc"))


class WindowMetrics(Callback):
    """Scores each window once, whichever rank judged it.

    The `loss` is the log loss of the windows' risks, with both classes given the same weight.
    """

    def __init__(self) -> None:
        self.judged: list[pd.DataFrame] = []

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, *args: Any, **kwargs: Any
    ) -> None:
        if isinstance(outputs, pd.DataFrame):
            self.judged.append(self._with_truth(outputs, batch, pl_module))

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.judged:
            judged, self.judged = pd.concat(gather_ranks(trainer, pd.concat(self.judged))), []
            self._score(trainer, pl_module, "test" if trainer.testing else "val", judged)

    on_test_epoch_end = on_validation_epoch_end

    def _with_truth(self, judged: pd.DataFrame, batch: Batch, task: Any) -> pd.DataFrame:
        return judged.assign(label=batch.target.cpu().numpy() > 0)

    def _score(self, trainer: Trainer, task: Any, part: str, judged: pd.DataFrame) -> None:
        label, risk = torch.tensor(judged.label.to_numpy()).long(), torch.tensor(judged.risk.to_numpy())
        flagged = (risk >= float(task.threshold)).long()
        chance = np.where(judged.label, judged.risk, 1 - judged.risk).clip(1e-6)
        scores = {
            "windows": len(risk),
            "loss": pd.Series(-np.log(chance)).groupby(label.numpy()).mean().mean(),
            "accuracy": metrics.binary_accuracy(flagged, label),
        }
        if label.any():
            scores["sensitivity"] = metrics.binary_recall(flagged, label)
        if not label.all():
            scores["specificity"] = metrics.binary_specificity(flagged, label)
        if label.any() and not label.all():
            scores["auroc"] = auroc(risk.numpy(), label.numpy())
        for name, value in scores.items():
            log_epoch(task, f"{part}/{name}", float(value), prog_bar=name == "loss")
        if draws_now(trainer, task):
            counts = metrics.binary_confusion_matrix(flagged, label).numpy()
            figure = confusion_figure(counts, ["control", "pre-onset"])
            show_figure(trainer, task, f"{part}_confusion", figure)
