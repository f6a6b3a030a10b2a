"""Named arrays in MATLAB, NumPy, HDF5, Parquet and JSON files, resting ECGs as XML, and packed files."""

import base64
import bz2
import gc
import gzip
import json
import lzma
import sys
import tempfile
import tracemalloc
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from record_files import NAME, breath, ecg, pulse, refusal, same, write, write_edf

from scd_dl.records import find_recordings, limits, open_recording, read

N = 5120
ECG, PULSE, BREATH, T = ecg(N), pulse(N), breath(N), np.arange(N) / 128
RR_MS = np.round(800 + 40 * np.sin(np.arange(99)) + np.random.default_rng(0).normal(0, 10, 99))
BEATS_S = np.append(0, np.cumsum(RR_MS)) / 1000
CSV = "".join(["time,ECG\n", *(f"{t},{v}\n" for t, v in zip(T, ECG, strict=True))]).encode()


def save_hdf5(path, variables, matlab=False):
    """A key with `@` in it is an attribute."""
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        for key, value in variables.items():
            owner, _, attribute = key.partition("@")
            if attribute:
                file[owner or "/"].attrs[attribute] = value
            elif matlab:
                text = isinstance(value, list)
                file[key] = np.atleast_2d(
                    [list(map(ord, each.ljust(9))) for each in value] if text else value
                ).T
                file[key].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
            else:
                file[key] = value
    if matlab:
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "a.mat": scipy.io.savemat,
    "v73.mat": lambda path, variables: save_hdf5(path, variables, matlab=True),
    "a.h5": save_hdf5,
    "a.json": lambda path, variables: path.write_text(json.dumps(variables, default=np.ndarray.tolist)),
}
VARIABLES = {
    "named": {"ppg": PULSE, "ecg_uV": ECG * 1000, "Fs": 128, "peaks": np.arange(6)},
    "time vector": {"a": T, "b": BREATH, "x": ECG},
    "labels": {
        "data": np.stack([ECG[::-1], ECG * 1000], 1),
        "labels": ["EEG", "EKG"],
        "units": ["uV"],
        "sr": 128,
    },
    "interval": {"data": np.stack([BREATH, ECG]), "isi": 7.8125, "isi_units": ["ms"]},
    "counter beside a stated rate": {"a": np.arange(N) // 8, "b": ECG, "sampling_rate": 128},
}


@pytest.mark.parametrize("file", SAVERS)
@pytest.mark.parametrize("layout", VARIABLES)
def test_any_container_gives_the_same(tmp_path, file, layout):
    SAVERS[file](tmp_path / file, VARIABLES[layout])
    source = open_recording(tmp_path / file)
    assert source.fs == 128
    same(source.samples(7, N), ECG[7:])


@pytest.mark.parametrize("file", SAVERS)
@pytest.mark.parametrize("variables", [{"rr": RR_MS}, {"x": RR_MS / 1000}, {"r_peaks": BEATS_S}])
def test_beats_in_any_container(tmp_path, file, variables):
    SAVERS[file](tmp_path / file, variables)
    same(read(tmp_path / file).beats_s, BEATS_S)


@pytest.mark.parametrize("file", SAVERS)
@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"ppg": PULSE, "timer": T * 1000}, "no channel is named as ECG"),
        ({"ecg": ECG, "time": T, "fs": 250}, "time column gives 128"),
        ({"tracings": ECG.reshape(5, 512, 2), "exam_id": np.arange(5)}, "several recordings"),
    ],
)
def test_containers_without_one_recording_are_refused(tmp_path, file, variables, cause):
    SAVERS[file](tmp_path / file, variables)
    assert cause in refusal(tmp_path / file)


def test_intervals_beside_their_times_keep_a_gap(tmp_path):
    kept = np.delete(np.arange(99), [40, 41, 42])
    np.save(tmp_path / "a.npy", np.column_stack([BEATS_S[kept + 1], RR_MS[kept] / 1000]))
    same(read(tmp_path / "a.npy").beats_s, BEATS_S[np.union1d(kept, kept + 1)])


@pytest.mark.parametrize(
    "variables",
    [
        {  # OpenSignals, with a device's address that is spelt like the name of a lead.
            "4D:2D:76/digital/digital_1": np.zeros((N, 1)),
            "4D:2D:76/raw/channel_1": ECG[::-1, None],
            "4D:2D:76/raw/channel_1@sensor": "EEG",
            "4D:2D:76/raw/channel_2": ECG[:, None],
            "4D:2D:76/raw/channel_2@label": "CH2",
            "4D:2D:76/raw/channel_2@sensor": "ECG",
            "4D:2D:76/raw/nSeq": np.arange(N)[:, None] % 4096,
            "4D:2D:76@sampling rate": 128,
        },
        {  # NWB.
            "acquisition/Airflow/data": BREATH,
            "acquisition/Airflow/starting_time": 0.0,
            "acquisition/Airflow/starting_time@rate": 25.0,
            "acquisition/ECG/data": np.round(ECG * 200).astype("i2"),
            "acquisition/ECG/data@conversion": 5e-6,
            "acquisition/ECG/data@unit": "volts",
            "acquisition/ECG/starting_time": 0.0,
            "acquisition/ECG/starting_time@rate": 128.0,
        },
        {  # pandas.
            "df/axis1": 1_700_000_000 * 10**9 + np.arange(N) * 7812500,
            "df/block0_items": np.array([b"EMG", b"II"]),
            "df/block0_values": np.stack([ECG[::-1], ECG], 1),
        },
    ],
)
def test_hdf5_layouts(tmp_path, variables):
    save_hdf5(tmp_path / "a.h5", variables)
    recording = read(tmp_path / "a.h5")
    assert recording.fs == 128
    same(recording.signal, ECG)


def test_text_that_is_no_unicode_is_passed_over(tmp_path):
    np.savez(tmp_path / "a.npz", ecg=ECG, unit=np.array([0x7FFFFFFF], "u4").view("U1"))
    same(read(tmp_path / "a.npz", fs=128).signal, ECG)


def test_hdf5_does_not_follow_links_out_of_the_file(tmp_path):
    save_hdf5(tmp_path / "other.h5", {"ecg": ECG})
    save_hdf5(tmp_path / "a.h5", {"ecg": h5py.ExternalLink(tmp_path / "other.h5", "ecg")})
    assert "no array" in refusal(tmp_path / "a.h5", fs=128)


@pytest.mark.parametrize(
    "variables",
    [
        {  # LabChart.
            "data": np.concatenate([PULSE, ECG / 1000]),
            **{"datastart": [[1], [N + 1]], "dataend": [[N], [2 * N]], "samplerate": [[128], [128]]},
            **{"titles": ["Pulse", "ECG"], "unittext": ["V"], "unittextmap": [[1], [1]]},
        },
        {  # EEGLAB.
            "EEG": {
                **{"data": np.stack([ECG[::-1], ECG]), "srate": 128, "times": T * 1000},
                "chanlocs": np.array([("Fp1",), ("EKG",)], [("labels", object)]),
            }
        },
        {  # Spike2.
            "Ch1": {"title": "EMG", "interval": 0.001, "values": ECG[::-1]},
            "Ch2": {"title": "ECG", "interval": 1 / 128, "units": "uV", "values": ECG * 1000},
        },
    ],
)
def test_matlab_exports(tmp_path, variables):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    recording = read(tmp_path / "a.mat")
    assert recording.fs == 128
    same(recording.signal, ECG)


def test_the_blocks_of_labchart_keep_their_times(tmp_path):
    variables = {"data": np.r_[ECG, ECG], "datastart": [[1, N + 1]], "dataend": [[N, 2 * N]]}
    variables |= {"samplerate": [[128, 128]], "titles": ["ECG"], "unittext": ["mV"], "unittextmap": [[1, 1]]}
    scipy.io.savemat(
        tmp_path / "a.mat", variables | {"blocktimes": 738000 + np.array([0, N / 128 + 5]) / 86400}
    )
    same(read(tmp_path / "a.mat").signal, np.r_[ECG, np.full(640, np.nan), ECG])


@pytest.mark.parametrize("file", ["a.mat", "a.info"])
def test_info_file_names_and_scales_its_matrix(tmp_path, file):
    digital = np.round([BREATH * 2000, ECG * 200 + 1024]).astype("i2")
    digital[1, 5] = -32768
    scipy.io.savemat(tmp_path / "a.mat", {"val": digital}, format="4")
    top = ["Sampling frequency: 128 Hz  Sampling interval: 0.0078125 sec", "Row\tSignal\tGain\tBase\tUnits"]
    write(tmp_path / "a.info", [*top, "1\tRESP\t2000\t0\tmV", "2\tII\t200\t1024\tmV"])
    recording = read(tmp_path / file)
    assert (recording.fs, recording.lead) == (128, "II")
    same(recording.signal, np.where(np.arange(N) == 5, np.nan, ECG))


@pytest.mark.parametrize(
    "columns",
    [{"t": T}, {"sampling_rate": 128}, {"when": pd.Timestamp("2024-01-01") + pd.to_timedelta(T, "s")}],
)
def test_parquet(tmp_path, columns):
    pd.DataFrame({"who": NAME, "pleth": PULSE, **columns, "II": ECG}).to_parquet(tmp_path / "a.parquet")
    source = open_recording(tmp_path / "a.parquet")
    assert source.fs == 128
    same(source.samples(9, 4000), ECG[9:4000])


@pytest.mark.parametrize(
    ("file", "module", "extra"), [("a.h5", "h5py", "hdf5"), ("a.parquet", "pyarrow.parquet", "parquet")]
)
def test_a_missing_library_is_named(tmp_path, monkeypatch, file, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"scd-dl[{extra}]" in refusal(write(tmp_path / file, ["?"]))


def test_json_of_packets_or_rows(tmp_path):
    steps = np.round(ECG / 0.000381469726563).astype(int).reshape(-1, 16)
    packets = [{"ecg": {"Samples": each.tolist(), "Timestamp": 125 * i}} for i, each in enumerate(steps)]
    recording = read(write(tmp_path / "a.json", [json.dumps({"data": packets})]))
    assert recording.fs == 128 and np.abs(recording.signal - ECG).max() < 2e-4
    rows = [json.dumps({"at": f"2024-01-01T12:00:{t:09.6f}Z", "ecg": v}) for t, v in zip(T, ECG, strict=True)]
    recording = read(write(tmp_path / "a.json", rows))
    assert recording.fs == 128
    same(recording.signal, ECG)


MUSE = """<?xml version="1.0"?><RestingECG><PatientLastName>{name}</PatientLastName>
<Waveform><WaveformType>Median</WaveformType></Waveform><Waveform><SampleBase>128</SampleBase><LeadData>
<LeadAmplitudeUnitsPerBit>5</LeadAmplitudeUnitsPerBit><LeadAmplitudeUnits>MICROVOLTS</LeadAmplitudeUnits>
<LeadID>II</LeadID><WaveFormData>{packed}</WaveFormData></LeadData></Waveform></RestingECG>"""
HL7 = """<AnnotatedECG xmlns="urn:hl7-org:v3"><name>{name}</name><sequenceSet>
<sequence><code code="TIME_ABSOLUTE"/><value><increment value="0.0078125" unit="s"/></value></sequence>
<sequence><code code="MDC_ECG_LEAD_II"/><value><origin value="0" unit="uV"/><scale value="5" unit="uV"/>
<digits>{digits}</digits></value></sequence></sequenceSet></AnnotatedECG>"""


@pytest.mark.parametrize("form", [MUSE, HL7], ids=["muse", "hl7"])
def test_resting_ecg_as_xml(tmp_path, form):
    digital = np.round(ECG * 200).astype("<i2")
    text = form.format(
        name=NAME, packed=base64.b64encode(digital).decode(), digits=" ".join(map(str, digital))
    )
    source = open_recording(write(tmp_path / "a.xml", [text]))
    assert (source.fs, source.lead) == (128, "II") and NAME not in repr(source)
    same(source.load().signal, ECG)
    assert "entities" in refusal(write(tmp_path / "a.xml", ['<!DOCTYPE a [<!ENTITY b "c">]>', text]))


def test_further_strips_of_an_xml_file_are_reported(tmp_path, caplog):
    strip = HL7[HL7.index("<sequenceSet>") : HL7.index("</AnnotatedECG>")].format(digits="1 2 3")
    series = f"<series><component>{strip}</component></series>"
    read(write(tmp_path / "a.xml", [f"<AnnotatedECG>{series * 2}</AnnotatedECG>"]))
    assert "2 strips, of which only the first is read" in caplog.text


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.parametrize(("packer", "suffix"), [(gzip, "gz"), (bz2, "bz2"), (lzma, "xz")])
def test_packed_files_leave_nothing_behind(tmp_path, scratch, packer, suffix):
    for file, content in (("a.csv", CSV), ("b.edf", write_edf(tmp_path / ".b.edf", ECG).read_bytes())):
        (path := tmp_path / f"{file}.{suffix}").write_bytes(packer.compress(content))
        same(read(path).signal, ECG)
        assert path in find_recordings(tmp_path)
        path.write_bytes(path.read_bytes()[:-50])
        assert "damaged" in refusal(path)
    (path := tmp_path / "renamed.csv").write_bytes(packer.compress(CSV))
    assert "end its name in .gz" in refusal(path)
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("file", ["a.csv.gz", "a.npz", "a.mat", "a.h5", "a.parquet"])
def test_a_file_that_unpacks_past_the_limit_is_refused_unread(tmp_path, scratch, monkeypatch, file):
    monkeypatch.setattr(limits, "MAX_FREELY_UNPACKED_BYTES", 1 << 20)
    path, zeros = tmp_path / file, np.zeros(1 << 21)
    if file == "a.h5":
        with h5py.File(path, "w") as content:
            content.create_dataset("ecg", (1 << 32,), "f8", chunks=(1024,), compression="gzip")
    else:
        {
            "a.csv.gz": lambda: path.write_bytes(gzip.compress(b"0\n" * (1 << 23))),
            "a.npz": lambda: np.savez_compressed(path, ecg=zeros),
            "a.mat": lambda: scipy.io.savemat(path, {"ecg": zeros}, do_compression=True),
            "a.parquet": lambda: pd.DataFrame({"ecg": zeros}).to_parquet(path),
        }[file]()
    tracemalloc.start()
    message, peak = refusal(path, fs=128), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "unpacks past the size limit" in message and peak < zeros.nbytes * 0.9
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("file", "content", "kind"),
    [
        ("a", bytes(128) + b"DICM\2\0", "DICOM"),
        ("a.ecg", bytes(16) + b"SCPECG\0\0", "SCP-ECG"),
        ("a.acq", b"\0\0\0\0\0\x84\0\0\x35\0", "AcqKnowledge"),
        ("renamed.bin", b"\0\0\0\0\0\x84\0\0\x35\0", "AcqKnowledge"),
        ("a.xml", b'<?xml version="1.0"?><restingecgdata></restingecgdata>', "XML"),
        ("a.json", b'{"name": "a", "age": 3}', "JSON"),
        ("a.zip", None, "zip"),
    ],
)
def test_foreign_formats_are_named_with_a_way_forward(tmp_path, file, content, kind):
    if content:
        (tmp_path / file).write_bytes(content)
    else:
        with zipfile.ZipFile(tmp_path / file, "w") as archive:
            archive.writestr("a.csv", CSV)
    message = refusal(tmp_path / file)
    assert kind in message and "EDF" in message
