import contextlib

import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st
from sleepecg import compare_heartbeats

import scd_dl
from scd_dl.data.transforms import rerecord
from scd_dl.signal import (
    Unusable,
    band_limit,
    beat_window,
    clean_window,
    cut_beats,
    cut_intervals,
    denoise,
    detect_beats,
    fill_gaps,
    resample,
)
from scd_dl.signal.beats import rough_bpm
from scd_dl.signal.rhythm import RHYTHM_FEATURES, rhythm_features
from scd_dl.simulation.people import simulate_ecg


def tone(hz, fs, seconds=20):
    return np.sin(2 * np.pi * hz * np.arange(round(seconds * fs)) / fs + 0.3)


@pytest.mark.parametrize("fs", [200, 250, 256, 360, 500, 513.625, 1000])
def test_resampling_keeps_the_pass_band_and_lets_nothing_alias(fs):
    for hz in (0.5, 10, 30, 55):
        assert np.abs(resample(tone(hz, fs), fs, 128) - tone(hz, 128))[128:-128].max() < 5e-3
    for hz in np.linspace(64, 0.49 * fs, 7):
        assert np.abs(resample(tone(hz, fs), fs, 128))[128:-128].max() < 1e-3


@settings(max_examples=10)
@given(st.floats(20, 20000))
def test_resampling_any_rate_gives_the_length_asked_and_keeps_an_offset(fs):
    assert resample(np.full(round(10 * fs), 7.0), fs, 128, 1280) == pytest.approx(np.full(1280, 7.0))


def test_gaps_are_bridged_also_at_the_ends():
    filled = fill_gaps(np.array([np.nan, 1, np.nan, np.inf, 4, np.nan]))
    assert filled.tolist() == [1, 1, 2, 3, 4, 4]


def test_band_limit_removes_what_is_outside_and_keeps_what_is_inside():
    kept = band_limit(tone(10, 128) + tone(40, 128) + 3, 128, 0.5, 30)
    assert np.abs(kept - tone(10, 128))[512:-512].max() < 1e-3


def test_denoising_brings_a_noisy_drifting_signal_closer():
    t = np.arange(7680) / 128
    clean = np.sin(2 * np.pi * 4 * t)
    noisy = clean + 0.2 * np.random.default_rng(0).normal(size=7680) + 2 * np.sin(2 * np.pi * 0.1 * t)
    assert (denoise(noisy, 128) - clean).std() < 0.15


@pytest.mark.parametrize("fs", [128, 250, 1000])
@pytest.mark.parametrize("ill", [False, True])
def test_simulated_beats_are_found(fs, ill):
    signal, truth = simulate_ecg(120, fs, seed=1, ill=ill)
    hit, extra, missed = map(
        len,
        compare_heartbeats(
            detect_beats(signal[:, 0], fs), np.round(truth * fs).astype(int), round(0.15 * fs)
        ),
    )
    assert hit > 100 and extra + missed <= 2


@given(st.integers(0, 100), st.floats(1e-6, 1e6), st.sampled_from([-1, 1]))
def test_beats_do_not_depend_on_gain_or_sign(seed, gain, sign):
    x = simulate_ecg(30, 128, seed, ill=seed % 2 == 0)[0][:, 0]
    assert detect_beats(sign * gain * x, 128).tolist() == detect_beats(x, 128).tolist()


@pytest.mark.parametrize("filler", [0.0, 0.3, np.nan])
def test_flat_and_invalid_stretches_hold_no_beats(ecg, filler):
    x = ecg.copy()
    x[:5000] = x[20000:30000] = filler
    beats = detect_beats(x, 250)
    assert len(beats) > 100
    assert not ((beats < 5000) | ((beats >= 20000) & (beats < 30000))).any()
    assert not len(detect_beats(np.full(5000, filler), 250))


def test_beats_of_the_arrhythmia_database_either_way_up(shared):
    counts = np.zeros(3)
    for header in sorted((shared / "data/mitdb").glob("*.hea")):
        signal, marks = scd_dl.read(header).signal, wfdb.rdann(str(header.with_suffix("")), "atr")
        beats = detect_beats(signal, 360)
        assert beats.tolist() == detect_beats(-signal, 360).tolist()
        reference = marks.sample[np.isin(marks.symbol, list("NLRBAaJSVrFejnE/fQ"))]
        counts += [len(part) for part in compare_heartbeats(beats, reference, round(0.15 * 360))]
    assert 2 * counts[0] / (counts[0] + counts.sum()) >= 0.97


def test_beats_and_intervals_are_cut_where_they_lie():
    ramp, beats = np.arange(100.0), np.array([2, 20.5, 40, 99])
    assert cut_beats(ramp, beats, 3, 5).tolist() == [[17.5, 18.5, 19.5, 20.5, 21.5], [37, 38, 39, 40, 41]]
    assert cut_intervals(ramp, beats, 3, longest=30).tolist() == [[2, 11.25, 20.5], [20.5, 30.25, 40]]


def spoiled(x, kind):
    rng = np.random.default_rng(0)
    return {
        "constant": np.ones(len(x)),
        "half flat": np.where(np.arange(len(x)) < len(x) // 2, 0, x),
        "clipped": np.clip(x, *np.quantile(x, [0.2, 0.9])),
        "long gap": np.where(np.arange(len(x)) < 600, np.nan, x),
        "many gaps": np.where(np.arange(len(x)) % 500 < 100, np.nan, x),
        "noise": rng.normal(size=len(x)),
        "movement": band_limit(rng.normal(size=len(x)), 250, 1, 10),
        "drift": rng.normal(size=len(x)).cumsum(),
        "last bits": np.round(rng.normal(size=len(x)) / 4),
        "hum": tone(50, 250, 60) + 0.01 * rng.normal(size=len(x)),
        "slow tone": tone(3, 250, 60),
    }[kind]


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("constant", "flat"),
        ("half flat", "flat"),
        ("clipped", "railed"),
        ("long gap", "gap"),
        ("many gaps", "gap"),
        *((kind, "no heartbeat") for kind in ("noise", "movement", "drift", "last bits", "hum", "slow tone")),
    ],
)
def test_windows_without_a_usable_ecg_are_refused(ecg, kind, reason):
    with pytest.raises(Unusable, match=reason):
        clean_window(spoiled(ecg[:15000], kind), 250, 60)


def test_a_short_gap_is_filled(ecg):
    x = ecg[:15000].copy()
    x[:100] = x[7000:7400] = np.nan
    window = clean_window(x, 250, 60)
    assert window.signal.shape == (7680,) and np.isfinite(window.signal).all()


def test_a_run_of_tachycardia_is_judged_but_a_whole_minute_of_flutter_is_not(ecg):
    phase = np.cumsum(3.5 + 0.1 * tone(0.2, 250, 60)) / 250 * 2 * np.pi
    flutter = np.sin(phase) + 0.3 * np.sin(2 * phase + 1)
    assert len(clean_window(np.concatenate([ecg[:7500], flutter[:7500]]), 250, 60).beats_s) > 120
    with pytest.raises(Unusable, match="flutter"):
        clean_window(flutter, 250, 60)


def test_a_fast_rhythm_with_small_qrs_complexes_is_kept(shared):
    minutes = scd_dl.read(shared / "data/chfdb-65min/chf12").signal.reshape(65, -1)
    kept = 0
    for minute in minutes:
        with contextlib.suppress(Unusable):
            kept += clean_window(minute, 250, 60).beats_s.size > 90
    assert kept >= 60


def test_beat_times_must_cover_the_window():
    assert len(beat_window(np.arange(0.5, 60), 60).beats_s) == 60
    with pytest.raises(Unusable, match="no heartbeat"):
        beat_window(np.arange(0.5, 30, 0.5), 60)
    with pytest.raises(Unusable, match="impossible"):
        beat_window(np.arange(0, 60, 0.1), 60)


def test_rhythm_features_count_what_was_planted():
    rr = np.ones(100)
    rr[20:23] = 0.6, 1.4, 0.6
    rr[60:64] = 0.5, 0.5, 0.5, 1.5
    features = dict(zip(RHYTHM_FEATURES, rhythm_features(np.cumsum([0, *rr])), strict=True))
    counts = {name: round(100 * features[name] ** 2) for name in RHYTHM_FEATURES[6:11]}
    assert counts == {"premature": 5, "pauses": 2, "couplets": 2, "longest_run": 3, "short_long_short": 1}


@pytest.mark.parametrize("claimed", [25, 250, 1000])
def test_rough_rate_follows_the_claimed_sampling_rate(claimed):
    signal, beats = simulate_ecg(120, 250, seed=2)
    assert rough_bpm(signal[:, 0], claimed) == pytest.approx(len(beats) / 2 * claimed / 250, rel=0.15)


def test_rerecording_changes_the_recorder_and_not_the_beats(ecg):
    x = ecg[:15000]
    copies = [rerecord(x, 250, np.random.default_rng(seed)) for seed in range(8)]
    assert {np.sign(np.corrcoef(x, copy)[0, 1]) for copy in copies} == {-1, 1}
    assert np.ptp([copy.std() for copy in copies]) > 0.1
    for copy in copies:
        assert clean_window(copy, 250, 60).beats_s == pytest.approx(
            clean_window(x, 250, 60).beats_s, abs=0.05
        )
