"""Every packaged network, with each outcome that it allows, from a cohort to a report."""

import io
import json
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from support import QUICK

import scd_dl
from scd_dl.simulation.follow_up import simulate_follow_up_cohort

LEADS = ["--data.inputs.leads=[II,V5]"]
ONE_LEAD = ["--data.inputs.leads=[V5]", "--data.views=0"]
# On resting ECGs, in which a wide QRS complex is the planted effect.
BY_GRADIENTS = {
    "sae": [*LEADS, "--model.hidden=[32,16]", "--model.epochs=[2,2,2,20]", "--data.batch_size=16"],
    "sparse": [*LEADS, "--data.views=0", "--model.n_atoms=4", "--model.max_atoms=2", "--model.ksvd_epochs=2"],
    "endtoend": [*LEADS, "--data.views=0", "--model.members=1", "--model.epochs=5", "--data.batch_size=16"],
    "fusion": [*ONE_LEAD, "--model.parts=[bands,hadamard]", "--model.members=2", "--data.batch_size=32"],
    "resnet": [
        *LEADS,
        "--model.width=8",
        "--model.members=1",
        "--trainer.max_epochs=15",
        "--data.batch_size=16",
    ],
}
CLASSIFIERS = {
    "csscht": [*LEADS, "--data.views=0"],
    "csscht knn": [*LEADS, "--data.views=0", "--model.head=knn"],
    "csscht lm": [*LEADS, "--data.views=0", "--model.head=lm", "--model.steps=6"],
    "sparse ksvd": [*BY_GRADIENTS["sparse"], "--model.finetune_epochs=0"],
    "transfer": [*ONE_LEAD, "--model.trees=10", "--model.folds=2"],
}
# On long recordings, in which the planted effect is heart disease.
ON_HOLTERS = {name: [*QUICK[name], "--data.selection.control_minutes=10"] for name in ("hrv", "rhythm")}

OUTCOMES = {
    "onset": [],
    "classes": ["--data.targets=[wide,width]"],
    "mixed": ["--data.targets=[wide,width,qrs_ms]", "--data.covariates=[age]"],
    "follow-up": ["--data.follow_up=true", "--data.covariates=[age]", "--data.val_fraction=0"],
}
CASES = [
    *((name, outcome) for name in BY_GRADIENTS for outcome in ("onset", "mixed", "follow-up")),
    *((name, outcome) for name in (*CLASSIFIERS, *ON_HOLTERS) for outcome in ("onset", "classes")),
    ("trend", "onset"),
    ("cox", "follow-up"),
    ("survival", "follow-up"),
]
FLAGS = (
    BY_GRADIENTS
    | CLASSIFIERS
    | ON_HOLTERS
    | {"trend": QUICK["trend"], "cox": ["--data.covariates=[lvef]"], "survival": []}
)
COLUMNS = {
    "onset": ["risk"],
    "classes": ["p_wide", "p_width_narrow", "p_width_Wide"],
    "mixed": ["p_wide", "p_width_narrow", "p_width_Wide", "pred_qrs_ms"],
    "follow-up": ["risk"],
}


def with_targets(people, wide, path):
    noise = np.random.default_rng(0).normal(0, 5, len(people))
    targets = {"wide": wide, "width": np.where(wide, "Wide", "narrow"), "qrs_ms": 90 + 50 * wide + noise}
    people.assign(**targets).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def resting_people(_isolated):
    source = simulate_follow_up_cohort(120, ecg_effect=2.5)
    people = pd.read_csv(source)
    group, days = np.where(people.wide_qrs, "scd", "control"), np.where(people.wide_qrs, 100, np.nan)
    people = people.assign(group=group, outcome_days=days, record=f"{source.parent}/" + people.record)
    return with_targets(people, people.wide_qrs, source.parents[1] / "contract.csv")


@pytest.fixture(scope="module")
def holters(cohort):
    people = pd.read_csv(cohort).assign(record=lambda table: f"{cohort.parent}/" + table.record)
    return with_targets(people, (people.group == "scd").astype(int), cohort.parents[1] / "holters.csv")


def settings(name, outcome, cohort):
    return [f"--config={name.split()[0]}", *OUTCOMES[outcome], *FLAGS[name], f"--data.cohort={cohort}"]


def skill(results, outcome):
    """Each figure of a cross-validation, on a scale on which chance is 0.5."""
    if outcome == "onset":
        return [results["subject"]["auroc"]["value"]]
    if outcome == "follow-up":
        return [results["model"]["harrell_c"]["value"] + 0.1]  # The true hazards reach 0.78.
    found = results["targets"]
    values = [0.5 + found["qrs_ms"]["r_squared"]["value"] / 2] if outcome == "mixed" else []
    return [found["wide"]["auroc"]["value"], found["width"]["auroc"]["value"], *values]


@pytest.mark.parametrize(("name", "outcome"), CASES)
def test_a_network_learns_an_outcome_and_its_export_scores_alike(cli, resting_people, holters, name, outcome):
    cohort = holters if name in (*ON_HOLTERS, "trend") else resting_people
    flags = settings(name, outcome, cohort)
    cli("crossval", *flags, "--folds=2", "--out=cv")
    learned = skill(json.loads(Path("cv/metrics.json").read_text()), outcome)
    # The covariate of `cox` holds a part of the planted effect only.
    assert min(learned) > (0.65 if name == "cox" else 0.7), learned
    assert "<img" in Path("cv/report.html").read_text()

    cli("fit", *flags, "--trainer.logger=false")
    cli("predict", "--ckpt_path=last", "--trainer.logger=false")
    predicted = pd.read_csv(next(Path("lightning_logs").rglob("predictions.csv")))
    cli("export", next(Path().rglob("last.ckpt")), "model", "--with-samples")
    model, person = scd_dl.load("model"), pd.read_csv(cohort).iloc[0]
    assert sorted(model.outcome.predicted) == sorted(COLUMNS[outcome])

    given = [f"--covariates={each}={person[each]}" for each in model.covariates] or ["--report=page.html"]
    scored = pd.read_csv(
        io.StringIO(cli("score", "--model=model", *[person.record] * (name != "cox"), *given).out)
    )
    assert model.covariates or "Research use only" in Path("page.html").read_text()
    assert (scored.status == "ok").any()
    if cohort == resting_people:
        expected = predicted.loc[predicted.subject == person.subject, COLUMNS[outcome]].to_numpy()
        assert scored[COLUMNS[outcome]].to_numpy() == pytest.approx(expected, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("name", BY_GRADIENTS)
def test_follow_up_is_fitted_and_scored_where_nobody_died_of_another_cause(cli, resting_people, name):
    people = pd.read_csv(resting_people)
    people[people.outcome.isin(["scd", "censored"])].to_csv("sudden.csv")
    cli("fit", *settings(name, "follow-up", "sudden.csv"))
    model = scd_dl.load(next(Path().rglob("last.ckpt")))
    assert model.score_cohort("sudden.csv").risk.between(0, 1).mean() > 0.9


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_a_head_that_can_only_classify_refuses_the_rest_by_name(cli, resting_people, name):
    flags = settings(name, "onset", resting_people)
    for asked, refusal in {
        "--data.targets=[wide,qrs_ms]": "can only classify, so it cannot learn the value qrs_ms",
        "--data.follow_up=true": "can only classify, so it cannot learn follow-up",
        "--data.covariates=[age]": "does not learn by gradients, so it takes no covariates",
    }.items():
        assert refusal in cli("fit", *flags, asked, status=1).err
    refusal = "do not fit" if name == "sparse ksvd" else "--model.init cannot apply"
    assert refusal in cli("fit", *flags, "--model.init=fusion", status=1).err
    assert not Path("checkpoints").exists()


@pytest.mark.parametrize(
    ("name", "outcome"), [("resnet", "mixed"), ("csscht", "classes"), ("sparse", "follow-up")]
)
def test_the_onnx_graph_gives_what_score_does(cli, resting_people, name, outcome):
    cli("fit", *settings(name, outcome, resting_people), "--trainer.logger=false")
    cli(
        "export",
        checkpoint := next(Path().rglob("last.ckpt")),
        "model.onnx",
        "--format=onnx",
        "--with-samples",
    )
    model, session = scd_dl.load(checkpoint), onnxruntime.InferenceSession("model.onnx")
    ecg = scd_dl.read_leads(pd.read_csv(resting_people).record[0], model.leads)
    rows = model.preprocessor(ecg.fs).push(ecg.signal).rows.astype(np.float32)
    inputs = {session.get_inputs()[-1].name: rows[None] if outcome == "follow-up" else rows}
    inputs |= {"covariates": np.float32([[70]])} if model.covariates else {}
    expected = model.score(ecg, covariates={"age": 70} if model.covariates else None)[model.outcome.predicted]
    assert session.run(None, inputs)[0].mean(0) == pytest.approx(
        expected.iloc[0].to_numpy(), rel=1e-3, abs=1e-3
    )
