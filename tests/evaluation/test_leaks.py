"""Nobody whom a model, its encoder or its `init` model has met is ever tested."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from record_files import write
from support import RESNET

from scd_dl import ScdError
from scd_dl.cohorts.splits import Split
from scd_dl.data import BeatInputs, CohortData, LeadInputs, Selection
from scd_dl.evaluation import Protocol, protocols
from scd_dl.simulation.follow_up import simulate_follow_up
from scd_dl.simulation.people import simulate_ecg
from scd_dl.simulation.rhythms import simulate_rhythm
from scd_dl.training.experiment import Experiment

COX = ["--config=cox", "--data.covariates=[age,lvef,nyha]"]
EVERYBODY = ["--data.test_fraction=0", "--data.val_fraction=0", "--trainer.logger=false"]


@pytest.fixture(autouse=True)
def _few_resamples(monkeypatch):
    monkeypatch.setattr("scd_dl.outcomes.bootstrap.RESAMPLES", 20)


def people(count=200, seed=0, **columns):
    table = simulate_follow_up(count, seed=seed).drop(columns=["source", "record"], errors="ignore")
    return table.assign(**{"subject": [f"{seed}-{i}" for i in range(count)]} | columns)


def fitted(cli, table, *flags):
    """Return the checkpoint and the export of a Cox model of this table."""
    table.to_csv("trained.csv", index=False)
    cli("fit", *COX, "--data.cohort=trained.csv", *EVERYBODY, *flags)
    cli("export", checkpoint := next(Path().rglob("last.ckpt")), "export")
    return checkpoint, "export"


def evaluated(cli, model, table, *flags):
    """Return the subjects whom `evaluate` scores, and its metrics."""
    table.to_csv("tested.csv", index=False)
    cli("evaluate", "--model", model, "--cohort=tested.csv", "--out=o", "--overwrite", *flags)
    return set(pd.read_csv("o/predictions.csv", dtype=str).subject), json.loads(
        Path("o/metrics.json").read_text()
    )


@given(st.lists(st.integers(0, 2), min_size=1, max_size=6), st.data())
def test_a_split_is_built_only_if_no_block_is_parted(parts, data):
    blocks = {str(i): data.draw(st.sampled_from("abc")) for i in range(len(parts))}
    sides = [[str(i) for i, part in enumerate(parts) if part == side] for side in range(3)]
    if len({(blocks[str(i)], part) for i, part in enumerate(parts)}) == len(set(blocks.values())):
        assert Split(*sides, blocks).test == sides[2]
    else:
        with pytest.raises(ScdError, match="two sides"):
            Split(*sides, blocks)


@pytest.mark.parametrize("sides", [(["a"], ["a"], []), (["a"], [], ["a"]), ([], ["a"], ["a"])])
def test_a_split_cannot_have_a_person_on_two_sides(sides):
    with pytest.raises(ScdError, match="two sides"):
        Split(*sides)


@pytest.fixture
def parted(cli):
    table = people(split=["train"] * 140 + ["test"] * 60)
    table.to_csv("parted.csv", index=False)
    return table


def test_the_test_part_has_no_say_in_its_own_risks(cli, parted):
    def risks(out):
        cli("crossval", *COX, "--data.cohort=parted.csv", "--protocol=split", "--out", out)
        return pd.read_csv(f"{out}/predictions.csv").set_index("subject").risk

    before = risks("a")
    parted.loc[140:, "outcome"] = np.roll(parted.outcome[140:], 1)
    parted.to_csv("parted.csv", index=False)
    assert set(before.index) == set(parted.subject[140:]) and before.equals(risks("b"))


def test_a_fold_that_trained_on_its_test_people_gives_no_result(cli, parted):
    experiment = Experiment.load("cox", [COX[1], "--data.cohort=parted.csv"])
    data = experiment.make_data()
    [fold] = Protocol("split").plan(data)
    leaky = protocols.fit_fold(experiment, data, replace(fold, test=[]))
    with pytest.raises(ScdError, match="whom the model was trained"):
        protocols.predict_fold(experiment, data, fold, leaky)


def test_crossval_leaves_the_test_part_alone_unless_asked(cli, parted):
    command = ["crossval", *COX, "--folds=2"]
    cli(*command, "--data.cohort=parted.csv", "--out=a")
    parted[:140].drop(columns="split").to_csv("rest.csv", index=False)
    cli(*command, "--data.cohort=rest.csv", "--out=b")
    for name in ("predictions.csv", "hazard_ratios.csv"):
        assert Path("a", name).read_text() == Path("b", name).read_text()
    assert "test part, kept for --protocol split): 60 people" in Path("a/report.html").read_text()
    cli(*command, "--data.cohort=parted.csv", "--with-test", "--out=c")
    assert len(pd.read_csv("c/predictions.csv")) == 200


def test_evaluate_knows_people_by_name_within_their_source(cli):
    names = [f"{i:03d}" for i in range(200)]
    checkpoint, export = fitted(cli, people(subject=names, source="North"))
    later = people(seed=1, subject=[f"{i}.0" for i in range(150, 350)])
    for source, count in (("north", 150), ("", 150), ("south", 200)):
        scored, found = evaluated(cli, checkpoint, later.assign(source=source))
        assert (
            scored == set(later.subject[-count:]) and not found["protocol"]["leaks"] and not found["warnings"]
        )
        shown = cli("test", "--ckpt_path", checkpoint, "--data.cohort=tested.csv").out.split()
        assert float(shown[shown.index("test/subjects") + 1]) == count
    scored, found = evaluated(cli, checkpoint, later, "--no-unseen")
    assert len(scored) == 200 and found["protocol"]["leaks"]
    assert (
        len(evaluated(cli, export, later)[0]) == 200 and "holds no names" in Path("o/report.html").read_text()
    )
    assert not evaluated(cli, export, later.assign(source="south"))[1]["warnings"]


def test_an_export_knows_people_by_their_rows_and_only_those_it_was_trained_on(cli):
    trained, others = people(), people(seed=1)
    checkpoint, export = fitted(cli, trained, "--data.test_fraction=0.2")
    held_out = set(json.loads(checkpoint.with_name("split.json").read_text())["test"])
    assert evaluated(cli, export, trained)[0] == held_out
    few = (
        trained[~trained.subject.isin(held_out)][:3].assign(subject=[*"abc"]).replace("pump failure", "other")
    )
    scored, found = evaluated(cli, export, pd.concat([few, others]))
    assert scored == set(others.subject) and list(found["left_out"].values()) == [[*"abc"]]


def test_people_whose_plain_rows_agree_by_chance_are_tested(cli):
    def plain(seed):
        table = people(300, seed)
        return table.assign(follow_up_days=(table.follow_up_days // 365 + 1) * 365)

    _, export = fitted(cli, plain(0), "--data.covariates=[nyha]")
    assert len(evaluated(cli, export, plain(1))[0]) == 300
    plain(0).assign(subject=range(300)).to_csv("renamed.csv")
    assert (
        "nobody is left"
        in cli("evaluate", "--model", export, "--cohort=renamed.csv", "--out=p", status=1).err
    )


def test_people_who_are_listed_again_under_other_names_stay_in_one_fold(cli):
    table = people()
    pd.concat([table, table[:50].assign(subject="again " + table.subject[:50])]).to_csv("twice.csv")
    cli("crossval", *COX, "--data.cohort=twice.csv", "--out=o")
    found = pd.read_csv("o/predictions.csv")
    assert found.groupby(found.subject.str.removeprefix("again ")).fold.nunique().max() == 1


@pytest.mark.parametrize("names", [("007", "7"), ("7", "7.0"), ("P07", "p7"), ("7,0", "7")])
def test_one_number_in_two_spellings_is_refused(cli, names):
    people(40, subject=[*names, *range(100, 138)]).to_csv("c.csv")
    assert f"{names[1]} is spelled {names[0]}" in cli("fit", *COX, "--data.cohort=c.csv", status=1).err


def test_an_unknown_part_is_refused(cli):
    people(40, split=["dev", "holdout"] * 20).to_csv("c.csv")
    said = cli("fit", *COX, "--data.cohort=c.csv", status=1).err
    assert "split 'dev' is not" in said and "split 'holdout' is not" in said


def test_the_people_of_an_init_model_are_not_tested_and_no_export_names_them(cli, resting):
    table = pd.read_csv(resting).assign(record=lambda t: f"{resting.parent}/" + t.record)
    table = table.assign(subject=[f"private-{i}" for i in range(48)])
    # The same people come back with other recordings.
    table[:24].assign(subject=list(table.subject[24:])).to_csv("first.csv")
    table[24:].assign(subject=[*table.subject[24:36], *(f"new-{i}" for i in range(12))]).to_csv("second.csv")
    common = ["--config=resnet", *RESNET, "--data.targets=[wide_qrs]", "--trainer.max_epochs=1"]
    cli("fit", *common, *EVERYBODY, "--data.cohort=first.csv", "--out=a")
    first = str(next(Path("a").rglob("last.ckpt")))
    varied = Experiment.load("resnet", [*common[1:], "--data.cohort=second.csv"]).vary(init=first)
    assert len(varied.met(varied.make_data()).subjects) == 12 and varied.vary(init=None).init is None
    Path("init.yaml").write_text(f"model: {{init_args: {{init: {first}}}}}")
    assert Experiment.load("resnet", ["--config=init.yaml"]).init == first
    assert Experiment.load("resnet", ["--config=init.yaml", "--model.init", "null"]).init is None
    common += [f"--model.init={first}", "--data.cohort=second.csv"]
    cli("crossval", *common, "--folds=2", "--out=cv")
    assert set(pd.read_csv("cv/predictions.csv").subject) == {f"new-{i}" for i in range(12)}
    cli("fit", *common, *EVERYBODY, "--out=b")
    cli("export", second := next(Path("b").rglob("last.ckpt")), "export")
    assert "private-" not in Path("export/model.json").read_text()
    for model in (second, "export"):
        assert (
            "nobody is left"
            in cli("evaluate", "--model", model, "--cohort=first.csv", "--out=o", status=1).err
        )


def test_the_people_of_an_encoder_are_not_tested_unless_it_gives_only_beats(tmp_path):
    rows = ["record,subject,group,onset_s,source,fs"]
    for seed, name in enumerate(["800", "802", "a", "b", "c", "d"]):
        np.save(tmp_path / f"{name}.npy", simulate_ecg(130, 128, seed, ill=seed % 2 == 1)[0][:, 0])
        rows.append(
            f"{name}.npy,{name},{'scd,130' if seed % 2 else 'ill,'},{'svdb' if seed < 2 else 'ward'},128"
        )
    flags = [f"--data.cohort={write(tmp_path / 'c.csv', rows)}", "--data.views=0"]
    for config, tested in (("transfer-v2", 4), ("csscht", 6)):
        experiment = Experiment.load(config, [*flags, "--data.inputs.encoder=encoder-v2"])
        folds = Protocol(folds=2).plan(experiment.make_data(), experiment)
        assert len({subject for fold in folds for subject in fold.test}) == tested


@pytest.mark.parametrize(
    ("file", "subject", "source", "clear_s"),
    [
        ("cudb/cu01", "a", "", 60),
        ("copies/CU01", "a", "", 60),
        ("renamed", "a", "CUDB", 60),
        ("renamed", "cudb-cu01", "", 60),
        ("copies/0008_vt1", "a", "", 30),
        ("icu01", "a", "", 0),
    ],
)
def test_a_record_keeps_its_clearance_however_it_is_named(tmp_path, ecg, file, subject, source, clear_s):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    np.save(tmp_path / f"{file}.npy", ecg)
    rows = ["record,subject,group,onset_s,source,fs", f"{file}.npy,{subject},scd,180,{source},250"]
    assert CohortData(BeatInputs(), write(tmp_path / "c.csv", rows)).windows.end_s.max() == 180 - clear_s


@pytest.mark.parametrize(
    ("columns", "cells", "options"),
    [
        ("onset_s,A", "120,1", {"targets": ["A"]}),
        ("onset_s,follow_up_days,outcome", "120,0,scd", {"follow_up": True}),
        ("follow_up_days,outcome", "0.00139,scd", {"follow_up": True}),
        ("group,outcome_days", "scd,0.00139", {}),
    ],
)
def test_lead_s_holds_for_every_kind_of_label(tmp_path, ecg, columns, cells, options):
    np.save(tmp_path / "a.npy", ecg)
    cohort = write(tmp_path / "c.csv", [f"record,subject,fs,{columns}", f"a.npy,a,250,{cells}"])
    for lead_s in (0, 50):
        data = CohortData(LeadInputs(leads=["any"]), cohort, Selection(lead_s=lead_s), **options)
        assert data.windows.end_s.max() == 120 - lead_s


@pytest.mark.parametrize(("kind", "begins_s"), [("vt", 160), ("vt", 100), ("vf", 150)])
def test_an_arrest_that_begins_before_the_stated_onset_is_in_no_pre_onset_window(tmp_path, kind, begins_s):
    np.save(tmp_path / "a.npy", simulate_rhythm(220, 250, 3, kind, begins_s, bpm=75)[0])
    cohort = write(tmp_path / "c.csv", ["record,subject,group,onset_s,fs", "a.npy,a,scd,180,250"])
    assert CohortData(BeatInputs(), cohort).windows.end_s.max() == begins_s // 60 * 60
