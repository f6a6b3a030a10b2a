"""The audit on simulated cohorts in which the truth is known."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from scd_dl.evaluation import audit
from scd_dl.evaluation.audit import permute_labels
from scd_dl.simulation.people import Simulation, simulate_cohort, simulate_ecg
from scd_dl.training.experiment import Experiment

NOTHING = Simulation(
    scd=10, healthy=10, minutes=8, disease=False, pre_onset_change=False, individuality=0, same_rate=True
)
IMAGES = [
    "--data.inputs.size=16",
    "--model.hidden=[24,12]",
    "--model.epochs=[1,1,4,4]",
    "--model.lr=[0.01,0.01,0.05,0.01]",
    "--data.batch_size=32",
    "--model.top_hz=64",
]
NEAREST_BEAT = ["--model.head=knn", "--model.max_beats=600", "--data.views=0"]


def findings(plan, folder, questions, config, *flags):
    experiment = Experiment.load(
        config, [f"--data.cohort={simulate_cohort(plan)}", "--data.workers=1", *flags]
    )
    result = audit(experiment, folder, folds=3, permutations=6, questions=questions.split())
    return {finding["name"]: finding for finding in result["findings"]}


def covers(figure, value):
    return figure["low"] <= value <= figure["high"]


def test_nothing_planted_reads_as_chance(tmp_path):
    found = findings(NOTHING, tmp_path, "chance leakage disease timing sources", "sae", *IMAGES)
    assert "cannot be told from chance" in found["chance"]["sentence"] and covers(
        found["chance"]["figure"], 0.5
    )
    assert found["leakage"]["verdict"] == "no concern"
    assert [found[name]["verdict"] for name in ("disease", "timing", "sources")] == ["unanswered"] * 3
    assert json.loads((tmp_path / "audit.json").read_text())["cohort"]["simulated"]
    assert found["chance"]["question"] in (tmp_path / "report.html").read_text()


def test_a_recorders_artefact_is_caught(tmp_path):
    found = findings(replace(NOTHING, recorder_artefact=True), tmp_path, "shortcuts", "sae", *IMAGES)[
        "shortcuts"
    ]
    own, *_, limited = found["details"]
    assert own["auroc"]["low"] > 0.95 and limited["auroc"]["value"] < 0.75
    assert found["verdict"] == "concern" and "outside the ECG's band" in found["sentence"]


def test_recognising_people_is_caught(tmp_path):
    found = findings(replace(NOTHING, individuality=1.5), tmp_path, "leakage", "csscht", *NEAREST_BEAT)[
        "leakage"
    ]
    assert found["verdict"] == "concern" and found["figure"]["value"] > 0.2


def test_seeing_disease_is_caught(tmp_path):
    plan = replace(NOTHING, scd=6, healthy=6, chf=6, disease=True, individuality=1)
    found = findings(plan, tmp_path, "disease", "csscht", *NEAREST_BEAT)["disease"]
    flagged = {
        row["group"]: row["flagged"]["value"]
        for row in found["details"]
        if row["trained against"] == "healthy only"
    }
    assert found["verdict"] == "concern" and flagged["chf"] > 0.8 > 0.2 > flagged["healthy"]


def trend_findings(folder, seed, change_from_s, questions=None):
    """The audit of ten patients' RR intervals, with an onset after 130 minutes."""
    rows = ["record,subject,group,onset_s,source"]
    for i in range(10):
        beats_s = simulate_ecg(7830, 4, (seed, 0, i), ill=True, change_from_s=change_from_s)[1]
        np.savetxt(folder / f"{i}.txt", 1000 * np.diff(beats_s), "%.1f", header="RR", comments="")
        rows.append(f"{i}.txt,{i},scd,7800,simulated")
    (folder / "cohort.csv").write_text("\n".join(rows))
    experiment = Experiment.load("trend", [f"--data.cohort={folder / 'cohort.csv'}", "--data.workers=1"])
    result = audit(experiment, folder, folds=3, permutations=2, overwrite=True, questions=questions)
    return {finding["name"]: finding for finding in result["findings"]}


def test_a_change_before_onset_is_found(tmp_path):
    found = trend_findings(tmp_path, 0, change_from_s=6000)
    assert found["timing"]["verdict"] == "no concern" and found["timing"]["figure"]["value"] > 0.9
    assert found["alarms"]["details"][0]["warned"]["value"] > 0.8
    assert len(found) == 8 and found["recorder"]["verdict"] == "unanswered"


def test_without_a_change_timing_is_near_chance(tmp_path):
    # A 95 % interval misses now and then, so one cohort in three may.
    found = [trend_findings(tmp_path, seed, np.inf, ["timing"])["timing"] for seed in range(3)]
    assert sum(finding["verdict"] == "concern" for finding in found) >= 2
    assert np.mean([finding["figure"]["value"] for finding in found]) == pytest.approx(0.5, abs=0.2)


def test_permuting_moves_whole_subjects_and_keeps_the_counts():
    windows = pd.DataFrame({"subject": [*"aabbccddeeffgg"], "label": [1] * 4 + [0] * 8 + [0, 1]})
    draws = [permute_labels(windows, seed).groupby("subject").label for seed in range(12)]
    assert all(sorted(labels.sum()) == [0, 0, 0, 0, 1, 2, 2] for labels in draws)
    assert {labels.first()["g"] for labels in draws} == {labels.first()["a"] for labels in draws} == {0, 1}
