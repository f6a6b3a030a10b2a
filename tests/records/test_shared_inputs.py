"""Real files as users bring them."""

import numpy as np
import pytest
import wfdb
from record_files import refusal, same

from scd_dl.data.cohort import read_cohort
from scd_dl.records import find_recordings, open_recording, read


@pytest.fixture
def inputs(shared):
    return shared / "inputs"


@pytest.fixture
def reference(inputs):
    return wfdb.rdrecord(inputs / "clean").p_signal[:, 0]


@pytest.mark.parametrize("file", ["clean.hea", "clean.csv", "atm-export.csv", "spreadsheet-de.csv"])
def test_every_layout_gives_the_reference(inputs, reference, file, caplog):
    recording = read(inputs / file)
    assert recording.fs == 128
    same(recording.signal, reference)
    assert not caplog.records


def test_bare_matrix_needs_a_rate(inputs, reference):
    assert "--fs" in refusal(inputs / "bare.mat")
    same(read(inputs / "bare.mat", fs=128).signal, 200 * reference)


def test_dropouts_are_nan_and_a_loose_lead_is_not(inputs, reference):
    signal = read(inputs / "dropouts.hea").signal
    assert np.isnan(signal[0]) and 1.6 * 128 <= np.isnan(signal).sum() < 3 * 128
    same(signal[~np.isnan(signal)], reference[~np.isnan(signal)])
    assert np.abs(read(inputs / "lead-off.hea").signal[: 60 * 128]).max() < 0.1


def test_truncated_file_warns_with_both_lengths(inputs, reference, caplog):
    same(read(inputs / "truncated.hea").signal, reference[:8320])
    (message,) = caplog.messages
    assert "16640" in message and "8320" in message


def test_watch_export(inputs, caplog):
    source = open_recording(inputs / "watch-export.csv")
    assert (source.fs, source.lead, round(source.duration_s)) == (513.625, "Lead I", 30)
    same(source.samples(0, 1), [-0.035024])
    assert "Example" not in repr(source) + caplog.text


def test_rr_logger(inputs, caplog):
    beats_s = read(inputs / "rr-logger.txt").beats_s
    same(beats_s[:3], [0, 0.742, 1.531])
    assert beats_s[-1] == pytest.approx(1200, abs=2) and not caplog.records


@pytest.mark.parametrize(
    ("record", "lead", "fs"),
    [
        ("a103l", "II", 250),
        ("mixedsignals", "II", 249.89),
        ("041s/041s", "III", 500),
        ("100_3chan", "I", 360),
    ],
)
def test_wfdb_samples(inputs, record, lead, fs):
    source = open_recording(inputs / "wfdb" / f"{record}.hea")
    assert (source.lead, source.fs) == (lead, fs)
    expected = wfdb.rdrecord(inputs / "wfdb" / record, smooth_frames=False).e_p_signal
    for index in source.ecg_leads:
        other = open_recording(source.name, lead=index)
        same(other.load().signal, expected[index])
        same(other.samples(333, 998), expected[index][333:998])


def test_folder_lists_each_recording_once(inputs):
    found = find_recordings(inputs / "wfdb")
    assert [path.name for path in found] == ["041s.hea", "100_3chan.hea", "a103l.hea", "mixedsignals.hea"]
    assert [path.name for path in find_recordings(inputs) if path.stem == "clean"] == [
        "clean.csv",
        "clean.hea",
    ]


@pytest.mark.parametrize("file", ["sddb/46.ari", "mitdb/*.atr"])
def test_beats_equal_rdann(shared, file):
    path = min((shared / "data").glob(file))
    marks = wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
    beats = marks.sample[np.isin(marks.symbol, list("NLRBAaJSVrFejnE/fQ"))]
    same(read(path).beats_s, np.unique(beats) / marks.fs)


def test_real_cohorts(shared):
    assert len({entry.subject for entry in read_cohort(shared / "data/cohort.csv").entries}) == 36
    entries = {entry.record: entry for entry in read_cohort(shared / "data/cohort-beats.csv").entries}
    assert len(entries) == 53 and entries["sddb/35"].onset_s == 24 * 3600 + 34 * 60 + 56
    assert open_recording(shared / "data/chf2db/chf201").lead == "ecg"
