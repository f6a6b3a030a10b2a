"""A fold trains as `fit` does."""

import json
import threading
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch.profilers import PassThroughProfiler
from support import QUICK

from scd_dl.evaluation import Protocol, crossval, workspace
from scd_dl.evaluation.protocols import fit_fold
from scd_dl.storage.checkpoint import read_checkpoint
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
    assert "folds of another run" in cli(*args, other, status=1).err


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


def test_folds_side_by_side_give_the_predictions_of_folds_in_turn(cli, flags):
    args = ["crossval", "--config=fusion", *flags, "--folds=3"]
    assert "fold 2" in cli(*args, "--out=one", "--parallel=1").err
    shared = cli(*args, "--out=two", "--parallel=2", "--overwrite").err
    assert "3 folds, 2 at a time" in shared and "repeat 0" not in shared
    pd.testing.assert_frame_equal(*(pd.read_csv(f"{out}/predictions.csv") for out in ("one", "two")))
    assert "at a time" not in cli(*args, "--out=two", "--parallel=2").err
    assert "at least 1" in cli(*args, "--out=two", "--parallel=0", status=1).err


def test_folds_side_by_side_may_start_workers_of_their_own(cli, flags):
    args = ["--config=fusion", *flags, "--folds=2", "--data.num_workers=1", "--parallel=2", "--out=two"]
    assert "2 at a time" in cli("crossval", *args).err


def test_folds_whose_settings_cannot_be_pickled_take_turns(flags, tmp_path, caplog):
    experiment = Experiment.load("fusion", flags)
    experiment.trainer["profiler"] = profiler = PassThroughProfiler()
    profiler.lock = threading.Lock()
    assert crossval(experiment, tmp_path, Protocol(folds=2), parallel=2)["window"]["auroc"]["value"] > 0.5
    assert "folds take turns" in caplog.text


@pytest.mark.parametrize(
    ("flag", "cores", "asked", "gpus", "threads"),
    [
        ("accelerator=auto", 8, None, [0, 1, 2], 2),
        ("accelerator=auto", 8, 4, [0, 1, 2, 0], 2),
        ("devices=[0,2]", 8, 3, [0, 2, 0], 2),
        ("accelerator=cpu", 16, None, [None] * 4, 4),
        ("devices=[2]", 8, None, [], None),
        ("accelerator=auto", 8, 1, [], None),
        ("accelerator=cpu", 2, None, [], None),
    ],
)
def test_folds_share_the_cores_and_the_gpus_that_were_named(
    flags, tmp_path, monkeypatch, flag, cores, asked, gpus, threads
):
    def side_by_side(job, shares, workers, threads):
        raise InterruptedError([gpu for gpu, _ in shares], threads)

    def in_turn(*_):
        raise InterruptedError([], None)

    experiment = Experiment.load("fusion", flags)
    experiment.trainer.update({"accelerator": "auto"} | yaml.safe_load(flag.replace("=", ": ")))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch, "get_num_threads", lambda: cores)
    monkeypatch.setattr(workspace, "core_count", lambda: cores)
    monkeypatch.setattr(workspace, "in_processes", side_by_side)
    monkeypatch.setattr(workspace, "predict_fold", in_turn)
    with pytest.raises(InterruptedError) as started:
        crossval(experiment, tmp_path, Protocol(folds=4), parallel=asked)
    assert started.value.args == (gpus, threads)
