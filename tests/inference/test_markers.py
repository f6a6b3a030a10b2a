"""The shipped second encoder at work: atrial fibrillation, tachycardia, QRS, QT and hum."""

from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import wfdb

import scd_dl
from scd_dl.inference.report.events import choose_events
from scd_dl.inference.report.page import render_page
from scd_dl.inference.report.writing import examine
from scd_dl.inference.signals import as_source
from scd_dl.signal.labelling import match_beats
from scd_dl.simulation.people import simulate_ecg, write_wfdb
from scd_dl.simulation.rhythms import simulate_rhythm
from scd_dl.simulation.shapes import place


def heart(length_s, bpm, qrs=1.0, t_s=0.27, t_height=0.3, spread=0.01, fs=250):
    """Beats whose waves the test sets. An irregular rhythm has no P waves."""
    rng, n = np.random.default_rng(bpm), length_s * fs
    times_s = np.cumsum(60 / bpm * np.exp(spread * rng.standard_normal(length_s * 6))) - 30 / bpm
    waves = [[-0.025 * qrs, 0.008 * qrs, -0.1], [0, 0.011 * qrs, 1], [0.028 * qrs, 0.01 * qrs, -0.25]]
    waves += [[t_s, t_s / 6, t_height], [-0.17, 0.022, 0.12 * (spread < 0.1 and bpm < 130)]]
    return place(np.array(waves), times_s[times_s < length_s], n, fs) + 0.008 * rng.standard_normal(n)


@pytest.fixture(scope="module")
def eventful():
    """A minute each of sinus rhythm and fibrillation, then 20 s at 180 and at 240, between sinus rhythm."""
    fast = [heart(20, bpm, t_s=0.14) for bpm in (180, 240)]
    return np.concatenate(
        [
            heart(60, 70),
            heart(60, 95, spread=0.22),
            heart(40, 70),
            fast[0],
            heart(20, 70),
            fast[1],
            heart(20, 70),
        ]
    )


def test_the_files_carry_af_tachycardia_and_durations(cli, eventful):
    write_wfdb(Path("a"), eventful[:, None], 250)
    assert "QRS" in cli("inspect", "a.hea").out
    cli("annotate", "a.hea", "--out=labels")
    episodes = pd.read_csv("labels/a.episodes.csv")
    assert list(episodes.kind) == ["af", "tachycardia", "tachycardia"]
    np.testing.assert_allclose(episodes[["start_s", "end_s"]], [[60, 120], [160, 180], [200, 220]], atol=5)
    marks = wfdb.rdann("labels/a", "scd")
    notes = [note for note, symbol in zip(marks.aux_note, marks.symbol, strict=True) if symbol == "+"]
    assert notes == ["(AFIB", "(N", "(TACH", "(N", "(TACH", "(N"]
    beats = pd.read_csv("labels/a.beats.csv")
    assert list(beats) == ["time_s", "kind", "qrs_ms", "qt_ms"]
    assert beats.qt_ms[beats.time_s.between(1, 55)].notna().all()
    assert beats.qt_ms[beats.time_s.between(202, 218)].isna().all()


def test_the_monitor_reports_a_sustained_rate_in_any_chunks(eventful):
    def events(model, pieces):
        monitor = scd_dl.Monitor(model, 250)
        found = [event for chunk in np.array_split(eventful, pieces) for event in monitor.feed(chunk)]
        return [event for event in found + monitor.finish() if event["event"].startswith("tachy")]

    found = events(None, 1)
    assert [event["event"] for event in found] == ["tachycardia", "tachycardia_over"] * 2
    assert [event["time_s"] for event in found] == pytest.approx([173, 188, 213, 228], abs=1.5)
    assert [event["heart_rate"] for event in found[::2]] == pytest.approx([180, 240], abs=4)
    assert events(None, 47) == found == events("fusion", 1) and events("transfer", 1) == []


def test_the_report_shows_the_burden_the_fastest_episode_first_and_names_its_formula(eventful):
    findings = examine(scd_dl.load(), as_source(eventful, 250))
    page, beats = render_page(findings), findings.annotations.beats
    assert findings.summary.af_burden == pytest.approx(0.25, abs=0.03)
    assert findings.summary.tachycardia_bpm == pytest.approx(240, abs=3)
    listed = [event for event in choose_events(findings)[0] if event.kind == "tachycardia"]
    assert [event.start_s for event in listed] == pytest.approx([200, 160], abs=1)
    assert f"{findings.summary.tachycardia_bpm:.0f} bpm, QRS" in page and "QTc by Fridericia" in page
    [qtc_ms] = findings.medians(findings.usual_ms[1], np.array([10, 50]))
    assert qtc_ms == pytest.approx(
        beats.qt_ms[beats.time_s.between(10, 50)].median() / (6 / 7) ** (1 / 3), abs=2
    )
    assert "AF burden" not in render_page(examine(scd_dl.load("transfer"), as_source(eventful[:15000], 250)))


def test_durations_follow_the_waves_and_a_flat_t_wave_has_no_qt():
    usual, wide, long, flat = (
        scd_dl.annotate(heart(20, 60, **change), 250).beats
        for change in ({}, {"qrs": 1.8}, {"t_s": 0.37}, {"t_height": 0})
    )
    # A Gaussian wave ends about 2.2 widths from its centre, and the Q wave starts 35 ms before the beat.
    assert [usual.qrs_ms.median(), wide.qrs_ms.median()] == pytest.approx([85, 150], rel=0.17)
    assert [usual.qt_ms.median(), long.qt_ms.median()] == pytest.approx([404, 541], rel=0.06)
    assert flat.qt_ms.isna().mean() > 0.9 and flat.qrs_ms.notna().all()


@pytest.mark.parametrize("bpm", [200, 260, 300])
def test_fast_beats_are_counted(bpm):
    for seed in range(3):
        signal, labels = simulate_rhythm(20, 250, (9, seed), bpm=bpm, atria="sinus")
        found_s = scd_dl.annotate(signal, 250).beats.time_s.to_numpy()
        assert len(found_s) - 2 <= len(match_beats(found_s, labels.beats_s)[0]) >= len(labels.beats_s) - 2


@pytest.mark.parametrize(("fs", "hz"), [(128, 60), (200, 50), (250, 59.8), (360, 50.2), (1000, 60)])
def test_strong_hum_changes_neither_the_beats_nor_the_risk(fs, hz):
    clean, model = simulate_ecg(60, fs, 1)[0][:, 0], scd_dl.load()
    humming = clean + 1.5 * np.ptp(clean) * np.sin(2 * np.pi * hz * np.arange(len(clean)) / fs + 0.3)
    before, after = (model.score(x, fs).iloc[0] for x in (clean, humming))
    assert after.status == "ok" and after.risk == pytest.approx(before.risk, abs=0.02)
    assert after.heart_rate == pytest.approx(before.heart_rate, abs=0.5)


def test_the_shipped_encoder_gives_the_same_markers_through_onnx(cli):
    windows = np.stack([heart(60, 95, spread=0.22, fs=128), heart(60, 70, fs=128)]).astype(np.float32)
    cli("export", "encoder-v2", "e.onnx", "--format=onnx")
    [found] = onnxruntime.InferenceSession("e.onnx").run(None, {"windows": windows})
    np.testing.assert_allclose(found, scd_dl.load_encoder().run(windows).probabilities, rtol=1e-4, atol=1e-3)
    assert (found[:, 8].mean(1) > 0.5).tolist() == [True, False]
