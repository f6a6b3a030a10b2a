"""No model gives a risk to an arrest, or to leads in another unit."""

import numpy as np
import pytest
from make_fixtures import FIXTURES

import scd_dl
from scd_dl.data import LeadInputs
from scd_dl.data.preprocessing import Preprocessor
from scd_dl.simulation.resting import simulate_resting
from scd_dl.simulation.rhythms import simulate_rhythm

NAMES = {"vf": "unusable: ventricular fibrillation", "asystole": "unusable: asystole"}


@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize("name", ["format-1/sae", "format-1/sparse", "format-2/csscht", "format-2/fusion"])
def test_a_minute_that_ends_in_an_arrest_has_no_risk_in_a_file_or_a_stream(name, kind):
    signal, model = simulate_rhythm(120, 250, 3, kind, 108, bpm=75)[0], scd_dl.load(FIXTURES / name)
    rows = model.score(signal, 250)
    assert list(rows.status) == ["ok", NAMES[kind]] and np.isnan(rows.risk[1])
    assert [e["status"] for e in scd_dl.Monitor(model, 250).feed(signal) if e["event"] == "window"] == list(
        rows.status
    )


@pytest.mark.parametrize("kind", NAMES)
def test_a_network_on_leads_names_an_arrest_from_its_first_whole_window_on(kind):
    signal = simulate_rhythm(50, 250, 3, kind, 23, bpm=75)[0]
    rows = scd_dl.load(min(FIXTURES.glob("leads-2/*"))).score(np.stack([signal, -0.7 * signal]), 250)
    assert list(rows.status) == ["ok"] * 2 + [NAMES[kind]] * 3
    assert rows.filter(regex="^p_")[2:].isna().all(axis=None)


def test_one_bad_lead_neither_hides_an_arrest_nor_passes_for_one():
    resting, vf = simulate_resting(10, 250), simulate_rhythm(30, 250, 3, "vf", 10)[0][-2500:]
    arrest = np.outer(np.r_[0, np.linspace(0.5, 1, 11)], vf)
    statuses = [
        Preprocessor(LeadInputs(), 250).push(x).status for x in (arrest, np.vstack([vf, resting[1:]]))
    ]
    assert statuses == [NAMES["vf"], "ok"]


@pytest.mark.parametrize("factor", [1000, 0.001])
@pytest.mark.parametrize("count", [1, 6])
def test_leads_in_another_unit_make_a_window_unusable(factor, count):
    leads = simulate_resting(10, 250)
    leads[-count:] *= factor
    assert Preprocessor(LeadInputs(), 250).push(leads).status.endswith("is the unit millivolts?")


def test_a_lead_with_a_jolt_or_with_only_noise_is_still_forgiven():
    leads = simulate_resting(10, 250)
    leads[3, 500:520] += 50
    leads[4] = np.random.default_rng(0).normal(0, 0.002, 2500)
    window = Preprocessor(LeadInputs(), 250).push(leads)
    assert (window.status, window.measurements) == ("ok", {"bad_leads": 2})
