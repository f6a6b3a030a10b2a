"""Knowing whom a model was trained on, so that no route tests it on them."""

import logging
from collections.abc import Iterator
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import ConcatDataset

from scd_dl.cohorts.members import require_unseen, training_overlap
from scd_dl.cohorts.provenance import Provenance
from scd_dl.errors import require
from scd_dl.outcomes import Outcome

log = logging.getLogger(__name__)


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
        found = found.then(own) if found else own
    return found


def _check_ancestor(task: Any, data: Any) -> None:
    before, now = (
        card.inputs.get("settings", {}) | {"lead": card.cohort.get("lead")}
        for card in (task.ancestor, task.provenance)
    )
    leads, given = before.get("leads") or [], now.get("leads") or []
    fault = f"was trained on the leads {leads}; name them in that order"
    require(leads == given or set(leads) != set(given), f"{task.init_path}: {fault}")
    for name in (name for name in before if before[name] != now.get(name, before[name])):
        log.warning("%s: was trained with %s %s, and not %s", task.init_path, name, before[name], now[name])
    if hasattr(data, "entries"):
        met = training_overlap(task.ancestor, data.entries).subjects
        # Those on whom both models are only validated flatter nothing.
        validated = (
            task.ancestor.split["val"] if task.ancestor.split and not task.ancestor.pretraining else []
        )
        if seen := (set(data.split.val).difference(validated) | set(data.split.test)).intersection(met):
            message = "%s: has met %d held-out people, who will not be tested, and who flatter validation"
            log.warning(message, task.init_path, len(seen))


class TrainingRecord(Callback):
    """Notes for the task's card what its training data declares, and gives the loggers its settings."""

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        declared = dataset_provenance(trainer.train_dataloader)
        before, now = (p.cohort.get("fingerprint") for p in (task.provenance, declared or Provenance()))
        if trainer.current_epoch and before and now and before != now:
            log.warning("the windows differ from those that the checkpoint was trained on")
        if declared and declared.outcome:
            outcome = Outcome.from_json(declared.outcome)  # Only its columns matter, and no horizon.
            require(
                Outcome.agrees_with(task.outcome, outcome),
                f"to learn {outcome} from loaders, first call the task's set_outcome(data.outcome)",
            )
        task.provenance = task.provenance.then(declared)
        if task.ancestor:
            _check_ancestor(task, trainer.datamodule)  # type: ignore[attr-defined]
        settings = {**task.hparams, "inputs": task.provenance.inputs, "data": task.provenance.data}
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
        data, split = trainer.datamodule, task.provenance.split  # type: ignore[attr-defined]
        if stage != "fit" and split and hasattr(data, "split"):
            data.load_state_dict(split)

    def on_test_batch_start(
        self, trainer: Trainer, task: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if batch_idx == 0:
            datasets = list(_datasets(trainer.test_dataloaders))
            entries = [entry for dataset in datasets for entry in getattr(dataset, "entries", ())]
            tested = dataset_provenance(trainer.test_dataloaders) or Provenance(cohort={})
            cohort = (tested.cohort.get(key, "") for key in ("name", "fingerprint"))
            self.overlap = training_overlap(task.provenance, entries, *cohort)
            require_unseen([s for each in datasets for s in getattr(each, "subjects", ())], self.overlap)
        require_unseen(getattr(batch, "about", {}).get("subject", ()), self.overlap)
