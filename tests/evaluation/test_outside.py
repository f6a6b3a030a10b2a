"""Validation on other sources, other recorders and other people, with effects planted by construction."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from record_files import write
from scipy.ndimage import gaussian_filter1d

import scd_dl
from scd_dl.cohorts.cohort import read_cohort
from scd_dl.cohorts.members import training_overlap
from scd_dl.cohorts.provenance import Provenance
from scd_dl.data import Inputs, Selection
from scd_dl.errors import ScdError
from scd_dl.evaluation import Protocol, audit, crossval, evaluate, workspace
from scd_dl.outcomes import Onset
from scd_dl.simulation.people import simulate_ecg
from scd_dl.storage.card import TASKS
from scd_dl.training.experiment import Experiment

FUSION = Path(__file__).parents[2] / "checkpoints/fusion"


@dataclass(frozen=True, kw_only=True)
class OneNumber(Inputs):
    """The heart rate, or the share of the power that lies above 25 Hz."""

    sees: str = "rate"
    shape = (8,)

    def describe(self, window):
        power = np.abs(np.fft.rfft(window.waveform)) ** 2
        share = power[25 * self.window_s :].sum() / power.sum()
        return np.eye(1, 8) * (
            share**0.5 if self.sees == "bandwidth" else 1 / np.median(np.diff(window.beats_s))
        )


def planted(folder, sources, sees="rate"):
    """Four people a source, each 40 s of pulses. A source is (group, beats a minute, pulse width in ms)."""
    rng, rows = np.random.default_rng(0), ["record,subject,group,onset_s,source,fs"]
    for number, (group, bpm, width_ms) in enumerate(sources):
        for name in (f"{number}-{i}" for i in range(4)):
            x = np.zeros(40 * 128)
            x[np.arange(30, len(x), 60 * 128 / rng.normal(bpm, 1)).astype(int)] = 1
            x = gaussian_filter1d(x, 0.128 * width_ms) + rng.normal(0, 1e-3, len(x))
            np.save(folder / f"{name}.npy", x)
            rows.append(f"{name}.npy,{name},{group},{40 if group == 'scd' else ''},site {number},128")
    flags = [f"--data.cohort={write(folder / 'c.csv', rows)}", "--model.head=knn", "--model.k=3"]
    inputs = OneNumber(window_s=20, sees=sees)
    return Experiment.load("csscht", flags).with_data(inputs=inputs, views=0, workers=1)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than everything else here."""
    monkeypatch.setattr("scd_dl.evaluation.report._image", lambda *_: "")
    monkeypatch.setattr("scd_dl.outcomes.bootstrap.RESAMPLES", 100)


def ask(experiment, folder, *questions):
    return audit(experiment, folder / "out", folds=2, questions=questions)["findings"]


@pytest.mark.parametrize(
    ("rates", "verdict", "auroc"), [((60, 100, 80, 120), "concern", 0), ((110, 120, 60, 70), "no concern", 1)]
)
def test_a_model_that_only_knows_its_sources_is_caught(tmp_path, no_report, rates, verdict, auroc):
    # In the first cohort each source has its own rate, and its nearest neighbours are of the other class.
    sources = [(group, bpm, 10) for group, bpm in zip(["scd", "scd", "ill", "ill"], rates, strict=True)]
    [found] = ask(planted(tmp_path, sources), tmp_path, "sources")
    assert (found["verdict"], found["figure"]["value"]) == (verdict, pytest.approx(auroc, abs=0.1))
    assert json.loads((tmp_path / "out/metrics.json").read_text())["window"]["auroc"]["value"] > 0.8


@pytest.mark.parametrize(("sees", "verdict"), [("bandwidth", "concern"), ("rate", "no concern")])
def test_a_model_that_sees_the_recorder_is_caught(tmp_path, no_report, sees, verdict):
    # Patients have both a fast heart and a narrow recorder, so either feature separates the classes.
    experiment = planted(tmp_path, [("scd", 110, 14), ("healthy", 60, 7)], sees)
    *shortcuts, found = ask(experiment, tmp_path, "recorder", *["shortcuts"] * (sees == "bandwidth"))
    [row] = [r for r in found["details"] if (r["change"], r["group"]) == ("low-pass at 20 Hz", "healthy")]
    assert found["verdict"] == verdict and len({r["change"] for r in found["details"]}) == 7
    assert (row["flagged before"], row["flagged after"]) == (0, sees == "bandwidth")
    assert all(f["verdict"] == "concern" and "recorder's bandwidth" in f["sentence"] for f in shortcuts)


def test_a_source_is_left_out_with_all_its_people(tmp_path, no_report):
    experiment = planted(tmp_path, [("scd", 110, 10), ("ill", 60, 10), ("ill", 70, 10)])
    file = tmp_path / "c.csv"
    file.write_text(file.read_text().replace("2-0.npy,2-0", "2-0.npy,1-0"))
    folds = Protocol("source").plan(experiment.make_data())
    assert [(fold.source, fold.test[0]) for fold in folds] == [("site 1", "1-0"), ("site 2", "1-0")]
    found = crossval(experiment, tmp_path / "out", Protocol("source"))
    table = pd.read_csv(tmp_path / "out/predictions.csv")
    assert table.groupby("fold").source.agg(set).tolist() == [{"site 1"}, {"site 2"}] and len(table) == 16
    assert found["aligned_auroc"]["window"] == found["window"]["auroc"]
    assert found["protocol"]["never_left_out"] == ["site 0"] and "site 0" in found["warnings"][0]
    file.write_text(file.read_text().replace("site 2", "site 1"))
    with pytest.raises(ScdError, match="none of its sources"):
        crossval(experiment, tmp_path / "other", Protocol("source"))


def test_a_fold_that_saw_fewer_patients_does_not_lower_the_aligned_auroc():
    # Both models put every window on the right side of their own threshold.
    table = pd.DataFrame(
        {"label": [1, 1, 0, 0], "risk": [0.2, 0.3, 0.4, 0.5], "threshold": [0.1, 0.1, 0.7, 0.7]}
    )
    table = table.assign(subject=[*"abcd"], group=table.label.map(str), repeat=0)
    table = table.assign(
        source=table.group, record=table.subject, entry=range(4), start_s=0, minutes_to_onset=1
    )
    found = Onset().results(table, table[:0].assign(status=""), "source")
    assert found["window"]["auroc"]["value"] == 0
    assert [each["value"] for each in found["aligned_auroc"].values()] == [1, 1]


def test_folds_are_fitted_again_after_overwrite_or_an_edit(tmp_path, no_report, monkeypatch):
    experiment, fits = planted(tmp_path, [("scd", 110, 10), ("ill", 60, 10)]), []
    real = workspace.predict_fold
    monkeypatch.setattr(workspace, "predict_fold", lambda *args: fits.append(1) or real(*args))

    def fitted(**options):
        fits.clear()
        crossval(experiment, tmp_path / "out", Protocol(folds=2), **options)
        return len(fits)

    assert [fitted(), fitted(), fitted(overwrite=True), fitted(overwrite=True, job=1)] == [2, 0, 2, 1]

    class Edited(experiment.method):
        constant = 1

    # This puts the real class back afterwards, or later tests would find its namesake.
    monkeypatch.setitem(TASKS, "HadamardClassifier", experiment.method)
    experiment = Experiment(**vars(experiment) | {"method": type("HadamardClassifier", (Edited,), {})})
    assert [fitted(), fitted()] == [2, 0]
    Edited.constant = 2
    assert fitted() == 2


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    """Two patients and three controls, of whom one is in the public data and one has a loose lead."""
    folder = tmp_path_factory.mktemp("ward")
    rows = ["a,scd,180,north", "b,scd,180,south", "c,ill,,north", "d,ill,,south", "16265,healthy,,nsrdb"]
    for seed, row in enumerate(rows):
        x = simulate_ecg(180, 128, seed=seed, ill=seed < 3)[0][:, 0]
        x[: 60 * 128] *= seed != 3
        np.save(folder / f"{row.split(',')[0]}.npy", x)
    lines = [f"{row.split(',')[0]}.npy,{row},128" for row in rows]
    return write(folder / "ward.csv", ["record,subject,group,onset_s,source,fs", *lines])


def test_evaluate_gives_the_models_own_risks_at_its_own_threshold(cli, ward):
    flags = ["--lead-s=60", "--workers=1", "--no-unseen"]
    output = cli("evaluate", "--model", FUSION, "--cohort", ward, "--out=o", *flags)
    table, found = pd.read_csv("o/predictions.csv"), json.loads(Path("o/metrics.json").read_text())
    model = scd_dl.load(FUSION)
    own = model.score(np.load(ward.parent / "a.npy"), 128)
    assert table.risk[table.subject == "a"].tolist() == pytest.approx(own.risk[:2].tolist(), abs=1e-5)
    right = (table.risk >= model.threshold) == table.label
    assert found["window"]["accuracy"]["value"] == pytest.approx(right.mean())
    rows = {(row["source"], row["label"]): row for row in found["by_source"]}
    assert len(rows) == 5 and (rows["south", 0]["unusable"], found["unusable"]) == (1 / 3, 1 / 13)
    assert found["training_overlap"]["subjects"] == ["16265"] and "1 of these 5 people" in output.err
    assert "not an outside validation" in Path("o/report.html").read_text() and "south" in output.out
    again = ["evaluate", "--model", FUSION, "--cohort", ward, "--out=o"]
    assert "another run" in cli(*again, status=1).err
    assert "names hcf" in cli(*again, "--controls=[healthy,hcf]", status=1).err
    assert "lead_s" in cli(*again, "--lead-s=soon", status=1).err


def test_unseen_leaves_out_training_people_and_distant_outcomes_are_judged_per_person(
    ward, tmp_path, no_report
):
    later = write(ward.with_name("later.csv"), ward.read_text().replace("onset_s", "outcome_days").split())
    found = evaluate(FUSION, later, tmp_path, Selection(control_minutes=1), unseen=True)
    assert found["cohort"]["subjects"] == {"scd": 2, "ill": 2} and not found["protocol"]["leaks"]
    assert found["judged_per"] == "subject" and found["alarms"]["patients"] == 0


def test_a_person_with_no_usable_window_is_named(ward, tmp_path, no_report, caplog):
    np.save(ward.with_name("off.npy"), np.zeros(180 * 128))
    more = write(ward.with_name("more.csv"), [*ward.read_text().split(), "off.npy,e,ill,,south,128"])
    evaluate(FUSION, more, tmp_path, Selection(control_minutes=1))
    assert "left out, with no usable window: e" in caplog.text


def test_training_people_are_known_by_their_samples_under_any_name(tmp_path):
    experiment = planted(tmp_path, [("scd", 110, 10), ("ill", 60, 10)])
    summary = experiment.with_data(test_fraction=0).make_data().provenance().cohort
    (tmp_path / "0-1.npy").rename(tmp_path / "renamed.npy")
    np.save(tmp_path / "new.npy", np.load(tmp_path / "0-0.npy")[::-1])
    rows = ["record,subject,group,fs", "renamed.npy,x,ill,128", "new.npy,0-0,ill,128"]
    entries = read_cohort(write(tmp_path / "other.csv", rows)).entries
    for card in (Provenance(cohort=summary), Provenance(cohort={}, encoder=Provenance(cohort=summary))):
        assert training_overlap(card, entries).subjects == ["x"]
    assert not training_overlap(Provenance(), entries).checked


def test_a_model_with_a_class_a_minute_is_evaluated_on_other_minutes(fit, ward, tmp_path, no_report):
    minutes = ["--data.selection.minutes=[1,2]", "--data.selection.class_per_minute=true"]
    chosen = Selection(minutes=[5, 1, 2], class_per_minute=True, control_minutes=1)
    found = evaluate(fit("sparse", *minutes).run.checkpoint, ward, tmp_path, chosen)
    assert found["row"] is None and [row["minute"] for row in found["by_minute"]] == [1, 2]


def test_the_votes_of_beats_are_judged_unless_covariates_overrule_them(fit, ward, tmp_path, no_report):
    model = fit("sparse").run.checkpoint
    assert evaluate(model, ward, tmp_path, Selection(control_minutes=1))["row"]
    table = pd.read_csv(ward).assign(age=[60, 70, 55, 65, 50], record=lambda t: f"{ward.parent}/" + t.record)
    table.to_csv(aged := tmp_path / "aged.csv")
    flags = [f"--data.cohort={aged}", "--data.covariates=[age]", "--data.val_fraction=0"]
    model = fit("sparse", *flags, "--data.test_fraction=0").run.checkpoint
    assert not evaluate(model, aged, tmp_path / "aged", Selection(control_minutes=1), unseen=False)["row"]


def test_the_default_model_does_not_pool_waveforms_with_beat_times(ward, tmp_path):
    write(ward.with_name("rr.txt"), ["rr [s]", *(f"{0.8 + i % 7 / 100:.2f}" for i in range(300))])
    mixed = write(ward.with_name("mixed.csv"), [*ward.read_text().split(), "rr.txt,e,ill,,south,"])
    with pytest.raises(ScdError, match=r"mixes waveforms with beat times \(rr\.txt\)"):
        evaluate(None, mixed, tmp_path)
