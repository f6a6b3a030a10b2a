"""One contract for every packaged config."""

import io
import json
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from support import METHODS, QUICK
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import scd_dl
from scd_dl.data.preprocessing import Preprocessor
from scd_dl.inference import export
from scd_dl.signal import clean_window
from scd_dl.storage.checkpoint import read_checkpoint
from scd_dl.storage.migration import FORMAT_VERSION
from scd_dl.tasks import SparseDictionaries
from scd_dl.training.config import packaged_configs
from scd_dl.training.experiment import Experiment

# With the packaged config, these cover each transform and each head.
PAIRS = [
    ("csscht", f"--model.transform={t}", f"--model.head={h}") for t, h in (("ncht", "knn"), ("ht", "lm"))
]
RUNS = [(name,) for name in QUICK] + PAIRS
by_run = pytest.mark.parametrize("run", RUNS, ids=" ".join)
by_method = pytest.mark.parametrize("config", METHODS)
# Drawing for TensorBoard takes longer than these fits do.
NO_LOGS = "--trainer.logger=false"


def assert_same_weights(first, second):
    first, second = (read_checkpoint(path)["state_dict"] for path in (first, second))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_no_config_or_method_is_left_out():
    assert set(QUICK) == set(packaged_configs()) - {
        "gpu",
        "encoder",
        "encoder-v2",
        "transfer-v2",
        "resnet",
        "resnet_imagenet",
        "cox",
        "survival",
    }
    named = {Experiment.load(name).method.__module__ for name in METHODS}
    assert named == {f"scd_dl.tasks.{name}" for name in METHODS}


@by_run
def test_checkpoint_and_export_give_the_same_risks(fit, cli, recording, run):
    checkpoint = fit(*run).run.checkpoint
    cli("export", checkpoint, "model", "--with-samples")
    printed = [cli("score", recording, "--model", model) for model in (checkpoint, "model")]
    assert printed[0].out == printed[1].out and "SIMULATED" in printed[1].err
    scores = pd.read_csv(io.StringIO(printed[0].out))
    assert list(scores)[:5] == ["record", "start_s", "end_s", "risk", "status"]
    assert (scores.risk.between(0, 1) == (scores.status == "ok")).all() and scores.risk.count() >= 8
    assert sorted(path.name for path in Path("model").iterdir()) == ["model.json", "model.safetensors"]
    card = Path("model/model.json").read_text()
    assert json.loads(card)["format_version"] == FORMAT_VERSION and str(recording.parent) not in card


@by_run
def test_a_fit_cut_short_and_resumed_ends_with_the_same_weights(fit, cli, cohort, run):
    whole = fit(*run)
    epochs = max(1, whole.model.epochs_done - 1)
    cut = fit(*run, f"--trainer.max_epochs={epochs}", NO_LOGS)
    assert read_checkpoint(cut.run.checkpoint)["scd_dl"]["training"]["epochs"] == epochs
    cli("fit", "--ckpt_path", cut.run.checkpoint, NO_LOGS)
    assert_same_weights(whole.run.checkpoint, f"checkpoints/{run[0]}/version_0/last.ckpt")


@pytest.mark.parametrize(
    ("config", "epochs"), [("sae", 1), ("sae", 2), ("sae", 3), ("sae", 6), ("sparse", 2)]
)
def test_every_stage_resumes(fit, cli, config, epochs):
    cut = fit(config, f"--trainer.max_epochs={epochs}", NO_LOGS)
    cli("fit", "--ckpt_path", cut.run.checkpoint, NO_LOGS)
    assert_same_weights(fit(config).run.checkpoint, f"checkpoints/{config}/version_0/last.ckpt")


def test_the_rate_of_fine_tuning_falls_linearly_within_its_own_stage(fit, monkeypatch):
    rates = []
    monkeypatch.setattr(
        SparseDictionaries,
        "on_before_optimizer_step",
        lambda _, optimizer: rates.append(optimizer.param_groups[0]["lr"]),
    )
    trained = fit("sparse", "--model.lr=0.02", "--data.batch_size=8", NO_LOGS)
    steps = 2 * trained.trainer.num_training_batches
    assert steps > 2 and rates == pytest.approx(
        [*[0] * (3 * steps // 2), *np.linspace(0.02, 0, steps, endpoint=False)]
    )


@by_method
def test_scoring_a_file_gives_the_risks_of_training_time(fit, cli, cohort, config):
    checkpoint = fit(config).run.checkpoint
    cli("predict", "--ckpt_path", checkpoint)
    predicted = pd.read_csv(f"lightning_logs/{config}-predict/version_0/predictions.csv").query(
        "record == 'simulated-healthy-00'"
    )
    scored = (
        scd_dl.load(checkpoint)
        .score(scd_dl.read(cohort.parent / "simulated-healthy-00"))
        .set_index("start_s")
    )
    assert predicted.risk.count() >= 5
    assert scored.risk[predicted.start_s].to_numpy() == pytest.approx(
        predicted.risk.to_numpy(), abs=1e-5, nan_ok=True
    )


@by_method
def test_risks_do_not_depend_on_gain_and_a_stream_gives_the_same(fit, recording, config):
    model = scd_dl.load(fit(config).run.checkpoint)
    signal = scd_dl.read(recording).signal[: 250 * (910 if model.inputs.history else 190)]
    risks = model.score(signal, 250).risk.to_numpy()
    assert model.score(1000 * signal, 250).risk.to_numpy() == pytest.approx(risks, abs=1e-3, nan_ok=True)
    monitor = scd_dl.Monitor(model, 250)
    events = [event for chunk in np.array_split(signal, 37) for event in monitor.feed(chunk)]
    np.testing.assert_array_equal(
        np.array([e["risk"] for e in events if e["event"] == "window"], float), risks
    )


@pytest.mark.parametrize(
    ("config", "tags"),
    [
        (
            "sae",
            {"loss/autoencoder1", "loss/autoencoder2", "loss/softmax", "loss/finetune", "reconstruction"},
        ),
        (
            "sparse",
            {
                "loss/ksvd",
                "loss/finetune",
                "ksvd_error/control",
                "ksvd_atoms_used/pre-onset",
                "atoms",
                "reconstruction",
            },
        ),
        ("csscht", {"spectrum"}),
        ("endtoend", {"loss/train", "spectrum"}),
        ("hrv", {"loss/svm", "features"}),
        ("fusion", {"loss/train"}),
        ("trend", {"weights"}),
        ("transfer", {"weights"}),
        ("rhythm", {"weights"}),
    ],
)
def test_tensorboard_shows_the_run(fit, config, tags):
    events = EventAccumulator(str(fit(config, "--trainer.logger=true").run.logs)).Reload()
    common = {"val/accuracy", "val/sensitivity", "val/specificity", "val/auroc", "inputs", "val_confusion"}
    assert tags | common <= {*events.Tags()["scalars"], *events.Tags()["images"]}
    assert events.PluginTagToContent("hparams")


@pytest.mark.parametrize(
    "run",
    [(name,) for name in [*METHODS, "sae_paper", "sparse_paper"] if name != "sparse"] + PAIRS,
    ids=" ".join,
)
def test_onnx_agrees_with_torch(fit, recording, tmp_path, run):
    model = scd_dl.load(fit(*run).run.checkpoint)
    path = export(fit(*run).run.checkpoint, tmp_path / "model.onnx", "onnx", with_samples=True)
    session, window_s = onnxruntime.InferenceSession(path), model.inputs.window_s
    signal = scd_dl.read(recording).signal[: 250 * 900]
    preprocessor, risks = Preprocessor(model.inputs, 250), []
    for raw in signal.reshape(-1, 250 * window_s):
        rows = preprocessor.push(raw).rows
        if rows.ndim == 3:
            rows = clean_window(raw, 250, window_s).signal[None].astype(np.float32)
        risks.append(
            session.run(None, {session.get_inputs()[0].name: rows})[0].mean() if len(rows) else np.nan
        )
    assert risks == pytest.approx(list(model.score(signal, 250).risk), abs=1e-4, nan_ok=True)
    assert str(Path(scd_dl.__file__).parent).encode() not in path.read_bytes()


@by_method
def test_training_under_bfloat16_autocast_gives_a_usable_model(fit, recording, config):
    scores = scd_dl.load(fit(config, "--trainer.precision=bf16-mixed").run.checkpoint).score(
        scd_dl.read(recording)
    )
    assert scores.risk.count() >= 8


@by_method
def test_networks_make_their_tensors_on_the_device_of_the_input(fit, config):
    task = scd_dl.load(fit(config).run.checkpoint).task.to("meta")
    risk, _ = task.pool(
        torch.zeros(6, *task.input_shape, device="meta"), torch.zeros(6, dtype=torch.long, device="meta"), 2
    )
    assert risk.shape == (2,) and risk.is_meta
