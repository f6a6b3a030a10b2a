"""Time columns that step back: late packets, corrected clocks and rows out of order."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from record_files import ecg, pulse, refusal, same, write

from scd_dl.records import read

ROWS, ECG = np.arange(6000), ecg(6000, 250)


def table(folder, times, heading="time [s]", values=ECG):
    lines = [f"{t:.3f},{v}" for t, v in zip(times, values, strict=True)]
    return write(folder / "a.csv", [f"{heading},ECG", *lines])


@given(at=st.integers(1100, 4900), back_s=st.sampled_from([0.1, 0.5]), jitter_s=st.sampled_from([0, 2e-3]))
def test_a_clock_that_is_set_back_a_little_keeps_its_rate(tmp_path_factory, at, back_s, jitter_s):
    times = 5000 + ROWS / 250 - back_s * (at <= ROWS) + np.random.default_rng(at).uniform(0, jitter_s, 6000)
    recording = read(table(tmp_path_factory.mktemp("clock"), times))
    assert recording.fs == 250
    same(recording.signal, ECG)


@pytest.mark.parametrize("back_s", [3.8, 60, 3600])
def test_a_longer_step_back_is_refused_with_its_place(tmp_path, back_s):
    assert "backwards at sample 2001" in refusal(table(tmp_path, ROWS / 250 - back_s * (ROWS >= 2000)))


@pytest.mark.parametrize(
    "order",
    [np.r_[:3000, 2000:6000], np.r_[:1500, 3000:4500, 1500:3000, 4500:6000], np.r_[3000:6000, :3000]],
    ids=["repeated", "swapped", "later half first"],
)
def test_rows_out_of_order_are_not_taken_for_a_corrected_clock(tmp_path, order):
    noisy = ECG + np.random.default_rng(0).normal(0, 0.1, 6000)
    assert "backwards" in refusal(table(tmp_path, order / 250, values=noisy[order]))


@pytest.mark.parametrize("per_second", [1, 1000])
def test_a_late_packet_needs_no_unit(tmp_path, per_second):
    times = ROWS / 1000 + 0.3 * (ROWS // 25 == 120)
    recording = read(table(tmp_path, per_second * times, "time"))
    assert recording.fs == 1000
    same(recording.signal, ECG)


@pytest.mark.parametrize("heading", ["time [us]", "time"])
def test_a_clock_that_wraps_around_gives_the_rate_at_which_unnamed_columns_are_judged(tmp_path, heading):
    lead = ecg(40_000, 250)
    columns = {heading: np.arange(40_000) * 4000 % 2**24, "a": pulse(40_000, 250), "b": lead}
    np.savez(tmp_path / "a.npz", **columns)
    lines = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    for path in (tmp_path / "a.npz", write(tmp_path / "a.csv", [",".join(columns), *lines])):
        recording = read(path)
        assert recording.fs == 250
        same(recording.signal, lead)
