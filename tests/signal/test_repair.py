import numpy as np
import pytest

from scd_dl.signal import Unusable
from scd_dl.signal.repair import mended_intervals


def beats_of(rr_s):
    return np.cumsum([0, *rr_s])


def sinus(rng, n=70):
    return beats_of(rng.uniform(0.5, 0.9) * (1 + 0.03 * np.sin(np.arange(n) * 1.3)))


@pytest.mark.parametrize("seed", range(20))
def test_missed_extra_and_double_marks_are_undone(seed):
    rng = np.random.default_rng(seed)
    beats = sinus(rng)
    missed, twice, extra, double = np.array([5, 20, 35, 50]) + rng.integers(0, 10, 4)
    stray = beats[extra] + rng.uniform(0.3, 0.7) * (beats[extra + 1] - beats[extra])
    faulty = np.sort([*np.delete(beats, [missed, twice, twice + 1]), stray, beats[double] + 0.02])
    np.testing.assert_allclose(mended_intervals(faulty), np.diff(beats), rtol=0.04)


@pytest.mark.parametrize(
    "ectopy",
    [
        [0.5, 1.1],
        [0.3, 1.45],
        [0.42, 0.38, 1.6],
        [0.42, 0.38, 1.1],
        [0.4] * 6 + [0.8],
        [0.5, 1.1] * 20,
        [0.3, 1.3] * 20,
    ],
    ids=["premature", "very early", "couplet", "couplet, short pause", "run", "bigeminy", "early bigeminy"],
)
def test_real_ectopy_is_left_alone(ectopy):
    rr_s = [0.8] * 15 + ectopy + [0.8] * 15
    np.testing.assert_allclose(mended_intervals(beats_of(rr_s)), rr_s)


def test_a_hole_is_no_interval():
    np.testing.assert_allclose(mended_intervals(beats_of([0.8] * 20 + [9.3] + [0.8] * 20)), [0.8] * 40)


def test_too_few_beats_or_too_many_faults_are_unusable():
    with pytest.raises(Unusable, match="no heartbeat"):
        mended_intervals(beats_of([0.8] * 7))
    with pytest.raises(Unusable, match="too many missed or extra beats"):
        mended_intervals(beats_of([0.8, 0.8, 0.25, 0.55, 0.8, 0.8, 1.6] * 8))
