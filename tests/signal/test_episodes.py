"""Episodes of atrial fibrillation and tachycardia, and arrests, from labels that the tests make up."""

from contextlib import nullcontext
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scd_dl
from scd_dl.signal import Unusable, episodes
from scd_dl.signal.arrest import ArrestDetector, State
from scd_dl.signal.beats import shared_beats
from scd_dl.signal.episodes import find_episodes
from scd_dl.signal.gate import gate_window, prepare_window
from scd_dl.signal.labelling import Seconds, V, beat_bumps, beats_and_seconds, pick_beats
from scd_dl.signal.tachycardia import TachycardiaDetector
from scd_dl.simulation.people import simulate_ecg

NO_BEATS = np.empty(0), np.empty(0, int)


def beats(*stretches):
    """Times of beats, from pairs of a rate and a length in seconds."""
    return np.cumsum(np.concatenate([np.full(round(s * bpm / 60), 60 / bpm) for bpm, s in stretches]))


@pytest.mark.parametrize(
    ("bpm", "length_s", "found"), [(148, 60, 0), (153, 60, 1), (300, 9, 1), (300, 7, 0), (100, 60, 0)]
)
def test_a_tachycardia_is_over_150_a_minute_for_8_s(bpm, length_s, found):
    detector = TachycardiaDetector()
    changes = detector.push(beats((60, 20), (bpm, length_s), (60, 20)))
    assert detector.spans_s == [pytest.approx([20, 20 + length_s], abs=0.01)] * found
    assert [change.bpm for change in changes] == [pytest.approx(bpm), None] * found
    assert all(28 <= change.time_s < 28.5 for change in changes[:1])


@given(st.lists(st.integers(0, 300), max_size=9))
def test_the_rate_is_followed_alike_in_any_chunks_and_through_a_missed_beat(cuts):
    times_s = np.delete(beats((70, 9), (200, 30), (70, 9), (170, 12), (70, 9)), 60)
    whole, pieces = TachycardiaDetector(), TachycardiaDetector()
    changes = [change for part in np.split(times_s, sorted(cuts)) for change in pieces.push(part)]
    assert changes == whole.push(times_s) and len(changes) == 4 and pieces.spans_s == whole.spans_s


def af_spans(chance, states=None):
    found, _ = find_episodes(*NO_BEATS, np.zeros(len(chance), int) if states is None else states, chance)
    return [[start_s, end_s] for start_s, end_s, kind in found if kind == "af"]


@pytest.mark.parametrize("seed", range(8))
def test_af_episodes_are_the_best_of_all_ways_to_divide_the_seconds(seed, monkeypatch):
    for name, value in (("_AF_CHANGE", 2.0), ("_AF_OFFSET", 0), ("_SHORTEST_S", 1)):
        monkeypatch.setattr(episodes, name, value)
    votes, ways = np.random.default_rng(seed).uniform(-3, 3, 12), np.array(list(product([0, 1], repeat=12)))
    best = ways[np.argmax(ways @ votes - 2 * np.abs(np.diff(ways)).sum(1))]
    spans = af_spans(1 / (1 + np.exp(-votes)))
    assert [any(a <= second < b for a, b in spans) for second in range(12)] == list(best)


def test_af_lasts_through_brief_noise_but_not_through_a_lost_lead_and_a_blip_is_none():
    chance, states = np.repeat([0.01, 0.99, 0.01, 0.99, 0.01], [30, 3, 30, 90, 30]), np.zeros(183, int)
    states[80:85] = states[110:130] = State.NOISE
    assert af_spans(chance, states) == [[63, 110], [130, 153]]


def test_beats_in_noise_make_no_tachycardia():
    times_s = beats((200, 19))
    for state, expected in ((State.ECG, {"tachycardia", "vt"}), (State.NOISE, {"noise"})):
        found, _ = find_episodes(times_s, np.full(len(times_s), V), np.full(20, state), np.zeros(20))
        assert {episode.kind for episode in found} == expected


@pytest.mark.parametrize(("span", "kind"), [((0, 4), "noise"), ((0, 7), "vf"), ((8, 12), "vf")])
def test_fibrillation_that_ends_as_a_recording_begins_is_noise(span, kind):
    states = np.zeros(20, int)
    states[slice(*span)] = State.VF
    assert find_episodes(*NO_BEATS, states, np.zeros(20))[0] == [(*span, kind)]
    assert find_episodes(*NO_BEATS, states[: span[1]], np.zeros(span[1]))[0] == [(*span, "vf")]


@pytest.mark.parametrize(("doubtful", "refused"), [(slice(0), False), (slice(8), False), (slice(20), True)])
def test_a_window_is_refused_if_all_its_beats_are_doubtful(doubtful, refused):
    labels, prepared = np.zeros((13, 320)), prepare_window(simulate_ecg(20, 128)[0][:, 0], 128, 20)
    labels[0], labels[7] = beat_bumps(np.arange(20) + 0.5, 320), 1
    labels[0].reshape(20, 16)[doubtful, [0, 1, 14, 15]] = 0.3
    found, seconds = beats_and_seconds(labels, prepared.signal, prepared.dead, prepared.signal, 2)
    with pytest.raises(Unusable, match="not ECG") if refused else nullcontext():
        window = gate_window(prepared, 20, None, found, seconds, probabilities=labels, shapes=0, features=0)
        assert window.beats.times_s == pytest.approx(np.arange(20) + 0.5, abs=2e-3)


@pytest.mark.parametrize(("loud_s", "arrests"), [(1, []), (2, []), (5, ["asystole"])])
def test_a_jolt_is_not_the_heartbeat_that_an_asystole_needs(loud_s, arrests):
    loud, zeros = np.arange(20) < loud_s, np.zeros(20)
    beats, swing = loud.astype(int), np.where(loud, 1, 0.02)
    seconds = Seconds(zeros, zeros, zeros + 1, beats, swing, zeros, zeros > 0, zeros, zeros, generation=2)
    assert [change.kind for change in ArrestDetector().push(seconds)[1]] == arrests


@pytest.mark.parametrize(("hum_before", "arrests"), [(0, []), (3, ["asystole"])])
def test_hum_that_starts_as_the_beats_stop_is_a_loose_lead(hum_before, arrests):
    live, zeros = np.arange(30) < 15, np.zeros(30)
    columns = (live * 1.0, live.astype(int), np.where(live, 1, 0.02), zeros, zeros > 0, zeros)
    seconds = Seconds(zeros, zeros, *columns, np.where(live, hum_before, 3), generation=2)
    assert [change.kind for change in ArrestDetector().push(seconds)[1]] == arrests


def test_beats_are_picked_at_300_a_minute_with_the_durations_that_are_seen():
    times_s, labels = 0.3 + 0.2 * np.arange(17), np.zeros((13, 64))
    labels[0] = np.exp(-0.5 * (((np.arange(64)[:, None] + 7 / 16) / 16 - times_s) / 0.045) ** 2).max(1)
    labels[9], labels[11], labels[12] = 1, 80, 200
    found = pick_beats(labels)
    np.testing.assert_allclose(found.times_s, times_s, atol=2e-3)
    np.testing.assert_array_equal(found.durations_ms, [[80, np.nan]] * 17)


def test_a_real_signal_that_swings_between_a_few_values_is_no_arrest_for_the_first_encoder(shared):
    recording = scd_dl.read(shared / "data/challenge-2015/v727l")
    assert scd_dl.annotate(recording, encoder="encoder").arrests.empty


def test_beats_that_most_leads_show_are_found_and_noise_gives_none():
    (leads, beats_s), rng = simulate_ecg(10, 128, 1), np.random.default_rng(0)
    leads = np.vstack([rng.standard_normal((9, 2)) @ leads.T, 9 * rng.standard_normal((3, 1280))])
    assert shared_beats(leads, 128) / 128 == pytest.approx(beats_s, abs=0.03)
    assert shared_beats(rng.standard_normal((12, 1280)), 128) is None
    assert shared_beats(np.zeros((12, 1280)), 128) is None
