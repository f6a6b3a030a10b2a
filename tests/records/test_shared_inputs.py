"""Real files as users bring them."""

import numpy as np
import pytest
import wfdb
from record_files import pulse, refusal, same

from scd_dl.cohorts.cohort import read_cohort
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


# The rate, the seconds, the position and the name of the lead, and its first sample as the file has it.
DEVICES = {
    "opensignals-bitalino.txt": (100, 62, 6, "ECGBIT", 553),
    "openbci-v4.txt": (250, 6, 1, "EXG 0", 6.15288),
    "labchart-pulse-first.txt": (100, 61, 1, "ECG", 0.12),
    "labchart-two-blocks.txt": (200, 30, 0, "ECG", 0.15),
    "labchart.mat": (100, 61, 1, "ECG", 0.12),
    "biopac-no-time.txt": (200, 30, 1, "ECG100C", 0.15),
    "biopac-acqknowledge.txt": (200, 30, 1, "ECG100C", 0.15),
    "biopac.mat": (200, 30, 1, "ECG100C", 0.15),
    "atm-m.mat": (250, 62, 1, "ECG", 0.16),
    "matlab-tm2.mat": (250, 31, 0, "x", 0.158),
    "eeg-then-cardiac.edf": (128, 62, 1, "Heart", 0.127),
    "health-auto-export.csv": (512, 8, 0, "voltage", 0.175),
    "biosppy-two-labels.txt": (250, 10, 1, "ECG", 0.146),
    "polar-stamp-once-a-packet.csv": (130, 62, 0, "ecg", 0.127),
    "polar-packet-arrival-jitter.csv": (130, 62, 0, "ecg", 0.127),
    "apple-de.csv": (511.7, 30, 0, "Ableitung I", 0.193),
    "apple-ja.csv": (512, 30, 0, "column 1", 0.193),
    "ecg-one-row.csv": (128, 62, 0, "channel 0", 0.127),
    "arduino-ad8232.txt": (128, 62, 0, "column 1", 355),
    "edf-comma-range.edf": (128, 62, 0, "ECG", 0.127),
    "edf-nul-padding.edf": (128, 62, 0, "ECG", 0.127),
    "edf-empty-annotation-channel.edf": (128, 62, 0, "ECG", 0.127),
    "wfdb528.hea": (250, 62, 0, "II", 0.16),
    "ecg.csv.gz": (128, 62, 0, "ECG", 0.127),
    **dict.fromkeys(["ecg.npz", "ecg.h5", "ecg.parquet"], (128, 62, 0, "ecg", 0.127)),
    "packet-rows.csv": (125, 32, 0, "ecg", 0.131),
    "movesense.json": (125, 32, 0, "ECG", 0.131),
    "withings-signal.csv": (300, 30, 0, "ECG", 0.177),
    "fitbit.csv": (250, 30, 0, "ECG", 0.163),
    "muse.xml": (500, 10, 0, "II", 0.171),
}


@pytest.fixture(scope="module")
def record_100(shared):
    """The first lead, and the times of the beats, from which the devices' files were made."""
    marks = wfdb.rdann(str(shared / "data/mitdb/100"), "atr", sampto=108000)
    signal = wfdb.rdrecord(shared / "data/mitdb/100", sampto=63 * 360).p_signal[:, 0]
    return signal, marks.sample[np.isin(marks.symbol, ["N", "A"])] / 360


@pytest.mark.parametrize("file", DEVICES)
def test_devices(inputs, record_100, file, caplog):
    fs, seconds, index, lead, first = DEVICES[file]
    source = open_recording(inputs / "devices" / file, 128 if file.startswith(("ecg-one", "ardu")) else None)
    assert (source.fs, round(source.duration_s), source.lead_index, source.lead) == (fs, seconds, index, lead)
    signal = source.load().signal
    assert signal[0] == pytest.approx(first, abs=6e-4)
    assert np.isnan(signal).sum() == (20 if file.startswith("arduino") else 0)
    # A reordered or shifted packet would lower the correlation of the slopes.
    fs, valid = round(fs), np.isfinite(np.diff(signal))
    original = np.interp(np.arange(len(signal)) / fs, np.arange(63 * 360) / 360, record_100[0])
    assert np.corrcoef(np.diff(signal)[valid], np.diff(original)[valid])[0, 1] > 0.95
    assert bool(caplog.messages) == file.startswith(("openbci", "labchart-two"))


@pytest.mark.parametrize(
    "file",
    [
        *("polar.hrm", "rr.npy", "rr.mat", "rr-one-line.txt", "beat-times.txt", "hrv-logger-rr.csv"),
        *("ann2rr.txt", "garmin-hrv.csv"),
    ],
)
def test_beats_of_devices(inputs, record_100, file):
    intervals_s = np.diff(read(inputs / "devices" / file).beats_s)
    assert (len(intervals_s), round(intervals_s.sum(), 1)) == (370, 299.1)
    np.testing.assert_allclose(intervals_s, np.diff(record_100[1]), atol=1.1e-3)


@pytest.mark.parametrize("database", ["mitdb", "vfdb"])
def test_real_leads_without_their_names_still_give_the_first(shared, tmp_path, database):
    for header in sorted((shared / "data" / database).glob("*.hea")):
        sources = [open_recording(header, lead=i) for i in (0, 1)]
        fs = round(sources[0].fs)
        leads = [source.samples(60 * fs, 120 * fs) for source in sources]
        np.save(tmp_path / "a.npy", [pulse(60 * fs, fs), *leads])
        assert open_recording(tmp_path / "a.npy", fs).lead_index == 1, header.name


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
