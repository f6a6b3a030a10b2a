"""The two time-to-event configs, from a cohort to results, exports and scores."""

import io
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from support import FOLLOW_UP, PERSON
from torchaudio.transforms import Resample

import scd_dl
from scd_dl.cli.trainer import run_trainer
from scd_dl.data import Batch
from scd_dl.data.preprocessing import Preprocessor
from scd_dl.evaluation.protocols import Protocol, predict_fold
from scd_dl.evaluation.survival import survival_metrics
from scd_dl.models.markers import EncoderFeatures
from scd_dl.simulation.follow_up import simulate_follow_up, simulate_follow_up_cohort, true_risk
from scd_dl.simulation.resting import simulate_resting, write_leads
from scd_dl.tasks import SurvivalNetwork
from scd_dl.tasks.ranks import mean_outputs
from scd_dl.training.experiment import Experiment

THREE = "--data.covariates=[age,lvef,nyha]"


def out_of_fold(config, cohort, *flags, folds=5):
    experiment = Experiment.load(config, [f"--data.cohort={cohort}", "--data.workers=1", *flags])
    data = experiment.make_data()
    tables = [predict_fold(experiment, data, fold) for fold in Protocol(folds=folds).plan(data, experiment)]
    return pd.concat(tables).set_index("subject")


def table_of(text):
    return pd.read_csv(io.StringIO(text))


@pytest.fixture(scope="module")
def followed(_isolated):
    return simulate_follow_up_cohort(120, ecg_effect=2.5)


@pytest.fixture(scope="module")
def runs(followed, tmp_path_factory):
    common = [f"--data.cohort={followed}", f"--out={tmp_path_factory.mktemp('fits')}"]
    return {name: run_trainer(["fit", *flags, *common]).run for name, flags in FOLLOW_UP.items()}


def test_cox_finds_the_true_incidence_and_would_not_if_other_deaths_were_censored(tmp_path):
    people = simulate_follow_up(3000, ecg_effect=0).set_index("subject")
    errors = {}
    for word in ("pump failure", "censored"):
        people.replace("pump failure", word).to_csv(tmp_path / "people.csv")
        found = out_of_fold("cox", tmp_path / "people.csv", THREE)
        errors[word] = (found.risk - true_risk(people, 1460)).abs().mean(skipna=False)
    assert errors["pump failure"] < 0.015 and errors["censored"] > 0.03
    assert found.groupby("outcome").fold.value_counts().groupby("outcome").agg(np.ptp).max() <= 1


def test_nothing_of_a_test_subject_changes_the_risk_of_the_others_in_their_fold(tmp_path):
    people = simulate_follow_up(200).set_index("subject")
    people.to_csv(tmp_path / "a.csv")
    before = out_of_fold("cox", tmp_path / "a.csv", THREE, folds=2)
    changed, *others = before.index[before.fold == 0]
    people.loc[changed, ["lvef", "age", "nyha", "follow_up_days"]] = 900, 900, "IV", 1
    people.to_csv(tmp_path / "b.csv")
    after = out_of_fold("cox", tmp_path / "b.csv", THREE, folds=2)
    assert list(after.risk[others]) == list(before.risk[others])
    assert list(after.risk[after.fold == 1]) != list(before.risk[before.fold == 1])


@pytest.mark.parametrize(
    "flags",
    [[], [*FOLLOW_UP["resnet"][1:], "--trainer.max_epochs=8", "--data.val_fraction=0.3"]],
    ids=["encoder", "resnet"],
)
def test_an_effect_in_the_ecg_is_recovered_and_none_is_found_where_there_is_none(flags, tmp_path):
    planted = simulate_follow_up_cohort(300, ecg_effect=2.5)
    without = simulate_follow_up(300, ecg_effect=0)
    without.assign(record=[planted.parent / f"{s}.hea" for s in without.subject]).to_csv(
        tmp_path / "none.csv"
    )
    effect, none = (
        survival_metrics(out_of_fold("survival", cohort, THREE, *flags, folds=2).reset_index(), 1460)["added"]
        for cohort in (planted, tmp_path / "none.csv")
    )
    assert effect["harrell_c"]["low"] > 0.03 and effect["brier"]["high"] < 0
    assert none["harrell_c"]["low"] <= 0 and none["harrell_c"]["value"] < 0.02 and none["brier"]["high"] > 0


def test_a_network_learns_each_cause_from_its_own_partial_likelihood():
    rng, outcome = np.random.default_rng(0), np.array(["scd", "cancer", "censored", "pump failure"] * 5)
    days, scores = rng.permutation(20) + 1.0, rng.standard_normal((20, 2))
    people = pd.DataFrame({"subject": [*map(str, range(20))], "follow_up_days": days, "outcome": outcome})
    task = SurvivalNetwork([1, 1000], ["scd", "other death"], backbone="resnet", width=8)
    task.outcome.cox.fit(people)
    # Each person has two windows, whose mean score counts.
    logits, ids = torch.tensor(np.r_[scores + 1, scores - 1]), torch.arange(40)
    batch = Batch(logits, ids, 0 * ids, ids, about={name: np.tile(people[name], 2) for name in people})
    deaths = [outcome == "scd", np.isin(outcome, ["cancer", "pump failure"])]
    expected = sum(
        np.log(np.exp(scores[days >= days[i], cause]).sum()) - scores[i, cause]
        for cause, died in enumerate(deaths)
        for i in np.flatnonzero(died)
    )
    assert task.outcome.loss(logits, batch).item() == pytest.approx(expected / 20, abs=1e-5)


def test_crossval_compares_with_cox_in_the_same_folds_and_writes_a_row_a_person_and_repeat(cli, followed):
    common = [f"--data.cohort={followed}", THREE, "--folds=2", "--repeats=2"]
    shown = cli("crossval", "--config=survival", *common, "--out=ecg")
    cli("crossval", "--config=cox", *common, "--out=cox")
    ecg, cox = (pd.read_csv(f"{name}/predictions.csv") for name in ("ecg", "cox"))
    assert len(ecg) == 240 and not ecg.duplicated(["subject", "repeat"]).any()
    assert ecg[["subject", "fold"]].equals(cox[["subject", "fold"]])
    assert list(ecg.risk_covariates) == pytest.approx(list(cox.risk), abs=1e-6)
    results = json.loads(Path("ecg/metrics.json").read_text())
    concordance_index = pytest.importorskip("lifelines.utils").concordance_index
    each = [
        concordance_index(p.follow_up_days, -p.risk, p.outcome == "scd") for _, p in ecg.groupby("repeat")
    ]
    assert results["model"]["harrell_c"]["value"] == pytest.approx(np.mean(each))
    assert sum(group["people"] for group in results["calibration"]) == 120
    assert "The ECG adds" in shown.out and "pump failure" in shown.err and "SIMULATED" in shown.out
    assert (
        Path("ecg/report.html").read_text().count("<img") == 4 + 3
    )  # With an example input of each outcome.
    assert Path("ecg/hazard_ratios.csv").read_text() == Path("cox/hazard_ratios.csv").read_text()
    assert "pools" in cli("crossval", "--config=cox", *common, "--protocol=random", "--out=x", status=1).err


@pytest.mark.parametrize("name", FOLLOW_UP)
def test_predict_evaluate_and_score_agree_on_a_checkpoint_and_its_export(cli, followed, runs, name):
    run = runs[name]
    assert {"hazard_ratios.png", "val_incidence.png"} <= {
        path.name for path in (run.logs / "pictures").iterdir()
    }
    assert "test/harrell_c" in cli("test", "--ckpt_path", run.checkpoint, "--trainer.logger=false").out
    cli("predict", "--ckpt_path", run.checkpoint)
    predicted = pd.read_csv(next(Path().rglob("predictions.csv")))
    cli("export", run.checkpoint, "model")
    assert "simulated-0-" not in Path("model/model.json").read_text()
    pd.read_csv(followed).drop(columns=["outcome", "follow_up_days"]).assign(
        record=lambda table: f"{followed.parent}/" + table.record
    ).to_csv("new.csv")
    scored = table_of(cli("score", "--model=model", "new.csv").out)
    assert list(scored.subject) == list(predicted.subject) and scored.risk.std() > 0.02
    assert list(scored.risk) == pytest.approx(list(predicted.risk), abs=1e-5)
    assert list(scored.imputed.notna()) == list(pd.read_csv(followed).lvef.isna())
    if name != "resnet":
        leaking = cli("evaluate", "--model=model", "--cohort", followed, "--no-unseen", "--out=o")
        assert "not an outside" in leaking.err
        assert list(pd.read_csv("o/predictions.csv").risk) == pytest.approx(list(scored.risk), abs=1e-5)


def test_another_cohort_may_have_other_causes_and_constant_covariates_but_must_reach_the_horizon(cli, runs):
    people = simulate_follow_up(80, seed=1).replace("pump failure", "cancer").assign(nyha="III")
    people.to_csv("other.csv")
    command = ["evaluate", "--model", runs["cox"].checkpoint, "--cohort=other.csv"]
    assert "not an outside" not in cli(*command, "--out=o").err
    assert len(pd.read_csv("o/predictions.csv")) == 80
    assert "test/auroc" in cli("test", "--ckpt_path", runs["cox"].checkpoint, "--data.cohort=other.csv").out
    people.assign(follow_up_days=100).to_csv("other.csv")
    assert "past all follow-up" in cli(*command, "--out=p", status=1).err and not Path("p").exists()


def test_scoring_names_missing_covariates_and_gives_no_risk_that_it_cannot_stand_for(cli, runs):
    def score(covariates, status=0):
        return cli("score", "--model", runs["cox"].checkpoint, "--covariates", covariates, status=status)

    [row] = table_of(score("Age=70, lvef=25,nyha=III").out).itertuples()
    model = scd_dl.load(runs["cox"].checkpoint)
    assert row.risk == pytest.approx(model.score(covariates=PERSON).risk[0], abs=1e-6)
    assert row.risk > model.score(covariates=PERSON | {"lvef": 50}).risk[0]
    assert "needs a value for lvef, nyha" in score("age=70", 1).err
    assert "lvef is 'low', but the model was trained on numbers" in score("age=70,lvef=low,nyha=I", 1).err
    assert "'5' is not NAME=VALUE" in score("age=70,lvef=32,5,nyha=I", 1).err
    assert table_of(score("age=70,lvef=,nyha=NA").out).imputed[0] == "lvef, nyha"
    for covariates, status in {
        "age=,lvef=,nyha=": "no covariate",
        "age=999,lvef=25,nyha=I": "age is outside",
        "age=70,lvef=0.25,nyha=I": "lvef is outside",
        "age=70,lvef=25,nyha=IV": "nyha is none of",
    }.items():
        [row] = table_of(score(covariates).out).itertuples()
        assert np.isnan(row.risk) and row.status.startswith(f"unusable: {status}")


def test_a_person_is_pooled_over_all_their_usable_windows_a_batch_at_a_time(cli, runs, monkeypatch):
    narrow, wide = (simulate_resting(200, 128, 5, findings)[:1] for findings in ([], ["wide_qrs"]))
    for name, leads in {"narrow": narrow, "wide": wide, "flat": 0 * wide, "off": 0 * wide}.items():
        write_leads(Path(name), leads, 128, ["I"])
    write_leads(Path("both"), np.hstack([narrow, 0 * wide, wide]), 128, ["I"])
    Path("broken.hea").write_text("broken 1 128 1280\nbroken.dat 16")
    rows = [("narrow", "p"), ("flat", "p"), ("wide", "p"), ("off", "q"), ("broken", "r")]
    pd.DataFrame([{"record": f"{r}.hea", "subject": s, **PERSON} for r, s in rows]).to_csv("people.csv")
    sizes, forward = [], EncoderFeatures.forward
    monkeypatch.setattr(EncoderFeatures, "forward", lambda self, x: sizes.append(len(x)) or forward(self, x))
    found = table_of(cli("score", "--model", runs["encoder"].checkpoint, "people.csv", status=1).out)
    assert list(found.status) == ["ok", "unusable: the lead is flat", "unreadable"]
    assert list(found.windows) == [40, 0, 0] and found.risk[1:].isna().all() and max(sizes) <= 16
    model = scd_dl.load(runs["encoder"].checkpoint)
    low, both, high = (
        model.score(scd_dl.read(n), covariates=PERSON).risk[0] for n in ("narrow", "both", "wide")
    )
    assert low < both < high and both == pytest.approx(found.risk[0], abs=1e-5)


def test_real_fibrillation_and_electrode_motion_seldom_get_a_risk(runs, shared):
    model = scd_dl.load(runs["encoder"].checkpoint)
    for record, start_s in {"cudb/cu01": 220, "cudb/cu07": 190, "nstdb/em": 0}.items():
        found = scd_dl.read(shared / "data" / record)
        signal = found.signal[int(start_s * found.fs) : int((start_s + 200) * found.fs)]
        assert model.score(signal, found.fs, covariates=PERSON).windows[0] <= 1


def test_a_window_of_an_arrest_gives_no_risk(runs):
    time_s = np.arange(1280) / 128
    flutter = np.sin(2 * np.pi * 4.5 * time_s) + 0.5 * np.sin(2 * np.pi * 9 * time_s + 1)
    model = scd_dl.load(runs["encoder"].checkpoint)
    assert Preprocessor(replace(model.inputs, strict=False), 128).push(flutter).status == "ok"
    [row] = model.score(flutter, 128, covariates=PERSON).itertuples()
    assert np.isnan(row.risk) and row.status.startswith("unusable")


def test_training_pools_as_scoring_does_and_counts_a_person_once(cli, followed):
    people = pd.read_csv(followed).assign(record=lambda table: f"{followed.parent}/" + table.record)[:60]
    write_leads(Path("long"), simulate_resting(400, 128, 7, ["wide_qrs"])[:1], 128, ["I"])
    pd.concat([people, people[:1].assign(record="long.hea")]).to_csv("many.csv")
    people.to_csv("one.csv")
    everybody = [THREE, "--data.val_fraction=0", "--data.test_fraction=0", "--trainer.logger=false"]
    many = run_trainer(["fit", "--config=survival", "--data.cohort=many.csv", *everybody])
    one = run_trainer(["fit", "--config=cox", "--data.cohort=one.csv", *everybody])
    pd.testing.assert_frame_equal(
        many.model.outcome.cox.hazard_ratios(), one.model.outcome.cox.hazard_ratios()
    )
    pooled, features = mean_outputs(many.model, "train")
    scored = scd_dl.load(many.run.checkpoint).score_cohort("many.csv")
    network = many.model.outcome.cox
    risk = network(network.covariates.codes(pooled), torch.tensor(features).float() @ network.projection)
    assert scored.windows[0] == 41 and list(scored.risk) == pytest.approx(risk.tolist(), abs=1e-5)


@pytest.mark.parametrize("name", ["cox", "encoder"])
def test_the_onnx_graph_gives_the_risk_of_a_person_with_any_number_of_windows(cli, runs, name):
    cli("export", runs[name].checkpoint, "model.onnx", "--format=onnx")
    session, model = onnxruntime.InferenceSession("model.onnx"), scd_dl.load(runs[name].checkpoint)
    levels = json.loads(session.get_modelmeta().custom_metadata_map["scd_dl_levels"])
    inputs, ecg = {"covariates": np.float32([[70, np.nan, levels["nyha"].index("iii")]])}, None
    if model.leads:
        ecg = simulate_resting(30, 128, 9, ["wide_qrs"])[:1]
        windows = [Preprocessor(model.inputs, 128).push(part).rows for part in np.split(ecg, 3, 1)]
        inputs["leads"] = np.concatenate(windows)[None].astype(np.float32)
    expected = model.score(ecg, 128, covariates=PERSON | {"lvef": None}).risk[0]
    assert session.run(None, inputs)[0] == pytest.approx([expected], abs=1e-4)


def test_the_ecg_alone_on_any_leads_rate_and_backbone_and_from_an_earlier_model(
    cli, followed, runs, monkeypatch
):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    common = [
        "--config=survival",
        f"--data.cohort={followed}",
        "--data.covariates=[]",
        "--data.val_fraction=0",
        "--trainer.logger=false",
    ]
    variants = [
        ["--data.inputs.leads=[II,V5]", "--data.inputs.fs=200", "--data.inputs.window_s=10.24"],
        ["--model.init=encoder-v2"],
        ["--model.backbone=own_backbones.OverTime", "--model.front_end=csscht", "--trainer.max_epochs=1"],
        [f"--model.init={runs['resnet'].checkpoint}", "--model.freeze_epochs=1", "--trainer.max_epochs=1"],
    ]
    for number, flags in enumerate(variants):
        fitted = run_trainer(["fit", *common, *flags])
        cli("export", fitted.run.checkpoint, number)
        [row] = table_of(
            cli("score", "--model", number, followed.parent / "simulated-0-00000.hea").out
        ).itertuples()
        assert 0 < row.risk < 1
    before, after = (scd_dl.load(each.checkpoint).network.members[0] for each in (runs["resnet"], fitted.run))
    torch.testing.assert_close(after.backbone.state_dict(), before.backbone.state_dict())
    untrained = ["--model.backbone=encoder", "--model.backbone_args={width: 64}"]
    assert "no backbone_args" in cli("fit", *common, *untrained, status=1).err
    assert "try a mixed one" in cli("fit", *common, "--trainer.precision=bf16-true", status=1).err
    assert "set backbone to resnet" in cli("fit", *common, "--model.width=8", status=1).err


def test_the_encoder_hears_no_alias_but_a_stored_model_keeps_its_filter():
    features, hum = EncoderFeatures(1, 250, width=8), torch.sin(2 * torch.pi * 68 * torch.arange(2500) / 250)
    assert features.resample(hum)[200:-200].abs().max() < 1e-3
    stored = Resample(250, 128)
    features.load_state_dict(features.state_dict() | {"resample.kernel": stored.kernel})
    assert torch.equal(features.resample(hum), stored(hum)) and stored(hum)[200:-200].abs().max() > 0.1


def test_the_encoder_never_learns_and_its_people_count_as_seen(runs):
    model, encoder = scd_dl.load(runs["encoder"].checkpoint), scd_dl.load_encoder("encoder")
    torch.testing.assert_close(model.network.ecg.encoder.state_dict(), encoder.weights, rtol=0, atol=0)
    assert model.card.pretraining[0]["members"] == encoder.card.cohort["members"]


def test_a_resumed_fit_ends_as_an_uninterrupted_one(cli, followed, runs):
    flags = [*FOLLOW_UP["resnet"], f"--data.cohort={followed}", THREE, "--trainer.logger=false"]
    each = {"class_path": "ModelCheckpoint", "init_args": {"dirpath": "each", "save_top_k": -1}}
    run_trainer(["fit", *flags, f"--trainer.callbacks={json.dumps(each)}"])
    shutil.copy(sorted(Path("each").iterdir())[0], "first.ckpt")
    resumed = run_trainer(
        ["fit", "--ckpt_path=first.ckpt", "--trainer.logger=false"]
    ).model.network.state_dict()
    torch.testing.assert_close(resumed, scd_dl.load(runs["resnet"].checkpoint).network.state_dict())


@pytest.mark.parametrize("name", ["cox", "encoder"])
def test_commands_that_follow_a_risk_over_time_refuse_these_models(cli, runs, recording, name):
    model = ["--model", runs[name].checkpoint]
    assert "use score" in cli("monitor", recording, *model, status=1).err
    assert "no --plot or --report" in cli("score", recording, *model, "--report=a.html", status=1).err
    assert "groups" in cli("evaluate", *model, "--cohort=simulated", "--recorder", "--out=o", status=1).err
    assert "groups" in cli("audit", *FOLLOW_UP[name], "--out=o", status=1).err
    assert "no demo" in cli("demo", *FOLLOW_UP[name], status=1).err
    two = cli("score", recording, recording, *model, "--covariates=age=3", status=1).err
    assert ("reads no recording" if name == "cox" else "describes one person") in two
    assert "takes no --covariates" in cli("score", recording, "--covariates=age=3", status=1).err


def test_on_music_cox_ranks_as_published_baselines_do(cli, shared):
    cli("crossval", "--config=cox", f"--data.cohort=music={shared}/data/music", "--out=o")
    results = json.loads(Path("o/metrics.json").read_text())
    assert results["model"]["harrell_c"]["value"] > 0.7
    assert results["incidence"]["value"] == pytest.approx(0.0935, abs=5e-5)


def test_double_precision_gives_the_risks_of_single(cli, followed):
    risks = []
    for precision in ("32-true", "64-true"):
        flags = [f"--data.cohort={followed}", f"--trainer.precision={precision}", "--trainer.logger=false"]
        fitted = run_trainer(["fit", "--config=cox", THREE, *flags])
        risks.append(scd_dl.load(fitted.run.checkpoint).score_cohort(followed).risk.to_numpy())
    assert risks[0] == pytest.approx(risks[1], abs=1e-5)


def test_a_study_names_its_excluded_recordings_and_is_not_replaced_by_another(cli, followed):
    people = pd.read_csv(followed).assign(record=lambda table: f"{followed.parent}/" + table.record)
    np.save("flat.npy", np.zeros(1280))
    people.loc[0, ["record", "fs"]] = "flat.npy", 128
    people.to_csv("c.csv")
    command = ["crossval", "--config=survival", "--data.cohort=c.csv", "--folds=2", "--out=cv"]
    cli(*command)
    excluded = pd.read_csv("cv/excluded.csv").set_index("record")
    assert list(excluded.loc["flat.npy", ["start_s", "end_s"]]) == [0, 10]
    people.assign(follow_up_days=people.follow_up_days + 1).to_csv("c.csv")
    assert "another run" in cli(*command, status=1).err
