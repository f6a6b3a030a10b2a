"""Files written by earlier releases must keep their meaning. Never regenerate a fixture."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from make_fixtures import FIXTURES, LEAD_RUNS, RUNS
from support import FOLLOW_UP, PERSON

import scd_dl
from scd_dl.files import bundled
from scd_dl.storage.checkpoint import read_checkpoint
from scd_dl.storage.export import read_model
from scd_dl.storage.migration import FORMAT_VERSION
from scd_dl.training.config import ConfigCLI
from scd_dl.training.experiment import Experiment

by_fixture = pytest.mark.parametrize(
    "folder", sorted(FIXTURES.glob("format-*/*")), ids=lambda path: f"{path.parent.name}/{path.name}"
)


def test_the_current_format_has_a_fixture_of_each_method():
    assert {path.name for path in (FIXTURES / f"format-{FORMAT_VERSION}").iterdir()} == set(RUNS)
    assert {path.name for path in (FIXTURES / f"leads-{FORMAT_VERSION}").iterdir()} == set(LEAD_RUNS)


@by_fixture
@pytest.mark.parametrize("file", ["last.ckpt", "model.json"])
def test_a_stored_model_gives_its_stored_risks(folder, file):
    risks = scd_dl.load(folder / file).score(scd_dl.read(FIXTURES / "simulated")).risk
    expected = np.array(json.loads((folder / "risks.json").read_text()), float)
    # One beat of a kNN may change a vote with another processor's rounding.
    assert list(risks) == pytest.approx(
        list(expected), abs=5e-3 if folder.name == "knn" else 2e-4, nan_ok=True
    )


@pytest.mark.parametrize(
    "path",
    sorted([*FIXTURES.glob("leads-*/*/model.json"), *FIXTURES.glob("leads-*/*/last.ckpt")]),
    ids=lambda path: "/".join(path.parts[-3:]),
)
def test_a_stored_model_on_leads_gives_its_stored_probabilities(cli, path):
    scores = scd_dl.load(path).score(scd_dl.read_leads(FIXTURES / "resting", ["II", "V2"]))
    expected = json.loads(path.with_name("risks.json").read_text())
    assert scores.filter(regex="^p_").iloc[0].to_dict() == pytest.approx(expected, abs=2e-4)
    if path.suffix == ".ckpt":
        assert "test/auroc" in cli("test", "--ckpt_path", path).out


@pytest.mark.parametrize("name", FOLLOW_UP)
@pytest.mark.parametrize("file", ["last.ckpt", "model.json"])
def test_a_stored_model_of_follow_up_gives_its_stored_risk(name, file):
    assert (FIXTURES / f"follow-up-{FORMAT_VERSION}" / name).is_dir()
    for folder in FIXTURES.glob(f"follow-up-*/{name}"):
        model = scd_dl.load(folder / file)
        risks = model.score(
            scd_dl.read(FIXTURES / "resting") if model.leads else None, covariates=PERSON
        ).risk
        assert list(risks) == pytest.approx(json.loads((folder / "risks.json").read_text()), abs=2e-4)


@by_fixture
def test_a_stored_checkpoint_opens_in_the_trainer(cli, cohort, folder):
    # A trend is measured on every minute, which takes long on the cohort that it was trained on.
    smaller = [f"--data.cohort={cohort}"] if folder.name == "trend" else []
    assert "test/accuracy" in cli("test", "--ckpt_path", folder / "last.ckpt", *smaller).out


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("release-*/configs/[!g]*.yaml")), ids=lambda p: f"{p.parts[-3]}/{p.stem}"
)
def test_a_released_config_builds_its_method(path):
    if path.stem == "encoder":
        assert ConfigCLI(["--config", str(path)], run=False).model.total_epochs > 0
        return
    experiment = Experiment.load(path)
    assert experiment.make_task(experiment.make_data()).total_epochs > 0


@pytest.mark.parametrize(
    "folder", sorted(FIXTURES.glob("unfinished-*/*")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_an_unfinished_checkpoint_resumes_to_the_weights_of_its_release(cli, folder):
    cli("fit", "--ckpt_path", folder / "cut.ckpt", "--trainer.logger=false")
    resumed, expected = read_checkpoint(next(Path().rglob("last.ckpt"))), read_model(folder)[1]
    network = {name: resumed["state_dict"][f"network.{name}"] for name in expected}
    if folder.name == "encoder":  # Its last steps are on today's strips, whose augmentation is wider.
        expected = {name: values for name, values in expected.items() if "running" not in name}
        network = {name: network[name] for name in expected}
    torch.testing.assert_close(network, expected, rtol=0.01, atol=0.04 if folder.name == "encoder" else 2e-3)
    assert resumed["global_step"] > read_checkpoint(folder / "cut.ckpt")["global_step"] > 0


def test_the_shipped_model_is_small_real_and_holds_no_samples():
    model = scd_dl.load("fusion")
    assert not model.card.cohort["simulated"] and not model.card.holds_training_data
    assert model.card.cohort["subjects"].keys() == {"scd", "healthy", "chf", "cad"}
    assert (bundled("checkpoints/fusion") / "model.safetensors").stat().st_size < 5e6


def test_a_released_model_of_targets_resumes_without_a_false_warning(cli):
    checkpoint = FIXTURES / "leads-2/none/last.ckpt"
    output = cli("fit", "--ckpt_path", checkpoint, "--trainer.max_epochs=11", "--trainer.logger=false")
    assert "windows differ" not in output.err
    assert scd_dl.load(next(Path().rglob("last.ckpt"))).card.training.epochs == 11
