"""Metrics and pictures for TensorBoard."""

import io
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from matplotlib.image import imread
from torchmetrics.functional import classification as metrics

from scd_dl.files import write_file
from scd_dl.tasks.figures import confusion_figure, inputs_figure, to_png

_METRICS = ("accuracy", "sensitivity", "specificity", "auroc")


class Scoreboard(Callback):
    """Scores each window once, whichever rank judged it, and draws at the end of each stage."""

    def __init__(self) -> None:
        self.judged: list[pd.DataFrame] = []

    def on_fit_start(self, trainer: Trainer, task: Any) -> None:
        if isinstance(trainer.logger, TensorBoardLogger):
            settings = {**task.hparams, "inputs": task.data.inputs.to_json(), "data": task.data.settings()}
            trainer.logger.log_hyperparams(settings, {f"val/{name}": float("nan") for name in _METRICS})

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        if outputs is not None:
            self.judged.append(outputs)

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Trainer, task: Any) -> None:
        self._score(trainer, task, "val")

    def on_test_epoch_end(self, trainer: Trainer, task: Any) -> None:
        self._score(trainer, task, "test")

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        if not (_ends_stage(trainer, task) and _draws(trainer)):
            return
        windows = task.data.part("val" if task.data.split.val else "train")
        examples = windows[windows.view == 0].groupby("label").sample(1, random_state=0)
        [batch] = task.data.batches(examples, batch_size=len(examples))
        titles = [f"{row.subject}: {task.classes[row.target]}" for row in examples.itertuples()]
        figures = {
            "inputs": inputs_figure({t: batch.x[batch.window == i].numpy() for i, t in enumerate(titles)})
        }
        with torch.no_grad():
            figures |= task.pictures(task.transfer_batch_to_device(batch, task.device, 0))
        for name, figure in figures.items():
            _show(trainer, task, name, figure)

    def _score(self, trainer: Trainer, task: Any, part: str) -> None:
        if not self.judged:
            return
        judged, self.judged = pd.concat(task.gather_ranks(pd.concat(self.judged))), []
        label = torch.tensor(task.data.windows.label.loc[judged.index].to_numpy())
        risk = torch.tensor(judged.risk.to_numpy())
        flagged = (risk >= float(task.threshold)).long()
        scores = {
            "windows": torch.tensor(float(len(risk))),
            "accuracy": metrics.binary_accuracy(flagged, label),
        }
        if label.any():
            scores["sensitivity"] = metrics.binary_recall(flagged, label)
        if not label.all():
            scores["specificity"] = metrics.binary_specificity(flagged, label)
        if label.any() and not label.all():
            scores["auroc"] = metrics.binary_auroc(risk, label)
        for name, value in scores.items():
            # Already the same on every rank, so that "max" changes nothing and rounds nothing.
            task.log(f"{part}/{name}", value.float().to(task.device), sync_dist=True, reduce_fx="max")
        if _draws(trainer) and (trainer.state.fn != "fit" or _ends_stage(trainer, task)):
            counts = metrics.binary_confusion_matrix(flagged, label).numpy()
            _show(trainer, task, f"{part}_confusion", confusion_figure(counts, ["control", "pre-onset"]))


def _ends_stage(trainer: Trainer, task: Any) -> bool:
    following = trainer.current_epoch + 1
    return task.converged or following == trainer.max_epochs or task.stage_at(following)[1] == 0


def _draws(trainer: Trainer) -> bool:
    return trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger)


def _show(trainer: Any, task: Any, name: str, figure: Figure) -> None:
    if task.data.cohort.simulated:
        figure.suptitle("simulated data", fontsize=9, color="grey")
    png = to_png(figure)
    write_file(Path(trainer.logger.log_dir) / "pictures" / f"{name}.png", png)
    # add_figure would draw it all again.
    pixels = imread(io.BytesIO(png))[..., :3]
    trainer.logger.experiment.add_image(name, pixels, trainer.global_step, dataformats="HWC")
