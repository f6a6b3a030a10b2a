"""Ways to divide a cohort into folds, and fitting one fold."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment

from scd_dl.cohorts import splits
from scd_dl.cohorts.entry import EVENT, NO_LABEL
from scd_dl.cohorts.members import require_unseen, training_overlap, unseen_among
from scd_dl.cohorts.splits import subject_blocks, subject_groups
from scd_dl.data import CohortData
from scd_dl.data.preprocessing import OK
from scd_dl.errors import ScdError, blaming, require
from scd_dl.outcomes import Outcome
from scd_dl.storage.checkpoint import read_checkpoint
from scd_dl.tasks import BaseTask
from scd_dl.training.config import as_list, blaming_settings, epoch_limit, fold_gpus
from scd_dl.training.experiment import Experiment

PROTOCOLS = {
    "kfold": "{folds}-fold by subject",
    "loso": "leave one subject out",
    "source": "each source left out in turn",
    "split": "the cohort's own split",
    "55/45": "55 % of subjects for training and 45 % for testing",
    "random": "LEAKING: {folds}-fold with windows split at random, so subjects are on both sides",
    "random-beats": "LEAKING: {folds}-fold with beats split at random, each counted as a window",
}


@dataclass(frozen=True)
class Fold:
    """One fit of a cross-validation.

    Attributes:
        repeat: The repeat that it belongs to.
        number: Its place in that repeat.
        test: The subjects who are kept out of training.
        source: If given, only their windows from this source are scored.
        val: If given, the subjects who are kept for validation.
        spared: Subjects who are kept out of training too, but not tested, since the model has met them.
    """

    repeat: int
    number: int
    test: list[str]
    source: str | None = None
    val: list[str] | None = None
    spared: list[str] = field(default_factory=list)


def source_folds(data: CohortData, repeat: int = 0) -> list[Fold]:
    """Return a fold for each source without whose people every class still has somebody to train on.

    A person with recordings in two sources is kept out of training when either of them is left out.
    """
    labelled = data.windows[data.windows.label >= 0]
    blocks, folds = subject_blocks(data.windows), list[Fold]()
    with blaming(data.cohort_name):
        data.outcome.check_training(labelled, labelled)
    for source, part in labelled.groupby("source"):
        test = sorted(set(part.subject))
        rest = labelled[~labelled.subject.isin(splits.with_block_mates(test, blocks))]
        with suppress(ScdError):
            data.outcome.check_training(rest, labelled)
            folds.append(Fold(repeat, len(folds), test, str(source)))
    return folds


@dataclass(frozen=True)
class Protocol:
    """How to cross-validate.

    Attributes:
        name: A key of `PROTOCOLS`.
        folds: For the k-fold protocols.
        repeats: How often to do it all, each time with other folds and other initial weights.
        with_test: Deal the cohort's own `test` part into the folds too. Otherwise only `split` uses it.
    """

    name: str = "kfold"
    folds: int = 5
    repeats: int = 1
    with_test: bool = False

    def __post_init__(self) -> None:
        require(self.name in PROTOCOLS, f"unknown protocol {self.name!r}; choose from {', '.join(PROTOCOLS)}")
        require(self.folds >= 2 and self.repeats >= 1, "folds must be at least 2, and repeats at least 1")

    @property
    def leaks(self) -> bool:
        """Whether one person may be in both training and test."""
        return self.name.startswith("random")

    def __str__(self) -> str:
        repeats = f", {self.repeats} repeats" if self.repeats > 1 else ""
        return PROTOCOLS[self.name].format(folds=self.folds) + repeats

    def untouched(self, data: CohortData) -> list[str]:
        """Return the subjects of the cohort's own `test` part, if this protocol leaves them alone."""
        if self.with_test or self.name == "split":
            return []
        return sorted(subject for subject, part in data.given_parts.items() if part == "test")

    def units(self, data: CohortData) -> CohortData:
        """Return `data` with the things that this protocol keeps apart in the `subject` column."""
        windows = data.windows[~data.windows.subject.isin(self.untouched(data))]
        if self.leaks:
            data.outcome.require_windows(f"protocol {self.name}")
            windows = windows[windows.label >= 0]
            unit = windows.record + "@" + windows.start_s.astype(str)
            if self.name == "random-beats":
                windows = windows.loc[windows.index.repeat(windows["count"])]
                beat = windows.groupby(level=0).cumcount().to_numpy()
                unit = unit.loc[windows.index] + "#" + beat.astype(str)
                windows = windows.assign(offset=windows.offset + beat, count=1)
            windows = windows.assign(subject=unit.to_numpy()).reset_index(drop=True)
        return data.with_windows(windows)

    def plan(self, data: CohortData, experiment: Experiment | None = None) -> list[Fold]:
        """Return the folds of data that came from `units`, which test nobody whom `experiment` has `met`."""
        folds = self._deal(data)
        if experiment is None or not (met := experiment.met(data)).subjects:
            return folds
        new = set(unseen_among((s for fold in folds for s in fold.test), met, data.cohort_name))
        tests = [[subject for subject in fold.test if subject in new] for fold in folds]
        return [
            replace(fold, test=test, spared=sorted(set(fold.test) - new))
            for fold, test in zip(folds, tests, strict=True)
            if test
        ]

    def _deal(self, data: CohortData) -> list[Fold]:
        if self.name == "source":
            folds = [fold for repeat in range(self.repeats) for fold in source_folds(data, repeat)]
            sources = ", ".join(repr(name) for name in sorted(set(data.windows.source)))
            require(
                folds,
                f"{data.cohort_name}: none of its sources ({sources}) can be left out, because a class would "
                "have nobody to train on; the column `source` must name two for one class at least",
            )
            return folds
        if self.name == "split":
            require("test" in data.given_parts.values(), f"{data.cohort_name}: its column split has no test")
            return [Fold(repeat, 0, data.split.test, val=data.split.val) for repeat in range(self.repeats)]
        groups, blocks, folds = subject_groups(data.windows), subject_blocks(data.windows), []
        for repeat in range(self.repeats):
            if self.name == "loso":
                tests = splits.whole_units(groups.index, blocks)
            elif self.name == "55/45":
                tests = [splits.hold_out(groups, 0.45, [data.seed, repeat], blocks)]
            else:
                tests = splits.stratified_group_folds(groups, self.folds, [data.seed, repeat], blocks)
            folds += [Fold(repeat, number, test) for number, test in enumerate(tests)]
        return folds


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence the lines that Lightning logs for every new trainer."""
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        logger.setLevel(level)


def _fold_logger(logger: Any, name: str) -> Any:
    """A logger like the config's, for one fold."""
    if type(logger) in (CSVLogger, TensorBoardLogger):
        return type(logger)(logger.save_dir, f"{logger.name}/{name}".lstrip("/"))
    return deepcopy(logger)


def fit_fold(
    experiment: Experiment, data: CohortData, fold: Fold, gpu: int | None = None
) -> tuple[BaseTask, Trainer]:
    """Return the task and its trainer, after training on people outside `fold.test` on one device.

    As in `fit`, some of them are kept for validation, unless neither the task nor the config has a use for
    that. If a `ModelCheckpoint` chooses a best epoch, the task is given the weights of that epoch.
    """
    data, given = data.with_windows(data.windows), experiment.trainer
    task = experiment.make_task(data, 1000 * fold.repeat + fold.number)
    validates = (
        task.uses_validation or experiment.validates or (task.descends and task.outcome.uses_validation)
    )
    val_fraction = data.val_fraction * validates
    seed, name = [data.seed, fold.repeat, fold.number], f"repeat_{fold.repeat}_fold_{fold.number}"
    groups, blocks = subject_groups(data.windows), subject_blocks(data.windows)
    held_out = [*fold.test, *fold.spared]
    data.split = splits.split_around(groups, held_out, val_fraction, seed, blocks)
    if fold.val is not None:
        train = list(groups.index.difference([*fold.val, *held_out]))
        data.split = splits.Split(train, fold.val, held_out, blocks)
    callbacks, logger = deepcopy(experiment.callbacks), given.get("logger")
    if logger is None:  # Some callbacks cannot do without one.
        logger = bool(callbacks)
    elif not isinstance(logger, bool):
        logger = [_fold_logger(each, name) for each in as_list(logger)]
    own: dict[str, Any] = {
        "callbacks": callbacks,
        "logger": logger,
        "default_root_dir": f"{given.get('default_root_dir') or '.'}/{name}",
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in callbacks),
        "max_epochs": epoch_limit(task, given),
        "devices": (fold_gpus(given)[:1] or 1) if gpu is None else [gpu],
        "num_nodes": 1,
        "strategy": "auto",
        # Under SLURM, Lightning would otherwise take each job of an array for a rank of one training run.
        "plugins": [LightningEnvironment()],
    }
    with quiet_lightning():
        with blaming_settings():
            trainer = Trainer(**given | own)
        trainer.fit(task, datamodule=data)
    choices = (c.best_model_path for c in callbacks if isinstance(c, ModelCheckpoint) and c.monitor)
    if best := next(choices, None):
        task.load_state_dict(read_checkpoint(best)["state_dict"])
    return task, trainer


def prediction_table(
    outcome: Outcome, windows: pd.DataFrame, predicted: pd.DataFrame, fold: Fold
) -> pd.DataFrame:
    """Return the rows of predictions.csv, with a `status`, from usable windows and their predictions."""
    table = outcome.aggregate(windows, predicted)
    table = table.assign(subject=table.person, repeat=fold.repeat, fold=fold.number)
    finite = np.isfinite(table.loc[table.status == OK, outcome.predicted].astype(float)).all(axis=None)
    require(finite, "the model gave predictions that are not finite")
    return table.filter(["repeat", "fold", *outcome.reported, "status"]).reset_index(drop=True)


def predict_windows(
    fitted: tuple[BaseTask, Trainer], data: CohortData, windows: pd.DataFrame, fold: Fold
) -> pd.DataFrame:
    """Return a row of predictions for each of `windows` or of their people, from the result of `fit_fold`."""
    task, trainer = fitted
    # The units of a leaking protocol are not people, and only there does a subject differ from their person.
    people = windows.subject[windows.subject == windows.person]
    require_unseen(people.tolist(), training_overlap(task.provenance, data.entries))
    size = data.batch_size if data.inputs.leads else 256  # Each of those makes many crops.
    with quiet_lightning():
        judged = pd.concat(trainer.predict(task, data.loader(windows, batch_size=size)))
    table = prediction_table(task.outcome, windows, judged, fold)
    return table.assign(caveat=task.outcome.caveat) if task.outcome.caveat else table


def predict_fold(
    experiment: Experiment, data: CohortData, fold: Fold, fitted: tuple[BaseTask, Trainer] | None = None
) -> pd.DataFrame:
    """Return the out-of-fold risks of the test subjects, and of controls whose labels `data` withholds.

    The fold is fitted here, unless `fitted` is the result of `fit_fold` for it.
    """
    windows = data.windows[(data.windows.view == 0) & (data.windows.group != NO_LABEL)]
    strangers = ~windows.subject.isin(subject_groups(windows).index) & (windows.group != EVENT)
    fitted = fitted or fit_fold(experiment, data, fold)
    if strangers.any():
        strangers &= ~windows.subject.isin(training_overlap(fitted[0].provenance, data.entries).subjects)
    windows = windows[windows.subject.isin(fold.test) | strangers]
    if fold.source is not None:
        windows = windows[windows.source == fold.source]
    return predict_windows(fitted, data, windows, fold)
