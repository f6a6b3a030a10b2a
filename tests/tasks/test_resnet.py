"""Any backbone behind any front end, from a fit to a score."""

import functools
import importlib
import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import own_backbones
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from scipy.fft import dct
from sklearn.metrics import average_precision_score, brier_score_loss, roc_auc_score
from support import FEW, FRONT_ENDS, QUIET, RESNET
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import scd_dl
from scd_dl.cli.trainer import run_trainer
from scd_dl.data import Batch, CohortData, LeadInputs
from scd_dl.inference.attribution import integrated_gradients, lead_effects
from scd_dl.models.front_ends import make_front_end
from scd_dl.outcomes import Onset, Targets
from scd_dl.simulation.resting import FINDINGS, simulate_resting, write_leads
from scd_dl.storage.export import read_model
from scd_dl.tasks import ResNetClassifier

CHANCES = [f"p_{name}" for name in FINDINGS]
NO_LOGS = "--trainer.logger=false"
BRIEF = ("--trainer.max_epochs=2", "--trainer.limit_train_batches=2", NO_LOGS)
LEARNED = ("--data.cohort=simulated", "--trainer.max_epochs=8", "--model.width=24")
FRONT = {name: (f"--model.front_end={name}", *flags) for name, flags in FRONT_ENDS.items()}
TIMM = (*FRONT["image"], "--model.backbone=timm/test_resnet")
NETWORKS = {
    **FRONT,
    "own": ("--model.backbone=own_backbones.OverTime", "--model.backbone_args.width=6", *FRONT["csscht"]),
    "own, flat": ("--model.backbone=own_backbones.FixedLength",),
    "timm": (*TIMM, "--model.pretrained=false"),
}


@pytest.fixture(scope="module")
def fit(resting, tmp_path_factory):
    @functools.cache
    def fit(*flags):
        out = tmp_path_factory.mktemp("resnet")
        return run_trainer(
            ["fit", "--config=resnet", f"--data.cohort={resting}", f"--out={out}", *RESNET, *flags]
        )

    return fit


@pytest.fixture(scope="module")
def record(resting):
    return resting.with_name("simulated-000000.hea")


def need_timm():
    try:
        return importlib.import_module("timm")
    except (ImportError, RuntimeError):
        pytest.skip("timm cannot be imported, as when torchvision is of another build than torch")


def table(output):
    return pd.read_csv(io.StringIO(output.out))


def weights(path, part=""):
    return {name: tensor for name, tensor in read_model(Path(path))[1].items() if part in name}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_contract_of_a_network(fit, cli, record, name):
    if name == "timm":
        need_timm()
    trained = fit(*NETWORKS[name], *BRIEF)
    task, data = trained.model.eval(), trained.datamodule
    x = data.loader(data.windows[:1]).dataset[0].x.requires_grad_()
    expected = task(x)
    # Gradients reach every weight, and pass through the front end to every lead.
    gradients = torch.autograd.grad(expected.sum(), [x, *task.parameters()])
    assert all(each.isfinite().all() for each in gradients) and gradients[0].any(2).all()
    dropped = torch.cat([x[:, :-1].detach(), 0 * x[:, -1:].detach()], 1).requires_grad_()
    assert torch.autograd.grad(task(dropped).sum(), dropped)[0].isfinite().all()
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(task(x), expected, atol=0.03, rtol=0)

    cli("export", trained.run.checkpoint, "model")
    scores = table(cli("score", record, "--model=model"))
    assert list(scores) == ["record", "start_s", "end_s", *CHANCES, "status", "bad_leads"]
    np.testing.assert_allclose(scores[CHANCES], expected.detach(), atol=2e-6)
    cli("export", "model", "model.onnx", "--format=onnx")
    [graph] = onnxruntime.InferenceSession("model.onnx").run(["probabilities"], {"leads": x.detach().numpy()})
    np.testing.assert_allclose(graph, expected.detach(), atol=1e-4)


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_a_front_end_works_lead_by_lead(name):
    x, front_end = (
        torch.randn(2, 3, 200, generator=torch.Generator().manual_seed(0)),
        make_front_end(name, {}),
    )
    torch.testing.assert_close(front_end(x), torch.cat([front_end(lead) for lead in x.split(1, 1)], 1))


def test_front_ends_against_closed_forms():
    x = torch.randn(1, 1, 200, generator=torch.Generator().manual_seed(0))
    # The MODWPT keeps the energy, and a code with every cosine is the DCT.
    bands = make_front_end("signed_image", {})(x)[:, :, ::4].sinh() / 4
    torch.testing.assert_close(bands.square().sum(), x.square().sum())
    codes = make_front_end("omp", {"hop": 8, "max_atoms": 8})(x)[0].detach()
    np.testing.assert_allclose(codes.T, dct(x.reshape(-1, 8).numpy(), norm="ortho"), atol=1e-5)


def test_it_learns_and_logs_each_target(fit, cli):
    trained = fit(*LEARNED)
    [scores] = trained.trainer.test(trained.model, trained.datamodule, verbose=False)
    each = [scores[f"test_auroc/{name}"] for name in FINDINGS]
    assert min(each) > 0.85 and scores["test/auroc"] == pytest.approx(np.mean(each))
    tags = EventAccumulator(str(trained.run.logs)).Reload().Tags()
    assert {"val/auprc", "val/calibration_error", "val_loss/wide_qrs", "lr"} <= set(tags["scalars"])
    assert {"val_curves", "leads_0", "leads_2"} <= set(tags["images"])
    cli("predict", "--ckpt_path", trained.run.checkpoint)
    predicted = pd.read_csv(next(Path().rglob("predictions.csv"))).query("part == 'test'")
    assert roc_auc_score(predicted.y_wide_qrs, predicted.p_wide_qrs) == pytest.approx(each[1])


def test_an_unknown_target_adds_nothing_to_the_loss():
    logits = torch.tensor([[0.0, 5.0], [np.log(3), -2.0]], requires_grad=True)

    def binary_cross_entropy(logits, y):
        return Targets(["A", "B"]).loss(logits, Batch(logits, torch.arange(2), y, torch.arange(2)))

    loss = binary_cross_entropy(logits, torch.tensor([[1, np.nan], [0, np.nan]]))
    assert loss.item() == pytest.approx((np.log(2) + np.log(4)) / 2)
    assert not torch.autograd.grad(loss, logits)[0][:, 1].any()
    assert binary_cross_entropy(logits, torch.full((2, 2), np.nan)) == 0


def test_an_interrupted_fit_resumes_to_the_same_weights(fit, cli, resting, monkeypatch):
    flags = ("--trainer.max_epochs=3", "--model.freeze_epochs=1", "--trainer.precision=bf16-mixed", NO_LOGS)
    args, real = (
        ["fit", "--config=resnet", f"--data.cohort={resting}", *RESNET, *flags],
        ResNetClassifier.compute_loss,
    )
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ResNetClassifier, "compute_loss", lambda t, b: real(t, b) + 0 / (t.current_epoch - 2))
        cli(*args)
    assert "resuming" in cli(*args).err
    resumed = weights("checkpoints/resnet/version_0/last.ckpt")
    torch.testing.assert_close(resumed, weights(fit(*flags).run.checkpoint), rtol=0, atol=0)


def test_init_keeps_a_frozen_backbone_and_renews_the_head_only_for_other_targets(fit, cli, resting):
    cli("export", fit(*NETWORKS["own"], *BRIEF).run.checkpoint, "first")
    args = ["fit", "--config=resnet", f"--data.cohort={resting}", "--model.init=first", *BRIEF]
    assert (
        "held-out people, who will not be tested"
        in cli(*args, "--data.targets=[wide_qrs]", "--model.freeze_epochs=2").err
    )
    cli(*args, "--data.targets=[wide_qrs]", "--model.freeze_epochs=1")
    frozen, thawed = (weights(f"checkpoints/resnet/version_{k}/last.ckpt", "backbone.0") for k in (0, 1))
    kept = weights("checkpoints/resnet/version_0/last.ckpt", "backbone")
    torch.testing.assert_close(kept, weights("first", "backbone"), rtol=0, atol=0)
    assert not any(torch.equal(frozen[name], thawed[name]) for name in frozen if "weight" in name)

    def head(classes):
        task = ResNetClassifier([12, 1000], classes, multilabel=True, init="first")
        return task.network.members[0].head[1].weight

    [trained] = weights("first", "head.1.weight").values()
    assert torch.equal(head(list(FINDINGS)), trained) and not torch.equal(head([*"ABC"]), trained)
    assert "do not fit these leads" in cli(*args, RESNET[-1], "--data.inputs.leads=[V1]", status=1).err
    assert "not a resnet" in cli(*args, RESNET[-1], "--model.init=fusion", status=1).err
    cli("crossval", *args[1:], RESNET[-1], "--folds=2", "--out=cv")
    fresh = fit(*NETWORKS["own"], *BRIEF).datamodule.split.test
    assert sorted(pd.read_csv("cv/predictions.csv").subject) == fresh
    shutil.rmtree("first")
    cli("test", "--ckpt_path=checkpoints/resnet/version_1/last.ckpt", NO_LOGS)
    assert len(scd_dl.load("checkpoints/resnet/version_1/last.ckpt").card.pretraining) == 1


def test_published_weights_are_fetched_once_and_only_by_a_new_fit(fit, cli, record, monkeypatch):
    timm = need_timm()
    fetched, real = [], timm.create_model

    def create_model(name, pretrained, **options):
        fetched.extend([real(name, **options)] if pretrained else [])
        return fetched[-1] if pretrained else real(name, **options)

    monkeypatch.setattr(timm, "create_model", create_model)
    trained = fit(*TIMM, *BRIEF, "--model.freeze_epochs=2")
    torch.testing.assert_close(
        trained.model.network.members[0].backbone.state_dict(), fetched[0].state_dict()
    )
    cli("fit", "--ckpt_path", trained.run.checkpoint, "--trainer.max_epochs=3", *BRIEF[1:])
    cli("export", trained.run.checkpoint, "model")
    cli("score", record, "--model=model")
    assert len(fetched) == 1


@pytest.mark.parametrize("backbone", ["test_resnet", "mobilenetv3_small_050"])
def test_timm_is_given_images_with_the_mean_and_spread_of_its_photographs(fit, backbone):
    timm = need_timm()
    flags = ["--model.pretrained=false", "--model.crop_s=null", f"--model.backbone=timm/{backbone}"]
    trained = fit(*TIMM, *BRIEF, *flags)
    [member], data, seen = trained.model.network.members, trained.datamodule, []
    member.backbone.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    member.features(data.dataset("train")[np.arange(len(data.part("train")))].x)
    published = timm.get_pretrained_cfg(backbone)
    expected = (0.449 - np.mean(published.mean)) / np.mean(published.std), 0.226 / np.mean(published.std)
    assert (seen[0].mean().item(), seen[0].std().item()) == pytest.approx(expected, abs=1e-3)


def test_a_timm_model_of_release_0_3_is_still_given_its_images_as_they_are(fit, cli):
    need_timm()
    trained = fit(*NETWORKS["timm"], *BRIEF)
    checkpoint = torch.load(trained.run.checkpoint)
    for name in ("mean", "scale"):
        del checkpoint["state_dict"][f"network.members.0.scaler.{name}"]
    torch.save(checkpoint, "old.ckpt")
    [member], x = scd_dl.load("old.ckpt").network.members, torch.randn(2, 12, 200)
    assert torch.equal(member.features(x), member.backbone(member.front_end(x)))
    cli("fit", "--ckpt_path=old.ckpt", "--trainer.max_epochs=3", *BRIEF[1:])
    assert weights(next(Path().rglob("last.ckpt")), "scaler.scale").popitem()[1] == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"backbone": "planted.Net"}, "--import MODULE"),
        ({"backbone": "subprocess.Popen"}, "not a subclass of torch.nn.Module"),
        ({"backbone": "torch.nn.Linear"}, "takes no argument in_channels"),
        ({"backbone": "timm/hf-hub:somebody/net"}, "not the name of a timm model"),
        ({"init": "elsewhere"}, "name another file"),
    ],
)
def test_a_model_file_causes_no_import_and_no_download(fit, cli, record, change, cause):
    Path("planted.py").write_text("open('ran', 'w')")
    checkpoint = torch.load(fit(*FRONT["none"], *BRIEF).run.checkpoint)
    checkpoint["scd_dl"]["model"] |= change
    torch.save(checkpoint, "planted.ckpt")
    assert cause in cli("score", record, "--model=planted.ckpt", status=1).err
    assert cause in cli("test", "--ckpt_path=planted.ckpt", status=1).err
    assert not Path("ran").exists()


def test_a_config_names_a_backbone_and_has_it_imported(cli, resting, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("scd_dl.files.OWN_MODULES", {})
    shutil.copy(own_backbones.__file__, "in_this_folder.py")
    backbone = "{class_path: in_this_folder.OverTime, init_args: {width: 7}}"
    Path("own.yaml").write_text(f"model: {{init_args: {{backbone: {backbone}}}}}")
    args = ["fit", "--config=resnet", f"--data.cohort={resting}", *RESNET, *BRIEF]
    cli(*args, "--model.backbone=in_this_folder.FixedLength")
    cli(*args, "--config=own.yaml", "--out=own")
    assert (
        scd_dl.load("own/checkpoints/resnet/version_0/last.ckpt").network.members[0].backbone[0].out_channels
        == 7
    )
    assert "must give (batch, features)" in cli(*args, "--model.backbone=in_this_folder.Scalar", status=1).err
    flags = ["--model.backbone=in_this_folder.OverTime", *FRONT["image"]]
    assert "fails on a batch of shape (2, 12, 4, 16)" in cli(*args, *flags, status=1).err


def test_python_gives_a_module_and_scores_arrays(resting, record, tmp_path):
    data = CohortData(LeadInputs(leads=["V1", "III"], fs=200, window_s=5.12), resting, targets=["wide_qrs"])
    make = functools.partial(ResNetClassifier, data.input_shape, data.classes, data.input_fs, data.multilabel)
    with pytest.raises(scd_dl.ScdError, match="give its backbone_args"):
        make(backbone=own_backbones.OverTime(2, width=9))
    task, trainer = make(backbone=(module := own_backbones.OverTime(2))), Trainer(max_epochs=1, **QUIET)
    trainer.fit(task, data)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    loaded = ResNetClassifier.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    assert torch.equal(loaded.network.members[0].backbone[0].weight, module[0].weight)
    model, whole = scd_dl.load(tmp_path / "a.ckpt"), scd_dl.read_leads(record)
    ways = [(whole,), (whole.signal[[6, 2]], 250), (whole.signal[[6, 2]].T, 250)]
    assert len({model.score(*way).p_wide_qrs.item() for way in ways}) == 1
    with pytest.raises(scd_dl.ScdError, match=r"the leads V1, III as real numbers of shape \(2, N\)"):
        model.score(whole.signal, 250)


def test_crossval_and_evaluate_agree_with_scikit_learn(fit, cli, resting):
    cohort = pd.read_csv(resting).assign(record=lambda t: f"{resting.parent}/" + t.record)
    cohort.loc[::3, "wide_qrs"] = np.nan
    cohort.assign(split=["train"] * 24 + ["val"] * 4 + ["test"] * 20).to_csv("c.csv", index=False)
    args = ["--config=resnet", "--data.cohort=c.csv", *RESNET, *BRIEF]
    cli("crossval", *args, "--folds=2", "--out=folds")
    cli("crossval", *args, "--protocol=split", "--out=split")
    cli("fit", *args)
    cli("evaluate", "--model=checkpoints/resnet/version_0/last.ckpt", "--cohort=c.csv", "--out=own")
    model = "--model=checkpoints/resnet/version_0/last.ckpt"
    leaky = cli("evaluate", model, "--cohort", resting, "--no-unseen", "--out=seen")
    assert "not an outside validation" in leaky.err and "inverted_t" in Path("seen/report.html").read_text()
    for out, people in (
        ("folds", cohort.subject[:28]),
        ("split", cohort.subject[28:]),
        ("own", cohort.subject[28:]),
    ):
        found, results = (
            pd.read_csv(f"{out}/predictions.csv"),
            json.loads(Path(out, "metrics.json").read_text()),
        )
        assert sorted(found.subject) == list(people) and not results["protocol"]["leaks"]
        for metric, oracle in (
            ("auroc", roc_auc_score),
            ("auprc", average_precision_score),
            ("brier", brier_score_loss),
        ):
            each = [oracle(*found[[f"y_{name}", f"p_{name}"]].dropna().to_numpy().T) for name in FINDINGS]
            assert [results["targets"][name][metric]["value"] for name in FINDINGS] == pytest.approx(each)
            assert results["mean"][metric]["value"] == pytest.approx(np.mean(each))
        assert (
            results["mean"]["auroc"]["low"]
            < results["mean"]["auroc"]["value"]
            < results["mean"]["auroc"]["high"]
        )
    assert "the audit is for" in cli("audit", *args, "--out=audit", status=1).err


def test_intervals_resample_people_and_not_their_recordings():
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=40)
    once = pd.DataFrame({"subject": range(40), "y_A": y, "p_A": (y + 3 * rng.random(40)) / 4, "repeat": 0})
    once = once.astype({"subject": str})
    found = [
        Targets(["A"]).results(t.assign(entry=range(len(t)), block="", source=""), None, "kfold")["mean"][
            "auroc"
        ]
        for t in (once, pd.concat([once] * 5))
    ]
    assert found[0] == pytest.approx(found[1]) and found[0]["high"] - found[0]["low"] > 0.2


def test_groups_are_learned_from_any_one_lead_of_a_holter(cli, cohort, recording):
    flags = [
        "--config=resnet",
        f"--data.cohort={cohort}",
        "--data.inputs.leads=[any]",
        *RESNET[:-1],
        *FEW,
        *BRIEF,
    ]
    cli("crossval", *flags, "--folds=2", "--out=cv")
    predicted = pd.read_csv("cv/predictions.csv")
    assert (
        predicted.minutes_to_onset.min() == pytest.approx(1 / 6, abs=1e-5)
        and predicted.risk.between(0, 1).all()
    )
    cli("fit", *flags)
    model = scd_dl.load("checkpoints/resnet/version_0/last.ckpt")
    signal = scd_dl.read(recording).signal[: 30 * 250]
    events = scd_dl.Monitor(model, 250).feed(signal)
    assert [event["risk"] for event in events if event["event"] == "window"] == pytest.approx(
        list(model.score(signal, 250).risk), abs=1e-5
    )


def test_scoring_forgives_one_bad_lead_and_says_what_it_refuses(fit, cli):
    model, leads = f"--model={fit(*LEARNED).run.checkpoint}", simulate_resting(21, 500, 99, ["st_elevation"])
    Path("ward").mkdir()
    write_leads(Path("ward/loose"), leads * (np.arange(12) != 10)[:, None], 500)
    write_leads(Path("ward/off"), 0 * leads[:, :5000], 500)
    write_leads(Path("ward/short"), leads[:, :2000], 500)
    write_leads(Path("ward/two"), leads[:2], 500, ["I", "II"])
    output = cli("score", "ward", model, "--report=all.html", status=1)
    scores = table(output)
    assert scores.status.tolist() == ["ok", "ok", "unusable: most leads are flat"]
    assert scores.bad_leads[:2].tolist() == [1, 1] and scores.p_st_elevation[:2].min() > 0.5
    assert scores.loc[2, CHANCES].isna().all()
    assert "short.hea: too short" in output.err and "two.hea: has no lead V1, V2" in output.err
    loose, off = (path.read_text() for path in sorted(Path("all_pages").iterdir()))
    assert (
        "V5 (flat)" in loose
        and "This ECG has no result" in off
        and "wide_qrs" in Path("all.html").read_text()
    )
    assert loose.partition("mattered most were")[2].partition("<b>")[2][:2] in ("V1", "V2", "V3")
    assert "use score" in cli("monitor", "ward/loose", model, status=1).err
    cli("score", "ward/loose", model, "--plot=a.png")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_the_evidence_of_a_quadratic_network_has_its_closed_form():
    x, w = torch.randn(3, 8, generator=torch.Generator().manual_seed(0)), torch.arange(48.0).reshape(2, 3, 8)

    def network(rows):
        return torch.einsum("bln,tln->bt", rows**2, w)

    np.testing.assert_allclose(integrated_gradients(network, x, Targets(["A", "B"])), w * x**2, rtol=1e-5)
    np.testing.assert_allclose(lead_effects(network, x, Targets(["A", "B"])), (w * x**2).sum(2), rtol=1e-4)
    np.testing.assert_allclose(integrated_gradients(network, x, Onset()), (w[1:] - w[0]) * x**2, rtol=1e-4)
