"""Knowing whom a model was trained on, so that no route tests it on them."""

import logging
from collections.abc import Iterator
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import ConcatDataset

from scd_dl.cohorts.members import require_unseen, training_overlap
from scd_dl.errors import require
from scd_dl.storage.card import named_cohort

log = logging.getLogger(__name__)

Provenance = dict[str, Any]


def _datasets(data: Any) -> Iterator[Any]:
    if hasattr(data, "dataset"):
        yield from _datasets(data.dataset)
    elif isinstance(data, ConcatDataset | list | tuple):
        for part in data.datasets if isinstance(data, ConcatDataset) else data:
            yield from _datasets(part)
    else:
        yield data


def dataset_provenance(data: Any) -> Provenance | None:
    """Return what the datasets behind a loader say of their preprocessing, cohort and split, if anything."""
    found = None
    for dataset in _datasets(data):
        own = getattr(dataset, "provenance", None)
        found = merge_provenance(found, own) if found else own
    return found


def merge_provenance(earlier: Provenance, later: Provenance | None) -> Provenance:
    """Return `later`, in which everybody whom `earlier` has met still counts as met."""
    if not later:
        return earlier
    cohorts, before = list(earlier.get("pretraining", ())), named_cohort(earlier)
    if any(set(before.get(key, ())) - set(later["cohort"].get(key, ())) for key in ("members", "rows")):
        cohorts.append(before)
    merged = later | ({"pretraining": cohorts} if cohorts else {})
    if not earlier["split"]:
        return merged
    train, val = ({*earlier["split"][part], *later["split"][part]} for part in ("train", "val"))
    test = set(later["split"]["test"]) - train - val
    return merged | {"split": {"train": sorted(train), "val": sorted(val - train), "test": sorted(test)}}


class TrainingRecord(Callback):
    """Notes for the task's card what its training data declares, and gives the loggers its settings."""

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        declared = dataset_provenance(trainer.train_dataloader)
        before, now = (p["cohort"].get("fingerprint") for p in (task.provenance, declared or {"cohort": {}}))
        if trainer.current_epoch and before and now and before != now:
            log.warning("the windows differ from those that the checkpoint was trained on")
        task.provenance = merge_provenance(task.provenance, declared)
        settings = {**task.hparams, **{key: task.provenance[key] for key in ("inputs", "data")}}
        settings |= task.optimization.to_json()
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(settings, dict.fromkeys(task.metric_names, float("nan")))
            else:
                logger.log_hyperparams(settings)


class SplitGuard(Callback):
    """Gives the data module the model's own split before validating, testing or predicting.

    Whatever loader is tested, it may hold nobody whom the model has met.
    """

    def setup(self, trainer: Trainer, task: Any, stage: str) -> None:
        data, split = trainer.datamodule, task.provenance["split"]  # type: ignore[attr-defined]
        fault = "only a ResNetClassifier learns targets, and it must be given the data's `multilabel`"
        require(getattr(data, "multilabel", task.multilabel) == task.multilabel, fault)
        fault = "a cohort's follow-up and a model of it go together, as in --config cox and --config survival"
        require(bool(getattr(data, "study", task.follow_up)) == task.follow_up, fault)
        if stage != "fit" and split and hasattr(data, "split"):
            data.load_state_dict(split)

    def on_test_batch_start(
        self, trainer: Trainer, task: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if batch_idx == 0:
            datasets = list(_datasets(trainer.test_dataloaders))
            entries = [entry for dataset in datasets for entry in getattr(dataset, "entries", ())]
            tested = dataset_provenance(trainer.test_dataloaders) or {"cohort": {}}
            cohort = (tested["cohort"].get(key, "") for key in ("name", "fingerprint"))
            self.overlap = training_overlap(task.provenance, entries, *cohort)
            require_unseen([s for each in datasets for s in getattr(each, "subjects", ())], self.overlap)
        require_unseen(getattr(batch, "about", {}).get("subject", ()), self.overlap)
