"""Real recordings that the first encoder got badly wrong. They guided the second one's design.

Of these it trained on cu07 alone, from which the fast wide rhythms are made.
"""

import numpy as np
import pytest

import scd_dl

FIELD, HANDHELD = "inputs/field/", "data/challenge-2017/A0"


def judged(shared, record, lead=None):
    recording = scd_dl.read(shared / record, lead=lead)
    return scd_dl.annotate(recording), scd_dl.load().score(recording).iloc[0]


@pytest.mark.parametrize(
    ("record", "lead", "beats", "bpm"),
    [
        ("data/ptb-xl/00351_lr", "III", 27, 159),
        ("data/ptb-xl/01807_lr", "V5", 13, 79),
        ("data/ptb-xl/01814_lr", "V5", 10, 61),
        ("data/ptb-xl/00910_lr", "V4", 14, 82),
        ("data/ptb-xl/01579_lr", "V4", 13, 74),
        ("data/ludb/data/67", "v4", 9, 57),
        ("data/ludb/data/74", "v1", 10, 60),
        ("data/music-10s/P0327", "X", 10, 60),
        ("data/music-10s/P0021", "X", 11, 60),
        ("data/music-10s/P0301", "Z", 13, 77),
        (FIELD + "hum-50hz-1x", None, 74, 74),
        (FIELD + "hum-50hz-3x", None, 74, 74),
    ],
)
def test_small_flat_paced_and_humming_beats_are_counted(shared, record, lead, beats, bpm):
    found, row = judged(shared, record, lead)
    assert len(found.beats) == pytest.approx(beats, abs=1) and "vf" not in set(found.episodes.kind)
    assert row.status == "ok" and row.heart_rate == pytest.approx(bpm, rel=0.03)
    assert row.ventricular_beats == 0 or "00351" in record


@pytest.mark.parametrize(
    ("name", "beats"), [("wide-226", 226), ("wide-257", 257), ("narrow-228", 227), ("narrow-260", 260)]
)
def test_a_racing_heart_is_counted_and_is_one_episode(shared, name, beats):
    found, _ = judged(shared, f"{FIELD}fast-{name}")
    fast = found.episodes[found.episodes.kind == "tachycardia"]
    assert len(found.beats) == pytest.approx(beats, abs=1)
    np.testing.assert_allclose(fast[["start_s", "end_s"]], [[0, 60]], atol=0.5)


@pytest.mark.parametrize(
    ("number", "bpm"), [(3668, 73), (7070, 95), (6893, 88), (7369, 61), (2414, 89), (7606, 102), (3806, 81)]
)
def test_movement_in_a_handheld_strip_is_no_arrest(shared, number, bpm):
    found, _ = judged(shared, f"{HANDHELD}{number}")
    assert found.arrests.empty and not {"vf", "pause"} & set(found.episodes.kind)
    assert 60 / found.beats.time_s.diff().median() == pytest.approx(bpm, rel=0.06)


@pytest.mark.parametrize(
    "record", [*(f"{HANDHELD}{n}" for n in (6103, 8281, 5956, 7136, 7322)), FIELD + "calibration-pulses.csv"]
)
def test_noise_and_a_generator_are_refused_and_are_no_arrest(shared, record):
    found, row = judged(shared, record)
    assert found.arrests.empty and not {"vf", "tachycardia"} & set(found.episodes.kind)
    assert "vt" not in set(found.episodes.kind) or "5956" in record  # Its bursts may not be artefact.
    assert row.status in ("unusable: not ECG", "unusable: no heartbeat")


def test_atrial_flutter_that_dwarfs_its_beats_is_not_ventricular(shared):
    found, _ = judged(shared, "data/ptb-xl/00858_lr", "AVF")
    assert not {"vf", "vt"} & set(found.episodes.kind)


def test_p_and_t_waves_beside_splintered_beats_give_no_false_rate(shared):
    found, row = judged(shared, "data/ptb-xl/00191_lr", "III")
    assert len(found.beats) <= 5 and set(found.beats.kind) == {"N"}
    assert row.status != "ok" or row.heart_rate == pytest.approx(31, abs=1)


def test_a_dropout_is_no_pause(shared):
    assert judged(shared, "inputs/signals/signal-dropout.csv")[0].episodes.empty
