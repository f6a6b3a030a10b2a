"""Subclasses that were written against a release, with its hooks."""

from importlib import import_module

import pytest
import torch
from lightning.pytorch import Trainer
from support import QUICK, QUIET
from torch import nn
from torch.utils.data import DataLoader

import scd_dl.tasks
from scd_dl.tasks import FusionClassifier, HadamardClassifier, StackedAutoencoder
from scd_dl.training.experiment import Experiment

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture
def train(cohort):
    def train(config, method, **options):
        experiment = Experiment.load(config, [f"--data.cohort={cohort}", *QUICK[config]])
        data, trainer = experiment.make_data(), Trainer(max_epochs=-1, **QUIET | options)
        task = method(data.input_shape, data.classes, **experiment.model)
        trainer.fit(task, data)
        return task, trainer.test(task, data, verbose=False)[0]

    return train


@pytest.mark.parametrize(
    ("module", "name", "successor"),
    [
        ("tasks", "Task", "scd_dl.tasks.BaseTask"),
        ("tasks.staged", "StagedTask", "scd_dl.tasks.MultiStageTask"),
        ("data.encoding", "Encoder", "scd_dl.data.preprocessing.Preprocessor"),
    ],
)
def test_an_old_name_warns_its_user_and_names_its_successor(module, name, successor):
    with pytest.warns(FutureWarning, match=f"{name} is deprecated; use {successor}") as caught:
        getattr(import_module(f"scd_dl.{module}"), name)
    assert caught[0].filename == __file__


def test_the_packaged_tasks_still_count_as_the_released_classes():
    task = HadamardClassifier([128], ["control", "pre-onset"])
    assert isinstance(task, scd_dl.tasks.Task) and isinstance(task, scd_dl.tasks.StagedTask)
    assert (task.stages, task.fitted_stages, task.stage) == ({"svm": 1}, ("svm",), "svm")


@pytest.mark.parametrize(
    ("config", "base"),
    [("sae", StackedAutoencoder), ("fusion", FusionClassifier), ("csscht", HadamardClassifier)],
)
def test_a_subclass_of_a_packaged_task_is_called_through_the_hooks_of_release_0_1(train, config, base):
    called = set()

    class Mine(base):
        def calibrate(self, rows):
            called.add("calibrate")
            super().calibrate(rows)

        def learn(self, batch):
            called.add("learn")
            return super().learn(batch)

        def judge(self, batch):
            called.add("judge")
            return super().judge(batch)

    task, scores = train(config, Mine)
    assert called == {"calibrate", "learn", "judge"}
    assert task.finished and scores["test/auroc"] > 0.9 and scores["test/loss"] < 0.6


def test_a_task_fits_a_stage_in_one_go_and_then_descends(train):
    class Centroids(scd_dl.tasks.Task):
        fitted_stages = ("means",)

        def __init__(self, input_shape, classes, **_):
            super().__init__(input_shape, classes)
            self.stages, self.network, self.seen = {"means": 1, "tune": 2}, nn.Linear(input_shape[0], 2), []

        def fit(self, batch):
            self.seen.append((self.stage, len(self.people(batch))))
            self.network.weight.copy_(torch.stack([batch.x[batch.y == y].mean(0) for y in (0, 1)]))
            self.fitted = self.network.weight.clone()
            return torch.tensor(0.0)

    task, _ = train("csscht", Centroids)
    assert task.seen == [("means", len(task.data.part("train")))] and task.epochs_done == 3
    assert 0 < (task.network.weight - task.fitted).abs().max() < 0.01


def test_a_staged_task_takes_batches_of_any_kind(tmp_path):
    class Line(scd_dl.tasks.StagedTask):
        def __init__(self, lr=0.1):
            super().__init__([])
            self.save_hyperparameters()
            self.stages, self.network = {"up": 6, "down": 12}, nn.Linear(1, 1)

        def compute_loss(self, batch):
            slope = 1 if self.stage == "up" else -1
            return (self.network(batch["x"]) - slope * batch["x"]).square().mean()

        def lr_factor(self):
            return self.stage_left

    task, trainer = Line(), Trainer(max_epochs=-1, **QUIET)
    trainer.fit(task, DataLoader([{"x": torch.tensor([x])} for x in (-1.0, 1.0) * 8], 2))
    assert task.epochs_done == 18 and task.network.weight.item() == pytest.approx(-1, abs=0.05)
    trainer.save_checkpoint(tmp_path / "line.ckpt")
    assert Line.load_from_checkpoint(tmp_path / "line.ckpt").finished
