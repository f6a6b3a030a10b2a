"""What a Lightning user would try."""

import json
from pathlib import Path

import fsspec
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from support import QUICK, QUIET
from torch.utils.data import DataLoader, TensorDataset

import scd_dl
from scd_dl import ScdError
from scd_dl.data import Batch, CohortData
from scd_dl.inference import export
from scd_dl.storage.checkpoint import read_checkpoint
from scd_dl.tasks import StackedAutoencoder
from scd_dl.training.experiment import Experiment

NO_LOGS = "--trainer.logger=false"


@pytest.fixture(scope="module")
def experiments(cohort):
    return {
        name: Experiment.load(name, [f"--data.cohort={cohort}", *QUICK[name]])
        for name in ("sae", "sparse", "csscht", "fusion")
    }


@pytest.fixture
def make(experiments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def make(config, data=None, **model):
        experiment = experiments[config].vary(**model).with_data(**data or {})
        module = experiment.make_data()
        return experiment.make_task(module), module

    return make


def trainer(**options):
    return Trainer(**{"max_epochs": -1, **QUIET, **options})


def fitted(task, data, **options):
    used = trainer(**options)
    used.fit(task, data)
    return used


def auroc(task, data, **options):
    return trainer(**options).test(task, data, verbose=False)[0]["test/auroc"]


def weights(task):
    return torch.cat([tensor.flatten().double() for tensor in task.network.state_dict().values()])


@pytest.mark.parametrize("config", ["sae", "sparse", "csscht", "fusion"])
def test_loaders_alone_give_the_model_that_the_data_module_does(make, recording, config):
    task, data = make(config)
    fitted(task, data)
    again, data = make(config)
    used = trainer()
    used.fit(again, data.train_dataloader(), data.val_dataloader())
    torch.testing.assert_close(weights(again), weights(task), rtol=0, atol=0)
    assert "val/auroc" in used.callback_metrics
    used.save_checkpoint("model.ckpt")
    assert scd_dl.load("model.ckpt").inputs == data.inputs


@pytest.mark.parametrize(("config", "model"), [("sae", {}), ("sparse", {}), ("csscht", {"head": "lm"})])
def test_plain_tensors_are_enough(make, config, model):
    task, data = make(config, **model)

    def loader(part, **options):
        batch = Batch.join(list(data.loader(data.part(part))))
        return DataLoader(TensorDataset(batch.x, batch.y), len(batch.x) // 8, **options)

    used = trainer()
    used.fit(task, loader("train", shuffle=True), loader("val"))
    assert used.test(task, loader("test"), verbose=False)[0]["test/auroc"] > 0.8
    used.save_checkpoint("model.ckpt")
    with pytest.raises(ScdError, match="plain tensors, so its preprocessing is not known"):
        scd_dl.load("model.ckpt")


def test_a_method_that_needs_subjects_says_so(make):
    task, data = make("fusion")
    with pytest.raises(ScdError, match="needs the subject of each window"):
        trainer().fit(
            task, DataLoader(TensorDataset(torch.zeros(4, *data.input_shape), torch.arange(4) % 2), 2)
        )


def test_a_loader_of_ones_own_over_the_dataset(make):
    task, data = make("fusion")
    trainer().fit(task, DataLoader(data.dataset("train"), 16, shuffle=True, collate_fn=Batch.join))
    assert auroc(task, data) > 0.9


def test_workers_change_nothing_even_across_a_resume(make):
    task, data = make("fusion", epochs=3)
    fitted(task, data)
    fitted(*make("fusion", {"num_workers": 1}, epochs=3), max_epochs=2).save_checkpoint("cut.ckpt")
    resumed, data = make("fusion", {"num_workers": 1}, epochs=3)
    used = trainer()
    used.fit(resumed, data, ckpt_path="cut.ckpt")
    assert used.train_dataloader.num_workers == 1
    torch.testing.assert_close(weights(resumed), weights(task), rtol=0, atol=0)


def test_clipping_bounds_the_gradient_and_accumulation_halves_the_steps(make):
    task, data = make("fusion", epochs=2)
    norms = []
    step = torch.optim.Adam.step

    def noting(optimizer, closure):
        result = step(optimizer, closure)
        norms.append(torch.nn.utils.get_total_norm([p.grad for p in task.parameters() if p.grad is not None]))
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.optim.Adam, "step", noting)
        used = fitted(task, data, gradient_clip_val=1e-3, accumulate_grad_batches=2, precision="bf16-mixed")
    assert used.global_step == len(norms) == 2 * -(-used.num_training_batches // 2)
    assert norms == pytest.approx([1e-3] * len(norms), rel=0.01)


@pytest.mark.parametrize("config", ["sae", "sparse", "fusion"])
def test_lr_find_sets_the_rate_and_leaves_the_model_untrained(make, config):
    task, data = make(config)
    before, used = weights(task), trainer()
    found = Tuner(used).lr_find(task, datamodule=data, min_lr=1e-4, max_lr=0.03, num_training=25)
    assert task.hparams.lr == found.suggestion() and task.epochs_done == 0
    torch.testing.assert_close(weights(task), before)
    used.fit(task, data)
    assert task.epochs_done == task.total_epochs and not torch.equal(weights(task), before)


@pytest.mark.parametrize("precision", ["64-true", "bf16-true", "16-true"])
@pytest.mark.parametrize("config", ["sae", "sparse", "fusion"])
def test_true_precisions_train_a_model_that_scores(make, ecg, config, precision):
    task, data = make(config)
    used = fitted(task, data, precision=precision)
    assert (
        next(task.parameters()).dtype
        == {"6": torch.float64, "b": torch.bfloat16, "1": torch.half}[precision[0]]
    )
    assert auroc(task, data, precision=precision) > 0.8
    used.save_checkpoint("model.ckpt")
    assert scd_dl.load("model.ckpt").score(ecg, 250).risk.between(0, 1).all()


@pytest.mark.parametrize("head", ["svm", "knn", "lm"])
def test_methods_fitted_in_one_go_take_double_precision_and_are_checkpointed(make, ecg, head):
    saver = ModelCheckpoint("saved")
    fitted(*make("csscht", head=head), precision="64-true", callbacks=[saver], enable_checkpointing=True)
    assert scd_dl.load(saver.best_model_path).score(ecg, 250).risk.between(0, 1).all()


@pytest.mark.parametrize(
    ("flag", "name"),
    [
        ("--trainer.gradient_clip_val=1", "gradient_clip_val"),
        ("--trainer.accumulate_grad_batches=2", "accumulate_grad_batches"),
        ("--optimizer=SGD", "optimizer"),
        ("--lr_scheduler=LinearLR", "lr_scheduler"),
        ("--trainer.precision=16-true", "precision 16-true"),
    ],
)
def test_methods_fitted_in_one_go_refuse_by_name(cli, cohort, flag, name):
    error = cli("fit", "--config=csscht", f"--data.cohort={cohort}", *QUICK["csscht"], flag, status=1).err
    assert f"{name} cannot apply: HadamardClassifier is fitted in one go" in error


def test_lr_find_is_refused_by_name(make):
    task, data = make("csscht")
    with pytest.raises(ScdError, match="lr_find cannot apply"):
        Tuner(trainer()).lr_find(task, datamodule=data)


def test_an_optimizer_and_a_scheduler_from_flags_are_used_logged_and_resumed(fit, cli):
    flags = [
        "--optimizer=SGD",
        "--optimizer.lr=0.5",
        "--lr_scheduler=ExponentialLR",
        "--lr_scheduler.gamma=0.5",
    ]
    whole = fit(
        "fusion", *flags, "--model.epochs=3", "--trainer.logger=CSVLogger", "--trainer.logger.save_dir=."
    )
    assert isinstance(whole.trainer.optimizers[0], torch.optim.SGD)
    assert list(pd.read_csv(Path(whole.trainer.log_dir, "metrics.csv")).lr.dropna()) == [0.5, 0.25, 0.125]
    cut = fit("fusion", *flags, "--model.epochs=3", "--trainer.max_epochs=2", NO_LOGS).run.checkpoint
    assert "needs the same --optimizer" in cli("fit", "--ckpt_path", cut, "--optimizer=Adam", status=1).err
    cli("fit", "--ckpt_path", cut, NO_LOGS)
    resumed = read_checkpoint("checkpoints/fusion/version_0/last.ckpt")["state_dict"]
    torch.testing.assert_close(resumed, whole.model.state_dict(), rtol=0, atol=0)


def test_every_logger_gets_the_losses_the_rate_and_the_settings(make, capsys):
    task, data = make("sae")
    loggers = [CSVLogger("a"), CSVLogger("b")]
    fitted(task, data, logger=loggers, enable_progress_bar=True)
    assert "train/loss" in capsys.readouterr().out
    for logger in loggers:
        table = pd.read_csv(Path(logger.log_dir, "metrics.csv"))
        assert table["train/loss"].count() == table["val/loss"].count() == task.total_epochs
        assert table.lr.count() == task.total_epochs and 0 < table.lr.max() <= max(task.hparams.lr) * 1.001
        assert "ImageInputs" in Path(logger.log_dir, "hparams.yaml").read_text()


@pytest.mark.parametrize("callback", [EarlyStopping, ModelCheckpoint])
@pytest.mark.parametrize("config", ["sae", "csscht"])
def test_a_mistyped_monitor_is_an_error_after_one_epoch(make, config, callback):
    task, data = make(config)
    with pytest.raises(ScdError, match=r"'val/aurok', which is not logged; choose from .*val/auroc"):
        fitted(task, data, callbacks=[callback(monitor="val/aurok")], enable_checkpointing=True)
    assert task.epochs_done == 1


def test_monitors_wait_for_the_last_stage(make):
    task, data = make("sae")
    best, stop = ModelCheckpoint("best", monitor="val/loss", mode="max"), EarlyStopping("val/loss", 100, 1)
    fitted(task, data, callbacks=[best, stop], enable_checkpointing=True)
    before = task.total_epochs - task.stages["finetune"]
    assert task.epochs_done == before + 2 and auroc(task, data) > 0.9
    assert read_checkpoint(best.best_model_path)["scd_dl"]["training"]["epochs"] > before


def test_the_data_and_the_task_load_from_a_checkpoint(fit):
    trained = fit("sae")
    data = CohortData.load_from_checkpoint(trained.run.checkpoint, batch_size=3)
    assert (data.split, data.inputs, data.batch_size) == (
        trained.datamodule.split,
        trained.datamodule.inputs,
        3,
    )
    task = StackedAutoencoder.load_from_checkpoint(trained.run.checkpoint, map_location="cpu")
    assert auroc(task, data) == auroc(trained.model, trained.datamodule)


def test_no_route_tests_on_training_subjects(fit, make):
    trained = fit("sae")
    checkpoint, split = trained.run.checkpoint, trained.datamodule.split
    tasks = [scd_dl.load(checkpoint).task, StackedAutoencoder.load_from_checkpoint(checkpoint), trained.model]
    for task in tasks:
        other = make("sae", {"seed": 3, "test_fraction": 0.5})[1]
        assert set(other.split.test) & set(split.train)
        with pytest.raises(ScdError, match="whom the model was trained or validated on"):
            auroc(task, other.test_dataloader())
        auroc(task, other)
        assert other.split == split
    exported, other = scd_dl.load(export(checkpoint, "model")).task, make("sae", {"test_fraction": 0.5})[1]
    with pytest.raises(ScdError, match="whom the model was trained or validated on"):
        auroc(exported, other.test_dataloader())
    auroc(exported, other)
    assert other.split.test and set(other.split.test) <= set(split.test)


def test_ckpt_path_last_and_best(cli, cohort):
    args = ["--config=fusion", f"--data.cohort={cohort}", *QUICK["fusion"], "--model.epochs=3", NO_LOGS]
    assert "holds no checkpoint" in cli("test", "--ckpt_path=last", status=1).err
    assert "starts afresh" in cli("fit", *args, "--ckpt_path=last", "--trainer.max_epochs=1").err
    assert "chose no best" in cli("test", "--ckpt_path=best", status=1).err
    saver = {"class_path": "ModelCheckpoint", "init_args": {"monitor": "val/loss"}}
    cli("fit", "--ckpt_path=last", NO_LOGS, "--trainer.callbacks", json.dumps(saver))
    assert read_checkpoint("checkpoints/fusion/version_1/last.ckpt")["scd_dl"]["training"]["epochs"] == 3
    assert "test/auroc" in cli("test", *args, "--ckpt_path=best").out


def test_remote_paths_work_through_fsspec(cli, cohort, recording):
    args = ["--config=fusion", f"--data.cohort={cohort}", *QUICK["fusion"], "--model.epochs=2"]
    cli("fit", *args, "--out=memory://runs", "--trainer.max_epochs=1")
    cli("fit", "--ckpt_path=last", "--out=memory://runs", NO_LOGS)
    last = "memory://runs/checkpoints/fusion/version_1/last.ckpt"
    assert "stopped after" not in cli("score", recording, "--model", last).err
    assert "test/auroc" in cli("test", "--ckpt_path", last, NO_LOGS).out
    files = fsspec.filesystem("memory").find("/runs")
    assert any("tfevents" in file for file in files) and not any(".partial" in file for file in files)
    assert not list(Path().iterdir())
