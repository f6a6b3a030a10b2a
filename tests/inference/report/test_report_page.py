import base64
import json
import re
from dataclasses import replace

import numpy as np
import pytest

from scd_dl.inference.report.events import EPISODES, choose_events
from scd_dl.inference.report.page import render_page
from scd_dl.inference.report.strips import INVALID, STEPS_A_MM, make_strips
from scd_dl.inference.report.trends import Trends


def data_of(page):
    return json.loads(re.search(r'id="data">(.*?)</script>', page)[1])


def steps(strip):
    return np.frombuffer(base64.b64decode(strip["trace"]), "<i2")


def test_the_summary_counts_what_was_put_in(eventful):
    found = eventful.summary
    assert (found.duration_s, found.windows, found.usable, found.beats) == (1200, 20, 18, 1200 - 3 - 50 + 2)
    assert (found.flagged, found.flagged_s, found.top_risk) == (2, 120, 0.9)
    assert (found.ventricular, found.couplets, found.runs, found.longest_run) == (7, 1, 1, 4)
    assert (found.supraventricular, found.pauses, found.longest_pause_s, found.fibrillation_s) == (
        1,
        1,
        4,
        50,
    )
    assert (found.slowest_bpm, found.fastest_bpm) == pytest.approx((60, 62))


def test_beats_found_in_noise_do_not_move_the_heart_rate(made_up):
    beats_s = np.sort([*np.arange(0.5, 300), *np.arange(100.1, 140, 0.25)])
    assert made_up(5, beats_s).summary.mean_bpm > 90
    assert made_up(5, beats_s, episodes=[(100, 140, "noise")]).summary.mean_bpm == pytest.approx(60)


def test_each_episode_and_flagged_minute_is_listed_with_a_strip_around_its_start(eventful):
    events, left_out = choose_events(eventful)
    assert [(each.kind, each.start_s) for each in events if each.kind not in ("minute", "rate")] == [
        *[("vf", 1000), ("vt", 100.5), ("pause", 300.5)],
        *[("flagged", 60), ("flagged", 480), ("noise", 720)],
    ]
    assert [each.arrest for each in events[:2]] == [True, False] and not left_out
    assert (events[1].detail, events[1].risk) == ("4 beats at 120 bpm", 0.9)
    assert all(each.shown_s[0] <= each.start_s < each.shown_s[1] for each in events if each.kind != "rate")


@pytest.mark.parametrize(
    ("kind", "length_s", "noticed"), [("vf", 3, False), ("vf", 12, True), ("vt", 12, False), ("vt", 40, True)]
)
def test_only_a_sustained_episode_gets_a_notice_at_the_top(made_up, kind, length_s, noticed):
    assert ('class="alert"' in render_page(made_up(1, episodes=[(5, 5 + length_s, kind)]))) == noticed


def test_one_bad_stretch_does_not_crowd_a_lower_peak_out_of_the_table(made_up):
    findings = made_up(600, risks={100 + i: 0.99 - i / 100 for i in range(10)} | {400: 0.6})
    listed = [each.start_s // 60 for each in choose_events(findings)[0] if each.kind == "flagged"]
    assert listed == [*range(100, 107), 400]


def test_an_arrest_is_listed_among_many_longer_episodes_or_with_none(made_up):
    pauses = [(10 + 20 * i, 14 + 20 * i + (i > 0), "pause") for i in range(50)]
    findings = made_up(episodes=pauses, arrests=[(11, "asystole"), (1100, "vt")])
    events, left_out = choose_events(findings)
    assert {(each.kind, each.start_s) for each in events if each.arrest} == {("pause", 10), ("vt", 1100)}
    assert left_out == ["Pause: the longest 40 of 50 episodes are listed."]


def test_an_arrest_is_the_long_fibrillation_and_not_the_few_beats_that_lead_into_it(made_up):
    findings = made_up(episodes=[(96, 100, "vt"), (100, 190, "vf")], arrests=[(96, "vf")])
    assert [each.kind for each in choose_events(findings)[0] if each.arrest] == ["vf"]


@pytest.mark.parametrize("fs", [128, 250, 513.625, 1000])
def test_a_strip_has_its_beats_at_their_times_and_ten_millimetres_a_millivolt(made_up, fs):
    findings = made_up(3, risks={2: 0.9}, fs=fs)
    strip = make_strips(findings, choose_events(findings)[0])[0]
    trace = steps(strip) / STEPS_A_MM
    times_s = strip["first"] + np.arange(len(trace)) / strip["fs"]
    assert (strip["gain"], strip["pulse"]) == ("10 mm/mV", 10)
    for beat_s in (120.5, 150.5, 178.5):
        near = np.abs(times_s - beat_s) < 0.4
        assert times_s[near][trace[near].argmax()] == pytest.approx(beat_s, abs=0.005)
        assert np.ptp(trace[near]) == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize(
    ("scale", "calibrated", "pulse"),
    [(0.3, True, 20), (5, True, 5), (1, False, None), (1000, True, None), (0.001, True, None)],
)
def test_a_gain_is_stated_only_where_the_unit_is_known_and_possible(made_up, scale, calibrated, pulse):
    findings = made_up(1, scale=scale, calibrated=calibrated)
    [strip] = make_strips(findings, choose_events(findings)[0])
    assert strip["pulse"] == pulse and ("mm/mV" if pulse else "gain unknown") in strip["gain"]
    assert np.ptp(steps(strip)) / STEPS_A_MM == pytest.approx(scale * pulse if pulse else 15, rel=0.04)


def test_invalid_samples_are_left_blank(made_up):
    findings = made_up(1)
    signal = findings.source.samples(0, 15_000)
    signal[1000:1200] = np.nan
    findings = replace(
        findings, source=replace(findings.source, samples=lambda start, stop: signal[start:stop])
    )
    [strip] = make_strips(findings, choose_events(findings)[0])
    assert np.flatnonzero(steps(strip) == INVALID).tolist() == list(range(1000, 1200))


def test_ten_days_full_of_episodes_stay_small_and_read_only_their_strips(made_up):
    kinds, reads = [kind for kind in EPISODES if kind != "gap"], []
    episodes = [(400 * i, 400 * i + 100, kinds[i % 6]) for i in range(2100)]
    risks = dict.fromkeys(range(7, 14_400, 1000), 0.9)
    findings = made_up(14_400, episodes=episodes, risks=risks, fs=256, reads=reads)
    page = render_page(findings)
    assert len(page.encode()) < 5e6 and sum(reads) < 0.01 * findings.source.n_samples
    # One flagged minute in an hour still shows on the axis.
    assert Trends(findings).lanes()[0].paths["flagged"].count("M") == len(risks)
    assert (
        "8 of 15 flagged minutes" in page and "the longest 80 of 350" in page and "fastest 12 of 350" in page
    )


def test_a_recording_with_nothing_usable_is_not_called_safe(made_up):
    findings = made_up(2, [], episodes=[(0, 120, "noise")], risks={0: np.nan, 1: np.nan})
    page = render_page(findings)
    assert (
        "nothing could be judged" in page and "flat (2)" in page and not re.search(r"\bnan\b", page.lower())
    )
    assert page.count("no readable beats") == 4
    assert all("no risk: flat" in line for line in data_of(page)["readings"])


def test_beat_times_claim_no_ventricular_beats_and_no_sure_pauses(made_up):
    beats_s = np.delete(np.arange(0.5, 301), [100, 101, 102, 103])
    beats_s[50] -= 0.3
    findings = made_up(5)
    findings = replace(findings, source=replace(findings.source, fs=0, beats_s=beats_s), annotations=None)
    page = render_page(findings)
    assert findings.summary.ventricular is None and "needs a waveform" in page
    assert "Pause or lost signal" in page and findings.summary.longest_pause_s == 5
    assert np.flatnonzero(findings.kinds).tolist() == [50]
    assert not any("trace" in strip for strip in data_of(page)["strips"])
