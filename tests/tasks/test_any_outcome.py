"""Pretraining alone, starting from another model, and networks and outcomes of a user's own."""

import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from support import QUIET, example

import scd_dl
from scd_dl.data import CohortData, LeadInputs
from scd_dl.outcomes.base import OUTCOMES
from scd_dl.simulation.resting import simulate_resting, write_leads
from scd_dl.storage.card import TASKS
from scd_dl.tasks import ResNetClassifier

QUIETLY = ["--trainer.logger=false", "--data.workers=1"]
SAE = ["--config=sae", "--data.inputs.leads=[II,V5]", "--model.hidden=[16,8]", "--model.epochs=[2,2,1,1]"]
FIRST, SECOND = (f"checkpoints/{{}}/version_{n}/last.ckpt".format for n in (0, 1))


@pytest.fixture
def people(resting):
    table = pd.read_csv(resting).assign(record=lambda table: f"{resting.parent}/" + table.record)
    shape = np.where(table.wide_qrs, "wide", np.where(table.inverted_t, "inverted", "plain"))
    return table.assign(shape=shape, age=40.5 + np.arange(48), split=["train"] * 32 + ["val", "test"] * 8)


@pytest.fixture
def own(monkeypatch):
    """Forget the classes and the modules that a test brings."""
    monkeypatch.setattr("scd_dl.files.OWN_MODULES", {})
    monkeypatch.setattr(sys, "path", list(sys.path))
    before = [(known, dict(known)) for known in (TASKS, OUTCOMES)]
    yield
    for known, held in before:
        known.clear()
        known.update(held)
    for name in ("heartrate", "counts"):
        sys.modules.pop(name, None)


def test_a_cohort_without_labels_pretrains_and_any_outcome_goes_on_from_there(cli, people):
    people[["record", "subject", "split"]].to_csv("archive.csv")
    people.to_csv("labelled.csv")
    logged = cli("fit", *SAE, "--data.cohort=archive.csv", "--data.workers=1").err
    assert "could only pretrain" in logged and "windows: 48 without labels" in logged
    cli("export", FIRST("sae"), "pretrained")
    pretrained, ecg = scd_dl.load("pretrained"), scd_dl.read_leads(people.record[0], ["II", "V5"])
    assert pretrained.card.training.epochs == 4 and pretrained.embed(ecg).shape == (1, 8)
    assert "predicts nothing" in cli("score", "--model=pretrained", people.record[0], status=1).err
    assert "predicts nothing" in cli("test", "--ckpt_path", FIRST("sae"), status=1).err
    assert "no column named group" in cli("fit", "--config=sparse", "--data.cohort=archive.csv", status=1).err
    assert (
        "no labels" in cli("crossval", *SAE, "--data.cohort=unlabelled:archive.csv", "--out=o", status=1).err
    )

    labelled = [*SAE, "--data.cohort=labelled.csv", "--data.targets=[shape,age]", "--model.init=pretrained"]
    cli("fit", *labelled, "--model.epochs=[2,2,1,0]", *QUIETLY)
    tuned = scd_dl.load(SECOND("sae"))
    assert tuned.card.training.epochs == 1 and tuned.network.softmax.out_features == 4
    np.testing.assert_array_equal(tuned.embed(ecg), pretrained.embed(ecg))
    assert "testing on 8 people" in cli("test", "--ckpt_path", SECOND("sae")).err
    assert "held-out" not in cli("fit", *labelled, "--model.init", FIRST("sae"), *QUIETLY).err
    people.assign(split=["test"] * 8 + ["train"] * 40).to_csv("labelled.csv")
    assert "nobody is left" in cli("crossval", *labelled, "--protocol=split", "--out=o", status=1).err


SMALL = {
    "resnet": ["--model.width=4", "--model.members=1", "--trainer.max_epochs=1"],
    "endtoend": ["--model.members=1", "--model.epochs=1", "--data.views=0"],
    "fusion": ["--model.members=2", "--model.epochs=1", "--data.views=0"],
    "sparse": ["--model.n_atoms=4", "--model.max_atoms=2", "--model.ksvd_epochs=0", "--data.views=0"],
}


def started_from(cli, name, first, then):
    """Fit once, and again from there without learning."""
    common = [f"--config={name}", "--data.cohort=c.csv", "--data.inputs.leads=[V5]", *SMALL[name], *QUIETLY]
    cli("fit", *common, first)
    frozen = ["--model.freeze_epochs=1"] * (name == "resnet")
    cli("fit", *common, then, f"--model.init={FIRST(name)}", "--model.lr=0", *frozen)
    return (scd_dl.load(path(name)) for path in (FIRST, SECOND))


@pytest.mark.parametrize("name", ["sparse", "endtoend", "fusion"])
def test_each_two_class_network_starts_from_that_of_the_same_output(cli, people, name):
    people.to_csv("c.csv")
    models = started_from(cli, name, "--data.targets=[wide_qrs,age]", "--data.targets=[age]")
    first, second = (model.network.classifiers for model in models)
    torch.testing.assert_close(dict(second[0].named_parameters()), dict(first[1].named_parameters()))


def test_an_output_keeps_its_head_wherever_it_stands(cli, people):
    people.to_csv("c.csv")
    targets = "--data.targets=[wide_qrs,age]", "--data.targets=[age,shape,wide_qrs]"
    first, second = (model.score_cohort("c.csv") for model in started_from(cli, "resnet", *targets))
    np.testing.assert_allclose(first[["p_wide_qrs", "pred_age"]], second[["p_wide_qrs", "pred_age"]], 1e-6)


@pytest.mark.parametrize("name", ["endtoend", "sparse"])
def test_a_new_output_does_not_start_as_the_answer_to_another_question(cli, people, name):
    people.assign(narrow=1 - people.wide_qrs).to_csv("c.csv")
    _, second = started_from(cli, name, "--data.targets=[wide_qrs]", "--data.targets=[narrow]")
    assert second.score_cohort("c.csv").p_narrow.std() < 0.002


def test_a_model_to_start_from_has_its_leads_in_order_and_is_said_to_be_unfinished(cli, people):
    people.to_csv("c.csv")
    common = [*SAE, "--data.cohort=c.csv", "--data.targets=[wide_qrs]", *QUIETLY]
    cli("fit", *common, "--trainer.max_epochs=1")
    common.append(f"--model.init={FIRST('sae')}")
    assert "in that order" in cli("fit", *common, "--data.inputs.leads=[V5,II]", status=1).err
    assert "last.ckpt: training stopped after 1 of" in cli("fit", *common).err


def test_a_model_that_is_not_yet_fitted_is_not_tested_on_its_ancestors_people(cli, people):
    people.to_csv("c.csv")
    flags = ["--config=resnet", "--data.cohort=c.csv", "--data.targets=[wide_qrs]", *SMALL["resnet"]]
    cli("fit", *flags, *QUIETLY)
    people.assign(split=["test"] * 8 + ["train"] * 40).to_csv("c.csv")
    data = CohortData(LeadInputs(), "c.csv", targets=["wide_qrs"])
    task = ResNetClassifier(data.input_shape, data.classes, init=FIRST("resnet"))
    with pytest.raises(scd_dl.ScdError, match="has met"):
        Trainer(**QUIET).test(task, data)


def test_survival_starts_from_a_resnet(cli, people):
    people.assign(follow_up_days=100 + people.age, outcome=["scd", "censored"] * 24).to_csv("c.csv")
    common = ["--data.cohort=c.csv", "--data.inputs.leads=[V5]", "--trainer.max_epochs=1", *QUIETLY]
    common.append("--data.inputs.fs=128")
    cli("fit", "--config=resnet", "--data.targets=[wide_qrs]", "--model.width=4", *common)
    follow_up = ["--data.covariates=[wide_qrs]", "--model.horizon_days=150", "--data.val_fraction=0"]
    cli("fit", "--config=survival", f"--model.init={FIRST('resnet')}", *follow_up, *common)
    assert scd_dl.load(FIRST("survival")).card.model["width"] == 4


def test_the_manuals_own_method_learns_any_outcome_and_starts_from_an_earlier_fit(cli, own, people):
    Path("heartrate.py").write_text(example("extending.md", "python"))
    Path("heartrate.yaml").write_text(example("extending.md", "yaml"))
    people.assign(follow_up_days=100 + people.age, outcome=["scd", "censored"] * 24).to_csv("c.csv")
    common = ["--import=heartrate", "--config=heartrate.yaml", "--data.cohort=c.csv", *QUIETLY]
    common += ["--data.inputs.leads=[II]", "--trainer.max_epochs=2"]
    cli("fit", *common, "--data.targets=[shape]", "--data.covariates=[age]")
    follow_up = ["--data.follow_up=true", "--data.horizon_days=150", f"--model.init={FIRST('heartrate')}"]
    cli("fit", *common, *follow_up, "--data.val_fraction=0", "--data.covariates=[wide_qrs]")
    first, second = (scd_dl.load(path("heartrate")) for path in (FIRST, SECOND))
    assert second.horizon_days == 150 and torch.equal(second.network[0].mean, first.network[0].mean)
    assert second.card.pretraining and second.network[1].out_features == 2
    scored = pd.read_csv(io.StringIO(cli("score", "--model", FIRST("heartrate"), "c.csv").out))
    assert len(scored) == 48 and scored.filter(regex="^p_shape_")[:32].sum(axis=1).tolist() == pytest.approx(
        [1] * 32, abs=1e-4
    )


def test_a_new_kind_of_outcome_needs_one_file(cli, own, people):
    Path("counts.py").write_text(example("extending.md", "python", 1))
    people.assign(shocks=np.random.default_rng(0).poisson(1 + 6 * people.wide_qrs)).to_csv("c.csv")
    flags = [
        "--import=counts",
        "--config=resnet",
        "--model.width=8",
        "--model.members=1",
        "--data.cohort=c.csv",
    ]
    flags += [
        "--data.outcome=counts.Count",
        "--data.outcome.column=shocks",
        "--data.inputs.leads=[II,V5]",
        "--data.batch_size=8",
        *QUIETLY,
    ]
    shown = cli("crossval", *flags, "--trainer.max_epochs=40", "--folds=4", "--with-test", "--out=o").out
    error = json.loads(Path("o/metrics.json").read_text())["metrics"]["error"]["value"]
    table = pd.read_csv("o/predictions.csv")
    assert error == pytest.approx((table.y_shocks - table.pred_shocks).abs().mean()) and "error" in shown
    assert table.y_shocks.corr(table.pred_shocks) > 0.6
    cli("fit", *flags, "--trainer.max_epochs=1", "--data.covariates=[age]", "--out=adjusted")
    assert scd_dl.load(f"adjusted/{FIRST('resnet')}").covariates == ["age"]
    cli("fit", *flags, "--trainer.max_epochs=1")
    assert "test/error" in cli("test", "--ckpt_path", FIRST("resnet")).out
    cli("export", FIRST("resnet"), "model")
    assert "pred_shocks" in cli("score", "--model=model", people.record[0], "--report=page.html").out


def test_a_model_is_tested_on_a_cohort_that_lacks_a_class_and_refuses_a_new_one(cli, people):
    people.to_csv("c.csv")
    flags = ["--config=resnet", "--model.width=4", "--trainer.max_epochs=1", "--data.targets=[shape]"]
    cli("fit", *flags, "--data.cohort=c.csv", *QUIETLY)
    people[people["shape"] != "inverted"].assign(shape=lambda table: table["shape"].str.upper()).to_csv(
        "two.csv"
    )
    cli("evaluate", "--model", FIRST("resnet"), "--cohort=two.csv", "--out=o")
    found = json.loads(Path("o/metrics.json").read_text())["targets"]["shape"]
    assert list(found["classes"]) == ["inverted", "plain", "wide"] and sum(found["confusion"][0]) == 0
    assert "test_auroc/shape_wide" in cli("test", "--ckpt_path", FIRST("resnet"), "--data.cohort=two.csv").out
    people.replace("plain", "odd").to_csv("new.csv")
    refusal = cli("evaluate", "--model", FIRST("resnet"), "--cohort=new.csv", "--out=p", status=1).err
    assert "shape is 'odd'" in refusal and "none of inverted, plain, wide" in refusal


def test_a_model_file_has_no_other_file_opened(cli, people):
    people.to_csv("c.csv")
    cli("fit", *SAE, "--data.cohort=c.csv", "--data.targets=[wide_qrs]", *QUIETLY)
    checkpoint = torch.load(FIRST("sae"))
    checkpoint["scd_dl"]["model"]["init"] = FIRST("sae")
    torch.save(checkpoint, "planted.ckpt")
    with pytest.raises(scd_dl.ScdError, match="name another file"):
        scd_dl.load("planted.ckpt")


def test_many_ecgs_are_scored_and_embedded_as_each_is_alone(cli, people):
    people.to_csv("c.csv")
    cli("fit", *SAE, "--data.cohort=c.csv", "--data.targets=[wide_qrs]", "--data.covariates=[age]", *QUIETLY)
    model = scd_dl.load(FIRST("sae"))
    ecgs = np.stack([simulate_resting(10, 250, seed)[[1, 10]] * (seed != 1) for seed in range(4)])
    ages = [50, 60, None, 900]
    many, features = model.score(ecgs, 250, covariates={"age": ages}), model.embed(ecgs, 250)
    alone = pd.concat(
        model.score(ecg, 250, covariates={"age": age}) for ecg, age in zip(ecgs, ages, strict=True)
    )
    assert list(many.record) == [*"0123"] and list(many.imputed) == ["", "", "age", ""]
    assert list(many.status == "ok") == [True, False, True, False] and "outside" in many.status[3]
    np.testing.assert_allclose(many.p_wide_qrs, alone.p_wide_qrs, rtol=1e-4)
    assert features.shape == (4, 8) and list(np.isnan(features).all(1)) == [False, True, False, False]
    np.testing.assert_allclose(features[2:3], model.embed(ecgs[2], 250), rtol=1e-4)

    listed = model.score(list(ecgs), 250, covariates=pd.DataFrame({"Age": ages}, index=[9, 7, 5, 3]))
    pd.testing.assert_frame_equal(listed, many)
    recordings = [scd_dl.read_leads(record, model.leads) for record in people.record[:2]]
    assert list(model.score(recordings, covariates={"age": 50}).record) == [each.name for each in recordings]
    for missing in ("N/A", [None]):
        assert list(model.score(ecgs[0], 250, covariates={"age": missing}).imputed) == ["age"]
    for wrong in ({"age": [50, 60]}, np.array(ages), None):
        with pytest.raises(scd_dl.ScdError, match=r"one value or with 4|needs a value for age"):
            model.score(ecgs, 250, covariates=wrong)


def test_a_model_on_leads_scores_a_cohort_file_that_has_no_labels(cli, people):
    people.to_csv("c.csv")
    cli("fit", *SAE, "--data.cohort=c.csv", "--data.targets=[wide_qrs]", *QUIETLY)
    people.loc[:2, ["record", "subject"]].to_csv("new.csv")
    listed, named = (
        pd.read_csv(io.StringIO(cli("score", "--model", FIRST("sae"), *paths).out))
        for paths in (["new.csv"], people.record[:3])
    )
    assert list(listed.p_wide_qrs) == pytest.approx(list(named.p_wide_qrs), abs=1e-5)


@pytest.mark.parametrize("how", ["inputs", "cohort"])
def test_a_model_that_was_trained_on_one_lead_scores_that_lead(cli, people, how):
    people.assign(lead="V2" if how == "cohort" else "").to_csv("c.csv")
    named = ["--data.inputs.leads=[V2]"] if how == "inputs" else ["--data.inputs.window_s=10"]
    flags = ["--config=csscht", "--data.cohort=c.csv", "--data.targets=[wide_qrs]", "--data.views=0", *named]
    cli("fit", *flags, *QUIETLY)
    leads = simulate_resting(10, 250, 77)
    write_leads(Path("all"), leads, 250)
    write_leads(Path("one"), leads[7:8], 250, ["V2"])
    scores = pd.read_csv(io.StringIO(cli("score", "--model", FIRST("csscht"), "all.hea", "one.hea").out))
    assert list(scores.status) == ["ok", "ok"] and scores.p_wide_qrs[0] == scores.p_wide_qrs[1]

    people.assign(subject="new " + people.subject).to_csv("unnamed.csv")
    own = scd_dl.load(FIRST("csscht")).score_cohort("c.csv").set_index("record").p_wide_qrs
    cli("predict", "--ckpt_path", FIRST("csscht"), "--data.cohort=unnamed.csv")
    cli("evaluate", "--model", FIRST("csscht"), "--cohort=unnamed.csv", "--no-unseen", "--out=o")
    tables = [pd.read_csv(path) for path in Path().rglob("predictions.csv")]
    tables.append(pd.read_csv(io.StringIO(cli("score", "--model", FIRST("csscht"), "unnamed.csv").out)))
    assert len(tables) == 3
    for table in tables:
        np.testing.assert_allclose(table.p_wide_qrs, own[table.record], atol=1e-4)


def test_monitor_reads_the_lead_that_the_model_names(cli, fit):
    model = fit("csscht", "--data.inputs.leads=[1]", "--data.inputs.window_s=60").run.checkpoint
    write_leads(Path("two"), simulate_resting(60, 250, 3)[[1, 7]] * [[0], [1]], 250, ["II", "V2"])
    [risk] = pd.read_csv(io.StringIO(cli("score", "--model", model, "two.hea").out)).risk
    shown = cli("monitor", "--model", model, "two.hea", "--speed=0").out
    assert json.loads(shown.splitlines()[0])["risk"] == pytest.approx(risk, abs=1e-4)


def test_leads_are_known_by_their_columns_and_none_may_be_flat(cli, people):
    people.to_csv("c.csv")
    cli("fit", *SAE, "--data.cohort=c.csv", "--data.targets=[wide_qrs]", *QUIETLY)
    model, ecg = scd_dl.load(FIRST("sae")), simulate_resting(10, 250, 5)[[1, 10]]
    named = pd.DataFrame({"v5": ecg[1], "II": ecg[0]})
    pd.testing.assert_frame_equal(model.score(named, 250), model.score(ecg, 250))
    assert list(model.score(ecg * [[1], [0]], 250).status) == ["unusable: a lead is flat"]
    titled = Path("titled.csv")
    titled.write_text("Subject 12 and record 3\n" + named.add_suffix(" [mV]").to_csv(index=False))
    shown = cli("score", "--model", FIRST("sae"), titled, "--fs=250", "--lead=II")
    assert ",ok" in shown.out and "--lead is not used" in shown.err
    assert "is a cohort" in cli("score", "c.csv", status=1).err


def test_a_list_of_recordings_is_scored_by_one_model(ecg):
    model = scd_dl.load()
    beats = scd_dl.Recording(np.empty(0), 0, beats_s=np.cumsum(0.8 + np.arange(500) % 7 / 100))
    assert model.score([beats, beats]).attrs == model.score(beats).attrs != model.score(ecg, 250).attrs
    assert list(model.score([ecg, ecg[: 60 * 250]], 250).record) == [*"0001"]
    with pytest.raises(scd_dl.ScdError, match="give each kind apart"):
        model.score([beats, scd_dl.Recording(ecg, 250)])


def test_sources_are_left_out_in_turn_and_people_with_wild_covariates_count_as_unusable(cli, people):
    ages = (40 + people.index % 24).where(people.index != 5, 9000)
    people.drop(columns="split").assign(source=["north"] * 24 + ["south"] * 24, age=ages).to_csv("c.csv")
    flags = ["--config=resnet", *SMALL["resnet"], "--data.targets=[wide_qrs]", "--data.cohort=c.csv"]
    cli("crossval", *flags, "--data.covariates=[age]", "--protocol=source", "--out=o", *QUIETLY)
    table = pd.read_csv("o/predictions.csv")
    assert table.groupby("fold").source.agg(set).tolist() == [{"north"}, {"south"}] and len(table) == 47
    assert json.loads(Path("o/metrics.json").read_text())["unusable"] == pytest.approx(1 / 48)


def test_a_batch_serves_a_plain_lightning_module(resting):
    class Plain(LightningModule):
        def validation_step(self, batch, _):
            self.log("share", batch.y.mean())

    data = CohortData(LeadInputs(), resting, targets=["wide_qrs"], batch_size=3)
    [found] = Trainer(**QUIET).validate(Plain(), data, verbose=False)
    assert found["share"] == pytest.approx(data.part("val").y_wide_qrs.mean())


def test_a_plain_lightning_module_gets_an_outcome_that_is_fitted_to_the_training_people(people, tmp_path):
    class Plain(LightningModule):
        def __init__(self, outcome):
            super().__init__()
            self.outcome, self.bias = outcome, torch.nn.Parameter(torch.zeros(1))

        def training_step(self, batch):
            return self.outcome.loss(self.bias.expand(len(batch.x), 1), batch)

        def validation_step(self, batch):
            self.log("loss", self.training_step(batch))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0)

    people.assign(qrs_ms=90.0 + 50 * (people["shape"] == "wide")).to_csv(tmp_path / "c.csv")
    data = CohortData(LeadInputs(), tmp_path / "c.csv", targets=["qrs_ms:value"], covariates=["shape"])
    (trainer := Trainer(max_epochs=1, **QUIET)).fit(Plain(data.outcome), data)
    assert data.outcome.mean.item() == pytest.approx(data.part("train").y_qrs_ms.mean())
    assert trainer.callback_metrics["loss"] < 0.01  # The covariate alone tells the target.


def test_a_task_may_pass_the_batchs_index_on(resting):
    class Logs(ResNetClassifier, abstract=True):
        def validation_step(self, batch, batch_idx):
            self.log("index", float(batch_idx))
            return super().validation_step(batch, batch_idx)

    data = CohortData(LeadInputs(), resting, targets=["wide_qrs"])
    [found] = Trainer(**QUIET).validate(Logs(data.input_shape, data.classes, width=4), data, verbose=False)
    assert {"index", "val/loss"} <= set(found)
