"""The estimators for censored follow-up, against lifelines, torchsurv and their definitions."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import brier_score_loss, roc_auc_score

from scd_dl.evaluation.survival import survival_metrics
from scd_dl.outcomes.incidence import Incidence, risk_groups
from scd_dl.outcomes.survival_metrics import verdict
from scd_dl.simulation.follow_up import simulate_follow_up, true_risk

lifelines = pytest.importorskip("lifelines")

CODES = {"censored": 0, "scd": 1, "other": 2}


def people(seed, n=60, ties=True, outcomes=tuple(CODES)):
    rng = np.random.default_rng(seed)
    days = rng.integers(0, 12, n) if ties else rng.uniform(0, 12, n)
    risk = rng.integers(0, 8, n) / 8 if ties else rng.random(n)
    return pd.DataFrame({"follow_up_days": days, "outcome": rng.choice(outcomes, n), "risk": risk})


def measured(table, horizon, drawn=None):
    own = Incidence(table)
    return own.measure(table.risk.to_numpy(), horizon)(own.once if drawn is None else drawn)


def test_the_incidence_is_that_of_lifelines():
    table = people(0, 300, ties=False)
    theirs = lifelines.AalenJohansenFitter(calculate_variance=False).fit(
        table.follow_up_days, table.outcome.map(CODES), 1
    )
    curve = theirs.cumulative_density_.iloc[:, 0]
    assert Incidence(table).by(curve.index.to_numpy()) == pytest.approx(curve.to_numpy())


@given(st.integers(0, 999))
def test_with_ties_the_incidence_follows_from_the_kaplan_meier_estimate_of_all_deaths(seed):
    table = people(seed)
    alive = lifelines.KaplanMeierFitter().fit(table.follow_up_days, table.outcome != "censored")
    days, sudden = table.follow_up_days, table.outcome == "scd"
    hazards = [sudden[days == day].sum() / (days >= day).sum() for day in range(8)]
    steps = np.append(1, alive.predict(np.arange(7))) * hazards
    assert Incidence(table).by(np.arange(8)) == pytest.approx(steps.cumsum())


@given(st.integers(0, 999), st.integers(30, 130))
def test_harrells_c_is_that_of_lifelines_with_tied_days_and_risks(seed, n):
    table = people(seed, n)
    expected = lifelines.utils.concordance_index(table.follow_up_days, -table.risk, table.outcome == "scd")
    assert measured(table, 5)["harrell_c"] == pytest.approx(expected)


def test_without_other_deaths_unos_c_is_that_of_torchsurv():
    cindex, ipcw = (pytest.importorskip(f"torchsurv.{name}") for name in ("metrics.cindex", "stats.ipcw"))
    table = people(1, 120, ties=False, outcomes=("scd", "censored"))
    event, days = (
        torch.tensor((table.outcome == "scd").to_numpy()),
        torch.tensor(table.follow_up_days).float(),
    )
    theirs = cindex.ConcordanceIndex()(
        torch.tensor(table.risk), event, days, ipcw.get_ipcw(event, days), torch.tensor(8.0)
    )
    assert measured(table, 8)["uno_c"] == pytest.approx(float(theirs), abs=1e-5)


@given(st.integers(0, 999), st.sampled_from([6, 6.5]))
def test_the_weighted_measures_follow_their_definitions(seed, horizon):
    table = people(seed)
    days, outcome, risk = (table[name].to_numpy() for name in table)
    followed = lifelines.KaplanMeierFitter().fit(days + 0.2 * (outcome == "censored"), outcome == "censored")
    inverse = 1 / followed.predict(np.minimum(days, horizon)).to_numpy()
    weight = inverse * ((outcome != "censored") | (days >= horizon))
    case = (outcome == "scd") & (days <= horizon)
    outlived = (days > days[:, None]) | ((days == days[:, None]) & (outcome != "scd"))
    died_first = (days < days[:, None]) & (outcome == "other")
    pairs = (case * inverse)[:, None] * (outlived * inverse[:, None] + died_first * inverse)
    found = measured(table, horizon)
    assert found["uno_c"] == pytest.approx(np.average(np.sign(risk[:, None] - risk) + 1, weights=pairs) / 2)
    assert found["auroc"] == pytest.approx(roc_auc_score(case, risk, sample_weight=weight))
    assert found["brier"] == pytest.approx(brier_score_loss(case, risk, sample_weight=weight))
    assert found["observed_over_expected"] == pytest.approx(Incidence(table).by(horizon) / risk.mean())


@given(st.integers(0, 999))
def test_drawing_a_person_twice_is_the_same_as_listing_them_twice(seed):
    table, drawn = people(seed), np.random.default_rng(seed).integers(0, 3, 60)
    listed = table.loc[table.index.repeat(drawn)]
    assert measured(table, 6, drawn.astype(float)) == pytest.approx(measured(listed, 6), nan_ok=True)


def test_censoring_leaves_the_true_risks_calibrated_and_its_brier_score_the_expected_one():
    table = simulate_follow_up(20_000)
    table["risk"] = true_risk(table, 1800)
    found = measured(table, 1800)
    assert found["brier"] == pytest.approx((table.risk * (1 - table.risk)).mean(), abs=0.004)
    assert found["observed_over_expected"] == pytest.approx(1, abs=0.04)


def test_those_who_are_censored_on_the_day_of_the_horizon_have_survived_it():
    table = pd.DataFrame({"follow_up_days": [2, 4, 4], "outcome": ["scd", "censored", "censored"]})
    found = measured(table.assign(risk=[0.5, 0.1, 0.7]), 4)
    assert (found["auroc"], found["brier"]) == pytest.approx((0.5, (0.25 + 0.01 + 0.49) / 3))


def test_the_net_benefit_without_censoring_is_true_less_weighted_false_positives():
    table = people(2, outcomes=("scd", "other"))
    case, thresholds = (table.outcome == "scd") & (table.follow_up_days <= 6), np.array([0, 0.3, 0.95])
    expected = [((table.risk >= t) * (case - ~case * t / (1 - t))).mean() for t in thresholds]
    assert Incidence(table).net_benefit(table.risk.to_numpy(), 6, thresholds) == pytest.approx(expected)


def test_risk_groups_never_part_ties():
    assert list(risk_groups(np.array([0.3, 0.1, 0.2, 0.6, 0.5, 0.4]), 3)) == [1, 0, 0, 2, 2, 1]
    assert list(risk_groups(np.array([0.1, 0.1, 0.1, 0.1, 0.1, 0.9]), 3)) == [0, 0, 0, 0, 0, 1]


def test_the_difference_is_paired_and_repeats_do_not_narrow_it():
    table = simulate_follow_up(300).assign(repeat=0)
    table["risk"] = true_risk(table, 1460)
    table["risk_covariates"] = table.risk * np.exp(0.2 * np.random.default_rng(0).standard_normal(300))
    found = survival_metrics(table, 1460)
    own, added = found["model"]["harrell_c"], found["added"]["harrell_c"]
    assert added["value"] == pytest.approx(own["value"] - found["covariates"]["harrell_c"]["value"])
    assert added["high"] - added["low"] < (own["high"] - own["low"]) / 2
    twice = survival_metrics(pd.concat([table, table[::-1].assign(repeat=1)]), 1460)
    assert twice["added"]["harrell_c"] == pytest.approx(added)


@pytest.mark.parametrize(
    ("low", "high", "words"), [(0.01, 0.1, "ECG adds"), (-0.01, 0.1, "not shown"), (-0.1, -0.01, "worse")]
)
def test_the_verdict_follows_the_interval(low, high, words):
    assert words in verdict({"added": {"harrell_c": {"value": (low + high) / 2, "low": low, "high": high}}})
