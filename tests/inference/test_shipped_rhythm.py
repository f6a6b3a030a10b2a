import numpy as np
import pytest

import scd_dl


@pytest.fixture(scope="module")
def model():
    return scd_dl.load("rhythm")


def heart(bpm, minutes=6, premature_every=None):
    """Beat times with sinus arrhythmia; `bpm` may be a pair, for a rate that moves from one to the other."""
    rates = np.linspace(*np.resize(bpm, 2), round(np.mean(bpm) * (minutes + 0.5)))
    rr_s = 60 / rates * (1 + 0.03 * np.sin(1.3 * np.arange(len(rates))))
    beats = np.cumsum(rr_s)
    if premature_every:
        beats[::premature_every] -= 0.35 * rr_s[::premature_every]
    return beats


def test_it_scores_from_the_second_minute_and_reports_the_heart_rate(model):
    table = model.score_beats(heart(72))
    assert list(table.status) == ["unusable: too little usable history", *["ok"] * 5]
    assert table.heart_rate[1:].to_numpy() == pytest.approx(72, abs=0.3)
    assert (table.risk[1:] < model.threshold).all()


def test_a_fast_or_rising_rate_and_ectopy_raise_the_risk(model):
    def risk(*args, **options):
        return model.score_beats(heart(*args, **options)).risk.iloc[-1]

    assert risk(70) < risk(100) < risk((70, 105)) < model.threshold < risk(150)
    assert risk(100) + 0.1 < risk(100, premature_every=5)


def test_the_past_counts_until_it_is_fifteen_minutes_old(model):
    calm, ectopic = heart(70, 20), heart(70, 20, premature_every=4)
    mixed = np.where(calm < 175, ectopic, calm)
    change = (model.score_beats(mixed).risk - model.score_beats(calm).risk).to_numpy()
    assert (change[1:17] > 0.005).all() and (change[17:] == 0).all()


@pytest.mark.parametrize("bpm", [48, 70, 100])
def test_missed_and_extra_beats_and_short_gaps_barely_move_the_risk(model, bpm):
    beats = heart(bpm)
    extra = beats[20:-1:40] + np.diff(beats)[20::40] * np.random.default_rng(0).uniform(0.1, 0.9)
    faulty = np.sort([*np.delete(beats, np.s_[5::40]), *extra])
    clean, found = model.score_beats(beats), model.score_beats(faulty[np.abs(faulty - 200) > 5])
    assert found.risk[1:].to_numpy() == pytest.approx(clean.risk[1:].to_numpy(), abs=0.02)
    assert found.heart_rate[1:].to_numpy() == pytest.approx(bpm, abs=0.5)


def test_a_stream_with_a_long_gap_gives_the_risks_of_the_file(model):
    beats = heart((60, 120), 25, premature_every=9)
    beats = beats[(beats < 180) | (beats > 1200)]
    table, monitor = model.score_beats(beats), scd_dl.Monitor(model, 0)
    assert list(table.status[2:21]) == ["ok", *["unusable: no heartbeat"] * 17, "ok"]
    events = [event for chunk in np.array_split(beats, 41) for event in monitor.feed(chunk)]
    streamed = np.array([event["risk"] for event in events if event["event"] == "window"], float)
    np.testing.assert_array_equal(streamed, table.risk)
