"""The seconds after the last whole window: an arrest there gets a row, and anything else a message."""

import io
import logging
from itertools import product

import numpy as np
import pandas as pd
import pytest

import scd_dl
from scd_dl.simulation.rhythms import simulate_rhythm

STATUS = {"vf": "unusable: ventricular fibrillation", "asystole": "unusable: asystole"}


def arrest(kind, onset_s, duration_s):
    return simulate_rhythm(duration_s, 250, 3, kind, onset_s, bpm=75)[0]


@pytest.mark.parametrize(
    ("name", "kind"), [*product(["transfer", "fusion", "rhythm"], STATUS), ("hrv", "vf")]
)
def test_an_arrest_in_the_tail_gets_a_row_from_any_model_and_from_the_monitor(fit, name, kind):
    model = scd_dl.load(fit(name).run.checkpoint if name == "hrv" else name)
    whole_s = model.inputs.window_s
    signal = arrest(kind, whole_s + 10, whole_s + 40)
    table = model.score(signal, 250)
    pd.testing.assert_frame_equal(table[:1], model.score(signal[: whole_s * 250], 250), check_dtype=False)
    [tail] = table[1:].itertuples()
    assert (tail.start_s, tail.end_s, tail.status) == (whole_s, whole_s + 40, STATUS[kind])
    assert np.isnan(tail.risk)
    monitor = scd_dl.Monitor(model, 250)
    events = [e for chunk in np.array_split(signal, 7) for e in monitor.feed(chunk)] + monitor.finish()
    assert [e["status"] for e in events if e["event"] == "window"] == list(table.status)


@pytest.mark.parametrize(
    ("name", "onset_s", "duration_s", "start_s"),
    [("transfer", 55, 70, 60), ("transfer", 70, 123, 120), ("fusion", 10, 45, 0)],
    ids=["begun in the last window", "under way", "too short for the model"],
)
def test_an_arrest_that_a_recording_ends_in_is_its_last_row(name, onset_s, duration_s, start_s):
    last = scd_dl.load(name).score(arrest("vf", onset_s, duration_s), 250).iloc[-1]
    assert (last.start_s, last.end_s, last.status) == (start_s, duration_s, STATUS["vf"])


@pytest.mark.parametrize("tail", ["beats", "lead off", "invalid"])
def test_any_other_tail_adds_no_row_but_is_measured(ecg, tail, caplog):
    caplog.set_level(logging.INFO, "scd_dl")
    signal = ecg[: round(250 * 95.5)].copy()
    signal[250 * 62 :] *= {"beats": 1, "lead off": 0, "invalid": np.nan}[tail]
    assert list(scd_dl.load().score(signal, 250, "a").end_s) == [60]
    assert "a: the last 35.5 s are not scored, since a window takes 60 s" in caplog.messages


def test_the_commands_and_the_report_tell_of_the_tail(cli, ecg, tmp_path):
    np.save("vf.npy", arrest("vf", 70, 100))
    np.save("calm.npy", ecg[: 250 * 100])
    output = cli("score", "vf.npy", "--fs=250", "--report=a.html")
    assert list(pd.read_csv(io.StringIO(output.out)).status) == ["ok", STATUS["vf"]]
    assert "not scored" not in output.err
    assert "Unusable minutes: ventricular fibrillation (1)" in (tmp_path / "a.html").read_text()
    assert "the last 40 s are not scored" in cli("score", "calm.npy", "--fs=250", "--report=b.html").err
    assert "The last 40 s have no risk" in (tmp_path / "b.html").read_text()
    assert "the last 40 s are not scored" in cli("monitor", "calm.npy", "--fs=250").err
    assert "the last 40 s" in cli("inspect", "calm.npy", "--fs=250").out


def test_a_recording_with_no_usable_window_says_so(ecg, caplog):
    model, signal = scd_dl.load(), ecg[: 250 * 120].copy()
    signal[: 250 * 60] = 0
    model.score(signal, 250, "half")
    model.score(0 * signal, 250, "none")
    assert caplog.messages == ["none: no window could be judged: flat (2)"]


@pytest.mark.parametrize("name", ["transfer", "fusion", "rhythm"])
def test_real_fibrillation_in_the_last_59_seconds(shared, name):
    table = scd_dl.load(name).score(scd_dl.read(shared / "inputs/field/vf-in-last-59s.hea"))
    assert list(table.end_s) == [60, 119] and table.status[1] == STATUS["vf"] and np.isnan(table.risk[1])
