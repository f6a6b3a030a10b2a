"""Training the encoder, on simulated strips and on recordings with WFDB labels."""

from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
import wfdb
from support import ENCODER, QUICK
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import scd_dl
from scd_dl.cli.trainer import run_trainer
from scd_dl.data import StripData
from scd_dl.data.strips.corpus import OTHER, VF, load_labelled
from scd_dl.data.strips.scores import count_strips, strip_metrics
from scd_dl.inference import export
from scd_dl.inference.annotator import Annotator
from scd_dl.models.encoder import encoder_losses
from scd_dl.simulation.people import write_wfdb
from scd_dl.simulation.rhythms import simulate_rhythm
from scd_dl.storage.checkpoint import read_checkpoint

NO_LOGS = "--trainer.logger=false"


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    longer = [
        "--model.width=16",
        "--data.strips=320",
        "--model.epochs=3",
        "--model.lr=0.02",
        "--model.augment=0",
        "--data.simulated=240",
    ]
    return run_trainer(
        ["fit", "--config=encoder-v2", *ENCODER, *longer, f"--out={tmp_path_factory.mktemp('e')}"]
    )


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """Five people who go into fibrillation at 40 s, and one who has no labels."""
    folder, rows = tmp_path_factory.mktemp("labelled"), ["record,subject,group,onset_s,source"]
    for i in range(6):
        signal, labels = simulate_rhythm(60, 250, i, "vf", 40, bpm=70)
        write_wfdb(folder / f"r{i}", signal[:, None], 250)
        rows.append(f"r{i},p{i},scd,40,here")
        symbols = [*(str(kind).replace("?", "Q") for kind in labels.kinds[labels.beats_s < 40]), "["]
        if i < 5:
            samples = np.round(250 * np.append(labels.beats_s[labels.beats_s < 40], 40)).astype(int)
            wfdb.wrann(f"r{i}", "atr", samples, symbols, write_dir=str(folder))
    (folder / "cohort.csv").write_text("\n".join(rows))
    return folder / "cohort.csv"


def test_a_few_seconds_of_training_find_the_beats_of_other_simulated_people(trained, cli):
    assert trained.trainer.callback_metrics["val/beat_f1"] > 0.65
    assert "test/beat_f1" in cli("test", "--ckpt_path", trained.run.checkpoint, NO_LOGS).out
    events = EventAccumulator(str(trained.run.logs)).Reload().Tags()
    assert {"loss/pretrain", "loss/train", "val/loss", "lr", "val/usable_f1", "val/qt_error_ms"} <= set(
        events["scalars"]
    )
    assert events["images"] == ["val_strips"] and "val/sensitivity" not in events["scalars"]


def test_an_export_and_its_onnx_graph_label_as_the_checkpoint_does(trained, cli, ecg):
    folder, graph = export(trained.run.checkpoint, "mine"), export(trained.run.checkpoint, "e.onnx", "onnx")
    windows = ecg[: 2 * 7680].reshape(2, -1).astype(np.float32)
    expected = trained.model.eval()(torch.from_numpy(windows)).detach().numpy()
    np.testing.assert_allclose(scd_dl.load_encoder(folder).run(windows).probabilities, expected, 1e-4, 1e-4)
    np.testing.assert_allclose(
        onnxruntime.InferenceSession(graph).run(None, {"windows": windows})[0], expected, 1e-4, 1e-4
    )
    with pytest.raises(scd_dl.ScdError, match="is an encoder, which gives no risk"):
        scd_dl.load(folder)
    with pytest.raises(scd_dl.ScdError, match="holds a FusionClassifier, not an encoder"):
        scd_dl.load_encoder("fusion")


def test_an_encoder_of_the_second_kind_gives_a_stream_the_columns_of_its_file(trained, cli, ecg):
    np.save("a.npy", ecg[:5000])
    cli("annotate", "a.npy", "--fs=250", "--out=labels", "--encoder", trained.run.checkpoint)
    beats, annotator = (
        pd.read_csv("labels/a.beats.csv"),
        Annotator(scd_dl.load_encoder(trained.run.checkpoint), 250),
    )
    parts = [part for chunk in np.array_split(ecg[:5000], 9) for part in annotator.feed(chunk)]
    stream = scd_dl.inference.Annotations.gather(parts + annotator.finish(), 20).beats
    assert list(beats) == ["time_s", "kind", "qrs_ms", "qt_ms"] and len(beats) > 10
    np.testing.assert_allclose(stream.drop(columns="kind"), beats.drop(columns="kind"), rtol=0.02, atol=2e-3)


@pytest.mark.parametrize(("name", "epochs"), [("encoder", 1), ("encoder-v2", 2)])
def test_both_stages_resume_to_the_same_weights(cli, name, epochs):
    flags = [f"--config={name}", *ENCODER, "--model.width=16", NO_LOGS]
    cli("fit", *flags, "--out=whole")
    cli("fit", *flags, f"--trainer.max_epochs={epochs}", "--data.num_workers=1")
    cli("fit", "--ckpt_path=last", NO_LOGS)
    whole, resumed = (
        f"whole/checkpoints/{name}/version_0/last.ckpt",
        f"checkpoints/{name}/version_1/last.ckpt",
    )
    torch.testing.assert_close(*(read_checkpoint(p)["state_dict"] for p in (whole, resumed)), rtol=0, atol=0)


def test_wfdb_labels_become_frames_and_people_are_split(labelled, caplog):
    data = StripData(str(labelled), simulated=0, strips=16, batch_size=4, strip_s=8)
    assert sorted([*data.split.train, *data.split.val, *data.split.test]) == [f"p{i}" for i in range(5)]
    assert len(data.split.val) == len(data.split.test) == 1 and "1 recordings lack" in caplog.text
    np.testing.assert_array_equal(load_labelled(data.entries[0]).rhythm, np.repeat([OTHER, VF], [640, 320]))


def test_the_subjects_of_one_block_stay_on_one_side(labelled):
    table = pd.read_csv(labelled)[:5].assign(block=[*"aabbc"])
    table.to_csv(path := labelled.with_name("blocks.csv"), index=False)
    block = dict(zip(table.subject, table.block, strict=True))
    for seed in range(8):
        split = StripData(str(path), seed=seed).split
        sides = [{block[subject] for subject in part} for part in (split.train, split.val, split.test)]
        assert sorted(name for side in sides for name in side) == [*"abc"] and split.train and split.test


def test_a_continued_encoder_lists_its_ancestors_people_and_travels_inside_a_risk_model(
    cli, labelled, cohort, ecg
):
    flags = [
        *ENCODER,
        "--model.width=64",
        "--model.init=encoder",
        "--model.pretrain_epochs=0",
        "--model.lr=1e-5",
    ]
    cli("fit", "--config=encoder", f"--data.cohort={labelled}", *flags, "--model.epochs=1", NO_LOGS)
    path = Path("checkpoints/encoder/version_0/last.ckpt")
    ours, shipped = scd_dl.load_encoder(path), scd_dl.load_encoder("encoder")
    assert set(ours.card.cohort["members"]) > set(shipped.card.cohort["members"])
    assert ours.digest != shipped.digest and str(labelled.parent) not in str(ours.card)
    few = ["--data.selection.horizon_min=3", "--data.selection.control_minutes=2", "--data.views=0", NO_LOGS]
    cli(
        "fit",
        "--config=transfer",
        f"--data.cohort={cohort}",
        *QUICK["transfer"],
        *few,
        f"--data.inputs.encoder={path}",
    )
    cli("export", "checkpoints/transfer/version_0/last.ckpt", "model")
    path.unlink()
    del scd_dl.data.pretrained._BY_DIGEST[ours.digest]
    model = scd_dl.load("model")
    assert model.pretrained.digest == ours.digest and model.score(ecg, 250).risk.size == 3


def test_an_encoder_of_the_other_generation_is_refused_as_a_start(cli):
    printed = cli("fit", "--config=encoder-v2", "--model.init=encoder", status=1)
    assert "encoder: has generation 1, but the settings ask for 2" in printed.err


def test_unknown_labels_cost_nothing_and_a_set_of_rhythms_costs_its_summed_chance():
    unknown = dict.fromkeys(("beat", "kind", "usable"), torch.full((1, 4), -1))
    losses = encoder_losses(torch.zeros(1, 8, 4), unknown | {"rhythm": torch.tensor([[7, 7, 6, 1]])})
    assert [float(losses[name]) for name in unknown] == [0, 0, 0]
    assert float(losses["rhythm"]) == pytest.approx(0.7 * (np.log(1.5) + np.log(3)) / 4)


def test_the_metrics_of_strips_count_a_missed_and_a_mistyped_beat():
    beat, kind = np.zeros((1, 64)), np.full((1, 64), -1)
    beat[0, 8::16], kind[0, 8::16] = 1, [0, 2, 2, 0]
    strips = {"beat": beat, "kind": kind, "rhythm": np.ones((1, 64)), "usable": np.ones((1, 64))}
    labels = np.zeros((1, 8, 64))
    labels[0, 0, [8, 25, 40]], labels[0, 3, 25], labels[0, 7] = 1, 1, 1
    found = strip_metrics(count_strips(labels, strips))
    assert found == pytest.approx(
        {"beat_f1": 6 / 7, "v_f1": 2 / 3, "vf_f1": np.nan, "usable_f1": 1}, nan_ok=True
    )
