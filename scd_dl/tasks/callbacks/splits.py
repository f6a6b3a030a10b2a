"""Knowing whom a model was trained on, so that no route tests it on them."""

import logging
from collections.abc import Iterable
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import ConcatDataset

from scd_dl.errors import require

log = logging.getLogger(__name__)

Provenance = dict[str, Any]


def dataset_provenance(data: Any) -> Provenance | None:
    """Return what the datasets behind a loader say of their preprocessing, cohort and split, if anything."""
    if hasattr(data, "dataset"):
        return dataset_provenance(data.dataset)
    if isinstance(data, ConcatDataset | list | tuple):
        found = None
        for part in data.datasets if isinstance(data, ConcatDataset) else data:
            found = merge_provenance(found, dataset_provenance(part)) if found else dataset_provenance(part)
        return found
    return getattr(data, "provenance", None)


def merge_provenance(earlier: Provenance, later: Provenance | None) -> Provenance:
    """Return `later`, in whose split the subjects of `earlier` still count as seen."""
    if not later or not earlier["split"]:
        return later or earlier
    train, val = ({*earlier["split"][part], *later["split"][part]} for part in ("train", "val"))
    test = set(later["split"]["test"]) - train - val
    return later | {"split": {"train": sorted(train), "val": sorted(val - train), "test": sorted(test)}}


def refuse_seen(provenance: Provenance, subjects: Iterable[str]) -> None:
    """Raise `ScdError` if a model was trained or validated on any of these test subjects."""
    if split := provenance["split"]:
        seen = sorted({*split["train"], *split["val"]}.intersection(subjects))
        require(
            not seen,
            f"the test data holds {', '.join(seen[:3])}, whom the model was trained or validated on; "
            "give the trainer the data module, which then leaves such subjects out",
        )


class TrainingRecord(Callback):
    """Notes for the task's card what its training data declares, and gives the loggers its settings."""

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        declared = dataset_provenance(trainer.train_dataloader)
        before, now = (p["cohort"].get("fingerprint") for p in (task.provenance, declared or {"cohort": {}}))
        if trainer.current_epoch and before and now and before != now:
            log.warning("the windows differ from those that the checkpoint was trained on")
        lasting = {key: task.provenance[key] for key in ("pretraining",) if key in task.provenance}
        task.provenance = merge_provenance(task.provenance, declared) | lasting
        settings = {**task.hparams, **{key: task.provenance[key] for key in ("inputs", "data")}}
        settings |= task.optimization.to_json()
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(settings, dict.fromkeys(task.metric_names, float("nan")))
            else:
                logger.log_hyperparams(settings)


class SplitGuard(Callback):
    """Gives the data module the model's own split before validating, testing or predicting."""

    def setup(self, trainer: Trainer, task: Any, stage: str) -> None:
        data, split = trainer.datamodule, task.provenance["split"]  # type: ignore[attr-defined]
        fault = "only a ResNetClassifier learns targets, and it must be given the data's `multilabel`"
        require(getattr(data, "multilabel", task.multilabel) == task.multilabel, fault)
        fault = "a cohort's follow-up and a model of it go together, as in --config cox and --config survival"
        require(bool(getattr(data, "study", task.follow_up)) == task.follow_up, fault)
        if stage != "fit" and split and hasattr(data, "split"):
            data.load_state_dict(split)

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: Any, batch: Any, *args: Any, **kwargs: Any
    ) -> None:
        refuse_seen(pl_module.provenance, getattr(batch, "about", {}).get("subject", ()))

    def on_test_start(self, trainer: Trainer, task: Any) -> None:
        trained, tested = task.provenance, dataset_provenance(trainer.test_dataloaders)
        if trained["split"] or not tested or "fingerprint" not in trained["cohort"]:
            return
        # An export names no subject, so anybody in its cohort may have been trained on.
        ours, theirs = trained["cohort"], tested["cohort"]
        require(
            ours["fingerprint"] != theirs["fingerprint"]
            and ours["name"] != theirs["name"]
            and not set(ours.get("members", ())) & set(theirs.get("members", ())),
            f"{theirs['name']}: shares subjects with the model's cohort, and an export does not say which of "
            "them it was trained on; test its checkpoint, or use `scd-dl evaluate --unseen`",
        )
        if "members" not in ours:
            log.warning("this export does not say whom it was trained on; make sure that they are not tested")
