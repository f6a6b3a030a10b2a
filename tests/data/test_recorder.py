"""Each change of recorder does what its name says, and nothing else."""

from dataclasses import replace

import numpy as np
import pytest
from record_files import write_record

from scd_dl.data.recorder import NOISE_SHARE, find_noise, recorder_changes
from scd_dl.records import Source, open_recording

FS, SECONDS = 250, 130
CHANGES = {change.name: change for change in recorder_changes()}


def tone(hz, fs=FS):
    return np.sin(2 * np.pi * hz * np.arange(SECONDS * fs) / fs)


def source(x):
    return Source("x", "array", FS, len(x), lambda start, stop: x[start:stop])


def changed(change, x):
    found = change(source(x))
    return found.samples(0, found.n_samples)


@pytest.mark.parametrize("hz", [20, 30, 40])
def test_a_low_pass_halves_its_corner_frequency_and_keeps_the_phase(hz):
    found = changed(CHANGES[f"low-pass at {hz} Hz"], tone(3) + tone(hz) + tone(100))
    assert np.abs(found - tone(3) - tone(hz) / 2)[FS:-FS].max() < 1e-3


def test_a_lower_rate_keeps_the_times_and_does_not_alias():
    found = changed(CHANGES["sampled at 100 Hz"], tone(7) + tone(80))
    assert np.abs(found - tone(7, 100))[100:-100].max() < 1e-3


@pytest.mark.parametrize("name", [name for name, change in CHANGES.items() if change.effect])
def test_reads_may_be_divided_anyhow_and_gaps_stay_gaps(name):
    x = tone(7) + tone(31)
    x[10 * FS : 11 * FS] = np.nan
    whole, other = changed(CHANGES[name], x), CHANGES[name](source(x))
    cuts = [0, 17, 17, round(61.3 * other.fs), other.n_samples]
    np.testing.assert_array_equal(np.concatenate(list(map(other.samples, cuts, cuts[1:]))), whole)
    assert np.isnan(whole).sum() == other.fs and np.isnan(whole[round(10.5 * other.fs)])
    assert len(whole) != len(x) or np.nanmax(np.abs(whole - x)) > 0.1
    assert CHANGES[name](replace(source(x), beats_s=np.arange(9.0))) is None


def test_real_noise_is_found_beside_the_recordings_and_has_its_stated_size(tmp_path):
    assert find_noise(near=[str(tmp_path / "ward/a")]) is None
    (tmp_path / "nstdb").mkdir()
    for name in ("bw", "em", "ma"):
        write_record(tmp_path / "nstdb" / name, {"noise1": np.sin(np.arange(5000) / 9)})
    [change] = [c for c in recorder_changes(find_noise(near=[str(tmp_path / "ward/a")])) if "noise" in c.name]
    added = changed(change, tone(7)) - tone(7)
    assert "real" in change.name and added.std() == pytest.approx(NOISE_SHARE, rel=0.05)


def test_another_lead_is_taken_where_there_is_one(recording):
    found = CHANGES["another lead"](open_recording(recording))
    np.testing.assert_array_equal(found.samples(0, 99), open_recording(recording, lead=1).samples(0, 99))
    assert CHANGES["another lead"](source(tone(7))) is None
