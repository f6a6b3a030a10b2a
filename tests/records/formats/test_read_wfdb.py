import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st
from record_files import NAME, ecg, refusal, same, write, write_beats, write_record

from scd_dl.records import find_recordings, open_recording, read
from scd_dl.records.formats.wfdb_header import read_header

LEADS = {"I": ecg(601), "II": ecg(601, seed=1), "V1": -ecg(601)}


@pytest.fixture
def header(tmp_path):
    return write_record(tmp_path / "a", LEADS, comments=[NAME, "vfon: 24:34:56"])


def test_reading_does_not_import_torch():
    code = "import sys, scd_dl.records; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("suffix", [".hea", ".dat", ""])
def test_any_name_of_the_record_opens_it(header, suffix):
    recording = read(header.with_suffix(suffix))
    assert (recording.fs, recording.lead, recording.onset_s) == (128, "I", 88496)
    same(recording.signal, LEADS["I"])


@pytest.mark.parametrize("fmt", ["8", "16", "24", "32", "61", "80", "160", "212", "310", "311"])
def test_spans_equal_wfdb_in_every_format(tmp_path, fmt, monkeypatch):
    monkeypatch.setattr("scd_dl.records.channels._BLOCK", 25)
    content = np.frombuffer(np.random.default_rng(0).bytes(2000), np.uint8).copy()
    if fmt == "311":
        content[8::4] &= 0x3F  # The two highest bits of a group are unused, and wfdb needs them clear.
    (tmp_path / "a.dat").write_bytes(content.tobytes())
    lines = ["a 2 100 99", f"a.dat {fmt}+5 50(7)/mV 8 0 3 0 0 I", f"a.dat {fmt}x2+5 20(-1)/mV 8 0 9 0 0 II"]
    path = write(tmp_path / "a.hea", lines)
    for lead, expected in enumerate(wfdb.rdrecord(tmp_path / "a", smooth_frames=False).e_p_signal):
        source = open_recording(path, lead=lead)
        assert source.fs == 100 * (lead + 1)
        for start, stop in [(0, len(expected)), (1, 2), (5, 5), (41, 98)]:
            same(source.samples(start, stop), expected[start:stop])


@pytest.mark.parametrize(
    ("record", "signal"),
    [
        *((line, "") for line in ("in/a 1 128 600", "a 1 128 600.0", "a 1 128 # exported")),
        *(("", f"{file} 16 200(9)/mV 16 0 0 0 0 II") for file in ("in/a.dat", "C:\\in\\a.dat", "A.DAT")),
        ("", "a.dat 16 200(9.0)/mV 16 0 nan nan 0 II"),
        ("", "a.dat 16 200/mV 16.0 9.0 0.25 0.0 0 II # left arm"),
    ],
)
def test_headers_slightly_off_the_standard_are_read(tmp_path, record, signal):
    np.round(ecg() * 200 + 9).astype("<i2").tofile(tmp_path / "a.dat")
    lines = [record or "a 1 128 600", signal or "a.dat 16 200(9)/mV 16 0 0 0 0 II"]
    recording = read(write(tmp_path / "a.hea", lines))
    assert (recording.fs, recording.lead) == (128, "II")
    same(recording.signal, ecg())


@pytest.mark.parametrize(
    "scale", ["200/mV(9)", "0.2(9)uV", "200 mV", "0.2 µV", "/mV", "200()/mV", "200 (9)/mV"]
)
def test_a_misplaced_unit_or_baseline_is_refused_and_never_skipped(header, scale):
    lines = ["b 1 128 600", f"a.dat 16 {scale} 16 9 0 0 0 II"]
    assert "line 2 of the header" in refusal(write(header.with_name("b.hea"), lines))


def test_flac_and_invalid_samples(tmp_path):
    values = ecg()
    values[[0, 100]] = np.nan
    for fmt in ("212", "516"):
        same(
            open_recording(write_record(tmp_path / fmt, {"II": values}, fmt=fmt)).samples(0, 500),
            values[:500],
        )


def test_skew_shifts_the_signal(header):
    header.write_text(header.read_text().replace("212", "212:3", 1))
    same(read(header).signal, [*LEADS["I"][3:], np.nan, np.nan, np.nan])


def test_a_span_of_ten_days_takes_little_memory(tmp_path):
    frames = 10 * 86400 * 250
    with (tmp_path / "a.dat").open("wb") as file:
        file.seek(2 * frames - 2)
        file.write((400).to_bytes(2, "little"))
    path = write(tmp_path / "a.hea", [f"a 1 250 {frames}", "a.dat 16"])
    tracemalloc.start()
    values = open_recording(path).samples(frames - 450_000, frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values[-1] == 2 and peak < 25e6


def test_lead_by_name_or_position(tmp_path):
    path = write_record(tmp_path / "a", {"PLETH": ecg(), "Resp": ecg(), "avF": -ecg(), "0": ecg(seed=2)})
    assert open_recording(path).lead == "avF"
    assert [open_recording(path, lead=lead).lead_index for lead in ("AVF", 2, "2", "0")] == [2, 2, 2, 3]
    assert "not an ECG lead" in refusal(path, lead="pleth")
    for lead in ("V9", 4, -1):
        assert "2: avF" in refusal(path, lead=lead)
    pressures = write_record(tmp_path / "b", {"ABP": ecg(), "I": ecg()}, units=["mV", "mmHg"])
    assert "no channel is named as ECG" in refusal(pressures)


@pytest.mark.parametrize(
    ("unit", "encoding", "scale"), [("µV", "utf-8", 1e-3), ("µV", "cp1252", 1e-3), ("V", "ascii", 1e3)]
)
def test_units_become_millivolts(header, unit, encoding, scale):
    header.write_bytes(header.read_text().replace("/mV", f"/{unit}").encode(encoding))
    same(read(header).signal, LEADS["I"] * scale)


def test_rate_is_never_assumed_nor_overridden(header, tmp_path):
    assert "contradicts" in refusal(header, fs=250)
    assert read(header, fs=128).fs == 128
    bare = write(tmp_path / "b.hea", ["b 3", *["a.dat 212"] * 3])
    assert "--fs" in refusal(bare)
    same(read(bare, fs=100).signal, LEADS["I"])


def test_file_cut_mid_frame(header, caplog):
    data = header.with_suffix(".dat")
    data.write_bytes(data.read_bytes()[:1357])
    same(read(header, lead="V1").signal, LEADS["V1"][:301])
    (message,) = caplog.messages
    assert "601" in message and "301" in message


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["b 1 128 999999999999999", "a.dat 16"], "400 days"),
        (["b 999999999 128"], "limit of 1024"),
        (["b 1 1e9", "a.dat 16"], "100000 Hz"),
        (["b 1 128", "a.dat 16", "#" * (5 << 20)], "4 MiB"),
        (["b 2 128", "a.dat 16"], "promises 2 signals"),
        (["b 1 128", "../a.dat 16"], "outside its own folder"),
        (["b 1 128", "a.dat 17"], "format 17"),
        (["b 1 128", "gone.dat 16"], "gone.dat is missing"),
        (["b 1 128", "a.dat 16 200,5/mV"], "line 2"),
        ([f"{NAME} 1961-02-01"], "line 1"),
        *(([line, "a.dat 16"], "line 1") for line in ("b 1 128Hz 600", "b 1 128, 600", "b 1 128 -1")),
        (["b/1 1 128", "b 10"], "segments of its own"),
    ],
)
def test_bad_headers_are_refused(header, lines, cause):
    message = refusal(write(header.with_name("b.hea"), lines))
    assert cause in message and NAME not in message


def test_segments_with_gaps_and_changing_leads(tmp_path):
    write_record(tmp_path / "s1", {"II": ecg(100)})
    write_record(tmp_path / "s2", {"ABP": ecg(50)}, units=["mmHg"])
    write_record(tmp_path / "s3", {"V": ecg(80), "II": ecg(80, seed=3)}, units=["mV", "uV"])
    write(tmp_path / "lay.hea", ["lay 2 128 0", "~ 0 1/mmHg 8 0 0 0 0 ABP", "~ 0 200/mV 8 0 0 0 0 II"])
    path = write(tmp_path / "m.hea", ["m/5 2 128 250", "lay 0", "s1 100", "~ 20", "s2 50", "s3 80"])
    expected = np.concatenate([ecg(100), np.full(70, np.nan), ecg(80, seed=3) / 1000])
    same(read(path).signal, expected)
    same(open_recording(path).samples(99, 171), expected[99:171])
    assert find_recordings(tmp_path) == [path]


def test_choice_of_annotations(header):
    write_beats(header.with_suffix(".ari"), [64, 100, 128, 200, 256], "N+r?V")
    assert read(header).beats_s is None
    same(read(header, annotator="ari").beats_s, [0.5, 1, 2])
    assert read(header.with_suffix(".ari")).onset_s == 88496
    assert "it has ari" in refusal(header, annotator="atr")
    header.with_suffix(".dat").unlink()
    assert read(header).lead == "ari"
    write_beats(header.with_suffix(".qrs"), [1])
    assert "ari, qrs" in refusal(header)
    write_beats(header.with_suffix(".atr"), [500], fs=1000)
    assert (read(header).lead, read(header).beats_s.tolist()) == ("atr", [0.5])


def test_damaged_annotations(header, caplog):
    write_beats(path := header.with_suffix(".atr"), [128, 256, 384])
    path.write_bytes(path.read_bytes()[:5])
    same(read(path).beats_s, [1, 2])
    assert "cut short" in caplog.text
    path.write_bytes(np.random.default_rng(0).bytes(400))
    assert "not a WFDB annotation file" in refusal(path)


MARKS = st.tuples(
    st.integers(1, 1100) | st.integers(1, 10**6),
    st.sampled_from("NVrQ/+~s?!"),
    st.text("(AF\0\xec\xfc", max_size=5),
    st.integers(0, 2),
)


@given(marks=st.lists(MARKS, max_size=20))
def test_annotation_parser_equals_rdann(tmp_path_factory, marks):
    steps, symbols, notes, channels = zip((7, "N", "", 0), *marks, strict=True)
    path = tmp_path_factory.mktemp("beats") / "a.atr"
    write_beats(path, np.cumsum(steps), symbols, aux_note=list(notes), chan=np.array(channels), fs=250)
    expected = wfdb.rdann(str(path.with_suffix("")), "atr")
    same(read(path).beats_s, expected.sample[np.isin(expected.symbol, list("NVrQ/"))] / 250)


@given(
    fmt=st.sampled_from(["16", "212x4", "16:2", "80+512", "16x2:1+24"]),
    gain=st.sampled_from(["0", "200", "-1.5e+03", "12.5(-3)", "200/uV", "7(1024)/mmHg"]),
    rest=st.lists(st.integers(0, 4096), max_size=5),
    name=st.sampled_from(["", "II", "ECG lead 2"]),
)
def test_header_parser_equals_rdheader(tmp_path_factory, fmt, gain, rest, name):
    line = " ".join(["a.dat", fmt, gain, *map(str, rest), name * (len(rest) == 5)])
    path = write(
        tmp_path_factory.mktemp("header") / "a.hea", ["#x", "a 1 62.5/1000(3) 9 8:04:00", line], end="\r\n"
    )
    ours, theirs = read_header("a", path), wfdb.rdheader(path.with_suffix(""))
    assert (ours.fs, ours.frames) == (theirs.fs, theirs.sig_len)
    fields = {"format": "fmt", "per_frame": "samps_per_frame", "skew": "skew", "offset": "byte_offset"}
    fields |= {"gain": "adc_gain", "baseline": "baseline", "unit": "units", "name": "sig_name"}
    for field, other in fields.items():
        assert (getattr(ours.signals[0], field) or None) == (getattr(theirs, other)[0] or None)
