"""EDF, BDF, ISHNE, MATLAB and NumPy files."""

import tracemalloc

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from record_files import (
    BORN,
    NAME,
    ecg,
    refusal,
    same,
    write,
    write_edf,
    write_ishne,
    write_record,
)

from scd_dl.records import open_recording, read
from scd_dl.records.formats import edf

ECG = ecg(640)


def patch(path, at, content):
    whole = bytearray(path.read_bytes())
    whole[at : at + len(content)] = content
    path.write_bytes(whole)


def move_records(path, onsets):
    content = path.read_bytes().replace(b"DF+C", b"DF+D")
    for record, onset in reversed(list(enumerate(onsets))):
        content = content.replace(b"+%d\x14\x14" % record, b"+%d\x14\x14" % onset, 1)
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("file", "plus"), [("a.edf", False), ("a.edf", True), ("a.bdf", True), ("a.rec", True)]
)
def test_edf_spans(tmp_path, file, plus, monkeypatch):
    monkeypatch.setattr(edf, "_BYTES_A_READ", 700)
    source = open_recording(write_edf(tmp_path / file, ECG, plus=plus))
    assert (source.lead, source.fs, source.n_samples, source.ecg_leads) == ("ECG II", 128, 640, (1,))
    same(source.samples(100, 513), ECG[100:513])
    assert NAME not in repr(source)


@pytest.mark.parametrize("file", ["a.edf", "a.bdf"])
def test_edf_is_read_lazily(tmp_path, file):
    path = write_edf(tmp_path / file, ECG, plus=False)
    patch(path, 236, b"-1      ")
    with path.open("ab") as output:
        output.truncate(1 << 28)
    tracemalloc.start()
    same(open_recording(path).samples(0, 640), ECG)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


@given(pauses=st.lists(st.integers(0, 1), min_size=4, max_size=4), file=st.sampled_from(["a.edf", "a.bdf"]))
def test_discontinuous_edf_keeps_its_gaps(tmp_path_factory, pauses, file):
    path = write_edf(tmp_path_factory.mktemp("edf") / file, ECG)
    onsets = np.arange(5) + np.cumsum([0, *pauses])
    move_records(path, onsets)
    expected = np.full((onsets[-1] + 1, 128), np.nan)
    expected[onsets] = ECG.reshape(5, 128)
    same(read(path).signal, expected.ravel())


def test_truncated_edf_warns_with_both_lengths(tmp_path, caplog):
    path = write_edf(tmp_path / "a.edf", ECG)
    path.write_bytes(path.read_bytes()[:-10])
    same(read(path).signal, ECG[:512])
    (message,) = caplog.messages
    assert "640" in message and "512" in message


@pytest.mark.parametrize(
    ("at", "content", "cause"),
    [
        (252, b"9999", "limit of 1024"),
        (236, b"99999999", "400 days"),
        (244, b"0.000001", "100000 Hz"),
        (244, NAME.encode(), "damaged"),
        (256 + 216 * 3, b"99999999", "no whole data record"),
        (256 + 112 * 3 + 8, b"-10000  ", "no scale"),
    ],
)
def test_bad_edf_headers(tmp_path, at, content, cause):
    patch(path := write_edf(tmp_path / "a.edf", ECG), at, content)
    message = refusal(path)
    assert cause in message and NAME not in message


@pytest.mark.parametrize(
    ("at", "content"),
    [(244, b"1,0     "), (256 + 112 * 2 + 8, b"10000,0 "), (252, b"2\0\0\0"), (184, b"256     ")],
)
def test_edf_headers_slightly_off_the_standard_are_read(tmp_path, at, content):
    patch(path := write_edf(tmp_path / "a.edf", ECG, plus=False), at, content)
    same(read(path).signal, ECG)


def test_edf_with_an_empty_annotation_channel(tmp_path):
    content = write_edf(tmp_path / "a.edf", ECG).read_bytes()
    records = np.frombuffer(content[1024:], np.uint8).reshape(5, -1)[:, : 2 * (32 + 128)]
    (tmp_path / "a.edf").write_bytes(content[:1024] + records.tobytes())
    patch(tmp_path / "a.edf", 256 + 216 * 3 + 16, b"0       ")
    same(read(tmp_path / "a.edf").signal, ECG)


def test_overlapping_edf_records_are_refused(tmp_path):
    move_records(path := write_edf(tmp_path / "a.edf", ECG), [0, 1, 2, 3, 1])
    assert "overlap" in refusal(path)


@given(start=st.integers(0, 640), length=st.integers(0, 640), stated=st.sampled_from([640, 1280]))
def test_ishne_spans(tmp_path_factory, start, length, stated):
    second = np.where(np.arange(640) % 50, -ECG, np.nan)
    path = write_ishne(tmp_path_factory.mktemp("ishne") / "a.ecg", [ECG, second], stated=stated)
    source = open_recording(path, lead="v5")
    assert (source.channels, source.fs, source.n_samples) == (("II", "V5"), 200, 640)
    same(source.samples(start, min(start + length, 640)), second[start : start + length])


def test_damaged_ishne(tmp_path, caplog):
    same(read(path := write_ishne(tmp_path / "a.ecg", [ECG, ECG], stated=900)).signal, ECG)
    assert "900" in caplog.text and "640" in caplog.text
    patch(path, 156, b"\xff\x7f")
    output = refusal(path) + caplog.text.replace(str(path), "")
    assert "32767 leads" in output and NAME not in output and BORN not in output


def test_samples_beyond_the_length_in_a_header_are_reported(tmp_path, caplog):
    patch(edf_file := write_edf(tmp_path / "a.edf", ECG, plus=False), 236, b"3       ")
    header = write_record(tmp_path / "a", {"II": ECG})
    header.write_text(header.read_text().replace("128 640", "128 384"))
    for path in (edf_file, header, write_ishne(tmp_path / "a.ecg", [ECG, ECG], 128, stated=384)):
        same(read(path).signal, ECG[:384])
        assert f"{path}: holds 2.0 s more than the 3.0 s" in caplog.text


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
def test_matlab_matrix_needs_a_rate(tmp_path, options):
    scipy.io.savemat(path := tmp_path / "a.mat", {"val": np.stack([ECG, -ECG])}, **options)
    assert "--fs" in refusal(path)
    same(read(path, fs=128, lead=1).signal, -ECG)


@pytest.mark.parametrize(
    "variables",
    [
        {"ppg": -ECG, "ecg_uV": ECG * 1000, "Fs": 128, "peaks": np.arange(6), "name": NAME},
        {"t": np.arange(640) / 128, NAME: ECG},
        {"ECG": {"sex": "F", "age": 60, "data": np.column_stack([ECG, -ECG]), "sampling_rate": 128}},
        {"data": np.column_stack([np.arange(640) / 128, ECG])},
    ],
)
def test_matlab_layouts(tmp_path, variables):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    source = open_recording(tmp_path / "a.mat")
    assert source.fs == 128 and NAME not in repr(source)
    same(source.load().signal, ECG)


STEPS = np.round(np.column_stack([ECG * 200 + 1024, -ECG * 400 - 5])).astype(np.int16)
LEADS = [("ECG1", 200, 1024, "mV"), ("ECG2", 400, -5, "mV")]


@pytest.mark.parametrize(
    "header",
    [
        {"freq": 128, "desc": ["ECG1", "ECG2"], "gain": [200, 400], "adczero": [1024, -5], "units": "mV"},
        {"Fs": [128, 128], "label": ["ECG1", "ECG2"], "adc_gain": [200, 400], "baseline": [1024, -5]},
        {
            "fs": 128,
            "info": np.array(LEADS, [(key, object) for key in ("name", "gain", "baseline", "units")]),
        },
    ],
)
def test_matlab_header_gives_rate_names_and_gain(tmp_path, header):
    scipy.io.savemat(path := tmp_path / "a.mat", {"signal": STEPS, "header": header})
    recording = read(path)
    assert (recording.fs, recording.lead) == (128, "ECG1")
    same(recording.signal, ECG)
    same(read(path, lead="ECG2").signal, -ECG)


@pytest.mark.parametrize(("signal", "gain"), [(ECG, 200), (STEPS[:, 0], 0.005)], ids=["applied", "a factor"])
def test_a_gain_that_is_not_steps_in_a_unit_is_not_applied(tmp_path, signal, gain, caplog):
    scipy.io.savemat(tmp_path / "a.mat", {"ecg": signal, "header": {"fs": 128, "gain": gain}})
    same(read(tmp_path / "a.mat").signal, signal)
    assert ("not applied" in caplog.text) == (gain < 1)


@given(
    dtype=st.sampled_from(["i1", "u1", "i2", "u2", "i4", "i8", "f4", "f8"]),
    shape=st.sampled_from([(1, 2), (3, 1), (2, 37), (37, 3)]),
    compress=st.booleans(),
)
def test_matlab_parser_equals_what_scipy_wrote(tmp_path_factory, dtype, shape, compress):
    array = np.random.default_rng(0).integers(0, 100, shape).astype(dtype)
    path = tmp_path_factory.mktemp("mat") / "a.mat"
    scipy.io.savemat(path, {"notes": np.array(["a", 1], object), "s": {"x": array}}, do_compression=compress)
    leads = array.T if shape[0] > shape[1] else array
    same(read(path, fs=100, lead=len(leads) - 1).signal, leads[-1])


@pytest.mark.parametrize(
    ("at", "content", "cause"),
    [(124, b"\0\2", "damaged"), (160, b"\xff\xff\xff\x7f", "damaged"), (176, b"\x63", "damaged")],
)
def test_bad_matlab_files(tmp_path, at, content, cause):
    scipy.io.savemat(path := tmp_path / "a.mat", {"val": ECG})
    patch(path, at, content)
    assert cause in refusal(path, fs=128)


def test_header_over_a_matlab_file(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"val": np.round([ECG * 9, ECG * 200]).astype("i2")}, format="4")
    write(
        tmp_path / "a.hea",
        ["a 2 250 640", "a.mat 16+24 9/NU 16 0 0 0 0 PLETH", "a.mat 16+24 200/mV 16 0 0 0 0 V"],
    )
    same(read(tmp_path / "a.mat").signal, ECG)


@pytest.mark.parametrize(
    "array", [ECG, ECG[:, None], np.stack([ECG, -ECG]), np.stack([ECG, -ECG], 1).astype(">f8")]
)
def test_npy(tmp_path, array):
    np.save(path := tmp_path / "a.npy", array)
    assert "--fs" in refusal(path)
    same(open_recording(path, fs=128).samples(7, 99), ECG[7:99])


def test_bad_npy(tmp_path):
    path = tmp_path / "a.npy"
    for array in (np.array([{"a": 1}]), np.zeros((3, 4, 5)), ECG.astype(complex), np.zeros(0)):
        np.save(path, array)
        refusal(path, fs=128)
    np.save(path, ECG)
    path.write_bytes(path.read_bytes().replace(b"(640,), }         ", b"(640000000000,), }"))
    assert "whole .npy array" in refusal(path, fs=128)


def test_files_that_are_no_recording(tmp_path):
    cases = {
        "a.csv": (b"", "empty"),
        "b.xlsx": (b"PK\3\4", "save it as CSV"),
        "c.dat": (b"\1\0\0\7" * 9, "c.hea"),
    }
    for file, (content, cause) in cases.items():
        (tmp_path / file).write_bytes(content)
        assert cause in refusal(tmp_path / file)
    assert "no such file" in refusal(tmp_path / "gone.edf")
    assert "not a file" in refusal(tmp_path)
