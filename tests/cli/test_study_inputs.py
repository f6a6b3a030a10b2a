"""The shared studies and follow-up tables that invite a leak or a misreading, each with its right result."""

import io
import json
import runpy
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest
from make_fixtures import FIXTURES

import scd_dl
from scd_dl.cli import main

COX = "--config cox --data.covariates [age,lvef,nyha]"
TWO = "crossval --config cox --data.covariates [age,lvef] --out o --data.cohort ../hospital"
TEN_ROWS = "10 rows (2, 42, 82, 122, 162, 202, 242, 282, 322, 362)"


@pytest.fixture(scope="module")
def study(shared):
    return shared / "inputs/study"


@pytest.fixture(scope="module")
def model(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("cox")
    everybody = ["--data.test_fraction=0", "--data.val_fraction=0", "--trainer.logger=false"]
    main(["fit", *COX.split(), f"--data.cohort={study}/follow-up.csv", *everybody, f"--out={out}"])
    return scd_dl.inference.export(next(out.rglob("last.ckpt")), out / "model")


@pytest.fixture(scope="module")
def derived(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("derived")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["from_data.py", str(out)])
        runpy.run_path(str(study / "from_data.py"))
    return out


@pytest.fixture
def run(cli, study, model):
    """Run a command line in which the names of the study's files stand for those files."""

    def run(line, status=0):
        words = shlex.split(line.replace("COX", COX).replace("MODEL", str(model)))
        return cli(*(study / w if "." in w and (study / w).exists() else w for w in words), status=status)

    return run


def metrics():
    return json.loads(Path("o/metrics.json").read_text())


def ratio(term):
    return next(row["hazard_ratio"] for row in metrics()["hazard_ratios"] if row["term"] == term)


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("evaluate --cohort cudb-rows.csv --out o", "nobody is left"),
        (
            "crossval --config transfer-v2 --data.views 0 --data.cohort cudb-rows.csv --out o",
            "nobody is left",
        ),
        ("fit COX --data.cohort split-other-words.csv --out o", "split 'holdout' is not"),
        ("crossval COX --data.cohort subjects-007-7.csv --protocol split --out o", "60.0 is spelled 060"),
        ("evaluate --model MODEL --cohort follow-up-renamed.csv --unseen --out o", "nobody is left"),
        ("crossval COX --data.cohort outcome-sudden-death.csv --out o", "'sudden death'"),
        ("crossval COX --data.cohort outcome-alive.csv --out o", "'alive'"),
        ("crossval COX --data.cohort outcome-zero.csv --out o", "'0'"),
        ("crossval COX --data.cohort lvef-999.csv --out o", f"lvef is 999 in {TEN_ROWS}"),
        ("crossval COX --data.cohort lvef-minus-999.csv --out o", f"lvef is -999 in {TEN_ROWS}"),
        ("evaluate --model MODEL --cohort outside-lvef-fraction.csv --out o", "training range for 400"),
        ("evaluate --model MODEL --cohort outside-nyha-numbers.csv --out o", "nyha is none of"),
        ("inspect group-sudden-death.csv --config hrv", "has an onset in its header"),
        ("score r-peaks-512hz.csv", "--fs"),
        ("score long-gap/record.hea", "record.hea: its gaps"),
        ("score many-elements.xml.bz2", "elements are past the limit"),
        ("crossval COX --data.cohort many-causes.csv --out o", "125 competing causes"),
        ("fit --config cox --config nested.yaml", "nested.yaml: is past"),
        (f"{TWO}/missing-as-999.csv", "lvef is 999 in 50 rows"),
        (f"{TWO}/outcome-alive.csv", "'alive'"),
        (f"{TWO}/follow-up-two-dates.csv", "start_date and end_date"),
        (f"{TWO}/follow-up-yyyymmdd.csv", "20100707 looks like a date"),
    ],
)
def test_a_study_that_would_go_wrong_is_refused(run, line, named):
    assert named in run(line, status=1).err
    assert not Path("o").exists()


def test_declared_outcomes_give_the_reference_study(run):
    run("crossval COX --data.cohort outcome-zero.csv --data.outcomes '{0: censored, 2: pump}' --out o")
    found = [metrics()["incidence"]["value"], metrics()["model"]["harrell_c"]["value"], ratio("lvef")]
    assert found == pytest.approx([0.1892, 0.718, 0.935], abs=5e-4)


def test_declared_codes_are_imputed_and_reported(run):
    run(f"{TWO}/missing-as-999.csv --data.missing [999]")
    # Three more cells were empty.
    assert ratio("lvef") == pytest.approx(0.970, abs=5e-4) and metrics()["cohort"]["missing"] == {"lvef": 53}
    assert "imputed: 53 lvef" in Path("o/report.html").read_text()


def test_two_dates_give_the_follow_up(run, study):
    text = (study / "../hospital/follow-up-two-dates.csv").read_text()
    Path("dates.csv").write_text(text.replace("ecg_date,last_date", "start_date,end_date"))
    run("crossval --config cox --data.covariates [age,lvef] --data.cohort dates.csv --out o")
    assert ratio("lvef") == pytest.approx(0.969, abs=5e-4)


def test_another_hospital_is_scored_whole_and_a_fraction_for_a_percentage_is_not(run):
    run("evaluate --model MODEL --cohort outside.csv --out o")
    found = [metrics()["model"][name]["value"] for name in ("harrell_c", "observed_over_expected")]
    assert found == pytest.approx([0.673, 1.116], abs=5e-4) and sum(metrics()["outcomes"].values()) == 400
    risks = [
        pd.read_csv(
            io.StringIO(run(f"score --model MODEL --covariates age=64,lvef={lvef},nyha=III").out)
        ).risk[0]
        for lvef in (28, 0.28)
    ]
    assert risks == pytest.approx([0.40, float("nan")], abs=5e-3, nan_ok=True)


def test_a_second_visit_is_not_tested_with_the_model_or_with_one_that_starts_from_it(run):
    fit = "fit --config resnet --data.cohort visit-1.csv --data.targets [NORM] --trainer.max_epochs 1"
    fit += " --model.width 8 --trainer.logger false"
    run(f"{fit} --out a")
    first = next(Path("a").rglob("last.ckpt"))
    held_out = set(json.loads(first.with_name("split.json").read_text())["test"])
    run(f"evaluate --model {first} --cohort visit-2.csv --unseen --out o")
    assert set(pd.read_csv("o/predictions.csv").subject) == held_out
    run(f"{fit} --model.init {first} --data.seed 1 --out b")
    second = next(Path("b").rglob("last.ckpt"))
    fresh = held_out & set(json.loads(second.with_name("split.json").read_text())["test"])
    shown = run(f"test --ckpt_path {second} --trainer.logger false").out.split()
    assert 0 < float(shown[shown.index("test/windows") + 1]) == len(fresh) < 8


def test_fusion_is_tested_without_its_training_people(run):
    run("evaluate --model fusion --cohort ../../data/cohort-wide.csv --lead-s 60 --control-minutes 5 --out o")
    assert metrics()["subject"]["auroc"]["value"] == pytest.approx(0.54, abs=0.02)
    assert [len(people) for people in metrics()["left_out"].values()] == [59]


def test_rows_of_cudb_stay_a_minute_clear_of_the_onset(run):
    run("evaluate --model fusion --cohort cudb-rows.csv --control-minutes 1 --out o")
    assert pd.read_csv("o/predictions.csv").minutes_to_onset.min() == 2
    # Of the 71 windows that are clear of it, two of cu27 lie in a sustained tachycardia.
    assert metrics()["cohort"]["windows"]["pre-onset"] == 69


def test_rows_of_mvtdb_do_not_show_the_tachycardia(run):
    run("crossval --config hrv --data.cohort mvtdb-rows.csv --out o")
    assert 0.43 < metrics()["window"]["auroc"]["value"] < 0.57  # With the tachycardia it is 0.64.
    run("crossval --config hrv --model.head svm --data.cohort mvtdb-rows.csv --out o --overwrite")
    assert metrics()["window"]["auroc"]["value"] == pytest.approx(0.50, abs=0.01)


@pytest.mark.parametrize("name", ["sae", "sparse", "csscht", "fusion"])
def test_a_stored_model_names_real_fibrillation_and_asystole(shared, derived, name):
    model = scd_dl.load(name if name == "fusion" else FIXTURES / "format-2" / name)
    fibrillation = scd_dl.read(shared / "data/cudb/cu01").signal[214 * 250 : 274 * 250]
    rows = pd.concat(
        [model.score(fibrillation, 250), model.score(scd_dl.read(derived / "asystole-last-20s.csv"))]
    )
    assert list(rows.status) == ["unusable: ventricular fibrillation", "unusable: asystole"]


@pytest.mark.parametrize(
    ("file", "status"),
    [
        ("vf-12-leads.csv", "unusable: ventricular fibrillation"),
        ("infarction-chest-microvolts.csv", "is the unit millivolts?"),
        ("chest-leads-microvolts.csv", "is the unit millivolts?"),
    ],
)
def test_a_network_on_leads_refuses_fibrillation_and_microvolts(study, derived, file, status):
    model = scd_dl.load(min(FIXTURES.glob("leads-2/*")))
    rows = model.score(
        scd_dl.read_leads(next(f for f in (derived / file, study / file) if f.exists()), model.leads)
    )
    assert rows.status[0].endswith(status) and rows.filter(regex="^p_").isna().all(axis=None)


def test_a_slow_heart_in_sample_numbers_is_read_at_its_rate(run):
    assert pd.read_csv(
        io.StringIO(run("score r-peaks-512hz.csv --fs 512").out)
    ).heart_rate.median() == pytest.approx(48, abs=1)
