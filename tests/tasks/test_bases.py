"""The bases that a new method starts from."""

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor
from support import QUIET
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from scd_dl import ScdError
from scd_dl.tasks import BaseTask, MultiStageTask, OneShotTask, ScheduledTask
from scd_dl.tasks.card import make_card
from scd_dl.training.config import epoch_limit

pytestmark = pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
PAIRS = DataLoader(TensorDataset(torch.linspace(-1, 1, 8)[:, None], torch.arange(8) // 4), 4)


def linear(*bases, **members):
    """A task on these bases that notes how it is called."""

    class Linear(*bases):
        def __init__(self, input_shape=(1,), classes=("control", "pre-onset"), epochs=2):
            super().__init__(input_shape, classes)
            self.network, self.seen = nn.Linear(1, 2), []
            vars(self).update(members)

        def fit(self, batch):
            self.seen.append(f"fit {len(batch.x)}")
            return 0.5

        def compute_loss(self, batch):
            self.seen.append(self.optimizers().param_groups[0]["lr"])
            return super().compute_loss(batch)

    return Linear


def fitted(task):
    Trainer(max_epochs=-1, **QUIET).fit(task, PAIRS)
    return task


def test_the_rate_falls_at_every_step_of_a_training_step_of_ones_own():
    class Mine(linear(ScheduledTask)):
        def training_step(self, batch, batch_idx):
            return self.compute_loss(batch)

    assert fitted(Mine()).seen == pytest.approx([1e-3, 0.75e-3, 0.5e-3, 0.25e-3])


def test_a_task_is_fitted_in_one_go_and_then_descends():
    task = linear(MultiStageTask, OneShotTask, stages={"a": 1, "b": 1}, fitted_stages=("a",))()
    assert fitted(task).seen == ["fit 8", 1e-3, 1e-3]


def test_a_task_that_is_fitted_in_one_go_may_have_frozen_parameters():
    task = fitted(linear(OneShotTask)().requires_grad_(False))
    assert task.seen == ["fit 8"] and task.trainer.callback_metrics["loss/fit"] == 0.5


@pytest.mark.parametrize("bases", [[MultiStageTask], [OneShotTask, MultiStageTask]])
def test_stages_that_would_never_be_fitted_are_refused(bases):
    with pytest.raises(ScdError, match="must inherit from MultiStageTask and then OneShotTask"):
        fitted(linear(*bases, stages={"a": 1, "b": 1}, fitted_stages=("a",))())


def test_a_task_without_its_stages_says_so():
    with pytest.raises(ScdError, match="Linear must set `stages`"):
        fitted(linear(MultiStageTask)())


def test_the_card_leaves_out_an_argument_that_a_subclass_has_fixed():
    class Short(linear(BaseTask)):
        def __init__(self, input_shape, classes, lr=0.1):
            super().__init__(input_shape, classes, epochs=1)

    assert make_card(Short([1], ["control", "pre-onset"])).model == {"lr": 0.1}


def test_a_step_may_log_without_giving_the_size_of_its_batch():
    class Logging(linear(BaseTask, total_epochs=1)):
        def training_step(self, batch, batch_idx):
            self.log("rows", float(len(batch.x)), on_epoch=True)
            return super().training_step(batch, batch_idx)

    assert fitted(Logging()).trainer.callback_metrics["rows_epoch"] > 1


def test_a_fit_with_no_end_is_refused_unless_a_callback_may_stop_it():
    class Mine(Callback):
        pass

    task = linear(BaseTask)()
    for stopper in (EarlyStopping("val/loss"), Mine()):
        assert epoch_limit(task, {"max_epochs": -1, "callbacks": [stopper]}) == -1
    with pytest.raises(ScdError, match="trains for as long as the trainer says"):
        epoch_limit(task, {"max_epochs": -1, "callbacks": [LearningRateMonitor()]})
