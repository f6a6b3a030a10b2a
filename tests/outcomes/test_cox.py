"""Cox regression, its covariates and the encoder's markers, against lifelines and closed forms."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import scd_dl
from scd_dl.models.markers import MARKERS, EncoderFeatures
from scd_dl.outcomes.covariates import Covariates
from scd_dl.outcomes.cox import Cox, shrunk
from scd_dl.outcomes.incidence import Incidence
from scd_dl.outcomes.partial_likelihood import PartialLikelihood, cox_loss
from scd_dl.simulation.follow_up import COVARIATES, simulate_follow_up
from scd_dl.simulation.people import simulate_ecg
from scd_dl.simulation.resting import simulate_resting

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:lifelines")


def fitted(table, names=COVARIATES, horizon=1460, shrink=False):
    people, cox = table.rename(columns={name: f"x_{name}" for name in names}), Cox(names, horizon, shrink)
    cox.fit(people)
    return cox, cox(cox.covariates.codes(people)).numpy()


def oracle(table, x, cause):
    x = x.astype(float).fillna(x.median()).assign(days=table.follow_up_days, event=table.outcome == cause)
    fitter = pytest.importorskip("lifelines").CoxPHFitter()
    return fitter.fit(x, "days", "event", fit_options={"precision": 1e-12, "r_precision": 1e-14})


def terms(table):
    return table[["age", "lvef"]].assign(one=table.nyha == "I", three=table.nyha == "III").astype(float)


def assert_agrees(cox, table, x):
    for cause, ours in cox.hazard_ratios().groupby("cause"):
        theirs = oracle(table, x, cause).summary[["coef", "coef lower 95%", "coef upper 95%", "p"]].to_numpy()
        assert np.log(ours[["hazard_ratio", "low", "high"]].to_numpy()) == pytest.approx(
            theirs[:, :3], abs=2e-5
        )
        assert ours.p.to_numpy() == pytest.approx(theirs[:, 3], abs=1e-4)


@pytest.mark.parametrize("grain", [1, 365], ids=["days", "years"])
def test_hazard_ratios_and_their_intervals_are_those_of_lifelines(grain):
    table = simulate_follow_up(400)
    table["follow_up_days"] = table.follow_up_days // grain
    cox, _ = fitted(table, shrink=True)
    assert cox.covariates.terms == ["age", "lvef", "nyha: I against II", "nyha: III against II"]
    assert cox.causes == ["scd", "pump failure"]
    assert_agrees(cox, table, terms(table))


def test_on_music_the_hazard_ratios_are_those_of_lifelines_and_the_incidence_is_known(shared):
    table = pd.read_csv(shared / "data/cohort-music-table.csv")
    assert_agrees(fitted(table, list(table)[4:])[0], table, table.iloc[:, 4:])
    assert Incidence(table).by(1460) == pytest.approx(0.0935, abs=5e-5)


def test_the_risk_is_the_cumulative_incidence_of_the_hazards_of_lifelines():
    table = simulate_follow_up(400).dropna()
    table["follow_up_days"] += np.random.default_rng(0).random(len(table))
    x = terms(table)
    sudden, other = (
        np.diff(oracle(table, x, cause).predict_cumulative_hazard(x).loc[:1460], axis=0, prepend=0)
        for cause in ("scd", "pump failure")
    )
    alive = np.exp(sudden + other - (sudden + other).cumsum(0))
    assert fitted(table)[1] == pytest.approx((alive * -np.expm1(-sudden)).sum(0), abs=1e-4)


@pytest.mark.parametrize("grain", [1, 365])
def test_without_covariates_the_risk_is_the_aalen_johansen_estimate_even_with_heavy_ties(grain):
    table = simulate_follow_up(2000)
    table["follow_up_days"] = np.ceil(table.follow_up_days / grain) * grain
    assert fitted(table, [])[1] == pytest.approx(Incidence(table).by(1460), abs=3e-4)


@given(st.integers(0, 999))
def test_the_loss_of_networks_is_that_of_the_regression_with_any_ties(seed):
    rng = np.random.default_rng(seed)
    days, event, scores = rng.integers(0, 9, 10), rng.random(10) < 0.3, 3 * rng.standard_normal(10) + 100
    tensor = torch.tensor(scores, dtype=torch.float32, requires_grad=True)
    (loss := 10 * cox_loss(tensor, days, event)).backward()
    value, slope = PartialLikelihood(days, event).loss(scores)
    assert (loss.item(), *tensor.grad.tolist()) == pytest.approx((value, *slope), abs=2e-3)


def test_shrinking_spares_sure_estimates_and_removes_noise():
    estimates = np.array([[0.5, -0.4, 0.1], [0.0, 0.3, 0.9]])
    assert shrunk(estimates, [1e-6 * np.eye(3)] * 2) == pytest.approx(estimates, abs=1e-4)
    assert shrunk(estimates, [np.eye(3)] * 2) == pytest.approx(0 * estimates, abs=0.01)
    # A cause with few deaths borrows from one with many.
    alike = np.array([0.6, -0.5, 0.4, -0.7, 0.5, 0.6])
    noisy = alike + 0.3 * np.array([1, 1, -1, -1, 1, -1])
    assert shrunk(np.array([noisy, alike]), [0.09 * np.eye(6), 1e-4 * np.eye(6)])[0] == pytest.approx(
        alike, abs=0.1
    )


@pytest.mark.parametrize("fault", ["one death", "no death in a level", "copy", "separation"])
def test_what_the_deaths_cannot_settle_is_held_and_named(caplog, fault):
    table = simulate_follow_up(300)
    table["extra"] = {
        "one death": np.arange(300.0) % 7,
        "no death in a level": np.where((table.outcome == "censored") & (table.index < 30), "rare", "usual"),
        "copy": 2 * table.age,
        "separation": -table.follow_up_days,
    }[fault]
    table.loc[0, "outcome"] = "accident" if fault == "one death" else table.outcome[0]
    cox, risk = fitted(table, ["age", "extra"], shrink=True)
    assert "cannot settle" in caplog.text and "extra" in caplog.text
    assert np.isfinite(risk).all() and cox.estimates.abs().max() < 10 and cox.errors.max() < 3


def test_imputation_scaling_and_levels_are_those_of_training_and_travel_with_the_state():
    training = pd.DataFrame({"x_bnp": [1, 2, 9, None], "x_device": ["none", "icd", "none", "crt"], "x_k": 5})
    trained, loaded = Covariates(["bnp", "device", "k"]), Covariates(["bnp", "device", "k"])
    trained.fit(training)
    loaded.load_state_dict(trained.state_dict())
    assert loaded.levels == {"device": ["none", "crt", "icd"]}
    others = pd.DataFrame({"x_bnp": [None, 1000], "x_device": ["pacemaker", "icd"], "x_k": [7, None]})
    spread = np.std([1, 2, 9, 2], ddof=1)
    expected = [[(2 - 3.5) / spread, 0, 0, 0], [(1000 - 3.5) / spread, -0.5, 1.5, 0]]
    assert loaded(loaded.codes(others)).numpy() == pytest.approx(np.array(expected), abs=1e-4)


def markers(leads, fs=128):
    features = EncoderFeatures(len(leads), fs, 64)
    features.encoder.load_state_dict(scd_dl.load_encoder("encoder").weights)
    return dict(zip(MARKERS, features(torch.tensor(leads[None]).float())[0].tolist(), strict=False))


def test_the_markers_read_the_rate_and_the_ectopy_of_the_beats_that_the_encoder_finds():
    signal, beats_s = simulate_ecg(60, 250, seed=3, ill=True)
    found, kinds = markers(signal[:, :1].T, 250), scd_dl.annotate(signal[:, 0], 250).beats.kind
    assert np.exp(-found["heart rate"]) == pytest.approx(np.diff(beats_s).mean(), rel=0.02)
    assert (kinds == "V").any() and found["ventricular beats"] ** 2 == pytest.approx(
        (kinds == "V").mean(), abs=0.01
    )


@pytest.mark.parametrize(("finding", "marker"), [("wide_qrs", "QRS width"), ("inverted_t", "QRS-T angle")])
def test_a_marker_rises_with_its_finding_whatever_the_gain_the_sign_or_a_lost_lead(finding, marker):
    usual, ill = (simulate_resting(10, 128, 1, findings)[[0, 1]] for findings in ([], [finding]))
    assert markers(ill)[marker] > markers(usual)[marker] + 0.3
    assert markers(-3 * ill)[marker] == pytest.approx(markers(ill)[marker], abs=0.05)
    assert markers(ill * [[1], [0]]) == pytest.approx(markers(ill[:1]), abs=1e-3)


def test_the_second_encoder_adds_the_markers_that_annotate_gives():
    features, signal = EncoderFeatures(1, 128, 64, 2), simulate_ecg(30, 128, seed=1)[0][:, 0]
    features.encoder.load_state_dict(scd_dl.load_encoder("encoder-v2").weights)
    af, qrs, qtc = features(torch.tensor(signal[None, None]).float())[0, features.groups["markers"]][-3:]
    beats = scd_dl.annotate(signal, 128).beats
    expected = [beats.qrs_ms.mean(), beats.qt_ms.mean() / beats.time_s.diff().mean() ** (1 / 3)]
    assert af < 0.2 and [100 * qrs.item(), 400 * qtc.item()] == pytest.approx(expected, rel=0.02)


def test_a_horizon_past_the_training_people_is_warned_of(caplog):
    fitted(simulate_follow_up(200).query("follow_up_days < 1000"))
    assert "so the risks stop there" in caplog.text


def test_features_that_only_fit_the_training_people_by_chance_get_next_to_no_weight():
    people, spreads = simulate_follow_up(300), []
    for seed in range(5):
        network, groups = Cox([], 1460), EncoderFeatures(1, 128, 64).groups
        noise = np.random.default_rng(seed).standard_normal((300, 168))
        network.fit(people)
        network.fit_features(people, noise, groups, [np.arange(300) % 5 == fold for fold in range(5)])
        spreads.append(float(network.projection[:, 0].norm()))
    assert np.mean(spreads) < 0.3
