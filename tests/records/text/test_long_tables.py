"""What lies below the first rows of a table, from which its layout is taken."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from record_files import ecg, refusal, same, write

from scd_dl.records import open_recording, read, timeline
from scd_dl.records.text.stamps import to_seconds

ECG, T = ecg(1500), np.arange(1500) / 128
LINES = ["time,ECG", *(f"{t},{v}" for t, v in zip(T, ECG, strict=True))]


@pytest.mark.parametrize("form", ["{t},{v}", "{t}, {v},", '"{t}";"{v}"', "'0:{t:09.6f}'\t{v}", "{t};{c}"])
def test_plain_rows(tmp_path, form):
    lines = [form.format(t=t, v=v, c=v) for t, v in zip(T, ECG, strict=True)]
    lines = [line.replace(".", ",") for line in lines] if "{c}" in form else lines
    recording = read(write(tmp_path / "a.csv", lines))
    assert recording.fs == 128
    np.testing.assert_array_equal(recording.signal, ECG)


@pytest.mark.parametrize("cell", ["", "inf", "#N/A", " NAN ", "-"])
def test_a_missing_value_keeps_its_place(tmp_path, cell):
    lines = [*LINES[:701], f"{T[700]},{cell}", *LINES[702:]]
    same(read(write(tmp_path / "a.csv", lines)).signal, np.where(np.arange(1500) == 700, np.nan, ECG))


@pytest.mark.parametrize("extra", ["", ",", "# gain,5", "# a, long, remark, with commas", "time,ECG"])
def test_a_line_that_is_no_row_is_skipped_but_counted(tmp_path, extra):
    lines = [*LINES[:600], extra, *LINES[600:]]
    same(read(write(tmp_path / "a.csv", lines)).signal, ECG)
    for row, cause in (("7,oops", "has something"), ("7,0,5", "has more cells"), (",0.5", "has a value but")):
        assert f"line 902 {cause}" in refusal(write(tmp_path / "a.csv", [*lines[:901], row, *lines[902:]]))


@pytest.mark.parametrize("ending", ["\x1a", "\0\0\0", ",\n,", ",\nEnd of file\n,"])
def test_what_follows_the_last_row_adds_no_sample(tmp_path, ending):
    lines = ["I,II", *(f"{v},{v}" for v in ECG), "nan,nan", ending]
    same(read(write(tmp_path / "a.csv", lines), fs=128).signal, [*ECG, np.nan])


def test_a_mark_that_the_first_rows_lack_is_judged_when_it_comes(tmp_path):
    lines = ["n;ECG", *(f"{i};0" for i in range(500))]
    same(read(write(tmp_path / "a.csv", [*lines, "500;0,25"]), fs=128).signal[-1], 0.25)
    assert "line 502 could hold" in refusal(write(tmp_path / "a.csv", [*lines, "500;1.024"]), fs=128)


def test_a_footer_below_more_rows_than_pandas_takes_at_once(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(timeline, "_ROWS_TO_FIT", 1 << 12)
    kept, values = np.delete(np.arange(300_000), np.arange(32_000, 33_000)), np.resize(ECG, 300_000)
    lines = ["t [ms],ECG", *(f"{4 * i},{values[i]}" for i in kept.tolist()), "The end,Thanks"]
    source = open_recording(write(tmp_path / "a.csv", lines))
    values[32_000:33_000] = np.nan
    assert source.fs == 250 and "line 299002 and those after" in caplog.text
    same(source.load().signal, values)


@pytest.mark.parametrize(
    "form",
    [
        *("%FT%T.%f+01:00", "%Y/%m/%d %T.%f", "%d/%m/%Y %T.%f", "%m/%d/%y %T.%f", "%d.%m.%y, %T,%f"),
        *("%y-%m-%d %T.%f", "[%T.%f %d/%m/%Y]", "%I:%M:%S,%f %p", "%T.%f", "%F %I:%M:%S.%f %p"),
    ],
)
@pytest.mark.parametrize("day", [(1, 31), (3, 4), (12, 12), (12, 31)])
def test_stamps_in_any_spelling_cross_midnight(form, day):
    start = datetime(2024, *day, 23, 58, 30)
    cells = [f"{start + timedelta(seconds=0.37 * i):{form}}" for i in range(600)]
    np.testing.assert_allclose(np.diff(to_seconds(cells)), 0.37, atol=1e-6)


def test_a_date_with_hours_and_minutes_has_no_seconds():
    assert to_seconds(["31.01.2024 12:30", "31.01.2024 12:31"]).tolist() == [0, 60]


def test_a_row_that_begins_as_the_headings_do_is_no_repeat_of_them(tmp_path):
    lines = ["ECG", "kind,time,ECG", *(f"ECG,{line}" for line in LINES[1:])]
    same(read(write(tmp_path / "a.csv", [*lines[:700], lines[1], *lines[700:]])).signal, ECG)


def test_a_named_lead_with_no_unit_and_no_samples_is_passed_over(tmp_path):
    lines = ["time,I,II", "s,mV", *(f"{i / 128},{value}" for i, value in enumerate(ecg(600)))]
    same(read(write(tmp_path / "a.csv", lines), lead="I").signal, ecg(600))


def test_a_table_of_nothing_but_overflows_is_refused(tmp_path):
    assert "holds no numbers" in refusal(write(tmp_path / "a.csv", ["time,ECG", *["1e999,1e999"] * 40]))
