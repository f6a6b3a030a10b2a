"""Files of kinds that were once misread, each against the recording from which it was made."""

import numpy as np
import pytest
import wfdb

import scd_dl
from scd_dl.records import open_recording, read


@pytest.mark.parametrize(
    ("file", "fs", "seconds", "lead", "beats"),
    [
        ("bids-inherited/sub-01/func/sub-01_task-rest_physio.tsv.gz", 128, 30, "cardiac", 40),
        ("sub-02_task-rest_physio.tsv.gz", 128, 30, "cardiac", 40),
        ("late-packet-1000hz.csv", 1000, 12, "ecg", 16),
        ("impedance-first.csv", 128, 30, "ECG", 40),
        ("impedance-first-no-unit.hea", 128, 30, "ECG", 40),
        ("header-struct.mat", 128, 30, "ECG1", 40),
    ],
)
def test_waveforms(shared, file, fs, seconds, lead, beats):
    found = read(shared / "inputs/field" / file)
    assert (found.fs, len(found.signal), found.lead) == (fs, fs * seconds, lead)
    assert len(scd_dl.annotate(found).beats) == beats
    if fs == 128:
        clean = wfdb.rdrecord(shared / "inputs/clean", sampto=128 * seconds).p_signal[:, 0]
        np.testing.assert_allclose(found.signal, clean, atol=1e-3)


@pytest.mark.parametrize(
    ("file", "count", "total_s"),
    [
        *((f"rr-cell-{kind}.csv", 370, 299.1) for kind in ("blanks", "quoted", "list")),
        ("ppi-clock-corrected.txt", 200, 161.4),
    ],
)
def test_intervals(shared, file, count, total_s, caplog):
    intervals_s = np.diff(read(shared / "inputs/field" / file).beats_s)
    assert (len(intervals_s), round(intervals_s.sum(), 1)) == (count, total_s)
    assert ["clock is set back" in message for message in caplog.messages] == [True] * file.startswith("ppi")


def test_music_has_leads_x_y_and_z(shared, caplog):
    sources = [open_recording(path) for path in (shared / "data/music-10s").glob("*.hea")]
    assert len(sources) == 554 and not caplog.messages
    assert {(source.lead, source.ecg_leads) for source in sources} == {("X", (0, 1, 2))}
