"""Chest straps log a row a second, with none, one or several RR intervals in it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from record_files import refusal, same, write

from scd_dl.records import read


def intervals(mean_ms=700, count=240, seed=0):
    sway = 1 + 0.05 * np.sin(np.arange(count)) + np.random.default_rng(seed).normal(0, 0.02, count)
    return np.round(mean_ms * sway).astype(int)


def by_second(rr_ms):
    """Each second, and the intervals that end in it."""
    seconds = np.ceil(np.cumsum(rr_ms) / 1000).astype(int)
    return [(second, rr_ms[seconds == second].tolist()) for second in range(1, seconds[-1] + 1)]


def joined(values, by):
    return by.join(map(str, values))


def intervals_ms(path):
    return np.diff(read(path).beats_s) * 1000


LOGS = {
    "blanks": ("time,HR,RR", lambda t, rr: f"{t},75,{joined(rr, ' ')}"),
    "quoted commas": ("time,HR,RR", lambda t, rr: f'{t},75,"{joined(rr, ",")}"'),
    "bare commas": ("time,HR,RR", lambda t, rr: f"{t},75,{joined(rr, ',')}"),
    "commas among semicolons": ("time;RR;HR", lambda t, rr: f"{t};{joined(rr, ',')};75"),
    "semicolons among commas": ("time,RR,HR", lambda t, rr: f"{t},{joined(rr, ';')},75"),
    "bars": ("time\tHR\tRR [ms]", lambda t, rr: f"{t}\t75\t{joined(rr, '|')}"),
    "lists": ("time,HR,rr_intervals", lambda t, rr: f'{t},75,"{rr}"'),
    "seconds": ("time,HR,RR", lambda t, rr: f"{t},75,{joined([v / 1000 for v in rr], ' ')}"),
    "decimal commas": (
        "time;RR",
        lambda t, rr: f"{t};{joined([v / 1e3 for v in rr], ' ')}".replace(".", ","),
    ),
    "columns": ("time,HR,rr1,rr2,rr3", lambda t, rr: f"{t},75,{joined([*rr, '', '', ''][:3], ',')}"),
    "units in cells": ("time,RR,error [ms]", lambda t, rr: f"{t},{' '.join(f'{v} ms' for v in rr)},10"),
    "row of units": ("time,HR,RR,lost\ns,-,ms,-", lambda t, rr: f"{t},75,{joined(rr, ' ')},0"),
    "no times": ("RR", lambda t, rr: joined(rr, " ")),
}


@pytest.mark.parametrize("name", LOGS)
@settings(max_examples=8)
@given(mean_ms=st.sampled_from([450, 700, 950, 1300]), seed=st.integers(0, 99))
def test_every_interval_of_a_log_is_read(tmp_path_factory, name, mean_ms, seed):
    (header, row), rr_ms = LOGS[name], intervals(mean_ms, seed=seed)
    path = write(tmp_path_factory.mktemp("log") / "a.csv", [header, *(row(*r) for r in by_second(rr_ms))])
    np.testing.assert_allclose(intervals_ms(path), rr_ms, atol=1e-6)


@pytest.mark.parametrize(
    "cell",
    [
        lambda ms: f'"{ms:,}"',
        lambda ms: f"{ms:_}".replace("_", " "),
        lambda ms: f'"{ms},0"',
        lambda ms: f'"{ms / 1000:.3f}"'.replace(".", ","),
    ],
    ids=["1,024", "1 024", "1024,0", "1,024 s"],
)
def test_a_mark_within_one_interval_does_not_part_it(tmp_path, cell):
    rr_ms = intervals(1000)
    path = write(tmp_path / "a.csv", ["beat,RR", *(f"{i},{cell(ms)}" for i, ms in enumerate(rr_ms))])
    same(intervals_ms(path), rr_ms)


def test_seconds_that_a_log_lacks_leave_one_gap(tmp_path):
    rows = by_second(intervals())
    lines = [f"{t},{joined(rr, ' ')}" for t, rr in rows if not 60 <= t < 80]
    found = intervals_ms(write(tmp_path / "a.csv", ["time,RR", *lines]))
    assert found[found > 1000] == pytest.approx([20000], abs=1000)


def test_impossible_intervals_are_refused_and_a_few_are_reported(tmp_path, caplog):
    rr_ms = intervals()
    run_together = [f"{t},{joined(rr, '')}" for t, rr in by_second(rr_ms)]
    assert "run together" in refusal(write(tmp_path / "a.csv", ["time,RR", *run_together]))
    rr_ms[100] = 40
    same(intervals_ms(write(tmp_path / "a.csv", ["RR", *rr_ms])), rr_ms)
    assert "no heart has 1 of its 240" in caplog.text


@pytest.mark.parametrize("back_s", [3.8, 60, 3600])
def test_intervals_whose_clock_is_set_back_keep_their_order(tmp_path, back_s, caplog):
    rr_ms = intervals()
    times_s = 5000 + np.cumsum(rr_ms) / 1000 - back_s * (np.arange(240) >= 150)
    lines = [f"{t:.3f};{ms}" for t, ms in zip(times_s, rr_ms, strict=True)]
    same(intervals_ms(write(tmp_path / "a.txt", ["time [s];PPI [ms]", *lines])), rr_ms)
    assert f"set back by {back_s:g} s from interval 151" in caplog.text
    assert "backwards" in refusal(write(tmp_path / "a.txt", ["time [s];PPI [ms]", *lines[::-1]]))


def test_a_clock_that_steps_back_again_and_again_still_shows_a_gap(tmp_path):
    rr_ms, rows = intervals(), np.arange(240)
    times_s = 5000 + np.cumsum(rr_ms) / 1000 - 4 * (rows // 12) + 30 * (rows >= 101)
    lines = [f"{t:.3f};{ms}" for t, ms in zip(times_s, rr_ms, strict=True)]
    found = intervals_ms(write(tmp_path / "a.txt", ["time [s];PPI [ms]", *lines]))
    np.testing.assert_allclose(found, np.insert(rr_ms, 101, 30000), atol=1e-6)


def test_a_log_in_no_order_is_refused(tmp_path):
    rr_ms = intervals()
    lines = [f"{t:.3f};{ms}" for ms, t in sorted(zip(rr_ms, np.cumsum(rr_ms) / 1000, strict=True))]
    assert "backwards" in refusal(write(tmp_path / "a.txt", ["time [s];PPI [ms]", *lines]))
