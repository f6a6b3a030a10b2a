"""Cohorts as studies have them: several events, distant outcomes, any groups, no labels, and a lead."""

import importlib
import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from record_files import write

from scd_dl.data import CohortData, HRVInputs, ImageInputs, Selection, TrendInputs, source_hash
from scd_dl.errors import ScdError
from scd_dl.evaluation import Protocol

RHYTHM = TrendInputs(spans=(1,), baseline=1, least=1)


def study(folder, rows, selection=None, inputs=RHYTHM):
    """Each row gets its own five minutes of RR intervals."""
    for seed in range(len(rows)):
        write(folder / f"{seed}.txt", ["RR", *np.random.default_rng(seed).normal(800, 30, 390).round(1)])
    lines = [f"{seed}.txt,{row}" for seed, row in enumerate(rows)]
    file = write(folder / "c.csv", ["record,subject,group,onset_s,event_id,outcome_days,block", *lines])
    return CohortData(inputs, str(file), selection or Selection(), workers=1, cache_dir=str(folder))


@given(st.floats(1, 3000), st.floats(1, 3000), st.floats(0, 500), st.sampled_from([None, [1, 2, 5, 10]]))
def test_no_window_ends_within_the_lead(onset_s, duration_s, lead_s, minutes):
    starts = list(Selection(lead_s=lead_s, minutes=minutes).before_onset(onset_s, duration_s, 60))
    grid = [60 * m for m in reversed(minutes)] if minutes else [lead_s + 60 * k for k in range(30, 0, -1)]
    fitting = [
        b for b in grid if lead_s + 60 - 1e-7 <= b <= 1800 and 0 <= onset_s - b <= duration_s - 60 + 1e-7
    ]
    assert starts == pytest.approx([onset_s - before for before in fitting])


@pytest.mark.parametrize("lead_s", [-1, float("nan"), 1800])
def test_impossible_leads_are_refused(lead_s):
    with pytest.raises(ScdError, match="lead_s"):
        Selection(lead_s=lead_s)


def test_a_patient_may_have_two_events_and_a_recording_without_any(tmp_path):
    windows = study(tmp_path, ["p,scd,300,first", "p,scd,300,second", "p,control"]).windows
    assert windows.groupby("record").label.agg(list).tolist() == [[1] * 5, [1] * 5, [0] * 5]
    assert set(windows.group) == {"scd"}


def test_distant_outcomes_free_groups_and_unlabelled_recordings(tmp_path):
    windows = study(tmp_path, ["a,scd,,,200", "b,Athletes", "c,unlabelled"]).windows
    assert windows.groupby("group").label.agg(set).to_dict() == {
        "scd": {1},
        "athletes": {0},
        "unlabelled": {-1},
    }
    assert windows.minutes_to_onset.isna().all()


def test_controls_must_name_groups_of_the_cohort(tmp_path):
    entries = study(tmp_path, ["a,scd,300", "b,healthy", "c,chf", "d,unlabelled"]).cohort.entries
    assert [e.subject for e in Selection(controls=["CHF"]).entries(entries)] == ["a", "c", "d"]
    with pytest.raises(ScdError, match="names hcf, but its control groups are chf, healthy"):
        Selection(controls=["healthy", "hcf"]).entries(entries)


def test_blocks_are_never_parted_and_pretraining_sees_nobody_held_out(tmp_path):
    rows = [f"p{i},{'scd,300' if i % 3 == 0 else 'control,'},,,ward {i // 2}" for i in range(12)]
    data = study(tmp_path, [*rows, *(f"p{i},unlabelled" for i in range(12)), "stranger,unlabelled"])
    parts = [data.split.train, data.split.val, data.split.test]
    for name in ("kfold", "loso", "55/45"):
        parts += [fold.test for fold in Protocol(name, folds=3).plan(data)]
    assert len(parts) == 3 + 3 + 6 + 1
    assert all(part and set(Counter(int(s[1:]) // 2 for s in part).values()) == {2} for part in parts)
    assert set(data.unlabelled().subject) == {*data.split.train, "stranger"}
    with pytest.raises(ScdError, match="too few blocks for 7 folds: 6"):
        Protocol(folds=7).plan(data)


METHOD = """
from dataclasses import dataclass
import numpy as np
from scd_dl.data import TrendInputs
import own_helper

@dataclass(frozen=True, kw_only=True)
class OwnInputs(TrendInputs):
    def relate(self, current, past):
        return np.full((1, 12), own_helper.value())
"""


def test_editing_what_a_method_uses_discards_its_cached_windows(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "own_method.py").write_text(METHOD)

    def prepared(helper):
        (tmp_path / "own_helper.py").write_text(helper)
        for name in ("own_helper", "own_method"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        inputs = importlib.import_module("own_method").OwnInputs(spans=(1,), baseline=1, least=1)
        file = study(tmp_path, ["a,healthy"], inputs=inputs).windows.file.iloc[0]
        return file, np.fromfile(file, np.float32)[0]

    first = prepared("def value(): return 1")
    assert prepared("def value(): return 1") == first
    assert prepared("def value(): return 22")[1] == 22


def test_a_class_without_a_file_is_known_by_its_bytecode():
    def digest(value):
        scope = {"__name__": "notebook", "Base": ImageInputs}
        exec(
            f"def helper(): return {value}\nclass Own(Base):\n def describe(self, w): return helper()", scope
        )
        return source_hash.code_digest(scope["Own"])

    assert digest(1) == digest(1) != digest(2)


def test_an_edit_of_any_file_of_the_package_changes_the_key_of_packaged_inputs(tmp_path, monkeypatch):
    (tmp_path / "signal").mkdir()
    monkeypatch.setattr(source_hash, "_PACKAGE", tmp_path)
    monkeypatch.setattr(source_hash, "_package_hash", source_hash._package_hash.__wrapped__)

    def key(text):
        (tmp_path / "signal/beats.py").write_text(text)
        return source_hash.code_digest(HRVInputs)

    assert key("a = 1") == key("a = 1") != key("a = 2")
