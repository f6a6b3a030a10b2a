"""Each file of a folder is read as it would be alone, or is reported as skipped."""

import gzip
import json
import logging

from record_files import ecg, write, write_beats, write_edf, write_ishne, write_record

from scd_dl.records import find_recordings

ECG = ecg(640)
TABLE = "\n".join(["time,ECG", *(f"{i / 128},{v}" for i, v in enumerate(ECG))]).encode()


def test_recordings_are_listed_once_and_other_files_are_reported(tmp_path, caplog):
    caplog.set_level(logging.INFO, "scd_dl")
    (deep := tmp_path / "sub [1]").mkdir()
    expected = [
        write(tmp_path / "a.csv", ECG),
        write_record(tmp_path / "a", {"II": ECG}),
        write(tmp_path / "broken.hea", ["?"]),
        write_edf(deep / "b.EDF", ECG),
        write_ishne(deep / "c.ecg", [ECG, ECG]),
    ]
    write_beats(tmp_path / "a.ecg", [5])
    write(tmp_path / "broken.dat", ["1"])
    others = [write(tmp_path / name, ["1"]) for name in ("README.txt", "._a.csv", "notes.md")]
    others += [write(tmp_path / "people.csv", ["record,subject,group"]), tmp_path / "link", tmp_path / "lost"]
    others[-2].symlink_to(deep)
    others[-1].symlink_to(tmp_path / "gone.edf")
    assert find_recordings(tmp_path) == expected
    assert sorted(m.split(": ")[0] for m in caplog.messages) == sorted(f"skipped {path}" for path in others)


def test_a_readable_file_is_listed_under_any_name(tmp_path, caplog):
    document = json.dumps({"fs": 128, "signal": ECG.tolist()}).encode()
    files = dict.fromkeys(["a.asc", "b.ecg", "c.log", "d", "records.csv", "e.dat.gz", "f.gz"], TABLE)
    for name, content in (files | {"g.json": document, "h.json.gz": document}).items():
        (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    assert find_recordings(tmp_path) == sorted(tmp_path.iterdir()) and not caplog.messages


def test_a_file_is_tried_with_the_options_of_the_command(cli, tmp_path):
    write(tmp_path / "a.asc", ecg(128 * 12))
    notes = cli("score", ".", status=1).err
    assert "skipped a.asc" in notes and "--fs" in notes
    assert "\na.asc,0," in cli("score", ".", "--fs=128").out
