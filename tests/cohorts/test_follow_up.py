"""Cohorts of follow-up: their cells, their faults, and MUSIC's table."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from scd_dl import ScdError
from scd_dl.cohorts.follow_up import FollowUpSchema
from scd_dl.cohorts.loading import load_cohort
from scd_dl.cohorts.music import COVARIATES
from scd_dl.cohorts.twins import FollowUp
from scd_dl.data import CohortData, LeadInputs, NoInputs, Selection
from scd_dl.data.batches import PersonSampler
from scd_dl.simulation.resting import simulate_resting, write_leads

HEADING = "subject,follow_up_days,outcome,age,device"
ROWS = ["a,10,scd,60,none", "b,20,censored,70,ICD", "c,0,cancer,,icd"]


def read(tmp_path, *lines, covariates=("age", "device")):
    (tmp_path / "people.csv").write_text("\n".join(lines))
    entries = load_cohort(
        tmp_path / "people.csv", schema=FollowUpSchema(covariates=covariates, recordings=False)
    ).entries
    return [FollowUp.of(entry) for entry in entries]


def test_numbers_categories_and_missing_values(tmp_path):
    assert read(tmp_path, HEADING, *ROWS, "d,5.5,scd,None,NA") == [
        (10, "scd", (60, "none")),
        (20, "censored", (70, "icd")),
        (0, "cancer", (None, "icd")),
        (5.5, "scd", (None, None)),
    ]


def test_a_european_table_with_a_title_and_its_own_headings(tmp_path):
    lines = ["Study of 2020", "Outcome;Subject;Follow-up days;LVEF", "scd;a;1.460;32,5", "censored;b;90;-1"]
    assert read(tmp_path, *lines, covariates=("lvef",)) == [(1460, "scd", (32.5,)), (90, "censored", (-1,))]


def test_case_and_spaces_make_no_new_cause_and_a_misspelling_shows(cli):
    words = [" SCD ", "S C D", "Censored.", "Pump  Failure", "pumpfailure", "pump-failure", "censord"]
    Path("people.csv").write_text("\n".join([HEADING, *(f"p{i},9,{w},6{i},x" for i, w in enumerate(words))]))
    command = ["inspect", "people.csv", "--config=cox", "--data.covariates=[age]"]
    assert "'censord' (1 people) would be a cause of death" in cli(*command, status=1).err
    shown = cli(*command, "--data.outcomes={censord: censored}").out
    assert "3 pump failure, " in shown and "2 scd" in shown and "2 censored" in shown


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("d,-3,scd,60,icd", "row 5: follow_up_days is negative: -3"),
        ("d,,scd,60,icd", "row 5: follow_up_days is empty"),
        ("d,soon,scd,60,icd", "row 5: follow_up_days is not a number: soon"),
        ("d,1e999,scd,60,icd", "row 5: follow_up_days '1e999' is not a number"),
        ("d,3, ,60,icd", "row 5: outcome is empty"),
        ("d,3,NA,60,icd", "row 5: outcome is empty"),
        ("d,3,unlabelled,60,icd", "row 5: outcome is unlabelled; write scd"),
        (",3,scd,60,icd", "row 5: subject is empty"),
        ("d,3,scd,>89,icd", "row 5: age is '>89', but its other cells are numbers"),
        ("d,3,scd,inf,icd", "row 5: age is 'inf', but its other cells are numbers"),
        ("d,3,scd,60,2", "row 5: device is 2.0, but its other cells are words"),
        ("a,11,scd,61,none", "row 5: subject a has another follow_up_days and age than in row 2"),
        ("A,10,scd,60,none", "row 5: subject A is spelled a in row 2"),
    ],
)
def test_a_bad_cell_is_named_by_its_row(tmp_path, row, fault):
    with pytest.raises(ScdError, match=rf"people.csv: 1 problem:\s+{fault}"):
        read(tmp_path, HEADING, *ROWS, row)


@pytest.mark.parametrize(
    ("change", "flags", "fault"),
    [
        ({}, ["--data.covariates=[age,lvef,bnp]"], "has no column named lvef or bnp"),
        ({"age": 60}, [], "age is constant, always 60"),
        ({"age": None}, [], "age is empty in every row"),
        ({"age": [f"{n} y" for n in range(40)]}, [], "age has 40 categories"),
        ({"outcome": "cancer"}, [], "no usable training subject has the outcome `scd`"),
        ({}, ["--model.horizon_days=41"], "horizon_days 41 lies past all follow-up, which ends on day 40"),
        ({}, ["--model.horizon_days=0.5"], "no training subject died suddenly by day 0.5"),
        ({}, ["--model.horizon_days=0"], "horizon_days must be positive"),
        ({}, ["--data.covariates=[]"], "needs covariates"),
        ({}, ["--data.covariates=[age,Age]"], "names a column twice"),
        ({}, ["--data.covariates=[follow_up_days]"], "which are what is predicted"),
        ({}, ["--config=survival"], "has no column named record; for follow-up, use --config cox"),
        ({}, ["--data.follow_up=false"], "are for follow-up"),
        ({}, ["--data.cohort=sddb"], "sddb: has no follow-up"),
    ],
)
@pytest.mark.parametrize("command", ["fit", "crossval"])
def test_a_study_that_cannot_be_fitted_says_why_and_leaves_no_result(cli, command, change, flags, fault):
    columns = {"subject": range(40), "follow_up_days": range(1, 41), "outcome": ["scd", "censored"] * 20}
    pd.DataFrame(columns | {"age": np.arange(40) % 7} | change).to_csv("people.csv", index=False)
    config, *flags = flags if "--config=survival" in flags else ["--config=cox", *flags]
    usual = ["--data.cohort=people.csv", "--data.covariates=[age]", "--model.horizon_days=20", "--out=o"]
    assert fault in cli(command, config, *usual, *flags, status=1).err
    assert not [*Path().rglob("*.ckpt"), *Path().rglob("predictions.csv")]


def test_joined_cohorts_share_their_causes_and_must_agree_on_a_person(tmp_path):
    for name, row in {"a": "a,1,Pump failure,1,x", "b": "b,2,pumpfailure,1,x", "c": "a,2,scd,1,x"}.items():
        (tmp_path / f"{name}.csv").write_text(f"{HEADING}\n{row}")
    joined = load_cohort(f"{tmp_path}/a.csv+{tmp_path}/b.csv", schema=FollowUpSchema(recordings=False))
    assert [FollowUp.of(entry).outcome for entry in joined.entries] == ["pump failure"] * 2
    with pytest.raises(ScdError, match="subject a has another follow_up_days and outcome"):
        load_cohort(f"{tmp_path}/a.csv+{tmp_path}/c.csv", schema=FollowUpSchema(recordings=False))


def test_a_long_recording_gives_windows_from_all_its_length_and_a_cox_model_one_row_a_person(tmp_path):
    for seed, name in enumerate("ab"):
        write_leads(tmp_path / name, simulate_resting(600, 128, seed)[:1], 128, ["II"])
    (tmp_path / "c.csv").write_text("record,subject,follow_up_days,outcome\na.hea,p,9,scd\nb.hea,p,9,scd")
    options = {
        "cohort": str(tmp_path / "c.csv"),
        "selection": Selection(control_minutes=1),
        "follow_up": True,
    }
    assert (
        list(CohortData(LeadInputs(leads=["any"]), **options).windows.start_s)
        == [50, 150, 250, 350, 450, 550] * 2
    )
    assert CohortData(NoInputs(), **options).summary()["subjects"] == {"scd": 1}


def test_an_epoch_meets_each_person_once_with_a_few_windows_that_change():
    subjects = pd.Series(["day"] * 5000 + [*"abcdef"])
    epochs = []
    for epoch in range(2):
        ranks = [PersonSampler(subjects, 2, lambda e: [0, e], lambda rank=rank: (rank, 2)) for rank in (0, 1)]
        for sampler in ranks:
            sampler.set_epoch(epoch)
        epochs.append(sorted(np.concatenate([batch for sampler in ranks for batch in sampler])))
        assert subjects[epochs[-1]].value_counts().to_dict() == {"day": 4} | dict.fromkeys("abcdef", 1)
    assert epochs[0] != epochs[1]


def test_music_gives_follow_up_from_its_table_with_or_without_recordings(tmp_path):
    heading = "Patient ID;Follow-up period from enrollment (days);Exit of the study;Cause of death"
    rows = ["P0001;900;2;0;>89;", "P0002;33;3;3;61;1,5", "P0003;70;3;6;50;0"]
    (tmp_path / "subject-info.csv").write_text("\n".join([f"{heading};Age;Pro-BNP (ng/L)", *rows]))
    expected = [
        (900, "censored", (90, None)),
        (33, "scd", (61, np.log1p(1.5))),
        (70, "pump-failure", (50, 0)),
    ]
    found = load_cohort(
        f"music={tmp_path}", schema=FollowUpSchema(covariates=("age", "log_bnp"), recordings=False)
    ).entries
    assert [FollowUp.of(entry) for entry in found] == expected
    write_leads(tmp_path / "P0002", simulate_resting(10, 200)[:3], 200, "XYZ")
    [entry] = load_cohort(f"music={tmp_path}", schema=FollowUpSchema(covariates=("age", "log_bnp"))).entries
    assert (entry.subject, FollowUp.of(entry), entry.open().fs) == ("music-P0002", expected[1], 200)
    with pytest.raises(ScdError, match="has no covariate height; it has age, male"):
        load_cohort(f"music={tmp_path}", schema=FollowUpSchema(covariates=("height",)))


def test_only_survivors_are_controls_in_music(tmp_path):
    heading = "Patient ID;Follow-up period from enrollment (days);Exit of the study;Cause of death"
    # Alive, a sudden death, pump failure, another death, lost, and a transplant.
    rows = [f"P000{i};900;{ending}" for i, ending in enumerate([";0", "3;3", "3;6", "3;1", "1;0", "2;0"])]
    (tmp_path / "subject-info.csv").write_text("\n".join([heading, *rows]))
    for i in range(6):
        write_leads(tmp_path / f"P000{i}", simulate_resting(10, 200, i)[:3], 200, "XYZ")
    data = CohortData(LeadInputs(leads=["any"]), f"music={tmp_path}")
    assert data.summary()["subjects"] == {"chf": 1, "scd": 1}
    assert list(data.windows.subject[data.windows.label == 0]) == ["music-P0000"]


def test_the_real_table_of_music_gives_the_columns_of_its_cohort_file(shared):
    ours, theirs = (
        CohortData(NoInputs(), name, follow_up=True, covariates=list(COVARIATES))
        for name in (f"music={shared}/data/music", f"{shared}/data/cohort-music-table.csv")
    )
    columns = ["subject", *ours.outcome.truths, *ours.table.filter(regex="^x_")]
    pd.testing.assert_frame_equal(ours.table[columns], theirs.table[columns], atol=6e-4)
