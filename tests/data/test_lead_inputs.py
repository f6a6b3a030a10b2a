"""Every kind of inputs on named leads, and the gates."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

from scd_dl.data import (
    Batch,
    BeatInputs,
    FusionInputs,
    HRVInputs,
    ImageInputs,
    Inputs,
    LeadInputs,
    RhythmInputs,
    TransferInputs,
    TrendInputs,
    WaveformInputs,
)
from scd_dl.data.preprocessing import Preprocessor, read_windows, window_starts
from scd_dl.errors import ScdError
from scd_dl.outcomes.figures import inputs_figure
from scd_dl.records import open_recording
from scd_dl.simulation.people import simulate_ecg
from scd_dl.simulation.resting import simulate_resting
from scd_dl.tasks import EndToEndClassifier, HadamardClassifier, SparseDictionaries, StackedAutoencoder

FS, CHEST = 250, ["V1", "V2", "V3"]
ECG = simulate_resting(10, FS, 0)[6:9]


@dataclass(frozen=True, kw_only=True)
class Heights(Inputs):
    @property
    def shape(self):
        return (len(self.leads),)

    def describe(self, window):
        return np.atleast_2d(window.waveform)[:, np.rint(window.beats_s * 128).astype(int)].T


def rows_of(inputs, samples):
    window = Preprocessor(inputs, FS).push_many([samples], samples.shape[-1] / FS)[0]
    assert window.status == "ok" and window.rows.shape[1:] == inputs.shape
    return window.rows


def test_the_window_and_the_gate_follow_from_the_leads_and_are_stored():
    for inputs, window_s, gate in [
        (BeatInputs(), 60, "rules"),
        (BeatInputs(leads=["v1", "2"]), 10, "leads"),
        (BeatInputs(leads=["V2"], window_s=60, gate="rules"), 60, "rules"),
        (FusionInputs(leads=["V2"]), 10, "rules"),
        (TrendInputs(leads=["V2"]), 60, "rules"),
        (TransferInputs(), 60, "encoder"),
        (LeadInputs(), 10, "leads"),
    ]:
        saved = inputs.to_json()
        assert (saved["settings"]["window_s"], saved["settings"]["gate"]) == (window_s, gate)
        assert Inputs.from_json(saved).to_json() == saved
    assert BeatInputs(leads=["v1", "2"]).leads == ["V1", 2]
    assert Inputs.from_json({"name": "BeatInputs", "settings": {"window_s": 60}}) == BeatInputs(extension=32)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gate": "leads"}, "gate must be rules"),
        ({"gate": "rules", "leads": CHEST}, "gate must be leads"),
        ({"gate": "rules", "encoder": "encoder"}, "gate must be encoder"),
        ({"leads": CHEST, "encoder": "encoder"}, "no encoder with several leads"),
        ({"leads": ["V1", "v1"]}, "each once"),
        ({"leads": []}, "one or more"),
    ],
)
def test_settings_that_do_not_fit_together_are_refused(settings, message):
    with pytest.raises(ScdError, match=message):
        BeatInputs(**settings)


@pytest.mark.parametrize("kind", [BeatInputs, ImageInputs, WaveformInputs, Heights])
@pytest.mark.parametrize("count", [1, 3])
def test_named_leads_keep_their_sign_and_size_even_in_a_short_recording(kind, count):
    inputs, ecg = kind(leads=CHEST[:count]), ECG[:count, : round(9.3 * FS)]
    rows, signs = rows_of(inputs, ecg), np.array([-1, 1, 1])[:count]
    flipped = rows_of(inputs, ecg * signs[:, None])
    assert np.moveaxis(flipped, 1, -1) * signs == pytest.approx(np.moveaxis(rows, 1, -1), abs=1e-4)
    assert rows_of(inputs, ecg / 2).std() < 0.8 * rows.std()


def test_each_lead_can_have_the_image_of_its_whole_window():
    rows = rows_of(ImageInputs(leads=CHEST, median_beat=False, size=32), ECG[[0, 1, 0]])
    assert rows.shape == (1, 3, 32, 32)
    assert np.ptp(rows[0, 0] - rows[0, 2]) < 1e-3 < np.ptp(rows[0, 0] - rows[0, 1])


def test_beats_are_cut_from_all_leads_at_the_same_times():
    late = np.roll(ECG[1], round(FS * 4 / 128)) / 2
    peaks = np.abs(rows_of(BeatInputs(leads=CHEST), np.stack([ECG[1], ECG[1], late]))).argmax(2)
    assert len(peaks) > 6 and np.median(peaks[:, 2] - peaks[:, 0]) == 4


def test_beats_that_are_in_doubt_across_the_leads_come_from_one_of_them(monkeypatch):
    count = len(rows_of(Heights(leads=CHEST), ECG))
    monkeypatch.setattr("scd_dl.signal.leads.shared_beats", lambda *_: None)
    drift = np.sin(np.arange(ECG.shape[1]) / FS)
    assert abs(len(rows_of(Heights(leads=CHEST), np.stack([drift, *ECG[1:]]))) - count) <= 1


@pytest.mark.parametrize("kind", [BeatInputs, ImageInputs, Heights])
def test_several_leads_are_refused_for_the_reasons_of_lead_inputs(kind):
    t, noise = np.arange(10 * FS) / FS, np.random.default_rng(0).normal(0, 0.2, ECG.shape)
    flutter = np.tile(np.sin(2 * np.pi * 5 * t + 2 * np.sin(2 * t)) * (1 + 0.3 * np.sin(3 * t)), (3, 1))
    samples = [flutter, ECG * [[1], [1000], [1]], ECG * [[1], [0], [0]], noise]
    ours, theirs = (Preprocessor(each(leads=CHEST), FS).push_many(samples) for each in (kind, LeadInputs))
    assert [each.status for each in ours] == [each.status for each in theirs]
    assert len({"ok", *(each.status for each in ours)}) == 5


@pytest.mark.parametrize("kind", [FusionInputs, TransferInputs, HRVInputs, RhythmInputs, TrendInputs])
def test_features_are_read_from_the_one_lead_that_is_named(kind, tmp_path):
    settings = {"window_s": 60} | ({"least": 2} if kind is TrendInputs else {})
    lead = simulate_ecg(120, FS)[0][:, 0]
    table = np.stack([np.arange(len(lead)) / FS, 0 * lead, lead], 1)
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="time [s],I [mV],V2 [mV]", comments="")
    inputs = kind(leads=["v2"], **settings)
    source = inputs.open_leads(open_recording(tmp_path / "a.csv", lead="I"))
    raws = list(read_windows(source, *window_starts(source, inputs)))
    named = Preprocessor(inputs, FS).push_many(raws)[1]
    plain = Preprocessor(kind(**settings), FS).push_many(list(lead.reshape(2, -1)))[1]
    assert named.status == "ok" and np.array_equal(named.rows, plain.rows)
    with pytest.raises(ScdError, match="reads one lead, not 3"):
        kind(leads=CHEST)


@pytest.mark.parametrize("kind", [FusionInputs, TransferInputs])
def test_features_are_read_from_a_short_resting_ecg_and_its_views(kind):
    inputs, ecg = kind(leads=["V2"]), ECG[1:2, : round(9.3 * FS)]
    assert inputs.shortest_s == 9 and len(rows_of(inputs, ecg)) == 1
    assert inputs.augment(ecg, FS, np.random.default_rng(0)).shape == ecg.shape


def test_views_neither_flip_nor_mix_nor_revive_leads():
    ecg = ECG * [[1], [0], [1]]
    for seed in range(8):
        view = BeatInputs(leads=CHEST).augment(ecg, FS, np.random.default_rng(seed))
        before, after = np.diff(ecg[::2]), np.diff(view[::2])
        gains = (before * after).sum(1) / (before * before).sum(1)
        assert not view[1].any() and not np.array_equal(view, ecg) and ((gains > 0.5) & (gains < 1.3)).all()


@pytest.mark.parametrize(
    ("inputs", "method", "settings"),
    [
        (ImageInputs, StackedAutoencoder, {"hidden": (32, 16), "bands": 32, "top_hz": 32, "roll": True}),
        (
            BeatInputs,
            SparseDictionaries,
            {"n_atoms": 4, "max_atoms": 2, "rule": "residual", "ksvd_epochs": 2},
        ),
        (BeatInputs, HadamardClassifier, {"head": "svm"}),
        (BeatInputs, EndToEndClassifier, {"epochs": 30, "beats": 32}),
    ],
)
def test_each_method_learns_a_late_wave_in_one_lead_among_three(inputs, method, settings, tmp_path):
    inputs, y = inputs(leads=CHEST), torch.arange(24) % 2
    people = np.stack([simulate_resting(10, FS, seed)[6:9] for seed in range(len(y))])
    people[1::2, 1] += np.roll(people[1::2, 1], FS // 8, 1)
    x = torch.from_numpy(
        np.stack([each.rows[0] for each in Preprocessor(inputs, FS, vetted=True).push_many(people)])
    )
    torch.manual_seed(0)
    task = method(list(inputs.shape), ["control", "ill"], **settings)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x[:16], y[:16]), 16)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(accelerator="cpu", max_epochs=task.total_epochs, default_root_dir=tmp_path, **quiet).fit(
        task, loader
    )
    with torch.no_grad():
        risk = task.eval()(x[16:])[:, 1]
        assert risk[1::2].min() > risk[::2].max()
        task.epochs_done = 1  # The autoencoder draws in its first stage.
        assert task.pictures(Batch(x[:2], torch.arange(2), y[:2], torch.arange(2)))
    assert inputs_figure({"ill": x[:1].numpy()}).axes
