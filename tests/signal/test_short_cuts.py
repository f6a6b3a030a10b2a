"""The quick ways of the signal code, against the slow ones that they stand for."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from torchaudio.functional import resample as torchaudio_resample

from scd_dl.data.transforms import _sines
from scd_dl.signal import cut_beats, resample
from scd_dl.signal.arrest import ArrestDetector
from scd_dl.signal.beats import flat_mask
from scd_dl.signal.filters import band_limits
from scd_dl.signal.labelling import Seconds
from scd_dl.signal.quantiles import median_row, quantile
from scd_dl.signal.tachycardia import TachycardiaDetector


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=40), st.floats(0, 1))
def test_quantiles_are_those_of_numpy(values, share):
    rows = np.outer(values, [1, -2])
    assert quantile(rows[:, 0], share) == pytest.approx(np.quantile(values, share), abs=1e-12)
    np.testing.assert_allclose(median_row(rows), np.median(rows, axis=0), atol=1e-12)


@given(st.integers(60, 200), st.integers(0, 199), st.integers(5, 30))
def test_no_flat_second_is_overlooked_wherever_it_lies(n, start, length):
    x = np.random.default_rng(n).normal(size=n)
    x[start % n :][:length] = 0.5

    def around(values):
        return sliding_window_view(np.pad(values, 10, "symmetric"), 21)

    swing = np.ptp(around(x), axis=1)
    np.testing.assert_array_equal(flat_mask(x, 20), around(swing <= 1e-3 * np.quantile(swing, 0.9)).any(1))


@pytest.mark.parametrize("fs", [100, 250, 256, 360, 1024])
def test_resampling_by_blocks_is_that_of_torchaudio(fs):
    x = np.random.default_rng(fs).normal(size=(2, 7 * fs + 3))
    x -= x.mean(1, keepdims=True)
    expected = torchaudio_resample(torch.from_numpy(x), fs, 128, 64, 0.93, "sinc_interp_kaiser", 10.0)
    np.testing.assert_allclose(resample(x, fs, 128)[:, 128:768], expected[:, 128:768], atol=1e-4)


def test_each_band_keeps_its_own_cosines():
    low, high = (np.cos(2 * np.pi * hz * (np.arange(1280) + 0.5) / 128) for hz in (2, 20))
    found = band_limits(low + high + 1, 128, (1, 10), (10, 30), (0, 64))
    np.testing.assert_allclose(found, [low, high, low + high + 1], atol=1e-12)


def test_beats_between_samples_are_cut_as_by_interpolation():
    x, beats = np.random.default_rng(0).normal(size=50), np.array([2.9, 3, 20.25, 45, 45.1])
    expected = np.interp(beats[1:4, None] - 3 + np.arange(8), np.arange(50), x)
    np.testing.assert_allclose(cut_beats(x, beats, 3, 8), expected)


@pytest.mark.parametrize("n", [1, 99, 100, 7680])
def test_sines_by_rows_and_columns_are_sines(n):
    waves = [(0.3, 0.004, 0.7), (2, 0.0001, 0.1)]
    expected = sum(height * np.sin(2 * np.pi * (rate * np.arange(n) + at)) for height, rate, at in waves)
    np.testing.assert_allclose(_sines(waves, n), expected, atol=1e-12)


@pytest.mark.parametrize("robust", [False, True])
def test_no_arrest_changes_within_the_seconds_that_were_called_calm(robust):
    rng, detector, due, slack = np.random.default_rng(0), ArrestDetector(), 0, []
    # The chance of fibrillation, the beats and the swing of normal, doubtful, fatal and silent seconds.
    kinds = np.array([[0, 1, 1], [0.45, 1, 1], [1, 0, 1], [0, 0, 0.01]])
    rows = np.repeat(kinds[rng.choice(4, 600, p=[0.55, 0.15, 0.15, 0.15])], rng.integers(1, 10, 600), axis=0)
    for second, (vf, beats, swing) in enumerate(rows[..., None]):
        due, zero = max(due, second + detector.calm_s), np.zeros(1)
        seconds = Seconds(
            zero, vf, zero + 1, beats.astype(int), swing, zero, zero > 0, zero, zero, 1 + robust
        )
        _, changes = detector.push(seconds)
        slack += [second - due for _ in changes]
    assert len(slack) > 50 and min(slack) == 0 and ArrestDetector().calm_s == 4


def test_no_tachycardia_changes_before_the_time_that_was_called_calm():
    rng, detector, due_s, slack_s = np.random.default_rng(0), TachycardiaDetector(), 0, []
    beats_s = np.repeat(rng.choice([0.2, 0.35, 0.39, 0.45, 0.9], 900), rng.integers(1, 30, 900)).cumsum()
    for second in range(int(beats_s[-1])):
        due_s = max(due_s, detector.calm_until_s(second))
        changes = detector.push(beats_s[(beats_s >= second) & (beats_s < second + 1)])
        slack_s += [change.time_s - due_s for change in changes]
    assert len(slack_s) > 50 and 0 <= min(slack_s) < 0.1 and TachycardiaDetector().calm_until_s(3) == 11
