"""Cohorts with targets, a split or excerpts, and what their preparation remembers."""

import os
import shutil

import numpy as np
import pytest
import torch
from record_files import write

from scd_dl import ScdError, read_leads
from scd_dl.cohorts.entry import Entry
from scd_dl.data import CohortData, ImageInputs, LeadInputs, Selection, cache_index, prepare
from scd_dl.data.transforms import AugmentLeads
from scd_dl.records.leads import STANDARD_LEADS
from scd_dl.simulation.resting import simulate_resting, write_leads


@pytest.fixture
def study(tmp_path):
    """Six ECGs called a to f, and a function from the lines of a cohort file to its data."""
    for seed, name in enumerate("abcdef"):
        write_leads(tmp_path / name, simulate_resting(35 if name == "f" else 10, 100, seed), 100)

    def study(*lines, targets=("A",), inputs=None, **options):
        path, cache = write(tmp_path / "cohort.csv", lines), str(tmp_path / "cache")
        return CohortData(
            inputs or LeadInputs(), path, cache_dir=cache, targets=list(targets), workers=1, **options
        )

    return study


@pytest.fixture
def opened(monkeypatch):
    """The records that get opened."""
    names, real = [], Entry.open
    monkeypatch.setattr(Entry, "open", lambda entry, *a: names.append(entry.record) or real(entry, *a))
    return names


def everything(data):
    return data.loader(data.windows, batch_size=999).dataset[np.arange(len(data.windows))]


def test_targets_may_be_unknown_and_rows_are_the_millivolts_of_the_leads_asked_for(study, tmp_path):
    lines = "record;subject;St-T;mi", "a;p;1;", "b;q;FALSE;yes", "c;r;NA;", "d;s;0,0;1"
    data = study(*lines, targets=["MI", "St-T"], inputs=LeadInputs(leads=["v2", "AVR"]))
    batch = everything(data)
    np.testing.assert_array_equal(batch.y, [[np.nan, 1], [1, 0], [np.nan, np.nan], [1, 0]])
    leads = read_leads(tmp_path / "b").signal[[7, 3]]
    np.testing.assert_allclose(batch.x[1], leads - np.median(leads, 1, keepdims=True), atol=1e-3)
    assert data.summary()["targets"]["MI"] == {"positive": 2, "negative": 0, "unknown": 1}
    assert "r" not in [*data.split.train, *data.split.val, *data.split.test]


def test_a_cohorts_faults_are_listed_together_before_anything_is_prepared(study, tmp_path):
    write_leads(tmp_path / "few", simulate_resting(10, 100, 9)[:11], 100, STANDARD_LEADS[:11])
    rows = {
        "few,p,1,,,": "few: has no lead V6",
        "gone,q,0,,,": "gone: no such file",
        "a,r,2,train,,": "A is '2'",
        "b,r,0,test,,": "subject r is in split test here but in another in row 4",
        "c,s,0,tset,,": "split 'tset'",
        "d,t,0,,8,4": "end_s 4 is not after start_s 8",
        "e,u,0,,12,": "start_s 12 lies past the end",
    }
    with pytest.raises(ScdError, match="7 problems") as caught:
        study("record,subject,A,split,start_s,end_s", *rows).report()
    for row, cause in enumerate(rows.values(), 2):
        assert f"row {row}: {cause}" in str(caught.value)
    assert not (tmp_path / "cache/windows").exists()
    with pytest.raises(ScdError, match="no column named B; its other columns are A"):
        study("record,subject,A", "a,p,1", targets=["B"]).report()
    with pytest.raises(ScdError, match=r"no column named group; .*--data.targets"):
        study("record,subject,A", "a,p,1", targets=[]).report()


def test_a_copy_under_another_name_is_the_same_person(study, tmp_path):
    write_leads(tmp_path / "copy", read_leads(tmp_path / "a").signal, 100)
    assert set(study("record,subject,A", "a,p,1", "copy,q,1", "b,r,0").windows.subject) == {"p", "r"}
    with pytest.raises(ScdError, match="subject p is in split test here"):
        study("record,subject,A,split", "a,p,1,train", "copy,q,1,test").report()


@pytest.mark.parametrize("damage", ["a.hea", "a.dat"])
def test_an_unreadable_record_is_reported_and_tried_again(study, tmp_path, caplog, damage):
    lines, content = ("record,subject,A", "a,p,1", "b,q,0"), (tmp_path / damage).read_bytes()
    (tmp_path / damage).write_bytes(b"?")
    assert study(*lines).table.status.tolist() == ["unreadable", "ok"] and "row 2: a: " in caplog.text
    (tmp_path / damage).write_bytes(content)
    assert len(study(*lines).windows) == 2


def test_a_given_split_is_kept_and_validation_comes_from_training(study):
    rows = [f"{name},{name},0,{part}" for name, part in zip("abcde", ["Train"] * 4 + ["test"], strict=True)]
    split = study("record,subject,A,split", *rows, "f,e,1,").split
    assert (split.test, len(split.val), sorted(split.train + split.val)) == (["e"], 1, [*"abcd"])


def test_windows_lie_within_the_excerpt_and_before_any_onset(study, tmp_path):
    lines = (
        "record,subject,A,start_s,end_s,onset_s",
        "f,p,1,2.5 s,24,",
        "f,p,0,0:00:15,,26",
        "a,q,0,0.5,,",
        "b,r,0,0,5,",
    )
    data = study(*lines)
    assert data.windows[["start_s", "end_s"]].to_numpy().tolist() == [
        [2.5, 12.5],
        [12.5, 22.5],
        [15, 25],
        [0.5, 10],
    ]
    assert data.summary()["excluded"] == {"unusable: shorter than a window": 1}
    expected = read_leads(tmp_path / "f").signal[:, 1250:2250]
    np.testing.assert_allclose(everything(data).x[1].diff(), np.diff(expected), atol=2e-3)


def test_the_other_methods_keep_to_a_split_and_an_excerpt_too(cohort, tmp_path):
    def data(*parts):
        names = ("scd-00", "scd-01", "healthy-00", "healthy-01")
        rows = [
            f"{cohort.parent}/simulated-{n},{n},{n[:-3]},{p},2730,2900"
            for n, p in zip(names, parts, strict=True)
        ]
        path = write(tmp_path / "c.csv", ["record,subject,group,split,start_s,end_s", *rows])
        return CohortData(ImageInputs(size=8), path, Selection(horizon_min=9), val_fraction=0, workers=1)

    found = data("train", "test", "test", "train")
    assert found.split.test == ["healthy-00", "scd-01"] and found.table.subject.nunique() == 4
    assert found.table.start_s.min() == 2730 and found.table.end_s.max() <= 2900
    with pytest.raises(ScdError, match="split '1' is not train, val or test"):
        data(*"1212").report()


@pytest.mark.parametrize("column", ["A", "group"])
def test_a_warm_start_opens_no_recording_until_one_changes(study, tmp_path, opened, column, monkeypatch):
    def rows(value):
        opened.clear()
        label = value if column == "A" else "healthy"
        return everything(
            study(f"record,subject,{column}", f"a,p,{label}", f"b,q,{label}", targets=["A"] * (column == "A"))
        ).x

    first = rows(0)
    with monkeypatch.context() as patch:
        patch.setattr("zlib.crc32", None)
        assert torch.equal(rows(1), first) and opened == []
    shutil.copy2(tmp_path / "c.dat", tmp_path / "a.dat")
    assert (rows(0) != first).flatten(1).any(1).tolist() == [True, False] and set(opened) == {"a"}


@pytest.mark.parametrize("files", ["windows/*", "notes/*/*"])
def test_a_damaged_cache_is_made_again(study, tmp_path, files):
    lines = "record,subject,A", "a,p,1", "b,q,0"
    first = everything(study(*lines)).x
    for path in (tmp_path / "cache").glob(files):
        path.write_bytes(path.read_bytes().replace(b", 1, 1,", b", 1, 0,").replace(b"\0", b"\1"))
    assert torch.equal(everything(study(*lines)).x, first)


def test_an_interrupted_preparation_goes_on_where_it_stopped(study, opened, monkeypatch):
    lines, real = ["record,subject,A", *(f"{name},{name},0" for name in "abcde")], prepare._windows

    def interrupted(entry, *rest):
        if entry.record == "d":
            raise KeyboardInterrupt
        return real(entry, *rest)

    monkeypatch.setattr(prepare, "_MOST_A_SHARD", 2)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(prepare, "_windows", interrupted)
        study(*lines).report()
    opened.clear()
    assert len(study(*lines).windows) == 5 and opened == [*"cde"]


def test_a_readers_warning_is_repeated_by_a_warm_start(study, tmp_path, caplog):
    (tmp_path / "f.dat").write_bytes((tmp_path / "f.dat").read_bytes()[:48000])
    for _ in range(2):
        caplog.clear()
        assert len(study("record,subject,A", "f,p,1").windows) == 2
        assert [r.name for r in caplog.records if "is cut short" in r.message] == [cache_index.__name__]


def test_loader_workers_give_the_same_batches(resting):
    alone, shared = (CohortData(LeadInputs(), resting, targets=["wide_qrs"], num_workers=n) for n in (0, 1))
    for first, second in zip(alone.train_dataloader(), shared.train_dataloader(), strict=True):
        assert torch.equal(first.x, second.x) and torch.equal(first.y, second.y)


def test_augmenting_crops_all_leads_together_and_never_drops_them_all():
    torch.manual_seed(0)
    x = torch.arange(1.0, 101).expand(400, 3, -1) * torch.tensor([[1.0], [2], [0]])
    crops = AugmentLeads(20)(x)
    assert (crops[:, 0].diff() == 1).all() and torch.equal(2 * crops[:, 0], crops[:, 1])
    assert (crops[:, 0, 0].min(), crops[:, 0, 0].max()) == (1, 81)
    there = AugmentLeads(20, noise_mv=1, drop_leads=0.9)(x).any(2)
    assert there.any(1).all() and not there[:, 2].any() and there.float().mean() < 0.4
    gains = (AugmentLeads(100, gain=0.2)(x)[:, 0, 0]).log()
    assert gains.std() == pytest.approx(0.2 * 1.25**0.5, rel=0.1)


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the system takes no hints")
def test_the_disk_is_told_of_the_next_batch_while_this_one_trains(resting, monkeypatch):
    data, hints = CohortData(LeadInputs(), resting, batch_size=4, targets=["wide_qrs"]), []
    monkeypatch.setattr(os, "posix_fadvise", lambda file, start, size, _: hints.append((start, size)))
    batches = iter(data.train_dataloader())
    next(batches)
    told, size = sorted(hints), 12 * 1000 * 2
    assert told == sorted((row * size, size) for row in data.windows.offset[next(batches).id.numpy()])
