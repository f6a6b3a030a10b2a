"""The shipped models keep their risks and labels. make_shipped_pins.py wrote the expected values."""

import json

import numpy as np
import pytest
from make_shipped_pins import ENCODERS, PINS, RECORDS, SHIPPED, labels, risks

import scd_dl
from scd_dl.data import CohortData, TransferInputs


def pinned(name):
    return json.loads((PINS / f"{name}.json").read_text())


def test_every_shipped_model_is_pinned():
    assert sorted(path.stem for path in PINS.glob("*.json")) == SHIPPED


@pytest.mark.parametrize("name", [name for name in SHIPPED if name not in ENCODERS])
def test_a_shipped_model_gives_its_released_risks_and_statuses(name):
    found, expected = risks(name), pinned(name)
    assert found["threshold"] == expected["threshold"]
    for record in RECORDS:
        assert found[f"{record} status"] == expected[f"{record} status"]
        # Another processor's rounding may send a window down the other branch of a tree.
        assert found[f"{record} risk"] == pytest.approx(expected[f"{record} risk"], abs=2e-3)


@pytest.mark.parametrize("name", ENCODERS)
def test_an_encoder_gives_its_released_labels(name):
    found, expected = labels(name), pinned(name)
    assert list(found) == list(expected)
    assert all(found[key] == pytest.approx(expected[key], abs=0.5) for key in found if key.endswith("_ms"))
    assert found["kinds"] == expected["kinds"]
    assert found["beats_s"] == pytest.approx(expected["beats_s"], abs=3e-3)
    for key in ("episodes", "arrests"):
        assert found[key] == [pytest.approx(row, abs=3e-3) for row in expected[key]]


def events(record):
    recording = scd_dl.read(RECORDS[record])
    # The person in `simulated` is healthy for ten minutes.
    found = scd_dl.Monitor("transfer", recording.fs).feed(recording.signal[: int(600 * recording.fs)])
    return [(event["event"], event["time_s"]) for event in found if event["event"] in ("alarm", "clear")]


def test_transfer_raises_an_alarm_in_the_second_minute_of_ectopy_and_none_on_a_healthy_person():
    assert events("eventful") == [("alarm", 300)]
    assert events("simulated") == []


def test_the_views_of_transfer_are_seeded_differ_and_keep_gaps(ecg):
    signal = ecg[:15000].copy()
    signal[4000:4100] = np.nan
    original = signal.copy()
    first, again, *others = (
        TransferInputs().augment(signal, 250, np.random.default_rng(seed)) for seed in (0, *range(8))
    )
    np.testing.assert_array_equal(signal, original)
    np.testing.assert_array_equal(first, again)
    valid = np.isfinite(signal)
    assert all(np.array_equal(np.isfinite(view), valid) for view in (first, *others))
    # Gain and polarity alone, which the encoder ignores, would leave a correlation of 1.
    alike = np.abs(np.corrcoef([x[valid] for x in (signal, first, *others)]))
    assert np.triu(alike, 1).max() < 0.999 and np.median(alike[0]) > 0.5


def test_a_view_of_a_recording_with_one_lead_gives_transfer_other_rows(tmp_path):
    (tmp_path / "cohort.csv").write_text(f"record,subject,group\n{RECORDS['simulated']},a,healthy")
    data = CohortData(TransferInputs(), tmp_path / "cohort.csv", views=1, workers=1)
    [batch] = data.loader(data.windows)
    assert len(batch.x.unique(dim=0)) == len(batch.x) > 1.8 * 15


def test_transfer_trains_on_views_that_are_mostly_usable(fit):
    plain, augmented = fit("transfer"), fit("transfer", "--data.views=1")
    views = augmented.datamodule.part("train").view
    assert (views == 1).sum() > 0.8 * (views == 0).sum()
    before, after = (
        scd_dl.load(trained.run.checkpoint).score(scd_dl.read(RECORDS["eventful"])).risk.dropna()
        for trained in (plain, augmented)
    )
    assert after.between(0, 1).all() and list(after) != pytest.approx(list(before), abs=1e-3)
