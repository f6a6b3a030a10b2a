"""The callbacks of a network on several leads: its pictures, and the record of its `init`."""

import logging
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from scd_dl.cohorts.members import training_overlap
from scd_dl.inference.attribution import integrated_gradients, shading
from scd_dl.inference.paper import SHOWN_S, paper_figure
from scd_dl.storage.card import named_cohort
from scd_dl.tasks.callbacks.pictures import ends_stage, show_figure, tensorboard_loggers
from scd_dl.tasks.ranks import training_batches, validation_batches

log = logging.getLogger(__name__)

_MOST_PICTURES = 6


class LeadPictures(Callback):
    """At the end of a fit, draws a positive window of each target on ECG paper, shaded by its evidence."""

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        # Every rank takes part, since the batches of a plain loader have to be gathered.
        if not (ends_stage(trainer, task) and tensorboard_loggers(trainer)):
            return
        names = task.classes[:_MOST_PICTURES] if task.multilabel else ["pre-onset"]
        examples = _positives(validation_batches(trainer), len(names))
        examples = examples or _positives(training_batches(trainer), len(names))
        fs, was_training = task.hparams["input_fs"], task.training
        leads = task.provenance["inputs"].get("settings", {}).get("leads") or range(task.input_shape[0])
        task.eval()
        for target, (x, whose) in examples.items() if trainer.is_global_zero else ():
            shares = integrated_gradients(task.network, x.to(task.device, task.dtype), task.multilabel)
            shown, evidence = slice(round(SHOWN_S * fs)), shading(shares[target], fs)
            title = f"{whose}{names[target]}. Orange raised the probability, and blue lowered it."
            figure = paper_figure(x[:, shown].numpy(), fs, leads, evidence[:, shown], title=title)
            show_figure(trainer, task, f"leads_{target}", figure)
        task.train(was_training)


def _positives(batches: Any, count: int) -> dict[int, tuple[torch.Tensor, str]]:
    found: dict[int, tuple[torch.Tensor, str]] = {}
    for batch in batches:
        for row, target in (batch.target.reshape(len(batch.x), -1)[:, :count] > 0).nonzero().tolist():
            whose = f"{batch.about['subject'][row]}: " if "subject" in batch.about else ""
            found.setdefault(target, (batch.x[row].clone(), whose))
        if len(found) == count:
            break
    return found


class Pretraining(Callback):
    """Puts the cohorts behind `init` into the card, so that no test is run on their people."""

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        if not (earlier := task.ancestor):
            return
        cohorts = list(task.provenance.get("pretraining", ()))
        cohorts += [c for c in (*earlier.get("pretraining", ()), named_cohort(earlier)) if c not in cohorts]
        task.provenance = task.provenance | {"pretraining": cohorts}
        before, now = (card["inputs"].get("settings", {}) for card in (earlier, task.provenance))
        for name in ("leads", "fs"):
            if name in before and name in now and before[name] != now[name]:
                log.warning(
                    "%s: was trained with %s %s, and not %s", task.init, name, before[name], now[name]
                )
        if hasattr(data := trainer.datamodule, "entries"):  # type: ignore[attr-defined]
            met = training_overlap(earlier, data.entries).subjects
            if seen := sorted({*data.split.val, *data.split.test}.intersection(met)):
                message = "%s: has met %d held-out people, who will not be tested, and who flatter validation"
                log.warning(message, task.init, len(seen))
