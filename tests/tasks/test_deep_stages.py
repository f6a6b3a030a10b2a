"""Pretraining that converges, unlabelled people, images drawn on the device, and the end-to-end task."""

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from sklearn.metrics import r2_score
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from scd_dl.cohorts.loading import absolute_name, load_cohort, short_name
from scd_dl.data import CohortData, ImageInputs, Selection, WaveformInputs
from scd_dl.data.batches import as_batch
from scd_dl.errors import ScdError
from scd_dl.models.sae import explained_variance, variance_sums
from scd_dl.nn import CSSCHT
from scd_dl.signal import clean_window
from scd_dl.simulation.people import Simulation, simulate_cohort
from scd_dl.tasks import EndToEndClassifier, StackedAutoencoder
from scd_dl.training.experiment import Experiment

CLASSES = ["control", "pre-onset"]


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def trainer(**options):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    return Trainer(accelerator="cpu", max_epochs=-1, enable_model_summary=False, **quiet, **options)


def test_explained_variance_equals_scikit_learns_however_it_is_shared_out():
    x = torch.randn(30, 5) * torch.arange(1, 6) + 7
    rebuilt = x + torch.randn(30, 5) + 1
    shares = slice(0, 1), slice(1, 20), slice(20, 30)
    found = explained_variance(sum(variance_sums(rebuilt[rows], x[rows]) for rows in shares))
    assert found == pytest.approx(r2_score(x, rebuilt, multioutput="variance_weighted"), abs=1e-5)


def test_the_packaged_recipe_explains_most_of_what_can_be_explained():
    # Four patterns and noise: no model can explain more than 4 / (4 + 0.25) of the variance of new images.
    x = (torch.randn(400, 4) @ torch.randn(4, 512) + 0.5 * torch.randn(400, 512)).view(400, 32, 16)
    train, held_out = (TensorDataset(part, torch.arange(len(part)) % 2) for part in x.split(320))
    changes = {"hidden": (60, 20), "epochs": (20, 0, 0, 0), "roll": False, "top_hz": 64}
    task = StackedAutoencoder([32, 16], CLASSES, **Experiment.load("sae").model | changes)
    fitter = trainer(check_val_every_n_epoch=20)
    fitter.fit(task, DataLoader(train, 32, shuffle=True), DataLoader(held_out, 50))
    with torch.no_grad():
        pixels, rebuilt = task.network.pixels(x[320:]), task.first_decoder(task.network.code(x[320:]))
    expected = r2_score(pixels, rebuilt, multioutput="variance_weighted")
    assert float(fitter.callback_metrics["val/explained_variance"]) == pytest.approx(expected, abs=1e-4)
    assert 0.8 < expected < 0.95


def test_reading_each_band_once_is_the_full_network_with_equal_weights_for_its_rows():
    full, small = (
        StackedAutoencoder([16, 16], CLASSES, hidden=(6, 3), top_hz=48, bands=bands) for bands in (None, 4)
    )
    x = torch.randn(20, 4, 16).repeat_interleave(4, 1)
    for task in (full, small):
        task.fit_scalers(iter([x]))
    weights = small.network.first.weight.view(6, 3, 16).repeat_interleave(4, 1) / 4
    state = {name: value for name, value in small.network.state_dict().items() if "scaler" not in name}
    state["first.weight"] = torch.cat([weights, torch.randn(6, 4, 16)], 1).flatten(1)
    full.network.load_state_dict(state, strict=False)
    assert_close(small.network(x), full.network(x))


def test_range_scaling_maps_the_training_pixels_from_0_to_1():
    task, x = StackedAutoencoder([4, 4], CLASSES, hidden=(6, 3), scaling="range"), torch.randn(20, 4, 4)
    task.fit_scalers(iter(x.split(7)))
    assert_close(task.network.pixels(x), ((x - x.amin(0)) / (x.amax(0) - x.amin(0))).flatten(1))
    assert task.first_decoder(100 * torch.randn(9, 6)).min() >= 0


def test_images_drawn_on_the_device_equal_the_cached_ones_and_are_augmented_afresh(ecg):
    window, settings = clean_window(ecg[:15000], 250, 60), {"size": 32, "align": True}
    task = StackedAutoencoder([7680], CLASSES, hidden=(6, 3), image=settings, rerecord=1.0)
    rows = torch.from_numpy(WaveformInputs().describe(window)).float()
    cached = torch.from_numpy(ImageInputs(**settings).describe(window))
    assert_close(task.network.view(rows), cached, atol=1e-3, rtol=0)
    batch = as_batch([rows.repeat(4, 1), torch.tensor([0, 1, 0, 1])])
    assert task.train().compute_loss(batch) != task.compute_loss(batch)
    assert task.eval().compute_loss(batch) == task.compute_loss(batch)
    assert task.train().to("meta").compute_loss(batch.to("meta")).is_meta


class People(Callback):
    def __init__(self):
        self.seen = {}

    def on_train_batch_start(self, trainer, task, batch, batch_idx):
        self.seen.setdefault(task.stage, set()).update(batch.about["subject"])


def test_unlabelled_people_pretrain_but_held_out_people_never_do(cohort):
    # The further cohort holds two strangers, and a second recording of each of the cohort's own people.
    other = simulate_cohort(Simulation(scd=7, healthy=7, minutes=8, seed=5))
    name = f"{cohort}+unlabelled:{other}"
    inputs, selection = ImageInputs(size=16, align=True), Selection(horizon_min=6, control_minutes=6)
    data, people = CohortData(inputs, name, selection, workers=1), People()
    task = StackedAutoencoder([16, 16], CLASSES, hidden=(6, 3), epochs=(4, 4, 1, 1))
    trainer(callbacks=[people], limit_val_batches=0).fit(task, datamodule=data)
    strangers, held_out = {"simulated-scd-06", "simulated-healthy-06"}, {*data.split.val, *data.split.test}
    assert held_out and held_out <= set(data.windows.query("group == 'unlabelled'").subject)
    assert people.seen["autoencoder1"] == people.seen["autoencoder2"] == {*data.split.train, *strangers}
    assert people.seen["softmax"] == people.seen["finetune"] == set(data.split.train)
    assert strangers <= set(task.provenance.split["train"])


def test_a_recording_that_is_also_listed_without_its_label_keeps_the_label(cohort):
    name = f"unlabelled:{cohort}+{cohort}"
    assert [e.group for e in load_cohort(name).entries] == [e.group for e in load_cohort(cohort).entries]
    assert absolute_name(name) == name and short_name(name) == f"unlabelled:{cohort.name}+{cohort.name}"


def test_a_step_of_the_end_to_end_task_reaches_every_part():
    task = EndToEndClassifier([256], CLASSES, **Experiment.load("endtoend").model)
    task.compute_loss(as_batch([torch.randn(40, 256) / 16, torch.arange(40) % 2])).backward()
    assert all(isinstance(member.spectrum.transform, CSSCHT) for member in task.members)
    assert {name.split(".")[2] for name, _ in task.named_parameters()} == {"front_end", "projection", "head"}
    assert all(parameter.grad.abs().max() > 0 for parameter in task.parameters())
    x = torch.randn(5, 256) / 16
    assert_close(task.eval()(x), sum(member(x).softmax(1) for member in task.members) / 3)


@pytest.mark.parametrize(
    ("shape", "settings", "message"),
    [
        ([7680], {}, "give model.image"),
        ([16, 16], {"rerecord": 1}, "raw windows"),
        ([7680], {"image": {"colour": "red"}}, "image takes"),
        ([16, 16], {"bands": 0}, "positive"),
    ],
)
def test_bad_settings(shape, settings, message):
    with pytest.raises(ScdError, match=message):
        StackedAutoencoder(shape, CLASSES, **settings)
