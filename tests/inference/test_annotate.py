"""The shipped encoder at work: beats, episodes, the gate and arrests."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

import scd_dl
from scd_dl.data.labelling import read_with_encoder
from scd_dl.inference import Alarm, Annotations
from scd_dl.inference.annotation_files import output_names
from scd_dl.inference.annotator import Annotator
from scd_dl.inference.signals import as_source
from scd_dl.models.encoder import AHEAD_S, PAST_S, ECGEncoder
from scd_dl.models.encoder_v2 import ECGEncoderV2
from scd_dl.records import open_recording
from scd_dl.records.labels import read_labels
from scd_dl.signal import Unusable
from scd_dl.signal.arrest import ArrestDetector, State, follow_alone
from scd_dl.signal.beat_scores import count_beats, f1
from scd_dl.signal.labelling import Seconds, match_beats
from scd_dl.simulation.not_ecg import NOT_ECG, simulate_not_ecg
from scd_dl.simulation.people import simulate_ecg, write_wfdb
from scd_dl.simulation.rhythms import simulate_rhythm

RHYTHM = {"vf": "ventricular fibrillation", "asystole": "asystole"}


@pytest.fixture(scope="module")
def encoder():
    return scd_dl.load_encoder()


@pytest.fixture(scope="module", params=["transfer", "fusion"])
def model(request):
    """One model on the first encoder, and one that uses the default encoder."""
    return scd_dl.load(request.param)


def arrest(kind, onset_s=70, duration_s=190, fs=250):
    return simulate_rhythm(duration_s, fs, 3, kind, onset_s, bpm=75)[0]


def events_of(model, signal, fs=250, pieces=7, alarm=None):
    monitor = scd_dl.Monitor(model, fs, alarm)
    return [e for chunk in np.array_split(signal, pieces) for e in monitor.feed(chunk)] + monitor.finish()


@pytest.mark.parametrize("network", [ECGEncoder, ECGEncoderV2])
def test_a_second_depends_on_nothing_outside_its_stated_reach(network):
    torch.manual_seed(0)
    x = torch.randn(1, 60 * 128, requires_grad=True)
    network(8).eval()(x)[..., 45 * 16 : 46 * 16].sum().backward()
    first, last = x.grad[0].nonzero()[[0, -1], 0] / 128
    assert 45 - PAST_S <= first < 30 and 47 < last < 46 + AHEAD_S


@pytest.mark.parametrize(
    ("fs", "gain", "offset"), [(50, 1, 0), (128, -1e-6, 0), (257.3, 1e4, 1e7), (1000, 1, -3)]
)
def test_beats_are_found_at_any_rate_gain_and_sign(fs, gain, offset):
    signal, beats_s = simulate_ecg(40, fs, seed=1, ill=True)
    found = scd_dl.annotate(gain * signal[:, 0] + offset, fs)
    inner_s = beats_s[(beats_s > 0.3) & (beats_s < 39.7)]
    assert len(match_beats(found.beats.time_s.to_numpy(), inner_s)[0]) == len(inner_s) >= len(found.beats) - 2
    assert found.episodes.empty and list(found.beats) == ["time_s", "kind", "qrs_ms", "qt_ms"]


@settings(max_examples=6)
@given(st.sampled_from([128, 250, 333.3]), st.lists(st.integers(0, 12000), max_size=8))
def test_a_stream_in_any_chunks_gives_the_result_of_the_file(encoder, fs, cuts):
    signal = arrest("vf", 45, 70, fs)
    signal[3000:3100] = np.nan
    annotator = Annotator(encoder, fs)
    parts = [part for chunk in np.split(signal, sorted(cuts)) for part in annotator.feed(chunk)]
    stream = Annotations.gather(parts + annotator.finish(), len(signal) / fs, annotator.second_s)
    whole = scd_dl.annotate(signal, fs)
    for name in ("beats", "episodes", "arrests"):
        pd.testing.assert_frame_equal(getattr(stream, name), getattr(whole, name), atol=1.1e-3)


def test_a_long_file_is_read_in_pieces_and_threads_change_nothing(recording):
    source, spans = open_recording(recording), []
    read = source.samples
    noting = scd_dl.records.Source("", "", 250, 250 * 1300, lambda a, b: spans.append(b - a) or read(a, b))
    pd.testing.assert_frame_equal(*(scd_dl.annotate(noting, workers=n).beats for n in (1, 2)), atol=1.1e-3)
    assert max(spans) == 600 * 250


def test_one_pass_gives_nearly_the_annotations_of_annotate(ecg):
    source = as_source(ecg[: 250 * 155], 250)
    (rows, joined), alone = scd_dl.load().score_and_annotate(source), scd_dl.annotate(source)
    assert len(match_beats(*(a.beats.time_s.to_numpy() for a in (joined, alone)))[0]) >= len(alone.beats) - 2
    assert len(joined.beats) <= len(alone.beats) + 1 and joined.beats.time_s.max() > 153
    assert rows.ventricular_beats.sum() == (joined.beats[joined.beats.time_s < 120].kind == "V").sum() > 0


@pytest.mark.parametrize("kind", NOT_ECG)
def test_other_signals_are_unusable(encoder, kind):
    signals = [simulate_not_ecg(kind, 60, 250, (7, seed)) for seed in range(3)]
    for reading in read_with_encoder(signals, 250, 60, encoder):
        with pytest.raises(Unusable, match=r"^(not ECG|flat|no heartbeat)$"):
            reading.window()


@pytest.mark.parametrize("bpm", [24, 40, 120])
def test_slow_and_fast_hearts_are_usable(encoder, bpm):
    signals = [simulate_rhythm(60, 250, (8, seed), bpm=bpm)[0] for seed in range(3)]
    assert all(reading.readable for reading in read_with_encoder(signals, 250, 60, encoder))


@given(
    st.lists(
        st.tuples(st.sampled_from([0, 1, 1, 2]), st.floats(0.01, 2), st.floats(-3, 3)),
        min_size=2,
        max_size=12,
    )
)
def test_the_gates_short_cut_hides_no_noise_and_no_arrest(rows):
    beats, swing, level = map(np.array, zip(*rows, strict=True))
    zero = 0 * swing
    seconds = Seconds(zero, zero, zero + 1, beats, swing, level, swing < 0, zero, zero, generation=1)
    (quick, found), (slow, changes) = follow_alone(seconds), ArrestDetector().push(seconds)
    assert found == changes and list(quick == State.NOISE) == list(slow == State.NOISE)


def test_beats_with_a_flat_t_wave_are_not_taken_for_p_waves():
    for seed in range(12):
        signal, beats_s = simulate_ecg(40, 128, seed, ill=True, change_from_s=0 if seed % 2 else np.inf)
        assert len(scd_dl.annotate(signal[:, 0], 128).beats) == pytest.approx(len(beats_s), abs=1)


def test_asystole_lasts_while_the_atria_go_on_alone():
    found = []
    for seed in range(6):
        signal = simulate_rhythm(80, 128, seed, "asystole", 30, bpm=70)[0]
        events = [e["kind"] for e in events_of(None, signal, 128, 1) if e["event"].startswith("arrest")]
        found.append(events)
    assert found == [["asystole"]] * 6


@pytest.mark.parametrize("kind", RHYTHM)
def test_an_episode_that_soon_ends_by_itself_is_reported_and_its_minute_gets_a_risk(kind):
    signal = np.append(arrest(kind, 20, 30), arrest(None, 0, 30))
    names = [event["event"] for event in events_of(None, signal)]
    [row] = scd_dl.load().score(signal, 250).itertuples()
    assert names == ["arrest", "arrest_over", "window"] and row.status == "ok"


@pytest.mark.parametrize("kind", RHYTHM)
def test_an_arrest_is_reported_in_seconds_and_named_by_any_model(model, kind):
    signal = arrest(kind)
    events = events_of(model, signal)
    first = next(event for event in events if event["event"] == "arrest")
    assert first["kind"] == kind and 74 < first["time_s"] <= 85 and set(first) == {"event", "time_s", "kind"}
    assert "signal_lost" not in [event["event"] for event in events]
    assert events == events_of(model, signal, pieces=150)
    statuses = [event["status"] for event in events if event["event"] == "window"]
    assert statuses == list(model.score(signal, 250).status) == ["ok", *[f"unusable: {RHYTHM[kind]}"] * 3]


@pytest.mark.parametrize("fault", ["constant", "invalid", "rail", "saturation", "hum", "noise"])
def test_a_loose_lead_is_no_arrest(model, ecg, fault):
    t, rng = np.arange(250 * 110) / 250, np.random.default_rng(0)
    after = {
        "constant": 0 * t,
        "invalid": np.nan * t,
        "rail": 5 + 0 * t,
        "saturation": 4 * np.exp(-t / 2) + 0.01 * rng.standard_normal(len(t)),
        "hum": np.sin(100 * np.pi * t) + 0.05 * rng.standard_normal(len(t)),
        "noise": rng.standard_normal(len(t)),
    }[fault]
    names = [event["event"] for event in events_of(model, np.append(ecg[: 250 * 70], after))]
    assert "signal_lost" in names and "arrest" not in names


@pytest.mark.parametrize("onset_s", [57, 52])
def test_an_alarm_is_not_cleared_as_an_arrest_begins(model, onset_s):
    def names(kind):
        alarm = Alarm(1.0, clear_after=1, clear_ratio=1)
        alarm.raised = True
        return [event["event"] for event in events_of(model, arrest(kind, onset_s, 70), alarm=alarm)]

    assert "clear" in names(None) and "clear" not in names("vf") and "arrest" in names("vf")


def test_the_command_writes_csv_and_wfdb_and_goes_on_past_a_bad_file(cli):
    write_wfdb(Path("a"), arrest("vf", 30, 50)[:, None], 250)
    Path("rr.txt").write_text("rr_ms\n" + "800\n" * 100)
    printed = cli("annotate", "rr.txt", "a.hea", "--out=labels", status=1)
    assert "rr.txt: holds beat times only" in printed.err and "research only" in printed.err
    assert sorted(p.name for p in Path("labels").iterdir()) == ["a.beats.csv", "a.episodes.csv", "a.scd"]
    beats, episodes = pd.read_csv("labels/a.beats.csv"), pd.read_csv("labels/a.episodes.csv")
    marks = wfdb.rdann("labels/a", "scd")
    is_beat = np.isin(marks.symbol, list("NSV"))
    assert list(marks.sample[is_beat] / marks.fs) == pytest.approx(list(beats.time_s), abs=0.003)
    assert list(np.array(marks.symbol)[is_beat]) == list(beats.kind) and beats.time_s.max() < 32
    assert "(VF" in marks.aux_note and episodes.query("kind == 'vf'").start_s.item() == pytest.approx(
        30, abs=2
    )


def test_recordings_that_share_a_name_do_not_overwrite_each_other():
    assert output_names(["x/a.hea", "y/a.edf", "a-2.csv.gz", "z/A.hea"]) == ["a", "a-3", "a-2", "A-4"]


def test_inspect_shows_episodes_and_proposes_an_onset(cli):
    write_wfdb(Path("a"), arrest("vf", 70, 100)[:, None], 250)
    Path("c.csv").write_text("record,subject,group\na,p,scd\n")
    alone, in_cohort = cli("inspect", "a.hea").out, cli("inspect", "c.csv", status=1).err
    assert "1 vf" in alone and "ventricular runs" in alone and "no onset" in in_cohort
    for text, label in ((alone, "proposed onset:"), (in_cohort, "proposed onset of a:")):
        assert float(text.split(label)[1].split()[0]) == pytest.approx(70, abs=2)


def test_real_beats_of_people_whom_the_encoder_never_saw(shared):
    for name in ("100", "221", "233"):
        source = open_recording(shared / "data/mitdb" / name)
        counts = count_beats(
            scd_dl.annotate(source).beats, read_labels(f"{shared}/data/mitdb/{name}.atr", 360, 1806)
        )
        assert f1(counts) > 0.998 and (name == "100" or f1(counts, "V") > 0.97)


def test_a_real_fibrillation_is_an_arrest_and_no_lost_signal(cli, shared):
    events = [
        json.loads(line)
        for line in cli("monitor", shared / "data/cudb/cu11", "--model=fusion").out.splitlines()
    ]
    [onset_s] = [
        s.start_s for s in read_labels(shared / "data/cudb/cu11.atr", 250, 508).spans if s.kind == "vf"
    ]
    late = [event for event in events if event.get("time_s", 0) > onset_s and event["event"] != "alarm"]
    assert late[0]["event"] == "arrest" and late[0]["time_s"] < onset_s + 15
    assert not {"signal_lost", "clear"} & {event["event"] for event in late}


@pytest.mark.parametrize(
    ("record", "at_s"), [("mitdb/116", 1360), ("afdb-30min/05121", 136), ("svdb/853", 1255)]
)
def test_a_real_saturated_amplifier_is_not_asystole(shared, record, at_s):
    source = open_recording(shared / "data" / record)
    signal = source.samples(*(int(t * source.fs) for t in (at_s - 60, at_s + 30)))
    assert scd_dl.annotate(signal, source.fs).arrests.empty


def test_annotate_takes_the_device_auto(cli, ecg):
    np.save("ecg.npy", ecg[:5000])
    cli("annotate", "ecg.npy", "--fs=250", "--device=auto", "--out=labels")
    assert list(Path("labels").iterdir())


def test_moving_an_encoder_leaves_everybody_elses_where_it_is():
    shared, signals = scd_dl.load_encoder(), np.ones((1, 256))
    before, moved = shared.run(signals).probabilities, shared.to("meta")
    with pytest.raises(NotImplementedError, match="meta"):
        moved.run(signals)
    for encoder in (shared, scd_dl.load_encoder(), scd_dl.load().pretrained):
        np.testing.assert_array_equal(encoder.run(signals).probabilities, before)
