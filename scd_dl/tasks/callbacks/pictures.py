"""Pictures of a fit, for TensorBoard."""

import io
from typing import Any
from urllib.parse import quote

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from matplotlib.image import imread

from scd_dl.data.batches import Batch
from scd_dl.files import as_path, write_file
from scd_dl.outcomes.figures import inputs_figure, to_png
from scd_dl.tasks.ranks import training_batches, validation_batches


class Pictures(Callback):
    """Draws a window of each class, and the task's own `pictures` of them, at the end of each stage."""

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        # Every rank takes part, since the batches of a plain loader have to be gathered.
        if not (ends_stage(trainer, task) and tensorboard_loggers(trainer) and all(task.input_shape)):
            return
        with task.focus(0), torch.no_grad():
            examples = _one_of_each_label(map(task.relabel, validation_batches(trainer)))
            examples = examples or _one_of_each_label(map(task.relabel, training_batches(trainer)))
            if not trainer.is_global_zero:
                return
            titles = [": ".join([*b.about.get("subject", ()), task.classes[int(b.target)]]) for b in examples]
            figures = {
                "inputs": inputs_figure({t: b.x.numpy() for t, b in zip(titles, examples, strict=True)})
            }
            figures |= task.pictures(task.transfer_batch_to_device(Batch.join(examples), task.device, 0))
        for name, figure in figures.items():
            show_figure(trainer, task, name, figure)


def _one_of_each_label(batches: Any) -> list[Batch]:
    found: dict[bool, Batch] = {}
    for batch in batches:
        for i, target in enumerate(batch.target.tolist()):
            if target >= 0 and (target > 0) not in found:
                found[target > 0] = batch.take(torch.tensor([i]))
        if len(found) == 2:
            break
    return [found[label] for label in sorted(found)]


def ends_stage(trainer: Trainer, task: Any) -> bool:
    """Return whether the epoch under way is the last of its stage, or of the fit."""
    return trainer.should_stop or trainer.current_epoch + 1 in (trainer.max_epochs, *task.stage_starts)


def draws_now(trainer: Trainer, task: Any) -> bool:
    """Return whether this process is to draw results: at the end of a stage, or outside a fit."""
    drawing = trainer.is_global_zero and bool(tensorboard_loggers(trainer))
    return drawing and (trainer.state.fn != "fit" or ends_stage(trainer, task))


def tensorboard_loggers(trainer: Trainer) -> list[TensorBoardLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]


def show_figure(trainer: Trainer, task: Any, name: str, figure: Figure) -> None:
    """Send a figure to TensorBoard, and save it in the `pictures` folder of the log."""
    if task.provenance.simulated:
        figure.suptitle("simulated data", fontsize=9, color="grey")
    png = to_png(figure)
    # add_figure would draw it all again.
    pixels = imread(io.BytesIO(png))[..., :3]
    for logger in tensorboard_loggers(trainer):
        write_file(as_path(logger.log_dir) / "pictures" / f"{quote(name, safe=' ')}.png", png)
        logger.experiment.add_image(name, pixels, trainer.global_step, dataformats="HWC")
