"""The lead is chosen by its name or by its samples, and never by its position alone."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from record_files import breath, ecg, pulse, refusal, same, write, write_edf, write_ishne, write_record

from scd_dl.records import open_recording, read
from scd_dl.records.leads import named_as_ecg, named_as_other
from scd_dl.simulation.people import simulate_ecg


def decoys(n, fs, rng):
    """Columns (n,) that are not ECG, by name."""
    rows, period_s = np.arange(n), rng.uniform(0.45, 1.2)
    phase = rows / fs % period_s
    return {
        "counter": rows + rng.integers(1000),
        "wrapping counter": rows % rng.choice([16, 100, 256]),
        "countdown": n - rows,
        "seconds": rows / fs,
        "milliseconds": np.round(1.7e12 + rows * 1000 / fs),
        "constant": np.full(n, 3.3),
        "switch": rows // round(fs * period_s / 2) % 2,
        "pulse": 512 + 100 * pulse(n, fs, period_s) + rng.normal(0, rng.uniform(0, 1), n),
        "pressure": 80 + 40 * phase / 0.12 * np.exp(1 - phase / 0.12),
        "breath": breath(n, fs) + rng.normal(0, rng.uniform(0, 0.05), n),
        "tone": np.sin(2 * np.pi * 5.3 * rows / fs),
        "noise": rng.normal(size=n),
    }


def save(path, columns):
    if path.suffix == ".npy":
        np.save(path, np.array(columns))
    elif path.suffix == ".npz":
        np.savez(path, *columns)
    else:
        write(path, [",".join(map(repr, row)) for row in np.transpose(columns).tolist()])
    return path


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    fs=st.sampled_from([100, 128, 250, 500]),
    gain=st.sampled_from([1, -1, 1e-3, 200]),
    file=st.sampled_from(["a.csv", "a.npy", "a.npz"]),
    with_ecg=st.sampled_from([True, True, True, False]),
)
def test_an_ecg_shuffled_among_other_columns_is_the_one_read(
    tmp_path_factory, seed, fs, gain, file, with_ecg
):
    rng, n = np.random.default_rng(seed), 10 * fs
    lead = gain * (simulate_ecg(10, fs, seed=seed, ill=seed % 2 == 0)[0][:, 0] + rng.uniform(-2, 2))
    others = list(decoys(n, fs, rng).values())
    columns = [others[i] for i in rng.permutation(len(others))[: rng.integers(3, 8)]]
    if with_ecg:
        columns.insert(rng.integers(len(columns) + 1), lead)
    path = save(tmp_path_factory.mktemp("shuffled") / file, np.array(columns, float))
    if with_ecg:
        same(read(path, fs=fs).signal, lead)
    else:
        assert "--lead" in refusal(path, fs=fs)


def test_several_unnamed_leads_give_the_first_and_say_so(tmp_path, caplog):
    phase = np.arange(2560) / 128 % 0.8 - 0.3
    wide = np.exp(-((phase / 0.045) ** 2))
    for first in (-0.3 * ecg(2560, seed=1), wide):
        same(read(save(tmp_path / "a.npy", [pulse(2560), first, ecg(2560)]), fs=128).signal, first)
        assert "--lead 1" in caplog.messages[-1]
    # Complexes as wide that come later than those of the ECG are a pulse.
    same(read(save(tmp_path / "a.npy", [np.roll(wide, 30), ecg(2560)]), fs=128).signal, ecg(2560))


def test_a_refusal_lists_the_channels_and_lead_overrules_it(tmp_path):
    path = save(tmp_path / "a.npy", [pulse(), np.arange(600) % 16, np.zeros(600)])
    message = refusal(path, fs=128)
    assert (
        "0: channel 0 (not plainly ECG), 1: channel 1 (a counter or a clock), 2: channel 2 (constant)"
        in message
    )
    same(read(path, fs=128, lead=0).signal, pulse())


def test_a_lone_unnamed_signal_is_read_unless_it_is_a_counter(tmp_path, caplog):
    same(read(save(tmp_path / "a.npy", [pulse()]), fs=128).signal, pulse())
    assert "not plainly ECG" in caplog.text
    assert "counter" in refusal(save(tmp_path / "a.csv", [np.arange(600) % 16]), fs=128)


@pytest.mark.parametrize(
    "name",
    [
        "EEG EKG1-REF",
        "ECG left leg",
        "ECG100C",
        "ECGBIT",
        "mod.V1",
        "MLII",
        "aVR",
        "Électro ECG",
        "心電図",
        "ЭКГ",
    ],
)
def test_names_of_leads(name):
    assert named_as_ecg(name) and not named_as_other(name, "uV")


@pytest.mark.parametrize(
    "name",
    ["PPG", "F4", "Fc5.", "EEG C3-A2", "timer", "nSeq", "EcgStatus", "ECG_Rate", "LeadOff", "PPGBIT", "I1"],
)
def test_names_of_other_things(name):
    assert named_as_other(name, "")


def test_heart_is_taken_from_among_the_scalp(tmp_path):
    source = open_recording(write_record(tmp_path / "a", {"Fp1": -ecg(), "X1": ecg(seed=1), "Heart": ecg()}))
    assert source.lead == "Heart"


@pytest.mark.parametrize("name", ["ECG Impedance", "ecg_imp", "ECG contact", "ECG coupling"])
def test_a_channel_about_the_lead_is_not_the_lead(tmp_path, name):
    columns = {name: 5 + breath(2560), "ECG": ecg(2560)}
    lines = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    table = write(tmp_path / "a.csv", [",".join(columns), *lines])
    for path in (table, write_record(tmp_path / "a", columns, units=["NU", "mV"])):
        source = open_recording(path, 128)
        assert (source.lead, source.ecg_leads) == ("ECG", (1,))


def test_x_y_and_z_are_leads_in_a_holter_and_axes_in_a_logger(tmp_path, caplog):
    # X has no plain beats, so only its name can make it the lead.
    leads = {"X": breath(), "Y": ecg(), "Z": ecg(seed=1)}
    record = open_recording(write_record(tmp_path / "a", leads, units=["NU"] * 3))
    holter = open_recording(write_ishne(tmp_path / "a.ecg", [breath(), ecg()], codes=(2, 3)))
    assert (record.lead, record.ecg_leads, holter.lead, holter.ecg_leads) == ("X", (0, 1, 2), "X", (0, 1))
    assert not caplog.messages
    lines = [",".join(map(str, row)) for row in zip(*leads.values(), ecg(seed=2), strict=True)]
    logger = open_recording(write(tmp_path / "a.csv", ["X,Y,Z,ECG", *lines]), 128)
    assert (logger.lead, logger.ecg_leads) == ("ECG", (3,))


def test_plain_files_open_without_the_heavy_libraries(tmp_path):
    paths = [write_record(tmp_path / "a", {"II": ecg()}), write_edf(tmp_path / "a.edf", ecg(640))]
    paths += [write(tmp_path / "b.csv", ["ECG", *ecg()]), save(tmp_path / "c.csv", [pulse(), ecg()])]
    code = "import sys, scd_dl; [scd_dl.read(path, 128) for path in sys.argv[1:]]; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code, *paths], capture_output=True, text=True, check=True)
    heavy = {"torch", "scipy", "edfio", "requests", "matplotlib", "h5py"}
    assert not heavy & set(loaded.stdout.split())
