"""Time columns that step back: late packets, corrected clocks and rows out of order."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from record_files import ecg, refusal, same, write

from scd_dl.records import read

ROWS, ECG = np.arange(6000), ecg(6000, 250)


def table(folder, times, heading="time [s]", values=ECG):
    lines = [f"{t:.3f},{v}" for t, v in zip(times, values, strict=True)]
    return write(folder / "a.csv", [f"{heading},ECG", *lines])


@given(
    at=st.integers(1100, 4900),
    back_s=st.sampled_from([0.5, 3.8, 60, 3600]),
    jitter_s=st.sampled_from([0, 2e-3]),
)
def test_a_clock_that_is_set_back_loses_no_sample(tmp_path_factory, at, back_s, jitter_s):
    times = 5000 + ROWS / 250 - back_s * (at <= ROWS) + np.random.default_rng(at).uniform(0, jitter_s, 6000)
    # A clock that goes back to where it began has started again, which is refused.
    assume(abs(at / 250 - back_s) > 0.1)
    recording = read(table(tmp_path_factory.mktemp("clock"), times))
    assert recording.fs == 250
    same(recording.signal, ECG)


def test_the_step_is_reported_and_a_gap_after_it_is_kept(tmp_path, caplog):
    signal = read(table(tmp_path, ROWS / 250 - 5 * (ROWS >= 2000) + 2 * (ROWS >= 4000))).signal
    same(signal, np.insert(ECG, 4000, np.full(500, np.nan)))
    assert "set back by 5 s from sample 2001 on" in caplog.text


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
