import numpy as np
import pytest

from scd_dl.data import RhythmInputs
from scd_dl.data.preprocessing import Preprocessor
from scd_dl.errors import ScdError


def minute(rr_s):
    beats = np.cumsum(np.resize(rr_s, 400)) - 0.1
    return beats[beats < 60]


def rows(*minutes, **settings):
    preprocessor = Preprocessor(RhythmInputs(**settings), 0)
    return [preprocessor.push(beats) for beats in minutes]


def named(prepared):
    return dict(zip(RhythmInputs.names, prepared.rows[0], strict=True))


def test_steady_rates_give_the_closed_form():
    first, second = rows(minute(1.0), minute(0.4))
    assert first.status == "unusable: too little usable history"
    expected = [np.log(2.5), np.log(150 / 80), np.log(2.5) / 2, 0, np.log(0.01), np.log(0.51)]
    np.testing.assert_allclose(second.rows[0], expected, atol=1e-6)


def test_premature_beats_count_and_breathing_does_not():
    trigeminy, breathing = minute([1.0, 0.6, 1.4]), minute(1 + 0.2 * np.sin(np.arange(400) * 2 * np.pi / 7))
    assert np.exp(named(rows(trigeminy, trigeminy)[1])["premature beats"]) == pytest.approx(0.34, abs=0.02)
    assert np.exp(named(rows(breathing, breathing)[1])["premature beats"]) == pytest.approx(0.01)


def test_a_quickening_minute_has_a_positive_rise():
    quickening = minute([1.0] * 30 + [0.8] * 370)
    assert 0.15 < named(rows(minute(1.0), quickening)[1])["rise within the window"] < np.log(1 / 0.8)


def test_the_past_ends_at_the_span_and_gaps_are_skipped():
    slow, fast, empty = minute(1.0), minute(0.5), np.empty(0)
    found = rows(slow, empty, fast, fast, empty, empty, slow, span=3)
    assert [named(found[i])["rise over the span"] for i in (2, 3, 6)] == pytest.approx(
        [np.log(2) / 2, 0, 0], abs=1e-6
    )
    assert found[1].status == "unusable: no heartbeat"


def test_a_span_must_hold_some_past():
    with pytest.raises(ScdError, match="span must be"):
        RhythmInputs(span=1)
