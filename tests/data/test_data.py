import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import scd_dl
from scd_dl.cohorts.entry import Entry
from scd_dl.cohorts.splits import hold_out, split_around, stratified_group_folds
from scd_dl.data import (
    BeatInputs,
    CohortData,
    FusionInputs,
    HRVInputs,
    ImageInputs,
    Selection,
    TrendInputs,
    batches,
    prepare,
)
from scd_dl.data.batches import Windows, WindowSampler
from scd_dl.data.inputs.fusion import band_features
from scd_dl.data.preprocessing import Preprocessor, first_sample
from scd_dl.models.hrv import HRV_FEATURES
from scd_dl.outcomes.onset import DUPLICATE
from scd_dl.records import open_recording
from scd_dl.signal import beat_window
from scd_dl.simulation.people import Simulation, simulate_cohort, simulate_ecg, write_wfdb

SMALL = ImageInputs(size=8)
FEW = Selection(horizon_min=3, control_minutes=3)


def write_cohort(folder, *rows):
    (folder / "cohort.csv").write_text("\n".join(["record,subject,group,onset_s", *rows]))
    return str(folder / "cohort.csv")


def rows_of(data):
    return torch.cat([batch.x for batch in data.loader(data.windows)])


def test_simulation_is_seeded_and_marked(tmp_path):
    plan = Simulation(scd=1, healthy=1, minutes=2)
    first, again, other = (
        simulate_cohort(p, tmp_path / n).parent
        for p, n in ((plan, "a"), (plan, "b"), (replace(plan, seed=1), "c"))
    )
    name = "simulated-scd-00.dat"
    assert (first / name).read_bytes() == (again / name).read_bytes() != (other / name).read_bytes()
    patient, healthy = scd_dl.read(first / name), scd_dl.read(first / "simulated-healthy-00")
    assert (patient.fs, healthy.fs, healthy.onset_s) == (250, 128, None)
    assert 120 < patient.onset_s < 170 and np.isnan(patient.signal).any()
    assert CohortData(SMALL, str(first / "cohort.csv")).summary()["simulated"]


@given(st.floats(1, 9000), st.floats(1, 9000), st.sampled_from([60, 300]))
def test_windows_end_by_the_onset_and_lie_in_the_file(onset_s, duration_s, window_s):
    starts = list(Selection().before_onset(onset_s, duration_s, window_s))
    steps = range(1800 // window_s, 0, -1)
    expected = [
        onset_s - k * window_s for k in steps if 0 <= onset_s - k * window_s <= duration_s - window_s + 1e-7
    ]
    assert starts == expected


def test_selection_labels():
    chosen = Selection(minutes=[5, 10], class_per_minute=True, baseline_min=(61, 90), context_min=70)
    assert [chosen.target(m) for m in (5, 10, 7, 60, 61, 90, 91)] == [1, 2, -1, -1, 0, 0, None]


def test_nothing_from_the_onset_on_reaches_a_window(tmp_path):
    signal = simulate_ecg(200, 250)[0]
    write_wfdb(tmp_path / "whole", signal, 250)
    signal[37526:] = 9
    write_wfdb(tmp_path / "spoiled", signal, 250)
    whole, spoiled = (
        rows_of(CohortData(SMALL, write_cohort(tmp_path, f"{n},a,scd,150.102"))) for n in ("whole", "spoiled")
    )
    assert len(whole) == 2 and torch.equal(whole, spoiled)


def test_a_minute_that_two_files_cover_counts_once(tmp_path):
    signal = simulate_ecg(300, 128)[0]
    write_wfdb(tmp_path / "early", signal[: 240 * 128], 128)
    write_wfdb(tmp_path / "late", signal[120 * 128 :], 128)
    data = CohortData(SMALL, write_cohort(tmp_path, "early,a,scd,300", "late,a,scd,180"))
    assert sorted(data.windows.minutes_to_onset) == [1, 2, 3, 4, 5]
    assert data.summary()["excluded"] == {DUPLICATE: 2}


def test_a_control_stretch_avoids_the_dead_end_of_a_tape(tmp_path):
    signal = simulate_ecg(1800, 128)[0]
    signal[1200 * 128 :] = 0
    write_wfdb(tmp_path / "tape", signal, 128)
    cohort = write_cohort(tmp_path, "tape,a,healthy,")
    stretches = [
        CohortData(SMALL, cohort, replace(FEW, stretch_seed=seed)).windows.start_s for seed in range(8)
    ]
    assert all(len(starts) == 3 for starts in stretches)
    assert len({starts.min() for starts in stretches}) > 3


def test_only_the_needed_span_is_read(cohort, monkeypatch):
    spans, real = [], Entry.open
    data = CohortData(SMALL, str(cohort), replace(FEW, controls=[]), workers=1)
    assert data.cohort.entries

    def spying(entry, lead=None):
        source = real(entry, lead)
        return replace(
            source,
            samples=lambda a, b: (
                spans.append((a / 250 - entry.onset_s, b / 250 - entry.onset_s)) or source.samples(a, b)
            ),
        )

    monkeypatch.setattr(Entry, "open", spying)
    assert len(data.table) == 18
    # A sustained rhythm is looked for 30 s to either side, and the records end 20 s after the onset.
    assert (np.min(spans), np.max(spans)) == (-210, 20)


@pytest.fixture
def builds(monkeypatch):
    """The recordings that get prepared."""
    built, real = [], prepare._windows
    monkeypatch.setattr(prepare, "_windows", lambda entry, *rest: built.append(entry) or real(entry, *rest))
    return built


def test_the_cache_is_keyed_by_the_files_and_the_settings(tmp_path, builds):
    def count(inputs=SMALL, record="a"):
        assert (
            len(
                CohortData(
                    inputs, write_cohort(tmp_path, f"{record},s,healthy,"), cache_dir=str(tmp_path)
                ).windows
            )
            == 2
        )
        return len(builds)

    for name in "ab":
        write_wfdb(tmp_path / name, simulate_ecg(120, 128)[0], 128)
    assert [count(), count(), count(record="b"), count(ImageInputs(size=16))] == [1, 1, 2, 3]
    write_wfdb(tmp_path / "a", simulate_ecg(120, 128, seed=1)[0], 128)
    assert count() == 4


@pytest.mark.parametrize("damage", ["truncate", "flip", "delete", "index", "count"])
def test_a_damaged_cache_entry_is_rebuilt(tmp_path, builds, damage):
    write_wfdb(tmp_path / "a", simulate_ecg(120, 128)[0], 128)
    cohort = write_cohort(tmp_path, "a,s,healthy,")
    before = rows_of(CohortData(SMALL, cohort, cache_dir=str(tmp_path)))
    [rows], [index] = tmp_path.glob("windows/*"), tmp_path.glob("notes/windows-*/*")
    content = rows.read_bytes()
    {
        "truncate": lambda: rows.write_bytes(content[:100]),
        "flip": lambda: rows.write_bytes(content[:9] + bytes([content[9] ^ 1]) + content[10:]),
        "delete": rows.unlink,
        "index": lambda: index.write_text("{"),
        "count": lambda: index.write_text(index.read_text().replace(", 1, 0, 0,", ", 2, 0, 0,")),
    }[damage]()
    assert torch.equal(rows_of(CohortData(SMALL, cohort, cache_dir=str(tmp_path))), before)
    assert len(builds) == 2


def test_worker_processes_give_the_same_windows_and_plain_errors(cohort, tmp_path):
    alone = CohortData(SMALL, str(cohort), FEW, workers=1)
    expected = rows_of(alone)
    assert torch.equal(
        rows_of(CohortData(SMALL, str(cohort), FEW, workers=2, cache_dir=str(tmp_path))), expected
    )
    copy = Path(shutil.copytree(cohort.parent, tmp_path / "copy"))
    (copy / "cohort.csv").write_text(cohort.read_text().replace("healthy,,,", "healthy,,atr,"))
    with pytest.raises(scd_dl.ScdError, match=r"^simulated-healthy-00: holds beat times only"):
        CohortData(SMALL, str(copy / "cohort.csv"), FEW, workers=2).summary()


@given(st.integers(2, 20), st.integers(3, 20), st.integers(2, 5), st.integers(0, 99))
def test_splits_keep_subjects_apart_and_groups_in_proportion(patients, controls, folds, seed):
    groups = pd.Series(["scd"] * patients + ["healthy"] * controls).rename("s{}".format)
    parts = stratified_group_folds(groups, folds, seed)
    assert sorted(s for part in parts for s in part) == sorted(groups.index)
    assert np.ptp([(groups[part] == "scd").sum() for part in parts]) <= 1
    split = split_around(groups, hold_out(groups, 0.2, seed), 0.15, seed)
    assert sorted(split.train + split.val + split.test) == sorted(groups.index)
    assert set(groups[split.train]) == set(groups[split.test]) == {"scd", "healthy"}


def test_augmented_views_are_for_training_only(cohort):
    data = CohortData(SMALL, str(cohort), FEW, views=2)
    assert set(data.part("train").view) == {0, 1, 2}
    assert set(data.part("val").view) == set(data.part("test").view) == {0}
    assert data.summary()["windows"] == CohortData(SMALL, str(cohort), FEW).summary()["windows"]


@pytest.mark.parametrize(("ranks", "batch_size"), [(1, 5), (2, 4), (5, 1), (7, 100)])
def test_ranks_share_the_windows_without_repeating_any(cohort, ranks, batch_size):
    data = CohortData(BeatInputs(), str(cohort), FEW)
    windows = Windows(data.windows, (128,), data.outcome)
    samplers = (
        WindowSampler(len(windows), batch_size, lambda _: [1], lambda r=r: (r, ranks)) for r in range(ranks)
    )
    shards = [[windows[positions] for positions in sampler] for sampler in samplers]
    assert len({len(shard) for shard in shards}) == 1
    assert sorted(i for shard in shards for batch in shard for i in batch.id.tolist()) == list(
        data.windows.index
    )
    batch = shards[-1][0]
    window = data.windows.loc[int(batch.id[-1])]
    source = scd_dl.read(cohort.parent / window.record)
    raw = source.signal[round(window.start_s * source.fs) : round(window.end_s * source.fs)]
    assert batch.x[batch.window == len(batch.id) - 1].numpy() == pytest.approx(
        Preprocessor(BeatInputs(), source.fs).push(raw).rows
    )


@pytest.mark.parametrize(
    "inputs", [ImageInputs(), BeatInputs(), BeatInputs(cut="interval", wavelet="db6"), FusionInputs()]
)
def test_inputs_do_not_depend_on_gain_offset_or_sign(ecg, inputs):
    plain, changed = (Preprocessor(inputs, 250).push(x[:15000]).rows for x in (ecg, 5 - 1000 * ecg))
    assert plain.shape[1:] == inputs.shape and len(plain)
    assert changed == pytest.approx(plain, abs=5e-3)


@pytest.mark.parametrize("louder", [1, 3])
def test_band_energy_and_swing_of_a_tone_that_grows_louder(louder):
    t = np.arange(300 * 128) / 128
    energy, swing = band_features(np.where(t < 150, 1, louder) * np.sin(2 * np.pi * 11 * t))
    assert energy.argmax() == 5
    assert np.exp(energy).sum() == pytest.approx((1 + louder**2) / 4, rel=0.01)
    assert swing[5] == pytest.approx(np.log(louder), abs=0.02)


def test_hrv_needs_a_usable_predecessor_and_is_finite_for_a_paced_rhythm():
    preprocessor, paced = Preprocessor(HRVInputs(), 0), np.arange(0.2, 300, 0.8)
    holed = paced[(paced < 100) | (paced > 140)]
    results = [preprocessor.push(beats) for beats in (paced, paced, holed, paced, paced)]
    history = "unusable: too little usable history"
    assert [r.status for r in results] == [history, "ok", "unusable: gap", history, "ok"]
    features = dict(zip(HRV_FEATURES, results[1].rows[0], strict=True))
    assert features["mean_rr"] == pytest.approx(0.8)
    assert features["te_4_1"] == features["sampen_4"] == features["change_mean_rr"] == 0


def test_ectopic_beats_are_kept_or_interpolated_as_asked():
    beats = np.arange(0.5, 300)
    beats[100] -= 0.4
    window = beat_window(beats, 300)
    assert np.ptp(HRVInputs(ectopic="keep").rr_series(window)) > 0.5
    assert HRVInputs(ectopic="interpolate").rr_series(window) == pytest.approx(np.ones(600))


def test_trend_compares_with_the_past_and_cannot_tell_the_time():
    preprocessor = Preprocessor(TrendInputs(spans=(2,), baseline=10, least=4), 0)
    steady = [preprocessor.push(np.arange(0.5, 60)) for _ in range(30)]
    assert [r.status == "ok" for r in steady[:5]] == [False, False, False, True, True]
    assert np.abs(np.concatenate([r.rows for r in steady])).max() < 1e-9
    faster = preprocessor.push(np.arange(0.25, 60, 0.5)).rows[0]
    assert faster[0] == pytest.approx(np.log(0.5) * (1 / 2 - 1 / 10))


@pytest.mark.parametrize(
    ("name", "inputs", "subjects"),
    [
        ("cohort.csv", SMALL, {"healthy": 18, "scd": 16}),
        ("cohort-beats.csv", HRVInputs(), {"scd": 20, "healthy": 18, "chf": 15}),
    ],
)
def test_real_cohorts_give_their_documented_subjects(shared, name, inputs, subjects):
    data = CohortData(inputs, str(shared / "data" / name), Selection())
    assert data.summary()["subjects"] == subjects
    assert (
        not data.windows.dropna(subset="minutes_to_onset").duplicated(["subject", "minutes_to_onset"]).any()
    )


def test_views_of_an_unusable_window_are_not_trained_on(tmp_path):
    signal = simulate_ecg(120, 128)[0]
    signal[: 60 * 128, 0] = 0
    write_wfdb(tmp_path / "a", signal, 128)
    assert list(CohortData(SMALL, write_cohort(tmp_path, "a,s,healthy,"), views=1).windows.start_s) == [
        60,
        60,
    ]


@given(st.integers(1, 10**7))
def test_an_onset_on_a_sample_leaves_that_sample_out(sample):
    assert first_sample(round(sample / 360, 6), 360) == sample


def test_rows_from_memory_are_those_from_the_cache(cohort, monkeypatch):
    data, chosen = CohortData(BeatInputs(), cohort), np.array([0, 1, 5, 2, 2])
    held = data.dataset("train")
    expected = held[chosen].x.clone()
    held[chosen].x.zero_()
    monkeypatch.setattr(batches, "_MOST_HELD", 0)
    assert torch.equal(data.dataset("train")[chosen].x, expected)
    monkeypatch.setattr(batches, "read_rows", None)
    assert torch.equal(held[chosen].x, expected)


def test_views_share_one_read_of_a_lead_even_if_they_change_it(recording, tmp_path, monkeypatch):
    source, spans = open_recording(recording), []
    noting = replace(
        source, samples=lambda *span: spans.append(span) or source.samples(*span), ecg_leads=(0,)
    )
    monkeypatch.setattr(Entry, "open", lambda _: noting)
    monkeypatch.setattr(BeatInputs, "augment", lambda _, x, *rest: np.negative(x, out=x))
    config = prepare.PrepareConfig(BeatInputs(upright=False), Selection(), 2, tmp_path / "windows")
    table = prepare.prepare([Entry("a", str(recording), "a", "healthy")], config)
    rows = np.fromfile(table.file[0], np.float32).reshape(-1, 128)
    _, first, second = np.split(rows, table.groupby("view").offset.min()[1:])
    assert len(spans) == len(set(spans)) and np.array_equal(first, second)


def test_selections_that_take_the_same_windows_keep_each_others_cache(tmp_path, builds):
    write_wfdb(tmp_path / "a", simulate_ecg(130, 128)[0], 128)
    cohort = write_cohort(tmp_path, "a,s,scd,125")
    for minutes in (2, 3, 2, 3):
        assert len(
            CohortData(SMALL, cohort, Selection(control_minutes=minutes), cache_dir=str(tmp_path)).windows
        )
    assert len(builds) == 2
