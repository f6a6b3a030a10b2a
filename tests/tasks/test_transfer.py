"""The transfer method, and the shipped model that it made."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from sklearn.ensemble import ExtraTreesClassifier

import scd_dl
from scd_dl.data import Batch
from scd_dl.data.recorder import recorder_changes
from scd_dl.nn.forest import ExtraTrees
from scd_dl.records import open_recording
from scd_dl.signal.ectopy import ECTOPY_FEATURES, ectopy_features, measure_beats
from scd_dl.signal.gate import LabelledWindow
from scd_dl.signal.labelling import Beats
from scd_dl.simulation.people import simulate_ecg, write_wfdb
from scd_dl.simulation.rhythms import simulate_rhythm
from scd_dl.tasks import TransferClassifier
from scd_dl.tasks.transfer import fair_weights


@pytest.fixture(scope="module")
def model():
    return scd_dl.load()


def test_the_forest_gives_what_scikit_learn_does():
    rng = np.random.default_rng(0)
    x, weight = rng.standard_normal((600, 12)).astype(np.float32), rng.random(400)
    y = (x[:400, 0] * x[:400, 1] + rng.standard_normal(400) > 0).astype(int)
    theirs = ExtraTreesClassifier(
        7, max_depth=9, min_weight_fraction_leaf=1 / 50, max_features=0.15, random_state=3
    )
    ours = ExtraTrees(7, leaves=50, depth=9).fit(x[:400], y, weight, seed=3)
    expected = theirs.fit(x[:400], y, weight).predict_proba(x[400:])[:, 1]
    np.testing.assert_allclose(ours(torch.from_numpy(x[400:])), expected, atol=1e-6)


def test_a_longer_recording_gives_a_person_no_more_weight():
    table = pd.DataFrame({"person": list("abc"), "source": "x", "label": [0, 0, 1]})
    longer = table.loc[[0] * 50 + [1, 2]].reset_index(drop=True)
    assert list(pd.Series(fair_weights(longer)).groupby(longer.person).sum()) == pytest.approx(
        [0.25, 0.25, 0.5]
    )


def test_the_threshold_flags_a_tenth_of_new_heart_patients_minutes():
    rng = np.random.default_rng(0)

    def people(count):
        group = np.repeat(np.resize(["scd", "chf", "chf", "healthy"], count), 2)
        x = (
            rng.standard_normal((len(group), 20))
            + pd.Series(group).map({"scd": 1, "chf": 0, "healthy": -1}).values[:, None] / 2
        )
        return torch.tensor(x, dtype=torch.float32), group

    (x, group), (new, new_group) = people(600), people(2000)
    person, label, index = (
        np.repeat(np.arange(600), 2).astype(str),
        (group == "scd").astype(int),
        torch.arange(1200),
    )
    about = {
        "subject": person,
        "person": person,
        "group": group,
        "label": label,
        "source": group,
        "view": 0 * label,
    }
    task = TransferClassifier([20], ["control", "pre-onset"], trees=10)
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    loader = torch.utils.data.DataLoader([Batch(x, index, torch.tensor(label), index, None, about)], None)
    Trainer(max_epochs=1, accelerator="cpu", **quiet).fit(task, loader)
    flagged = pd.Series((task(new)[:, 1] >= task.threshold).numpy()).groupby(new_group).mean()
    assert (
        flagged["chf"] == pytest.approx(0.1, abs=0.035) and flagged["healthy"] < 0.01 and flagged["scd"] > 0.6
    )
    assert (task.network.scorer.weights[0] >= 0).all()


def test_measurements_of_a_known_sequence_leave_out_a_dropout():
    kinds = np.array(["NSV".index(kind) for kind in "NVNVVNNVVVVNSNVVN"])
    times_s = 0.5 + 0.5 * np.arange(17) + 3 * (np.arange(17) > 5)
    frames, signal = (16 * times_s).astype(int), np.sin(np.arange(1536.0) / 3)
    follows, outputs = ~np.isin(np.arange(17), [0, 6]), np.full((8, 192), 0.25)
    window = LabelledWindow(
        12, times_s, signal, beats=Beats(times_s, kinds, frames), follows=follows, clear=np.ones(192, bool),
        probabilities=outputs, shapes=outputs.T, features=outputs.T,
    )  # fmt: skip
    assert measure_beats(window) == {
        "heart_rate": 120,
        "ventricular_beats": 9,
        "couplets": 2,
        "longest_run": 4,
    }
    features = dict(zip(ECTOPY_FEATURES, ectopy_features(window), strict=True))
    assert features["ventricular_share"] ** 2 == pytest.approx(9 / 17)
    assert features["share_in_runs"] ** 2 == pytest.approx(8 / 17)


def test_the_shipped_model_is_real_and_stands_on_the_shipped_encoder(model):
    assert model.name == "transfer-v2" and not model.card.cohort["simulated"]
    assert not model.card.holds_training_data and model.pretrained.digest == scd_dl.load_encoder().digest


def test_rows_gain_measurements_after_the_first_columns(cli):
    signal, beats_s = simulate_ecg(120, 250, seed=2)
    signal[15000:] = 0
    write_wfdb(Path("a"), signal, 250)
    printed = cli("score", "a.hea").out
    assert (
        printed.splitlines()[0]
        == "record,start_s,end_s,risk,status,heart_rate,ventricular_beats,couplets,longest_run"
    )
    assert printed.splitlines()[1].endswith(",0,0,0") and printed.splitlines()[2].endswith(
        "unusable: flat,,,,"
    )
    rate = pd.read_csv(io.StringIO(printed)).heart_rate[0]
    assert rate == pytest.approx(60 / np.diff(beats_s[beats_s < 60]).mean(), abs=0.3)


@pytest.mark.parametrize("seconds", [10, 30.2, 59.9])
def test_a_short_recording_gets_one_row_of_its_true_length_also_when_streamed(model, ecg, seconds):
    signal = ecg[: round(250 * seconds)]
    [row] = model.score(signal, 250).to_dict("records")
    assert (row["start_s"], row["end_s"], row["status"]) == (0, pytest.approx(seconds), "ok")
    monitor = scd_dl.Monitor(model, 250)
    [event] = monitor.feed(signal) + monitor.finish()
    assert event["risk"] == pytest.approx(row["risk"], abs=1e-5) and event["end_s"] == row["end_s"]


@pytest.mark.parametrize(("seconds", "bpm"), [(12.5, 70), (60, 17)])
def test_a_window_that_only_the_learned_gate_passes_can_be_drawn(cli, seconds, bpm):
    write_wfdb(Path("a"), simulate_rhythm(seconds, 250, 1, bpm=bpm)[0][:, None], 250)
    assert ",ok," in cli("score", "a.hea", "--plot=a.png").out and Path("a.png").is_file()


def test_less_than_ten_seconds_is_refused(model, ecg):
    with pytest.raises(scd_dl.ScdError, match=r"lasts 9\.9 s, and this model needs 10 s"):
        model.score(ecg[:2475], 250)


def test_beat_times_go_to_rhythm_with_a_message_unless_a_model_was_named(cli):
    beats_s = simulate_ecg(300, 20)[1]
    Path("rr.txt").write_text("rr_ms\n" + "\n".join(str(round(1000 * rr)) for rr in np.diff(beats_s)))
    for command in ("score", "monitor"):
        assert "`rhythm`" in cli(command, "rr.txt").err
    table, rhythm = scd_dl.load().score_beats(beats_s), scd_dl.load("rhythm")
    pd.testing.assert_frame_equal(table, rhythm.score_beats(beats_s))
    assert table.attrs == {"model": "rhythm", "threshold": rhythm.threshold} and table.risk.count() >= 3
    assert "needs a waveform" in cli("score", "rr.txt", "--model=transfer", status=1).err


def test_each_misleading_signal_gets_its_right_result(model, shared):
    paths = sorted((shared / "inputs/signals").glob("*.csv"))
    for path in paths:
        [row] = model.score(scd_dl.read(path)).itertuples()
        if "not-ecg" in path.name or "no-capture" in path.name:
            assert row.status in ("unusable: not ECG", "unusable: flat", "unusable: no heartbeat"), path.name
        else:
            assert row.risk < model.threshold, path.name
    assert len(paths) == 9


def test_another_recorder_barely_moves_a_real_risk(model, shared):
    source = open_recording(shared / "data/mitdb/100")
    for change in recorder_changes(shared / "data/nstdb"):
        risks = [row["risk"] for row in model.scan(change(source), [0, 60, 120])]
        assert np.nanmax(risks) < model.threshold, change.name
