import io
import json
import signal
import subprocess
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import COMMAND

import scd_dl
from scd_dl.inference import Alarm, Monitor
from scd_dl.records.text.stream import stream_samples
from scd_dl.simulation.people import simulate_ecg


@pytest.fixture(scope="module")
def model():
    return scd_dl.load()


def risks(events):
    return [event["risk"] for event in events if event["event"] == "window"]


@given(st.sampled_from([128, 250, 513.625]), st.lists(st.integers(0, 70000), max_size=6))
def test_any_chunks_give_the_risks_of_score(model, fs, cuts):
    x = simulate_ecg(125, fs)[0][:, 0]
    monitor = Monitor(model, fs)
    events = [event for chunk in np.split(x, sorted(cuts)) for event in monitor.feed(chunk)]
    assert risks(events) == list(model.score(x, fs).risk) and len(risks(events)) == 2


def test_a_window_is_reported_with_its_last_sample_from_a_reused_buffer(model, ecg):
    monitor, buffer, reported = Monitor(model, 250), np.empty(1), []
    for i, buffer[0] in enumerate(ecg[:15001]):
        reported += [(i, risk) for risk in risks(monitor.feed(buffer))]
    assert reported == [(14999, model.score(ecg, 250).risk[0])]


def test_beat_times_stream_too(fit, recording):
    model, beats_s = (
        scd_dl.load(fit("trend").run.checkpoint),
        scd_dl.read(recording.with_suffix(".atr")).beats_s,
    )
    monitor = Monitor(model, 0)
    events = [event for chunk in np.array_split(beats_s, 17) for event in monitor.feed(chunk)]
    np.testing.assert_array_equal(np.array(risks(events), float), model.score_beats(beats_s).risk)
    assert "signal_lost" not in {event["event"] for event in events}
    with pytest.raises(scd_dl.ScdError, match="increasing"):
        monitor.feed([5.0])


@pytest.mark.parametrize("config", ["fusion", "hrv"])
def test_processes_that_share_a_recording_give_the_risks_of_the_stream(config, fit):
    model = scd_dl.load(fit(config).run.checkpoint)
    x = simulate_ecg(35 * model.inputs.window_s, 128)[0][:, 0]
    x[20 * 128 * model.inputs.window_s :][:1000] = np.nan
    shared = model.score(x, 128, workers=2).risk
    assert 1 <= shared.isna().sum() <= 3
    np.testing.assert_array_equal(shared, np.array(risks(Monitor(model, 128).feed(x)), float))


def test_memory_does_not_grow_with_the_stream(model, ecg):
    monitor, held = Monitor(model, 250), []
    tracemalloc.start()
    for _ in range(8):
        monitor.feed(ecg)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[2] < ecg.nbytes


def test_alarm_has_hysteresis_and_no_signal_never_clears_it():
    alarm, nan = Alarm(0.5), np.nan
    series = [
        0.9,
        0.1,
        0.5,
        nan,
        0.6,
        0.6,
        0.45,
        0.45,
        0.45,
        nan,
        nan,
        nan,
        0.1,
        0.1,
        0.9,
        0.1,
        0.1,
        0.1,
        0.1,
    ]
    assert {i: change for i, risk in enumerate(series) if (change := alarm.update(risk))} == {
        5: "alarm",
        17: "clear",
    }


def test_signal_loss_is_reported(model, ecg):
    monitor = Monitor(model, 250, Alarm(0, raise_after=1))
    events = monitor.feed(np.concatenate([ecg[:15000], np.zeros(15000), np.full(15000, np.nan), ecg[:15000]]))
    assert [e["event"] for e in events] == [
        "window",
        "alarm",
        "window",
        "signal_lost",
        "window",
        "window",
        "signal_restored",
    ]
    assert risks(events)[1:3] == [None, None]


@pytest.mark.parametrize(
    ("signal", "fs"),
    [(np.ones((9000, 2)), 128), (np.ones(9000), None), (np.ones(9000), 0.5), (["a"], 128), ([], 128)],
)
def test_bad_arrays_are_refused(model, signal, fs):
    with pytest.raises(scd_dl.ScdError):
        model.score(signal, fs)


def test_replay_gives_the_risks_of_score(cli, model, ecg):
    np.save("ecg.npy", ecg)
    for flags in ([], ["--speed", 1e6]):
        events = map(json.loads, cli("monitor", "ecg.npy", "--fs", 250, *flags).out.splitlines())
        assert risks(events) == list(model.score(ecg, 250).risk)


def parsed(content, lead=None):
    return np.concatenate(list(stream_samples(io.BytesIO(content), lead)))


@given(
    st.lists(st.floats(allow_infinity=False)),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_lines_of_numbers_are_read_back(values, separator, end):
    lines = [f"time{separator}ECG", *(f"{i}{separator}{value!r}" for i, value in enumerate(values))]
    np.testing.assert_array_equal(parsed(end.join(lines).encode(), "ecg"), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"1\n2\nx\n", "line 3"), (b"1\n2,5\n", "line 2"), (b"1,2\n", "--lead"), (b"1" * 200000, "too long")],
)
def test_a_bad_stream_says_where(content, message):
    with pytest.raises(scd_dl.ScdError, match=message):
        parsed(content)


@pytest.mark.parametrize(("ending", "status"), [("interrupt", 130), ("closed pipe", 0)])
def test_live_input_is_answered_at_once_and_ends_cleanly(ecg, ending, status):
    minute = "".join(f"{value:.3f}\n" for value in ecg[:15000]).encode()
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    # A shell starts background jobs with Ctrl-C ignored, which the child would inherit.
    pipes["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen([*COMMAND, "monitor", "-", "--fs", "250"], **pipes) as process:
        process.stdin.write(minute)
        process.stdin.flush()
        assert json.loads(process.stdout.readline())["status"] == "ok"
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            process.stdin.write(minute)
            process.stdin.flush()
        assert process.wait(60) == status
        assert process.stderr.read() == b""
