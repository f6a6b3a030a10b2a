from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scd_dl import read_leads
from scd_dl.signal import Unusable, resample
from scd_dl.signal.leads import clean_leads
from scd_dl.simulation.resting import FINDINGS, simulate_resting
from scd_dl.simulation.shapes import band_noise, place

LEADS = simulate_resting(10, 500)
T = np.arange(5000) / 500


def clean(raw, fs=500):
    return clean_leads(raw, fs, 100, 1000)


@given(st.integers(0, 999), st.sampled_from([100, 250, 360, 1000]), st.sets(st.sampled_from(FINDINGS)))
def test_any_rate_gives_the_millivolts_of_each_lead_resampled_alone(seed, fs, findings):
    raw = simulate_resting(10, fs, seed, findings)
    alone = np.stack([resample(lead, fs, 100) for lead in raw])
    np.testing.assert_allclose(clean(raw + 5, fs), alone - np.median(alone, 1, keepdims=True), atol=1e-5)


@pytest.mark.parametrize("bad", [0.3, np.nan, np.inf, 80 * np.sin(T), np.where(T < 9, 2, LEADS[0])])
def test_a_bad_lead_becomes_zeros_and_leaves_the_others_alone(bad):
    raw, expected = LEADS.copy(), clean(LEADS)
    raw[7], expected[7] = bad, 0
    np.testing.assert_allclose(clean(raw), expected, atol=1e-6)


def test_a_short_gap_is_bridged_and_a_noisy_lead_is_forgiven():
    raw = LEADS.copy()
    raw[2, 100:200], raw[5] = np.nan, 3 * band_noise(np.random.default_rng(0), 5000, 500, 1, 30)
    assert np.isfinite(found := clean(raw)).all() and found.any(1).all()


@pytest.mark.parametrize("bpm", [120, 160, 200])
def test_fast_wide_complexes_are_heartbeats(bpm):
    waves = np.array([[0, 0.03, 1.2], [0.13, 0.06, -0.6]])
    lead = place(waves, np.arange(-1, 11, 60 / bpm), 5000, 500)
    assert clean(lead[None]).any() and clean(np.linspace(-1, 1, 12)[:, None] * lead).any(1).all()


def test_a_real_wide_tachycardia_is_a_heartbeat(shared):
    assert clean(read_leads(shared / "data/cudb/cu03", ["any"]).signal[:, 25000:27500], 250).any()


def noise(low_hz, high_hz):
    rng = np.random.default_rng(0)
    return 0.3 * np.stack([band_noise(rng, 5000, 500, low_hz, high_hz) for _ in range(12)])


@pytest.mark.parametrize(
    ("raw", "reason"),
    [
        (LEADS * (np.arange(12) < 5)[:, None], "most leads are flat"),
        (LEADS * 1000, "a lead is over 30 mV; is the unit millivolts?"),
        (LEADS / 1000, "a lead is under 0.02 mV; is the unit millivolts?"),
        (LEADS[:1] * np.nan, "the lead is invalid"),
        (noise(0, 200), "no heartbeat"),
        (noise(3, 8), "no heartbeat"),
        (noise(0, 200) * (1 + 5 * (T % 1 < 0.1)), "no heartbeat"),
        (np.sin(2 * np.pi * 50 * T) + noise(0, 200) / 30, "no heartbeat"),
        *((np.sin(2 * np.pi * hz * T) + noise(0, 200), "no heartbeat") for hz in (3, 5, 16.7, 25, 33.3)),
    ],
)
def test_what_is_refused_says_why(raw, reason):
    with pytest.raises(Unusable) as caught:
        clean(raw)
    assert str(caught.value) == reason


def test_no_ecg_of_another_hospital_is_refused(shared):
    for path in sorted((shared / "data/ludb").rglob("*.hea"))[::4]:
        assert clean(read_leads(path).signal).any(1).all()


def test_one_lead_of_recorded_muscle_noise_is_nearly_always_refused(shared):
    passed = 0
    for window in read_leads(shared / "data/nstdb/ma", [0]).signal[:, : 50 * 3600].reshape(50, 1, -1):
        with suppress(Unusable):
            passed += clean(window, 360).any()
    assert passed <= 2
