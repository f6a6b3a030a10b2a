"""Recordings for the reader tests to write."""

import struct

import numpy as np
import pytest
import wfdb

from scd_dl.errors import ScdError
from scd_dl.records import read

NAME, BORN = "Thornton", "1961"


def ecg(n=600, fs=128, seed=0):
    """(n,) millivolts in steps of 5 µV, which every format here holds exactly."""
    phase = np.arange(n) / fs % 0.8 - 0.3
    noise = np.random.default_rng(seed).normal(0, 0.01, n)
    return np.round((1.2 * np.exp(-((phase / 0.02) ** 2)) - 0.1 + noise) * 200) / 200


def pulse(n=600, fs=128, period_s=0.8):
    """(n,) a finger pulse with a notch, which follows each beat of `ecg`."""
    phase = (np.arange(n) / fs - 0.4) % period_s / period_s
    return np.round(
        np.exp(-(((phase - 0.25) / 0.11) ** 2)) + 0.4 * np.exp(-(((phase - 0.55) / 0.14) ** 2)), 3
    )


def breath(n=600, fs=128):
    return np.round(2 * np.sin(np.arange(n) / fs * 1.6), 3)


def same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9)


def refusal(path, **options):
    with pytest.raises(ScdError) as caught:
        read(path, **options)
    assert str(path) in str(caught.value)
    return str(caught.value).replace(str(path), "")


def write(path, lines, encoding="utf-8", end="\n"):
    path.write_bytes("".join(f"{line}{end}" for line in lines).encode(encoding))
    return path


def write_record(path, leads, fs=128, fmt="212", units=None, comments=None):
    """`leads` maps names to millivolts."""
    n = len(leads)
    wfdb.wrsamp(
        path.name,
        fs,
        units or ["mV"] * n,
        list(leads),
        np.column_stack(list(leads.values())),
        fmt=[fmt] * n,
        adc_gain=[200] * n,
        baseline=[0] * n,
        comments=comments,
        write_dir=str(path.parent),
    )
    return path.with_suffix(".hea")


def write_beats(path, samples, symbols=None, **options):
    symbols = list(symbols or "N" * len(samples))
    wfdb.wrann(path.stem, path.suffix[1:], np.array(samples), symbols, write_dir=str(path.parent), **options)


def write_edf(path, values, fs=128, plus=True):
    """A pulse wave at another rate, then `values` in microvolts."""
    edfio = pytest.importorskip("edfio")
    kind, signal = (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    scale = {"physical_range": (-10000, 10000), "digital_range": (-10000, 10000)}
    signals = [
        signal(np.zeros(len(values) // fs * 32), 32, label="Pleth", **scale),
        signal(values * 1000, fs, label="ECG II", physical_dimension="uV", **scale),
    ]
    kind(signals, patient=edfio.Patient(name=NAME, code=BORN), annotations=[] if plus else None).write(path)
    return path


def write_ishne(path, leads, fs=200, stated=None, codes=(6, 15)):
    """Two leads, by default II and V5, at 2.5 µV a step."""
    digital = np.nan_to_num(np.column_stack(leads) * 400, nan=-32768).round().astype("<i2")
    header = bytearray(b"ISHNE1.0".ljust(530, b"\0"))
    struct.pack_into("<4i", header, 10, 8, stated or len(digital), 522, 530)
    struct.pack_into("<40s", header, 68, NAME.encode())
    struct.pack_into("<3h", header, 132, 1, 2, int(BORN))
    struct.pack_into("<3h", header, 156, 2, *codes)
    struct.pack_into("<2h", header, 206, 2500, 2500)
    struct.pack_into("<h", header, 272, fs)
    path.write_bytes(header + digital.tobytes())
    return path
