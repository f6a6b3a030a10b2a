import numpy as np
import pytest

from scd_dl.inference import load
from scd_dl.inference.report.events import riskiest
from scd_dl.inference.report.explanation import Splicer, explain
from scd_dl.inference.report.rescoring import open_window
from scd_dl.inference.report.writing import examine
from scd_dl.inference.signals import as_source
from scd_dl.records import Recording, open_recording
from scd_dl.simulation.people import simulate_ecg

FS, RR_S = 200, 0.8


def minute(ectopic, wander=0.0):
    """Spikes of height 1. An ectopic one is early, of height -2, and has no full pause after it."""
    kinds = np.where(np.isin(np.arange(80), ectopic), 2, 0)
    beats_s = np.cumsum(RR_S - 0.3 * (kinds == 2) + 0.15 * np.roll(kinds == 2, 1)) - 0.4
    kinds, beats_s = kinds[beats_s < 59.9], beats_s[beats_s < 59.9]
    time_s = np.arange(60 * FS) / FS
    spikes = np.exp(-0.5 * ((time_s[:, None] - beats_s) / 0.015) ** 2) @ np.where(kinds, -2, 1)
    return Splicer(spikes + wander * np.sin(time_s / 2), FS, beats_s, kinds), beats_s[kinds == 2]


def peaks_s(signal):
    middle = signal[1:-1]
    return np.flatnonzero((middle > 0.5) & (middle > signal[:-2]) & (middle >= signal[2:])) / FS


@pytest.mark.parametrize("seed", range(5))
def test_replacing_ectopic_beats_leaves_no_early_or_late_beat_and_no_step(seed):
    rng = np.random.default_rng(seed)
    ectopic = rng.choice(np.arange(3, 70, 3), 8, replace=False)
    splicer, ectopic_s = minute(ectopic)
    removed = rng.random(len(splicer.edges) - 1) < 0.3
    removed[splicer.edges.searchsorted(ectopic_s * FS) - 1] = True
    copy = splicer.without(removed)
    assert len(copy) == 60 * FS and copy.min() > -0.01
    assert np.diff(peaks_s(copy)) == pytest.approx(RR_S, abs=0.011)
    assert (splicer.without(np.zeros_like(removed)) == splicer.samples).all()
    drifting = minute(ectopic, wander=2)[0].without(removed)
    assert np.abs(np.diff(drifting - copy))[: 58 * FS].max() < 0.03


@pytest.mark.parametrize("saturates", [False, True])
def test_the_named_seconds_are_those_that_a_known_model_responds_to(saturates):
    def score(copies):
        counts = np.array([len(peaks_s(-each)) for each in copies])
        return 0.1 + 0.2 * (np.minimum(counts, 1) if saturates else counts)

    splicer, ectopic_s = minute([9, 31, 60])
    found = explain(splicer, score)
    assert len(found.spans_s) == 3
    assert all(a < time_s < b < a + 4 for (a, b), time_s in zip(found.spans_s, ectopic_s, strict=True))
    assert (found.without_named, found.without_others) == pytest.approx((0.1, 0.3 if saturates else 0.7))


@pytest.mark.parametrize("spread", [0, 0.01])
def test_no_seconds_are_named_when_none_matter(spread):
    rng = np.random.default_rng(0)
    found = explain(minute([9, 31])[0], lambda copies: rng.normal(0.7, spread, len(copies)))
    assert found.spans_s == [] and found.without_all == pytest.approx(0.7, abs=0.05)


def test_bigeminy_has_no_ordinary_beats_to_explain_it_with():
    assert explain(minute(range(1, 80, 2))[0], lambda copies: pytest.fail("nothing should be scored")) is None


@pytest.mark.parametrize("kind", ["default", "fusion", "strip", "beats"])
def test_an_unaltered_copy_gets_the_risk_of_its_window(kind):
    signal, beats_s = simulate_ecg(190, 200.5, seed=5, ill=True)
    if kind == "beats":
        source = as_source(Recording(np.empty(0), 0, beats_s=beats_s))
    else:
        source = as_source(signal[: 6000 if kind == "strip" else None, 0], 200.5)
    model = load("fusion" if kind == "fusion" else None).for_source(source)
    findings = examine(model, source)
    row = findings.rows.iloc[-1]
    splicer, score = open_window(findings, row.start_s, row.end_s)
    assert score([splicer.samples] * 3) == pytest.approx(
        [row.risk] * 3, abs=1e-3 if kind == "beats" else 1e-5
    )


def test_on_a_real_patient_removing_the_named_seconds_lowers_the_risk_more_than_removing_others(shared):
    model, source = load(), open_recording(shared / "data/mitdb/233")
    findings, gains = examine(model, as_source(source.samples(0, 360 * 420), 360)), []
    for row in riskiest(findings).head(3).itertuples():
        splicer, score = open_window(findings, row.start_s, row.end_s)
        named = np.zeros(len(splicer.edges) - 1, bool)
        for start_s, end_s in explain(splicer, score).spans_s:
            named |= (splicer.edges[1:] / 360 > start_s + 0.1) & (splicer.edges[:-1] / 360 < end_s - 0.1)
        # The same pattern, moved along the minute, is a control that the explanation has not seen.
        risks = score([splicer.without(np.roll(named, shift)) for shift in (0, 3, 7, 11)])
        gains.append(np.nanmean(risks[1:]) - risks[0])
    assert min(gains) >= 0 and np.count_nonzero(gains) >= 2
