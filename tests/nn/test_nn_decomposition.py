import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from scipy.signal import argrelextrema
from torch.testing import assert_close

from scd_dl.errors import ScdError
from scd_dl.nn import lcd, teager_amplitude_frequency, teager_energy

TIME_S = torch.arange(600, dtype=torch.float64) / 2
SHORT_SERIES = st.lists(st.integers(-3, 3) | st.floats(-1e6, 1e6, width=32), min_size=5, max_size=60)


def tone(hz):
    return torch.cos(2 * torch.pi * hz * TIME_S + 0.4)


@given(SHORT_SERIES)
def test_components_sum_to_the_input(values):
    x = torch.tensor(values, dtype=torch.float64)
    components, residue = lcd(x)
    assert_close(components.sum(0) + residue, torch.tensor(values, dtype=torch.float64))
    assert x.tolist() == values


def test_one_sift_matches_scipys_spline():
    x = np.random.default_rng(0).normal(size=200).cumsum()
    t = np.sort(np.concatenate([argrelextrema(x, order)[0] for order in (np.greater, np.less)]))
    mirrored = np.concatenate([[2 * t[0] - t[1]], t, [2 * t[-1] - t[-2]]])
    peaks = np.pad(x[t], 1, "reflect")
    chords = [np.interp(t[k], mirrored[[k, k + 2]], peaks[[k, k + 2]]) for k in range(len(t))]
    baseline = CubicSpline(t, (chords + x[t]) / 2, bc_type="natural")(np.arange(200).clip(t[0], t[-1]))
    np.testing.assert_allclose(lcd(torch.tensor(x), 1, max_sifts=1)[1], baseline, atol=1e-10)


def test_distant_tones_separate():
    fast, slow = tone(0.17), 0.8 * tone(0.02)
    components, _ = lcd(fast + slow + 5)
    for component, expected in zip(components, (fast, slow), strict=False):
        assert (component - expected)[60:-60].std() < 0.05 * expected.std()


def test_sifting_goes_on_until_the_tolerance_is_met():
    x = torch.from_numpy(np.random.default_rng(0).normal(size=600))
    baselines = [
        lcd(lcd(x, 1, tolerance, 50)[0][0], 1, max_sifts=1)[1].std() for tolerance in (0.5, 0.1, 0.02)
    ]
    assert baselines[0] > baselines[1] > baselines[2]


@pytest.mark.parametrize(
    "x",
    [
        TIME_S**2,
        -TIME_S.floor(),
        0 * TIME_S,
        0.8 + 1e-15 * tone(0.3),
        (0.8 + 1e-7 * tone(0.3)).float(),
        TIME_S[:1],
    ],
)
def test_monotone_or_constant_input_has_no_components(x):
    components, residue = lcd(x)
    assert not components.any()
    assert torch.equal(residue, x)


def test_batches_gain_and_sign():
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 3, 100)))
    components, residue = lcd(x, 5)
    assert (components.shape, residue.shape) == ((2, 3, 5, 100), (2, 3, 100))
    assert_close(lcd(-1000 * x[1, 2], 5)[0], -1000 * components[1, 2])


@given(st.floats(0.01, 0.49), st.floats(-20, 20))
def test_teager_closed_forms_for_a_tone(hz, exponent):
    gain, ones = 10**exponent, torch.ones_like(TIME_S)
    assert_close(teager_energy(gain * tone(hz)) / gain**2, np.sin(np.pi * hz) ** 2 * ones)
    amplitude, frequency = teager_amplitude_frequency(gain * tone(hz), fs=2)
    assert_close((amplitude / gain, frequency), (ones, hz * ones))


def test_teager_recovers_am_and_fm():
    envelope, hz = 1 + 0.4 * tone(0.005), 0.2 + 0.05 * torch.cos(2 * torch.pi * 0.004 * TIME_S)
    phase = 2 * torch.pi * 0.2 * TIME_S + 0.05 / 0.004 * torch.sin(2 * torch.pi * 0.004 * TIME_S)
    assert_close(teager_amplitude_frequency(envelope * phase.cos(), 2), (envelope, hz), rtol=0.02, atol=0)


def test_teager_frequency_folds_above_a_quarter_of_the_rate():
    assert_close(teager_amplitude_frequency(tone(0.7), 2)[1], torch.full_like(TIME_S, 0.3))


@given(SHORT_SERIES | st.sampled_from([[0] * 9, [0.8] * 9, list(range(9)), [1, -1] * 5]))
def test_teager_is_always_finite(values):
    amplitude, frequency = teager_amplitude_frequency(torch.tensor(values), 2)
    assert amplitude.isfinite().all() and amplitude.min() >= 0
    assert frequency.min() >= 0 and frequency.max() <= 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lcd(torch.tensor([1, torch.nan, 2])), "NaN"),
        (lambda: lcd(TIME_S, 0), "n_components"),
        (lambda: lcd(TIME_S, tolerance=-1), "tolerance"),
        (lambda: teager_energy(TIME_S[:2]), "N >= 3"),
        (lambda: teager_amplitude_frequency(TIME_S, 0), "fs"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ScdError, match=message):
        call()
