"""Metrics of each target and their mean, for every logger."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Trainer
from torchmetrics.functional import classification as metrics

from scd_dl.data.batches import Batch
from scd_dl.figures import target_curves
from scd_dl.metrics import TRUTH, auroc, known
from scd_dl.tasks.callbacks.metrics import WindowMetrics
from scd_dl.tasks.callbacks.pictures import draws_now, show_figure
from scd_dl.tasks.ranks import log_epoch

TARGET_METRICS = tuple(f"val/{name}" for name in ("loss", "auroc", "auprc", "calibration_error"))


def _scores(label: np.ndarray, risk: np.ndarray) -> dict[str, float]:
    if not len(label):
        return {}
    pair = torch.tensor(risk), torch.tensor(label)
    scores = {"loss": -np.log(np.where(label, risk, 1 - risk).clip(1e-6)).mean()}
    scores["calibration_error"] = metrics.binary_calibration_error(*pair, n_bins=10)
    if 0 < label.sum() < len(label):
        scores |= {"auroc": auroc(risk, label), "auprc": metrics.binary_average_precision(*pair)}
    return {name: float(value) for name, value in scores.items()}


class TargetMetrics(WindowMetrics):
    """Logs `val/auroc` and the like as the mean over the targets, and `val_auroc/A` for each target A."""

    def _with_truth(self, judged: pd.DataFrame, batch: Batch, task: Any) -> pd.DataFrame:
        truths = pd.DataFrame(batch.target.float().cpu().numpy(), judged.index, task.classes)
        return judged.join(truths.add_prefix(TRUTH))

    def _score(self, trainer: Trainer, task: Any, part: str, judged: pd.DataFrame) -> None:
        pairs = {name: known(judged, name) for name in task.classes}
        scores = pd.DataFrame({name: _scores(*pair) for name, pair in pairs.items()})
        log_epoch(task, f"{part}/windows", len(judged))
        for metric, values in scores.iterrows():
            log_epoch(task, f"{part}/{metric}", values.mean(), prog_bar=metric in ("loss", "auroc"))
            for name, value in values.dropna().items():
                log_epoch(task, f"{part}_{metric}/{name}", value)
        if draws_now(trainer, task):
            show_figure(trainer, task, f"{part}_curves", target_curves(pairs))
