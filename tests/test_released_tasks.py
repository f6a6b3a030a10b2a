"""Subclasses that were written against a release, with its hooks."""

from importlib import import_module

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from support import QUICK, QUIET
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import scd_dl.tasks
from scd_dl import ScdError
from scd_dl._compat.tasks import Task
from scd_dl.tasks import FusionClassifier, HadamardClassifier, StackedAutoencoder
from scd_dl.training.experiment import Experiment

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:You defined a `validation_step`")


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


ROWS = torch.linspace(-1, 1, 32)[:, None].repeat(1, 8)
PAIRS = DataLoader(TensorDataset(ROWS, (ROWS[:, 0] > 0).long()), 8)


class Linear(Task):
    def __init__(self, input_shape=(8,), classes=("control", "pre-onset"), lr=0.5):
        super().__init__(input_shape, classes)
        self.stages, self.network, self.seen = {"a": 1, "b": 2}, nn.Linear(input_shape[0], 2), []
        self.milestones, self.loss_name = [1, 5], "mine"


def fitted(task, **options):
    Trainer(**{"max_epochs": -1} | QUIET | options).fit(task, PAIRS)
    return task


def test_hooks_that_do_not_call_their_parents_leave_stages_and_schedule_alone():
    class Mine(Linear):
        def on_fit_start(self):
            pass

        def lr_factor(self):
            return self.stage_left

        def training_step(self, batch, batch_idx):
            self.seen.append((self.stage, self.optimizers().param_groups[0]["lr"]))
            return self.note_step(self.compute_loss(batch), batch_idx)

    stages, rates = zip(*fitted(Mine(), max_epochs=3).seen, strict=True)
    assert stages == ("a",) * 4 + ("b",) * 8
    # The task saved no hyperparameters, so its argument `lr` does not replace the default.
    assert rates == pytest.approx([1e-3 * (1 - i / n) for n in (4, 8) for i in range(n)])


def test_the_trainer_is_told_the_length_of_the_stages():
    task = fitted(Linear(), min_epochs=5)
    assert (task.epochs_done, task.trainer.max_epochs, task.trainer.estimated_stepping_batches) == (3, 3, 12)


def test_old_hooks_may_come_from_a_mixin_and_call_the_new_ones():
    class Mixin:
        def calibrate(self, rows):
            self.seen.append("calibrate")
            self.fit_scalers(rows)

        def judge(self, batch):
            return self.predict_windows(batch).assign(risk=0.25)

        def configure_callbacks(self):
            return Callback()

    class Mine(Mixin, Linear):
        def fit_scalers(self, rows):
            self.seen.append(len(torch.cat(list(rows))))

    task = fitted(Mine())
    assert task.seen == ["calibrate", 32] and task.finished
    assert all(table.risk.eq(0.25).all() for table in task.trainer.predict(task, PAIRS))


def test_learn_is_reached_through_the_steps_and_optimisers_of_parents():
    class Parent(Linear):
        def configure_optimizers(self):
            return torch.optim.SGD(super().configure_optimizers().param_groups[0]["params"], 1)

    class Mine(Parent):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx)

        def learn(self, batch):
            return self.descend(self.network.weight.sum(), 0.5)

    task = Mine()
    before = task.network.weight.clone()
    torch.testing.assert_close(fitted(task).network.weight, before - 12 * 0.5)


def test_a_stage_that_is_fitted_moves_nothing_else():
    class Mine(Linear):
        fitted_stages = ("a",)

        def fit(self, batch):
            return torch.tensor(0.0)

        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters(), 0.5, weight_decay=1)

        def on_before_optimizer_step(self, optimizer):
            pass

    task = Mine()
    before = task.network.weight.clone()
    assert torch.equal(fitted(task, max_epochs=1).network.weight, before)


def test_a_subclass_may_add_a_stage_to_a_method_that_has_one():
    class Tuned(HadamardClassifier):
        def __init__(self, **settings):
            super().__init__(**settings)
            self.stages["tune"], self.seen = 2, []
            self.extra = nn.Parameter(torch.ones(()))

        def compute_loss(self, batch):
            self.seen.append(self.stage)
            return self.extra.square()

    task = fitted(Tuned(input_shape=[8], classes=["control", "pre-onset"], head="knn"))
    assert task.seen == ["tune"] * 8 and task.extra < 1 and task.total_epochs == 3
    assert (task(ROWS).sum(1) - 1).abs().max() < 1e-5


def test_a_subclass_of_fusion_may_have_stages(train):
    class Staged(FusionClassifier):
        def __init__(self, *args, **settings):
            super().__init__(*args, **settings)
            self.stages, self.seen = {"first": 1, "second": 1}, {}

        def compute_loss(self, batch):
            self.seen.setdefault(self.stage, self.scheduled_lr())
            return super().compute_loss(batch)

    task, _ = train("fusion", Staged)
    assert task.seen == {"first": task.lr, "second": task.lr} and task.epochs_done == 2


def test_callbacks_of_ones_own_do_not_open_a_way_to_test_on_training_subjects(train):
    class Mine(HadamardClassifier):
        def configure_callbacks(self):
            return []

        def on_test_start(self):
            self.provenance["split"]["train"] += self.provenance["split"]["test"]

    with pytest.raises(ScdError, match="whom the model was trained or validated on"):
        train("csscht", Mine)
