"""Words, codes and dates of a follow-up table are read as they are meant, or are refused."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import FOLLOW_UP

from scd_dl import ScdError
from scd_dl.cohorts.loading import load_cohort
from scd_dl.cohorts.twins import FollowUp
from scd_dl.data import CohortData, NoInputs
from scd_dl.outcomes.cox import Cox
from scd_dl.simulation.follow_up import simulate_follow_up, simulate_follow_up_cohort

PEOPLE = simulate_follow_up(300)
COX = ["--config=cox", "--data.covariates=[age,lvef,nyha]", "--data.cohort=c.csv"]


def read(tmp_path, table, covariates=("age", "lvef"), **options):
    table.to_csv(tmp_path / "c.csv", index=False)
    data = CohortData(NoInputs(), tmp_path / "c.csv", follow_up=True, covariates=list(covariates), **options)
    return [FollowUp.of(entry) for entry in data.cohort.entries]


def renamed(old, new, count=5):
    table = PEOPLE.copy()
    table.loc[table.index[table.outcome == old][:count], "outcome"] = new
    return table


@pytest.mark.parametrize(
    "word",
    [
        *("Sudden death", "sudden_cardiac_death", "SCA", "cardiac arrest", "arrhythmic death", "suden death"),
        *("Alive", "living", "survivor", "lost to follow-up", "censord", "no event", "end of study"),
        *("0", "1.0", "no", "TRUE", "unknown"),
    ],
)
def test_a_word_that_may_mean_survival_or_sudden_death_is_refused_until_it_is_declared(tmp_path, word):
    with pytest.raises(ScdError, match=r"\(5 people\).*--data.outcomes"):
        read(tmp_path, renamed("censored", word))
    assert read(tmp_path, renamed("censored", word), outcomes={word: "censored"}) == read(tmp_path, PEOPLE)


@pytest.mark.parametrize(
    "word",
    ["pump-failure", "non-sudden death", "non-SCD", "cancer", "liver failure", "other", "transplant", "2"],
)
def test_an_ordinary_cause_needs_no_flag(tmp_path, word):
    assert word.lower() in {row.outcome for row in read(tmp_path, PEOPLE.replace("pump failure", word))}


@pytest.mark.parametrize("count", [100, 300])
def test_survivors_under_any_word_are_known_by_their_long_follow_up(tmp_path, count):
    with pytest.raises(ScdError, match=r"'vivant'.*followed longest"):
        read(tmp_path, renamed("censored", "vivant", count))
    assert read(tmp_path, renamed("censored", "vivant", count), outcomes={"vivant": "vivant"})


def test_outcomes_are_declared_in_yaml_and_travel_with_the_checkpoint(cli):
    PEOPLE.replace({"censored": "No", "scd": "yes", "pump failure": "2.0"}).to_csv("c.csv")
    shown = cli("fit", *COX, "--data.outcomes={no: censored, yes: scd, 2: pump}", "--trainer.logger=false")
    assert f"{(PEOPLE.outcome == 'scd').sum()} scd" in shown.err and " pump" in shown.err
    assert "test/harrell_c" in cli("test", "--ckpt_path=last").out


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        ("lvef", [999] * 2),
        ("lvef", [9999]),
        ("lvef", [-1] * 3),
        ("age", [888, 888, 999, 999]),
        ("male", [9, 9]),
    ],
)
def test_a_code_for_a_missing_value_is_refused_until_it_is_declared(tmp_path, column, codes):
    table = PEOPLE.assign(male=np.arange(300) % 2)
    table.loc[: len(codes) - 1, column] = codes
    with pytest.raises(ScdError, match=rf"{column} is {codes[0]} in \d rows \(2.*--data.missing"):
        read(tmp_path, table, [column])
    for missing, expected in ((codes, None), ([], codes[0])):
        assert read(tmp_path, table, [column], missing=missing)[0].covariates == (expected,)


@pytest.mark.parametrize("seed", range(5))
def test_skewed_and_counted_covariates_are_no_codes(tmp_path, seed):
    rng = np.random.default_rng(seed)
    columns = {
        "bnp": np.minimum(rng.lognormal(7, 1.5, 300), 35000).round(),
        "beats": rng.negative_binomial(0.3, 0.001, 300),
        "admissions": rng.poisson(0.4, 300),
        "axis": rng.normal(30, 40, 300).round(),
    }
    assert read(tmp_path, PEOPLE.assign(**columns), columns)[0].covariates[0] == columns["bnp"][0]


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y %H:%M", "%d-%b-%y", "%B %d, %Y"]
)
def test_two_dates_stand_for_the_days_between_them(tmp_path, form):
    table = PEOPLE.assign(follow_up_days=PEOPLE.follow_up_days.round())
    start = pd.Timestamp("2003-01-01") + pd.to_timedelta(pd.Series(range(300)), "D")
    end = start + pd.to_timedelta(table.follow_up_days, "D")
    dated = table.drop(columns="follow_up_days").assign(
        start_date=start.dt.strftime(form), end_date=end.dt.strftime(form)
    )
    assert read(tmp_path, dated) == read(tmp_path, table)
    serials = dated.assign(start_date=37622.5, end_date=37622 + table.follow_up_days)
    assert read(tmp_path, serials) == read(tmp_path, table)


@pytest.mark.parametrize(
    ("columns", "fault"),
    [
        ({"start_date": "01/02/2020", "end_date": "03/04/2021"}, "day or the month first"),
        (
            {"start_date": "2020-01-02", "end_date": ["2021-03-04", "soon"]},
            "row 3: end_date 'soon' is not a date",
        ),
        (
            {"start_date": "2020-01-02", "end_date": ["2019-03-04", ""]},
            "negative.*\n.*row 3: follow_up_days is empty",
        ),
        ({"last_seen": "2020-01-02"}, "start_date and end_date"),
        ({"follow_up_days": 20100707}, "looks like a date"),
        ({"follow_up_days": 40366}, "looks like a date"),
    ],
)
def test_dates_that_cannot_be_read_are_refused(tmp_path, columns, fault):
    with pytest.raises(ScdError, match=fault):
        read(tmp_path, PEOPLE[:2].drop(columns="follow_up_days").assign(**columns))


def test_a_person_unlike_any_in_training_gets_no_risk_and_stands_in_the_report(cli):
    table = PEOPLE.copy()
    table.loc[0, "lvef"], table.loc[1, "nyha"] = 0.28, "IV"
    table.to_csv("c.csv")
    cli("crossval", *COX, "--out=o")
    found, odd = json.loads(Path("o/metrics.json").read_text()), list(table.subject[:2])
    assert list(found["left_out"].values()) == [[name] for name in odd]
    assert list(pd.read_csv("o/excluded.csv").subject.sort_values()) == odd
    assert len(pd.read_csv("o/predictions.csv")) == 298
    assert "(lvef is outside its training range): 1 person" in Path("o/report.html").read_text()


def test_too_many_causes_or_covariates_are_refused(cli):
    PEOPLE.assign(outcome=PEOPLE.outcome.mask(PEOPLE.index < 21, "cause " + PEOPLE.subject)).to_csv("c.csv")
    assert "past the limit of 20" in cli("crossval", *COX, "--out=o", status=1).err
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 101)).round(2)).add_prefix("x")
    PEOPLE.join(noise).to_csv("c.csv")
    flag = f"--data.covariates=[{','.join(noise)}]"
    assert "cannot settle 101 terms" in cli("crossval", *COX, flag, "--out=o", status=1).err


@pytest.mark.parametrize(
    ("group", "header"), [("sudden death", ""), ("unlabeld", ""), ("chf", "#vfon: 00:00:50")]
)
def test_controls_who_may_have_had_an_arrest_are_refused(tmp_path, group, header):
    (tmp_path / "a.dat").write_bytes(np.arange(7680, dtype="<i2").tobytes())
    (tmp_path / "a.hea").write_text(f"a 1 128 7680\na.dat 16 200/mV 16 0 0 0 0 II\n{header}")
    (tmp_path / "c.csv").write_text(f"record,subject,group\na,a,{group}")
    with pytest.raises(ScdError, match=rf"row 2: group '?{group}"):
        load_cohort(tmp_path / "c.csv")


def test_a_model_that_ignores_the_ecg_says_so_and_one_that_uses_nothing_is_not_written(cli, monkeypatch):
    cohort, keep = simulate_follow_up_cohort(120, ecg_effect=2.5), Cox._keep
    # As when the validation people speak against the network's scores.
    monkeypatch.setattr(Cox, "_keep", lambda self, people, a, b: keep(self, people, 0 * a, 0 * b))
    flags = [
        *FOLLOW_UP["resnet"],
        f"--data.cohort={cohort}",
        "--trainer.max_epochs=1",
        "--trainer.logger=false",
    ]
    assert "same risk" in cli("fit", *flags, "--data.covariates=[]", status=1).err
    assert not list(Path().rglob("*.ckpt"))
    assert "gives the ECG no weight" in cli("fit", *flags).err
    model = ["--model", next(Path().rglob("last.ckpt"))]
    record = cohort.parent / "simulated-0-00000.hea"
    assert (
        "gives the ECG no weight" in cli("score", *model, record, "--covariates=age=70,lvef=25,nyha=III").err
    )
    cli("evaluate", *model, "--cohort", cohort, "--out=o")
    assert "gives the ECG no weight" in Path("o/report.html").read_text()
    cli("crossval", *flags, "--folds=2", "--out=p")
    assert "In 2 of 2 folds: This model gives the ECG no weight" in Path("p/report.html").read_text()
