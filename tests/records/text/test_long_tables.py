"""The fast paths of the text reader give what reading cell by cell gives."""

import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import pytest
from record_files import ecg, refusal, same, write

from scd_dl.records import limits, open_recording, read, spool
from scd_dl.records.text import columns, plain
from scd_dl.records.text.stamps import Clock

ECG, T = ecg(1500), np.arange(1500) / 128


@pytest.fixture(params=[plain.with_numpy, plain.with_pandas, plain.with_pyarrow])
def parsed(request, monkeypatch):
    """Makes each parser in turn the one that is used, and counts the blocks that it reads."""
    blocks = []

    def parse(text, shape):
        blocks.append(request.param(text, shape))
        return blocks[-1]

    monkeypatch.setattr(columns, "fastest_parser", lambda size, separator: parse)
    monkeypatch.setattr(columns, "_CHARS_A_BLOCK", 3000)
    return blocks


@pytest.mark.parametrize("form", ["{t},{v}", "{t}, {v},", '"{t}";"{v}"', "'0:{t:09.6f}'\t{v}", "{t};{c}"])
def test_each_parser_reads_plain_rows(tmp_path, parsed, form):
    lines = [form.format(t=t, v=v, c=v) for t, v in zip(T, ECG, strict=True)]
    lines = [line.replace(".", ",") for line in lines] if "{c}" in form else lines
    recording = read(write(tmp_path / "a.csv", lines))
    assert recording.fs == 128 and len(parsed) > 5
    np.testing.assert_array_equal(recording.signal, ECG)


def test_each_parser_keeps_missing_values_and_finds_faults(tmp_path, parsed):
    lines = [
        "time,ECG",
        *(f"{t},{'' if i == 700 else v}" for i, (t, v) in enumerate(zip(T, ECG, strict=True))),
    ]
    same(read(write(tmp_path / "a.csv", lines)).signal, np.where(np.arange(1500) == 700, np.nan, ECG))
    for wrong, cause in (("oops", "line 902 has something"), ("0,5", "line 902 has more cells")):
        assert cause in refusal(write(tmp_path / "a.csv", [*lines[:901], f"{T[900]},{wrong}", *lines[902:]]))


@pytest.mark.parametrize(
    "form", ["%FT%T.%f+01:00", "%d/%m/%Y %T.%f", "[%T.%f %d/%m/%Y]", "%I:%M:%S,%f %p", "%T.%f"]
)
def test_stamps_read_together_equal_stamps_read_singly(form):
    start, singly = datetime(2024, 1, 31, 23, 58, 30), Clock()
    cells = [f"{start + timedelta(seconds=0.37 * i):{form}}" for i in range(600)]
    seconds = Clock().column(cells)
    np.testing.assert_allclose(seconds, [singly.seconds(cell) for cell in cells], rtol=0, atol=1e-6)
    np.testing.assert_allclose(np.diff(seconds), 0.37, atol=1e-6)


def test_memory_does_not_grow_with_a_table(tmp_path, monkeypatch):
    for module, limit in (
        (spool, "_MOST_IN_MEMORY"),
        (limits, "ROWS_A_PIECE"),
        (columns, "_CHARS_A_BLOCK"),
    ):
        monkeypatch.setattr(module, limit, 1 << 14)
    monkeypatch.setattr(columns, "fastest_parser", lambda size, separator: plain.with_numpy)
    peaks = []
    for n in (45_000, 135_000):
        kept, values = np.delete(np.arange(n), np.arange(32_000, 33_000)), np.resize(ECG, n)
        path = write(tmp_path / "a.csv", ["t [ms],ECG", *(f"{4 * i},{values[i]}" for i in kept.tolist())])
        tracemalloc.start()
        source = open_recording(path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        values[32_000:33_000] = np.nan
        assert source.fs == 250
        same(source.load().signal, values)
    assert peaks[1] - peaks[0] < 4 * 90_000  # Holding one column would add eight bytes a row.
