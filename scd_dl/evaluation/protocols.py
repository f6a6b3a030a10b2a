"""Ways to divide a cohort into folds, and fitting one fold."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from scd_dl.data import CohortData
from scd_dl.data.splits import deal_folds, hold_out, split_around, subject_groups
from scd_dl.errors import require
from scd_dl.tasks import Experiment, Task
from scd_dl.tasks.experiment import blaming_settings

PROTOCOLS = {
    "kfold": "{folds}-fold by subject",
    "loso": "leave one subject out",
    "55/45": "55 % of subjects for training and 45 % for testing",
    "random": "LEAKING: {folds}-fold with windows split at random, so subjects are on both sides",
    "random-beats": "LEAKING: {folds}-fold with beats split at random, each counted as a window",
}
COLUMNS = [
    "subject",
    "group",
    "record",
    "start_s",
    "minutes_to_onset",
    "label",
    "risk",
    "threshold",
    "source",
    "end_s",
    "entry",
]


@dataclass(frozen=True)
class Fold:
    repeat: int
    number: int
    test: list[str]


@dataclass(frozen=True)
class Protocol:
    """How to cross-validate.

    Attributes:
        name: A key of `PROTOCOLS`.
        folds: For the k-fold protocols.
        repeats: How often to do it all, each time with other folds and other initial weights.
    """

    name: str = "kfold"
    folds: int = 5
    repeats: int = 1

    def __post_init__(self) -> None:
        require(self.name in PROTOCOLS, f"unknown protocol {self.name!r}; choose from {', '.join(PROTOCOLS)}")
        require(self.folds >= 2 and self.repeats >= 1, "folds must be at least 2, and repeats at least 1")

    @property
    def leaks(self) -> bool:
        return self.name.startswith("random")

    def __str__(self) -> str:
        return PROTOCOLS[self.name].format(folds=self.folds) + (
            f", {self.repeats} repeats" * (self.repeats > 1)
        )

    def units(self, data: CohortData) -> CohortData:
        """`data` with the things that this protocol keeps apart in the `subject` column."""
        windows = data.windows
        if self.leaks:
            windows = windows[windows.label >= 0]
            unit = windows.record + "@" + windows.start_s.astype(str)
            if self.name == "random-beats":
                windows = windows.loc[windows.index.repeat(windows["count"])]
                beat = windows.groupby(level=0).cumcount().to_numpy()
                unit = unit.loc[windows.index] + "#" + beat.astype(str)
                windows = windows.assign(offset=windows.offset + beat, count=1)
            windows = windows.assign(subject=unit.to_numpy()).reset_index(drop=True)
        return data.with_windows(windows)

    def plan(self, data: CohortData) -> list[Fold]:
        """The folds of data that came from `units`."""
        groups, folds = subject_groups(data.windows), []
        for repeat in range(self.repeats):
            if self.name == "loso":
                tests = [[subject] for subject in groups.index]
            elif self.name == "55/45":
                tests = [hold_out(groups, 0.45, [data.seed, repeat])]
            else:
                tests = deal_folds(groups, self.folds, [data.seed, repeat])
            folds += [Fold(repeat, number, test) for number, test in enumerate(tests)]
        return folds


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Lightning says the same several lines for every trainer made."""
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        logger.setLevel(level)


def fit_fold(experiment: Experiment, data: CohortData, fold: Fold) -> tuple[Task, Trainer]:
    """Train on everybody outside `fold.test`, on one device, writing nothing."""
    data = data.with_windows(data.windows)
    task = experiment.make_task(data, 1000 * fold.repeat + fold.number)
    val_fraction = data.val_fraction if task.uses_validation else 0
    seed = [data.seed, fold.repeat, fold.number]
    data.split = split_around(subject_groups(data.windows), fold.test, val_fraction, seed)
    own: dict[str, Any] = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    own |= {"devices": 1, "num_nodes": 1, "strategy": "auto", "callbacks": None, "limit_val_batches": 0}
    # Under SLURM, Lightning would otherwise take each job of an array for a rank of one training run.
    own["plugins"] = [LightningEnvironment()]
    with quiet_lightning():
        with blaming_settings():
            trainer = Trainer(**experiment.trainer | own)
        trainer.fit(task, datamodule=data)
    return task, trainer


def predict_fold(experiment: Experiment, data: CohortData, fold: Fold) -> pd.DataFrame:
    """Out-of-fold risks of the test subjects' windows, and of those whom `data` holds only unlabelled."""
    task, trainer = fit_fold(experiment, data, fold)
    windows = data.windows[data.windows.view == 0]
    strangers = ~windows.subject.isin(subject_groups(windows).index) & (windows.group != "scd")
    windows = windows[windows.subject.isin(fold.test) | strangers]
    with quiet_lightning():
        judged = pd.concat(trainer.predict(task, data.batches(windows, batch_size=256)))
    table = windows.join(judged).assign(subject=windows.person, repeat=fold.repeat, fold=fold.number)
    require(np.isfinite(table.risk).all(), f"{experiment.name}: the model gave risks that are not finite")
    return table[["repeat", "fold", *COLUMNS, "target", *judged.columns[:-2]]].reset_index(drop=True)


def predict_all(experiment: Experiment, data: CohortData, protocol: Protocol) -> pd.DataFrame:
    """Every fold's predictions, in memory."""
    units = protocol.units(data)
    return pd.concat(
        [predict_fold(experiment, units, fold) for fold in protocol.plan(units)], ignore_index=True
    )
