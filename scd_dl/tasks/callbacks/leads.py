"""The pictures of a network on several leads."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from scd_dl.inference.attribution import integrated_gradients, shading
from scd_dl.inference.paper import SHOWN_S, paper_figure
from scd_dl.tasks.callbacks.pictures import ends_stage, show_figure, tensorboard_loggers
from scd_dl.tasks.ranks import training_batches, validation_batches

_MOST_PICTURES = 6


class LeadPictures(Callback):
    """At the end of a fit, draws a positive window of each target on ECG paper, shaded by its evidence."""

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        # Every rank takes part, since the batches of a plain loader have to be gathered.
        if not (ends_stage(trainer, task) and tensorboard_loggers(trainer)):
            return
        names = task.outcome.predicted[:_MOST_PICTURES]
        examples = _positives(task, validation_batches(trainer), len(names))
        examples = examples or _positives(task, training_batches(trainer), len(names))
        fs, was_training = task.hparams["input_fs"], task.training
        leads = task.provenance.inputs.get("settings", {}).get("leads") or range(task.input_shape[0])
        task.eval()
        for target, (x, whose) in examples.items() if trainer.is_global_zero else ():
            shares = integrated_gradients(task.network, x.to(task.device, task.dtype), task.outcome)
            shown, evidence = slice(round(SHOWN_S * fs)), shading(shares[target], fs)
            title = f"{whose}{names[target]}. Orange raised it, and blue lowered it."
            figure = paper_figure(x[:, shown].numpy(), fs, leads, evidence[:, shown], title=title)
            show_figure(trainer, task, f"leads_{target}", figure)
        task.train(was_training)


def _positives(task: Any, batches: Any, count: int) -> dict[int, tuple[torch.Tensor, str]]:
    found: dict[int, tuple[torch.Tensor, str]] = {}
    for batch in batches:
        for row, target in (
            (task.outcome.indicators(batch.without_rows().to(task.device))[:, :count] > 0).nonzero().tolist()
        ):
            whose = f"{batch.about['subject'][row]}: " if "subject" in batch.about else ""
            found.setdefault(target, (batch.x[row].clone(), whose))
        if len(found) == count:
            break
    return found
