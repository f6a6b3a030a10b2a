"""Binary, class and value targets: their cells, their loss and their metrics."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as sk
from sklearn.linear_model import LogisticRegression
from torch.nn import functional

from scd_dl import ScdError
from scd_dl.data import Batch, CohortData, LeadInputs
from scd_dl.outcomes import Onset, Targets

KINDS = {"A": "binary", "B": ["x", "y", "z"], "C": "value"}


@pytest.fixture
def column(resting, tmp_path):
    """From the first cells of a column, of which the last is repeated, to the data of its 48 people."""

    def column(cells, target="A", **options):
        people = pd.read_csv(resting).assign(record=lambda table: f"{resting.parent}/" + table.record)
        people.assign(A=[*cells, *[cells[-1]] * (48 - len(cells))]).to_csv(tmp_path / "c.csv", sep=";")
        return CohortData(LeadInputs(), tmp_path / "c.csv", targets=[target], workers=1, **options)

    return column


@pytest.mark.parametrize(
    ("cells", "target", "kind", "first"),
    [
        (["1,0", "No", "TRUE", "none", "", 0], "A", "binary", [1, 0, 1, np.nan, np.nan]),
        (["Left", "none", "", "LEFT ", "right"], "A", ["Left", "none", "right"], [0, 1, np.nan, 0, 2]),
        (["55,5", "none", "61", "70,25", "48"], "A", "value", [55.5, np.nan, 61, 70.25, 48]),
        (list(range(20, 40)), "A", "value", [20, 21, 22, 23, 24]),
        ([3, 1, "2,0", 2, 1], "A:class", ["1", "2", "3"], [2, 0, 1, 1, 0]),
        ([3, 1, 2, 2, 1], "A:Value", "value", [3, 1, 2, 2, 1]),
        (["-", "+", "++", "NA", "-"], "A", ["+", "++", "-"], [2, 0, 1, np.nan, 2]),
        (["-", "Unknown", "#VALUE!", "LEFT", "right", "left"], "A", ["left", "right"], [*[np.nan] * 3, 0, 1]),
        ([".", "?", "<NA>", "missing", "1,5", "2,5"], "A", "value", [*[np.nan] * 4, 1.5]),
        (["1st", "2nd", "3rd", "2nd", "1st"], "A", ["1st", "2nd", "3rd"], [0, 1, 2, 1, 0]),
    ],
)
def test_the_cells_of_a_column_say_what_kind_it_is(column, cells, target, kind, first):
    data = column(cells, target)
    assert data.outcome.kinds == {"A": kind}
    np.testing.assert_array_equal(data.outcome.encode(data.windows)[:5, 0], first)


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        ([1, 0, 2, 1, 0], "row 4: A is '2', and not 1, 0 or empty"),
        ([1, 0, "37,5", 1, 0], "row 4: A is '37.5', and not 1, 0 or empty"),
        (["yes", "no", "ye", "no"], "row 4: A is 'ye', and not 1, 0 or empty"),
        ([2, 3, 4, 3], "name the target as A:class or A:value"),
        ([*range(20, 40), "old", 50], "row 22: A is 'old', and not a number"),
        ([*range(20, 50), 300, 300, 50], r"A is 300 in 2 rows .* --data.missing \[300\]"),
        ([f"word {n}" for n in range(40)], "past the limit of 30 classes"),
        (["left"], "needs two classes"),
        (["20%", "25 %", "30%"], "row 2: A is '20%', and not a number; write it without a unit"),
    ],
)
def test_a_column_that_could_be_misread_is_refused(column, cells, fault):
    with pytest.raises(ScdError, match=f"c.csv: (?s:.*){fault}"):
        column(cells).report()


def test_a_code_for_a_missing_value_is_unknown_once_it_is_named(column):
    assert column([*range(20, 50), 300, 300, 50], missing=[300]).summary()["targets"]["A"]["known"] == 46


def test_a_code_for_a_missing_value_is_no_class(column):
    with pytest.raises(ScdError, match="A is 99 in 2 rows"):
        column([1, 2, 3, 4, 99, 99, 1], "A:class").report()


@pytest.mark.parametrize("visit", [0, 1])
def test_a_code_for_a_missing_value_is_found_in_any_visit(resting, tmp_path, visit):
    people = pd.read_csv(resting).assign(record=lambda table: f"{resting.parent}/" + table.record)
    people = people.assign(subject=[f"p{i // 2}" for i in range(48)], qtc=400.0 + np.arange(48))
    people.loc[[visit, 2 + visit], "qtc"] = 800
    people.to_csv(tmp_path / "c.csv")
    with pytest.raises(ScdError, match="qtc is 800 in 2 rows"):
        CohortData(LeadInputs(), tmp_path / "c.csv", targets=["qtc"]).report()
    people.assign(qtc=[800, 800, *range(400, 446)]).to_csv(tmp_path / "c.csv")  # One person's own value.
    CohortData(LeadInputs(), tmp_path / "c.csv", targets=["qtc"]).report()


def batch_of(target, **about):
    ids = torch.arange(len(target))
    return Batch(torch.empty(len(target), 0), ids, torch.as_tensor(target), ids, about=about)


def test_the_loss_is_the_mean_over_the_known_cells_of_each_kinds_own():
    outputs, nan = torch.randn(3, 5, generator=torch.Generator().manual_seed(0)), np.nan
    batch, outcome = batch_of(np.float32([[1, 2, 50], [nan, 0, 70], [0, nan, nan]])), Targets(KINDS)
    outcome.fit(batch)
    sums = [
        functional.binary_cross_entropy_with_logits(
            outputs[[0, 2], 0], torch.tensor([1.0, 0]), reduction="sum"
        ),
        functional.cross_entropy(outputs[:2, 1:4], torch.tensor([2, 0]), reduction="sum"),
        functional.huber_loss(outputs[:2, 4], torch.tensor([-1.0, 1]), reduction="sum"),
    ]
    assert outcome.loss(outputs, batch).item() == pytest.approx(sum(sums).item() / 6)
    expected = [outputs[:, :1].sigmoid(), outputs[:, 1:4].softmax(1), 60 + 10 * outputs[:, 4:]]
    torch.testing.assert_close(values := outcome.activate(outputs), torch.cat(expected, 1))
    torch.testing.assert_close(outcome.activate(outcome.deactivate(values)), values)


@given(st.integers(0, 1000))
def test_the_metrics_of_classes_and_values_equal_scikit_learns(seed):
    rng, n = np.random.default_rng(seed), 60
    words, values, weight = np.array([*"xyz"] * 20), rng.normal(1e4, 10, n), rng.integers(1, 4, n) * 1.0
    chances, guesses = rng.dirichlet(np.ones(3), n), values + rng.normal(2, 5, n)
    table = pd.DataFrame(chances, columns=["p_B_x", "p_B_y", "p_B_z"]).assign(
        y_B=words, y_C=values, pred_C=guesses
    )
    table.loc[:4, ["y_B", "y_C"]] = np.nan
    found, w = (
        Targets({name: KINDS[name] for name in "BC"}).metrics(table, weight),
        {"sample_weight": weight[5:]},
    )
    words, chances, values, guesses = words[5:], chances[5:], values[5:], guesses[5:]
    expected = {
        "auroc/B": sk.roc_auc_score(words, chances, multi_class="ovr", **w),
        "auroc/B_y": sk.roc_auc_score(words == "y", chances[:, 1], **w),
        "accuracy/B": sk.accuracy_score(words, np.array([*"xyz"])[chances.argmax(1)], **w),
        "loss/B": sk.log_loss(words, chances, **w),
        "mean_absolute_error/C": sk.mean_absolute_error(values, guesses, **w),
        "r_squared/C": sk.r2_score(values, guesses, **w),
        "bias/C": np.average(guesses - values, weights=weight[5:]),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("outcome", [Targets({"A": "binary"}, ["age"]), Onset(covariates=["age"])], ids=str)
def test_covariates_shift_the_log_odds_as_a_ridge_regression_does(outcome):
    rng = np.random.default_rng(0)
    age = rng.normal(60, 10, 200)
    y = rng.random(200) < 1 / (1 + np.exp((60 - age) / 10))
    target = np.float32(y)[:, None] if outcome.multilabel else y.astype(int)
    outcome.fit(batch_of(target, subject=np.arange(200), x_age=age))
    # Two classes each have a weight with a prior, which halves the penalty on their difference.
    z = (age - age.mean()) / age.std(ddof=1)
    slope = LogisticRegression(C=outcome.n_outputs).fit(z[:, None], y).coef_[0, 0]
    even = outcome.pool(outcome.activate(torch.zeros(200, outcome.n_outputs)), torch.arange(200), 200)[0]
    found = outcome(even, outcome.codes(pd.DataFrame({"x_age": age}))).logit().flatten()
    assert found.numpy() == pytest.approx(slope * z, abs=0.01)


@pytest.mark.parametrize("dose", [[0.0, 500.0], ["none", "dofetilide"]])
def test_a_covariate_may_differ_between_a_persons_recordings(dose):
    outcome, doses = Targets({"qtc": "value"}, ["dose"]), np.array(dose * 50, object)
    outcome.fit(batch_of(np.float32([[400], [475]] * 50), subject=np.arange(100) // 2, x_dose=doses))
    table = pd.DataFrame({"x_dose": dose})
    found = outcome(outcome.activate(torch.zeros(2, 1)), outcome.codes(table))
    assert found.flatten().tolist() == pytest.approx([400, 475], abs=1) and not any(
        outcome.coding.faults(table)
    )


def test_one_gross_outlier_hardly_moves_the_scale_of_a_value():
    ages = np.linspace(20, 90, 100, dtype=np.float32)
    (outcome := Targets({"age": "value"})).fit(batch_of(np.append(ages, np.float32(5600))[:, None]))
    assert outcome.mean.item() == pytest.approx(ages.mean(), abs=2) and outcome.sd.item() < 1.3 * ages.std()
    outcome.fit(batch_of(ages[:, None]))
    assert (outcome.mean.item(), outcome.sd.item()) == pytest.approx((ages.mean(), ages.std()))


def test_a_value_is_scaled_by_the_training_people_alone(column):
    from lightning.pytorch import Trainer
    from support import QUIET

    from scd_dl.tasks import ResNetClassifier

    data = column([1.5**n for n in range(48)], missing=[])
    task = ResNetClassifier(data.input_shape, data.classes, width=4, members=1)
    Trainer(max_epochs=1, **QUIET).fit(task, data)
    assert task.outcome.mean.item() == pytest.approx(data.part("train").y_A.mean(), rel=1e-5)
    assert task.outcome.mean.item() != pytest.approx(data.windows.y_A.mean(), rel=0.01)


def test_the_fingerprint_changes_with_any_label_or_covariate(column):
    ages, other = list(range(20, 40)), list(range(21, 41))
    as_covariate = {"target": "wide_qrs", "covariates": ["A"]}
    for options in ({}, as_covariate):
        first, again, changed = (column(c, **options).summary()["fingerprint"] for c in (ages, ages, other))
        assert first == again != changed


def test_targets_may_differ_only_in_a_sign(resting, tmp_path):
    people = pd.read_csv(resting).assign(record=lambda table: f"{resting.parent}/" + table.record)
    people.assign(**{"ST+": people.wide_qrs, "ST-": 1 - people.wide_qrs}).to_csv(tmp_path / "c.csv")
    counts = CohortData(LeadInputs(), tmp_path / "c.csv", targets=["ST+", "ST-"]).summary()["targets"]
    assert counts["ST+"]["positive"] == counts["ST-"]["negative"] == people.wide_qrs.sum()


def test_codes_for_missing_values_need_a_column_to_apply_to():
    with pytest.raises(ScdError, match="none is named"):
        CohortData(LeadInputs(), "c.csv", missing=[999])


@pytest.mark.parametrize("command", [["fit"], ["crossval", "--out=cv"]])
def test_ecgs_that_are_shorter_than_a_window_get_the_remedy(cli, resting, command):
    error = cli(
        *command, "--config=sae", f"--data.cohort={resting}", "--data.targets=[wide_qrs]", status=1
    ).err
    assert "48 unusable: shorter than a window; to train on ECGs of 10 s, name their leads" in error
