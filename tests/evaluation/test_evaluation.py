import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn.metrics as sk
from hypothesis import given
from hypothesis import strategies as st
from support import QUICK

from scd_dl.evaluation import Protocol, crossval, published, reproduce_hrv
from scd_dl.evaluation.protocols import fit_fold
from scd_dl.evaluation.workspace import Workspace
from scd_dl.outcomes import onset_metrics as metrics
from scd_dl.tasks.trend import consistent_weights, feature_aurocs
from scd_dl.training.experiment import Experiment


def quick(config, cohort, *flags):
    return Experiment.load(config, [f"--data.cohort={cohort}", *QUICK[config], *flags])


def oracle(table, weight=None):
    y, risk, flagged = table.label, table.risk, table.risk >= table.threshold
    scores = [
        sk.accuracy_score(y, flagged, sample_weight=weight),
        sk.recall_score(y, flagged, sample_weight=weight),
        sk.recall_score(y, flagged, pos_label=0, sample_weight=weight),
    ]
    return scores + [
        f(y, risk, sample_weight=weight)
        for f in (sk.roc_auc_score, sk.average_precision_score, sk.brier_score_loss)
    ]


@given(st.integers(0, 1000), st.sampled_from([1, 2, 8]))
def test_metrics_equal_scikit_learns_with_ties_and_weights(seed, digits):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"label": np.arange(60) % 3 // 2, "risk": rng.random(60).round(digits), "threshold": 0.4}
    )
    weight = rng.integers(0, 4, 60).astype(float)
    assert list(metrics.measure(table)(weight).values())[:6] == pytest.approx(oracle(table, weight))


def test_calibration_error_by_hand():
    table = pd.DataFrame({"label": [0, 1, 1, 1], "risk": [0.25, 0.25, 0.95, 0.95], "threshold": 0.5})
    assert metrics.measure(table)(np.ones(4))["calibration_error"] == pytest.approx((0.25 + 0.05) / 2)


def test_intervals_count_subjects_and_not_windows():
    table = pd.DataFrame({"subject": range(100), "group": "scd", "right": np.arange(100) % 2})
    many = table.loc[table.index.repeat(50)].reset_index(drop=True)
    assert (
        metrics.rate(many, many.right)
        == metrics.rate(table, table.right)
        == pytest.approx({"value": 0.5, "low": 0.4, "high": 0.6}, abs=0.015)
    )


def test_trend_weighs_the_feature_that_moves_in_every_patient():
    rng, y = np.random.default_rng(0), np.arange(200) // 170
    patients = [rng.normal(size=(200, 3)) + np.outer(y, [-1, 5 * (-1) ** i, 0]) for i in range(10)]
    aurocs = np.array([feature_aurocs(x, y) for x in patients])
    assert aurocs[0] == pytest.approx([sk.roc_auc_score(y, column) for column in patients[0].T])
    assert consistent_weights(aurocs, 2) == pytest.approx([-1, 0, 0], abs=0.05)


@pytest.mark.parametrize(
    ("name", "count"), [("kfold", 6), ("loso", 24), ("55/45", 2), ("random", 6), ("random-beats", 6)]
)
def test_protocols_divide_what_they_say(cohort, name, count):
    protocol = Protocol(name, folds=3, repeats=2)
    data = protocol.units(quick("sparse", cohort).make_data())
    folds, windows = protocol.plan(data), data.windows
    assert len(folds) == count and ("LEAKING" in str(protocol)) == protocol.leaks
    tested = windows.subject.isin(folds[0].test)
    assert bool(set(windows.person[tested]) & set(windows.person[~tested])) == protocol.leaks
    assert (windows["count"].max() == 1) == (name == "random-beats")
    if name != "55/45":
        assert sorted(s for fold in folds if fold.repeat == 0 for s in fold.test) == sorted(
            set(windows.subject)
        )


@pytest.mark.parametrize(
    "run",
    [("sae",), ("sparse",), ("csscht", "--model.head=lm"), ("hrv",), ("fusion",), ("trend",)],
    ids=" ".join,
)
def test_nothing_that_is_fitted_depends_on_the_test_subjects(cohort, run):
    experiment, protocol = quick(run[0], cohort, *run[1:]), Protocol(folds=3)
    data = protocol.units(experiment.make_data())
    fold = protocol.plan(data)[0]
    windows = data.windows
    unreadable = data.with_windows(
        windows.assign(file=windows.file.mask(windows.subject.isin(fold.test), "absent"))
    )
    first, second = (fit_fold(experiment, d, fold)[0].state_dict() for d in (data, unreadable))
    assert all(first[name].equal(second[name]) for name in first)


HOSTILE = "=<img src=x onerror=document.title='run'>$_{"


@pytest.fixture(scope="module")
def results(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("crossval")
    table = pd.read_csv(cohort)
    table["record"] = [cohort.parent / name for name in table.record]
    table.loc[0, "subject"] = HOSTILE
    table.to_csv(folder / "cohort.csv", index=False)
    crossval(quick("sparse_paper", folder / "cohort.csv"), folder, Protocol(folds=3, repeats=2))
    return folder


def test_crossval_files_agree_with_each_other(results):
    table, found = (
        pd.read_csv(results / "predictions.csv"),
        json.loads((results / "metrics.json").read_text()),
    )
    assert list(table)[:9] == [
        "repeat",
        "fold",
        "subject",
        "group",
        "record",
        "start_s",
        "minutes_to_onset",
        "label",
        "risk",
    ]
    assert table.groupby(["record", "start_s"]).repeat.agg(list).tolist() == [[0, 1]] * sum(
        found["cohort"]["windows"].values()
    )
    assert table.groupby(["repeat", "subject"]).fold.nunique().max() == 1
    expected = np.mean([oracle(part) for _, part in table.groupby("repeat")], axis=0)
    assert [found["window"][name]["value"] for name in list(found["window"])[:6]] == pytest.approx(expected)
    assert [(row["minute"], len(row["patients"])) for row in found["by_minute"]][:2] == [(5, 6), (10, 6)]
    assert f"'{HOSTILE}" in set(table.subject)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
@pytest.mark.parametrize("width", [360, 1400])
def test_the_report_stands_alone_in_a_browser(results, width):
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        page = browser.new_context(offline=True, viewport={"width": width, "height": 800}).new_page()
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((results / "report.html").as_uri())
        text = page.inner_text("body")
        assert [url for url in requests if not url.startswith("data:")] == [
            (results / "report.html").as_uri()
        ]
        assert HOSTILE in text and "SIMULATED" in text and page.title() != "run"
        assert (
            page.evaluate("[...document.images].filter(image => image.naturalWidth > 0).length")
            == page.locator("img").count()
            >= 6
        )
        assert "The ROC, precision-recall and calibration curves" in text
        assert page.locator("svg").count() == 12
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()


@pytest.mark.parametrize(
    ("paper", "config", "titles"),
    [
        ("sae", "sae_paper", 4),
        ("sparse", "sparse_paper", 3),
        ("csscht", "csscht", 1),
        ("hrv", "hrv_paper", 7),
    ],
)
def test_reproduce_sets_measured_beside_published(cli, cohort, monkeypatch, paper, config, titles):
    real_load, real_crossval = Experiment.load, Workspace.crossval
    monkeypatch.setattr(Experiment, "load", lambda name, flags: real_load(name, [*flags, *QUICK[config]]))
    monkeypatch.setattr(
        Workspace,
        "crossval",
        lambda self, e, d, p, title: real_crossval(self, e, d, Protocol(p.name, 2), title),
    )
    monkeypatch.setattr(reproduce_hrv, "PERMUTATIONS", 4)
    for sweep in ("SAE_IMAGE_SIZE", "SAE_FIRST_LAYER", "SAE_SECOND_LAYER"):
        monkeypatch.setattr(published, sweep, {8: 99.0})
    printed = cli("reproduce", paper, "--cohort", cohort, "--out=o", "--sweeps", "--repeats=1").out
    tables = json.loads(Path("o/reproduction.json").read_text())["tables"]
    assert len(tables) == titles and all(tables.values())
    assert (
        "SIMULATED" in printed
        and "published" in printed
        and printed.strip() == Path("o/reproduction.md").read_text().strip()
    )
    first = next(iter(tables.values()))[0]
    assert None not in first.values()
