"""A fold trains as `fit` does."""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch
from support import QUICK

from scd_dl.evaluation import Protocol
from scd_dl.evaluation.protocols import fit_fold
from scd_dl.storage import read_checkpoint
from scd_dl.training.experiment import Experiment


def callback(name, **settings):
    return "--trainer.callbacks+=" + json.dumps({"class_path": name, "init_args": settings})


@pytest.fixture
def flags(cohort):
    return [f"--data.cohort={cohort}", *QUICK["fusion"]]


def test_every_fold_stops_early_on_its_own_validation_subjects_and_keeps_its_own_log(cli, flags):
    args = ["crossval", "--config=fusion", *flags, "--folds=2", "--out=cv", "--trainer.logger=CSVLogger"]
    args += ["--trainer.logger.save_dir=logs"]
    cli(*args, callback("EarlyStopping", monitor="val/loss", min_delta=100, patience=2))
    logs = sorted(Path("logs").rglob("metrics.csv"))
    assert [log.parts[-3] for log in logs] == ["repeat_0_fold_0", "repeat_0_fold_1"]
    assert [pd.read_csv(log)["val/loss"].count() for log in logs] == [3, 3]
    other = callback("EarlyStopping", monitor="val/loss", min_delta=100, patience=3)
    assert "holds the results of another run" in cli(*args, other, status=1).err


def test_a_fold_is_tested_with_the_epoch_that_its_checkpoint_chose(flags, tmp_path):
    worst = callback("ModelCheckpoint", monitor="train/loss", mode="max")
    experiment = Experiment.load("fusion", [*flags, worst, f"--trainer.default_root_dir={tmp_path}"])
    data = experiment.make_data()
    fold = Protocol(folds=2).plan(data)[0]
    task, trainer = fit_fold(experiment, data, fold)
    [chosen] = map(read_checkpoint, tmp_path.rglob("*.ckpt"))
    assert chosen["epoch"] < trainer.current_epoch - 1
    torch.testing.assert_close(task.state_dict(), chosen["state_dict"], rtol=0, atol=0)
    split = trainer.datamodule.split
    assert split.val and not set(split.val) & {*split.train, *fold.test}


@pytest.mark.parametrize(
    "flag", [callback("LearningRateMonitor"), "--lr_scheduler=torch.optim.lr_scheduler.ReduceLROnPlateau"]
)
def test_a_fold_has_the_logger_and_the_validation_subjects_that_fit_would_have(flags, tmp_path, flag):
    experiment = Experiment.load("fusion", [*flags, flag, f"--trainer.default_root_dir={tmp_path}"])
    experiment = experiment.vary(epochs=1)
    data = experiment.make_data()
    _, trainer = fit_fold(experiment, data, Protocol(folds=2).plan(data)[0])
    assert "val/loss" in trainer.callback_metrics
