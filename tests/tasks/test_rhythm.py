import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from scd_dl.errors import ScdError
from scd_dl.models.logistic import fit_logistic
from scd_dl.tasks import RhythmClassifier
from scd_dl.tasks.rhythm import window_weights


def test_each_person_counts_once_a_class_and_weight_fades_before_onset():
    windows = pd.DataFrame(
        {
            "person": list("aaaabbb"),
            "label": [1, 1, 0, 0, 0, 0, 0],
            "minutes_to_onset": [5002, 5000, 90, 400, np.nan, np.nan, np.nan],
        }
    )
    expected = np.array([1 / 3, 2 / 3, 1 / 2, 1 / 2, 1 / 3, 1 / 3, 1 / 3]) / 3
    np.testing.assert_allclose(window_weights(windows, fade_min=2 / np.log(2)), expected)


def test_the_regression_is_scikit_learns_without_the_features_that_lower_risk():
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=(500, 3)), rng.dirichlet(np.full(500, 5))
    y = (x @ [1, 2, -1.5] + rng.logistic(size=500) > 1).astype(int)
    slopes, intercept, _ = fit_logistic(x, y, weight, penalty=0.1, rising=True)
    oracle = LogisticRegression(C=10, tol=1e-10).fit(x[:, :2], y, weight)
    np.testing.assert_allclose([*slopes, intercept], [*oracle.coef_[0], 0, *oracle.intercept_], atol=1e-4)


def test_the_threshold_flags_the_given_share_of_training_controls(fit):
    trained = fit("rhythm", "--model.false_share=0.3", "--trainer.logger=false")
    controls = trained.datamodule.part("train").query("label == 0")
    judged = pd.concat(map(trained.model.predict_windows, trained.datamodule.loader(controls)))
    share = (judged.risk >= judged.threshold).groupby(controls.subject).mean().mean()
    assert share == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize(
    "settings", [{"input_shape": [7]}, {"penalty": -1}, {"fade_min": 0}, {"false_share": 1}], ids=str
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ScdError):
        RhythmClassifier(**{"input_shape": [6], "classes": ["control", "pre-onset"]} | settings)
