"""What each kind of label teaches the encoder, and what it must not."""

from pathlib import Path

import numpy as np
import pytest
import wfdb

import scd_dl
from scd_dl.data import StripData
from scd_dl.data.strips import dataset
from scd_dl.data.strips.corpus import frame_labels, load_labelled
from scd_dl.data.strips.targets import beat_targets
from scd_dl.records.labels import Labels, read_labels, read_waves
from scd_dl.simulation.people import write_wfdb
from scd_dl.simulation.rhythms import simulate_rhythm

COLUMNS = ["af", "noisy", "ectopic"]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mark_waves(name, lead, beats_s, qrs_s):
    samples = np.round(500 * (np.array(beats_s)[:, None] + [-0.04, 0, qrs_s - 0.04, 0.2, 0.3, 0.36]))
    wfdb.wrann(name, lead, samples.astype(int).ravel(), list("(N)(t)" * len(beats_s)))


def test_each_leads_marks_become_the_waves_of_shared_beats():
    mark_waves("r", "i", [1, 2, 3], 0.08)
    mark_waves("r", "ii", [2.02, 3.02], 0.12)
    mark_waves("r", "iii", [1, 2, 3, 4], 0.1)
    labels = read_waves(["r.i", "r.ii", "r.iii"], 500, 10)
    assert list(labels.beats_s) == [1, 2, 3]
    lengths_s = labels.waves_s[..., 1:] - labels.waves_s[..., :1]
    np.testing.assert_allclose(lengths_s[:, 1], [[0.08, 0.4], [0.12, 0.4], [0.1, 0.4]])
    assert np.isnan(lengths_s[1, 0]).all()
    marked = frame_labels(np.zeros((3, 1280)), labels).marked
    assert np.flatnonzero(marked[0])[[0, -1]].tolist() == [13, 51]
    wfdb.wrann("r", "p", np.array([5, 9, 20]), list("(p)"))
    with pytest.raises(scd_dl.ScdError, match=r"r\.p: marks no QRS complex"):
        read_waves(["r.p"], 500, 10)
    Path("r.i").write_bytes(Path("r.i").read_bytes()[:7])
    with pytest.raises(scd_dl.ScdError, match=r"r\.i: .* a WFDB annotation file"):
        read_waves(["r.i"], 500, 10)


@pytest.mark.parametrize(("first", "expected"), [(10, [[20, 30], [40, 60]]), (1000, None)])
def test_af_is_known_only_where_a_file_names_the_rhythm_from_its_start(first, expected):
    notes = ["(N", "(AFIB", "(N", "(AFL"]
    wfdb.wrann("r", "atr", np.array([first, 2000, 3000, 4000]), list("++++"), aux_note=notes)
    af_s = read_labels("r.atr", 100, 60).af_s
    assert (None if af_s is None else af_s.tolist()) == expected


def test_the_shares_of_frames_add_up_to_the_durations():
    waves = np.array([[121, 133, 172.5], [250, 266, np.inf], [380, np.nan, np.nan]])
    found = beat_targets(np.array([128, 256, 384]), np.array([*"NV?"]), waves, 64)
    assert (8 * found["waves"][:, :27].clip(0).sum(1)).tolist() == pytest.approx([12, 51.5])
    at_beats = [16, 32, 48]
    assert found["seen"][:, at_beats].tolist() == [[1, 1, 1], [1, 0, -1]]
    np.testing.assert_allclose(found["durations_ms"][:, at_beats], [[93.75, 125, -1], [402.34, -1, -1]], 1e-4)


def test_durations_are_warped_with_the_signal(monkeypatch):
    beats_s, t = np.arange(1, 40.0), np.arange(40 * 128) / 128
    signal = (np.abs(t - np.round(t)) <= 0.1).astype(float)  # Its QRS complexes are boxes.
    waves_s = beats_s[None, :, None] + [-0.1, 0.1, 0.4]
    recording = frame_labels(signal[None], Labels(beats_s, np.full(39, "N"), waves_s=waves_s))
    monkeypatch.setattr(dataset, "_CHANGES", {"pauses": 0.2, "broad": 0.4, "qt": 0.2})
    monkeypatch.setattr(dataset.changes, "scale_t_waves", lambda *_: 1)
    strips, widths, errors = dataset.Strips([recording], [], [], None, 16, 60, 0, True), [], []
    for strip in (strips[i] for i in range(60)):
        x, inside, qrs_ms = strip["signal"], strip["waves"][0], strip["durations_ms"][0]
        high = np.abs(x - x[4::8][inside == 0][0]) > 0.5
        if (qrs_ms > 0).any() and 0.9 < np.ptp(x) < 1.1:
            share = high.reshape(-1, 8).mean(1)[inside >= 0]
            errors.append(np.abs(share - inside[inside >= 0]).mean())
            widths.append(np.median(qrs_ms[qrs_ms > 0]))
    assert len(widths) > 20 and np.quantile(errors, 0.9) < 0.025 and min(widths) < 170 and max(widths) > 250


def test_a_lead_across_the_axis_keeps_the_t_wave_and_loses_the_qrs():
    t = np.arange(1280) % 128 / 128
    qrs, t_wave = np.exp(-0.5 * ((t - 0.2) / 0.012) ** 2), np.exp(-0.5 * ((t - 0.5) / 0.05) ** 2)
    leads = np.outer([1, 0.5, -0.7], qrs) + np.outer([0.1, -0.3, -0.3], t_wave)
    for seed in range(4):
        found = dataset.changes.across_the_axis(leads, np.random.default_rng(seed)) @ leads
        assert abs(found[26]) < 0.1 * abs(found[64]) > 0.01


def cohort(rows, header="record,subject,af,noisy,ectopic", **settings):
    Path("c.csv").write_text("\n".join([header, *rows]))
    return StripData("c.csv", simulated=0, val_fraction=0, test_fraction=0, targets=COLUMNS, **settings)


def test_a_strips_label_holds_for_the_strip_and_resting_ecgs_give_short_strips_with_beats():
    write_wfdb(Path("hand"), simulate_rhythm(30, 250, 1, atria="fibrillation")[0][:, None], 250)
    lead, labels = simulate_rhythm(10, 250, 0, bpm=70, atria="sinus")
    names = [f"V{i}" for i in range(1, 9)]
    wfdb.wrsamp("rest", 250, ["mV"] * 8, names, np.outer(lead, np.linspace(0.5, 2, 8)), fmt=["16"] * 8)
    data = cohort(["hand,a,1,0,", "rest,b,0,,0"], strip_s=24, strips=64)
    hand, rest = (load_labelled(entry, COLUMNS) for entry in data.entries)
    assert (hand.af == -1).all() and (hand.usable == -1).all() and not hand.marked.any()
    assert (rest.af == 0).all() and set(rest.labels.kinds) == {"N"}
    assert rest.labels.beats_s == pytest.approx(labels.beats_s, abs=0.04)
    batch = next(iter(data.train_dataloader()))
    assert (batch["strip_af"] == 1).all() and (batch["beat"] == -1).all() and (batch["rhythm"] == 1).all()
    short = batch["short"]
    assert short["signal"].shape == (16, 2, 1024)
    # A quarter of a strip need not be what the whole is.
    assert set(short["strip_af"][(short["beat"] < 0).all(2)].tolist()) == {-1}
    resting, fluttering = (short["beat"] > 0).any(2), (short["af"] == 1).any(2)
    assert set(short["strip_af"][resting & ~fluttering].tolist()) == {0}
    assert set(short["strip_af"][fluttering].tolist()) == {-1}  # Added flutter overrules the label.


def test_only_a_recordings_excerpt_is_learned_from():
    write_wfdb(Path("r"), simulate_rhythm(60, 250)[0][:, None], 250)
    wfdb.wrann("r", "atr", 250 * np.array([5, 25, 30, 45]), list("NV[N"))
    [entry] = cohort(["r,a,,,,20,40"], "record,subject,af,noisy,ectopic,start_s,end_s").entries
    found = load_labelled(entry, COLUMNS)
    assert found.signals.shape == (1, 20 * 128) and (list(found.labels.beats_s), *found.labels.kinds) == (
        [5],
        "V",
    )
    np.testing.assert_array_equal(found.rhythm, np.repeat([1, 4], 160))


def test_fibrillation_under_resuscitation_is_not_learned():
    signal = simulate_rhythm(100, 250, 1, "vf", 10)[0]
    signal[250 * 40 : 250 * 41] *= 10
    write_wfdb(Path("r"), signal[:, None] / 10, 250)
    wfdb.wrann("r", "atr", 250 * np.array([5, 10]), list("N["))
    [entry] = cohort(["r,a,,,,cudb"], "record,subject,af,noisy,ectopic,source").entries
    rhythm = load_labelled(entry, COLUMNS).rhythm[8::16]
    assert rhythm[[15, 39, 43, 50, 69, 70, 99]].tolist() == [4, 7, 7, 4, 4, 7, 7]


def test_bad_labels_are_refused_by_name():
    write_wfdb(Path("brief"), simulate_rhythm(3, 250)[0][:, None], 250)
    with pytest.raises(scd_dl.ScdError, match=r"brief: lasts 3\.0 s, and needs 6"):
        cohort(["brief,a,1,,"]).dataset("train")
    with pytest.raises(scd_dl.ScdError, match="no recording has"):
        _ = cohort(["brief,a,,,"]).entries
    with pytest.raises(scd_dl.ScdError, match="targets must be among af, noisy, ectopic"):
        StripData("c.csv", targets=["brugada"])
