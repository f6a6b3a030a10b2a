"""Metrics of windows for every logger, and pictures for TensorBoard."""

import io
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from matplotlib.image import imread
from torchmetrics.functional import classification as metrics

from scd_dl.data.batches import Batch
from scd_dl.figures import confusion_figure, inputs_figure, to_png
from scd_dl.files import as_path, write_file

METRICS = ("loss", "accuracy", "sensitivity", "specificity", "auroc")


class WindowMetrics(Callback):
    """Scores each window once, whichever rank judged it, and draws at the end of each stage.

    The `loss` is the log loss of the windows' risks, with both classes given the same weight.
    """

    def __init__(self) -> None:
        self.judged: list[pd.DataFrame] = []

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, *args: Any, **kwargs: Any
    ) -> None:
        if isinstance(outputs, pd.DataFrame):
            self.judged.append(outputs.assign(label=batch.target.cpu().numpy() > 0))

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Trainer, task: Any) -> None:
        self._score(trainer, task, "val")

    def on_test_epoch_end(self, trainer: Trainer, task: Any) -> None:
        self._score(trainer, task, "test")

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        # Every rank takes part, since the batches of a plain loader have to be gathered.
        if not (ends_stage(trainer, task) and tensorboard_loggers(trainer)):
            return
        examples = _one_of_each_label(task.validation_batches()) or _one_of_each_label(
            task.training_batches()
        )
        if not trainer.is_global_zero:
            return
        titles = [": ".join([*b.about.get("subject", ()), task.classes[int(b.target)]]) for b in examples]
        figures = {"inputs": inputs_figure({t: b.x.numpy() for t, b in zip(titles, examples, strict=True)})}
        with torch.no_grad():
            figures |= task.pictures(task.transfer_batch_to_device(Batch.join(examples), task.device, 0))
        for name, figure in figures.items():
            show_figure(trainer, task, name, figure)

    def _score(self, trainer: Trainer, task: Any, part: str) -> None:
        if not self.judged:
            return
        judged, self.judged = pd.concat(task.gather_ranks(pd.concat(self.judged))), []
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
            scores["auroc"] = metrics.binary_auroc(risk, label)
        for name, value in scores.items():
            task.log_epoch(f"{part}/{name}", float(value), prog_bar=name == "loss")
        drawing = trainer.is_global_zero and tensorboard_loggers(trainer)
        if drawing and (trainer.state.fn != "fit" or ends_stage(trainer, task)):
            counts = metrics.binary_confusion_matrix(flagged, label).numpy()
            show_figure(
                trainer, task, f"{part}_confusion", confusion_figure(counts, ["control", "pre-onset"])
            )


Scoreboard = WindowMetrics  # Its name in release 0.1.


def _one_of_each_label(batches: Any) -> list[Batch]:
    found: dict[bool, Batch] = {}
    for batch in batches:
        for i, target in enumerate(batch.target.tolist()):
            if target >= 0 and (target > 0) not in found:
                rows, about = batch.x[batch.window == i], {k: v[i : i + 1] for k, v in batch.about.items()}
                window = torch.zeros(len(rows), dtype=torch.long)
                found[target > 0] = Batch(rows, window, batch.target[[i]], batch.id[[i]], None, about)
        if len(found) == 2:
            break
    return [found[label] for label in sorted(found)]


def ends_stage(trainer: Trainer, task: Any) -> bool:
    """Return whether the epoch under way is the last of its stage."""
    following = trainer.current_epoch + 1
    return task.converged or following == trainer.max_epochs or task.stage_at(following)[1] == 0


def tensorboard_loggers(trainer: Trainer) -> list[TensorBoardLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]


def show_figure(trainer: Trainer, task: Any, name: str, figure: Figure) -> None:
    """Send a figure to TensorBoard, and save it in the `pictures` folder of the log."""
    if task.provenance["cohort"].get("simulated"):
        figure.suptitle("simulated data", fontsize=9, color="grey")
    png = to_png(figure)
    # add_figure would draw it all again.
    pixels = imread(io.BytesIO(png))[..., :3]
    for logger in tensorboard_loggers(trainer):
        write_file(as_path(logger.log_dir) / "pictures" / f"{name}.png", png)
        logger.experiment.add_image(name, pixels, trainer.global_step, dataformats="HWC")
