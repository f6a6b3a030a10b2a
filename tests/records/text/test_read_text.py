from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from record_files import BORN, NAME, ecg, refusal, same, write

from scd_dl.records import open_recording, read
from scd_dl.records.text.numbers import to_number
from scd_dl.records.text.table import decode
from scd_dl.records.timeline import read_timeline

ECG = ecg(300)
ROWS = list(zip(np.arange(300) / 128, ECG, strict=True))
PLAIN = ["time,ECG", *(f"{t},{v}" for t, v in ROWS)]
NEAR_MIDNIGHT = datetime(2024, 1, 31, 23, 59, 59)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.csv"


def stamped(form):
    return [f"{NEAR_MIDNIGHT + timedelta(seconds=t):{form}};{v}" for t, v in ROWS]


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " .", " ,", ",,"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    titles=st.lists(
        st.sampled_from(["", f"{NAME}, born {BORN}; ECG", '5" tape', BORN, "Age,55", "# x"]), max_size=3
    ),
    case=st.sampled_from([str, str.lower, str.upper]),
    blanks=st.lists(st.integers(0, 60), max_size=3),
    quoted=st.booleans(),
)
def test_any_way_of_saving_gives_the_same(
    tmp_path_factory, encoding, marks, end, titles, case, blanks, quoted
):
    separator, mark = marks
    cells = [[case("Time") + " [s]", case("Ecg") + " [µV]"]]
    cells += [[f"{t}".replace(".", mark), f"{v * 1000:.1f}".replace(".", mark)] for t, v in ROWS[:60]]
    lines = [separator.join(f'"{c}"' if quoted or separator == mark else c for c in row) for row in cells]
    for at in blanks:
        lines.insert(at, "")
    source = open_recording(write(tmp_path_factory.mktemp("text") / "a.txt", titles + lines, encoding, end))
    assert (source.fs, source.lead.upper()) == (128, "ECG")
    same(source.load().signal, ECG[:60])


LAYOUTS = {
    "atm": ["'Elapsed time','II'", "'hh:mm:ss.mmm','mV'", *(f"'0:{t:06.3f}',{v}" for t, v in ROWS)],
    "units row": ["t\tII", "(ms)\t(V)", *(f"{t * 1000}\t{v / 1000}" for t, v in ROWS)],
    "no header": PLAIN[1:],
    "aligned": ["# time  ecg", *(f"{t:12.7f}  {v:8.3f}" for t, v in ROWS)],
    "pulse first": ["time,PPG,HR,ecg_uV,note", *(f"{t},{-v},60,{v * 1000},ok" for t, v in ROWS)],
    "time last": ["ECG;Zeit", *(f"{v};{t}" for t, v in ROWS)],
    "epoch": ["timestamp [ns],ecg", *(f"{1_700_000_000 * 10**9 + round(t * 1e9)},{v}" for t, v in ROWS)],
    "iso": stamped("%Y-%m-%dT%H:%M:%S.%f+01:00"),
    "day first": stamped("%d.%m.%Y %H:%M:%S,%f"),
    "month first": stamped("%m/%d/%Y %I:%M:%S.%f %p"),
    "clock": stamped("%H:%M:%S.%f"),
    "pandas": pd.DataFrame(np.column_stack([ECG, ECG]))
    .to_csv()
    .replace(",0,1", "fs = 128\n,0,1", 1)
    .split("\n"),
    "sample numbers": ["Sampling rate: 0.128 kHz", "sample,value", *(f"{i},{v}" for i, v in enumerate(ECG))],
    "repeated header": [*PLAIN[:100], PLAIN[0], *PLAIN[100:], ",", ","],
    "wide digits": [PLAIN[0], PLAIN[1].replace("0", "\N{FULLWIDTH DIGIT ZERO}"), *PLAIN[2:]],
    "title": ["fs=128", "Real time ECG of Art Rate [uV]", *(ECG * 1000)],
    "index named i": ["i,t,x,ecg", *(f"{i},{t},1,{v}" for i, (t, v) in enumerate(ROWS))],
    "patient number": ["patient,time,signal", *(f"17,{t},{v}" for t, v in ROWS)],
    "minus sign": [line.replace("-", "\N{MINUS SIGN}") for line in PLAIN],
    "grouped": ["time;ECG [nV]", *(f"{t};{v * 1e6:,.1f}" for t, v in ROWS)],
}
UNNAMED = ("pandas", "patient number")


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(path, name, caplog):
    recording = read(write(path, LAYOUTS[name]))
    assert recording.fs == 128
    assert [each.endswith("plainly ECG") for each in caplog.messages] == [True] * (name in UNNAMED)
    same(recording.signal, ECG)


@pytest.mark.parametrize(
    ("rate", "unit", "mark"),
    [("Sample Rate,513.625 hertz", "Unit", "."), ('Messrate,"513,625 Hertz"', "Einheit", ",")],
)
def test_watch_export(path, rate, unit, mark):
    top = [
        f"Name,{NAME}",
        f'Date of Birth,"Jan 1, {BORN}"',
        "Version,1.90",
        rate,
        "",
        "Lead,Lead I",
        f"{unit},µV",
        "",
    ]
    source = open_recording(write(path, top + [f"{v * 1000:.3f}".replace(".", mark) for v in ECG]))
    assert (source.fs, source.channels) == (513.625, ("Lead I",))
    same(source.load().signal, ECG)
    assert "contradicts" in refusal(path, fs=500)


@pytest.mark.parametrize(
    "title", [NAME, f"ECG {NAME}", f"ECG 1.2.{BORN}", f"ECG [{NAME}]", f"Unit,{NAME}", f"Lead,{NAME}"]
)
def test_titles_reach_no_output(path, title, caplog):
    write(path, [title, *ECG])
    output = repr(open_recording(path, fs=128).channels) + refusal(path, fs=128, lead="V9") + refusal(path)
    output += caplog.text.replace(str(path), "")
    assert NAME not in output and BORN not in output


def test_missing_values_keep_their_place(path):
    lines = ["I,II", ",", "nan,1", "0.5,1", "", "#N/A,1", ",1", "0.25,1", ","]
    same(read(write(path, lines), fs=128).signal, [np.nan, np.nan, 0.5, np.nan, np.nan, 0.25])


def test_rows_that_are_absent_become_nan(path, caplog):
    expected = ECG.copy()
    expected[[50, *range(100, 200)]] = np.nan
    recording = read(write(path, [*PLAIN[:51], *PLAIN[52:101], *PLAIN[201:]]))
    same(recording.signal, expected)
    assert recording.fs == 128 and "2 gaps" in caplog.text


def test_commas_between_whole_numbers(path):
    lines = ["512,498", "510,503", "515,507", "511,502"]
    assert "decimal mark" in refusal(write(path, lines), fs=128)
    same(read(write(path, ["I,II", *lines]), fs=128).signal, [512, 510, 515, 511])
    same(read(write(path, ["ECG", *lines, "1,5"]), fs=128).signal, [512.498, 510.503, 515.507, 511.502, 1.5])
    same(read(write(path, [f"{line},100" for line in lines]), fs=128).signal, [512, 510, 515, 511])


def test_one_column_settles_the_decimal_mark_of_another(path):
    lines = ["time\tECG", "0,00\t998", "0,01\t1.024", "0,02\t999"]
    same(read(write(path, lines)).signal, [998, 1024, 999])


def test_footer_and_unitless_milliseconds_are_reported(path, caplog):
    assert read(write(path, ["time,ecg", *(f"{4 * i},{v}" for i, v in enumerate(ECG)), "End"])).fs == 250
    assert "line 302" in caplog.text and "milliseconds" in caplog.text


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["ECG", *ECG], "--fs"),
        (["time,ECG", *(f"{i},{v}" for i, v in enumerate(ECG))], "--fs"),
        ([*PLAIN[:99], f"0.77,{NAME}", *PLAIN[100:]], "line 100"),
        ([PLAIN[0], "about 0,1", *PLAIN[2:]], "line 2"),
        ([*PLAIN, *PLAIN[1:]], "backwards"),
        ([*PLAIN, "9,0,5"], "more cells"),
        ([*PLAIN, "99999999999,0.5"], "400 days"),
        ([*PLAIN, "9999999,0.5"], "100 times what it holds"),
        (["fs: 250", *PLAIN], "time column gives 128"),
        (["time;ECG", "0;998", "1;1,024", "2;999"], "thousands mark"),
        (["time,PPG", *PLAIN[1:]], "no channel is named as ECG"),
        ([*PLAIN[:200], "x" * 70000], "one row a line"),
        ([NAME, "went home"], "no rows of numbers"),
        (["RR [s]", 800, 810], "not that of a heart"),
    ],
)
def test_refusals(path, lines, cause):
    message = refusal(write(path, lines))
    assert cause in message and NAME not in message


@given(
    fs=st.sampled_from([100, 128, 250, 256, 360, 500, 513.625, 700, 1000]),
    decimals=st.sampled_from([3, 4, 7]),
    start_s=st.floats(0, 1e5),
    gaps=st.lists(st.tuples(st.integers(1, 9), st.integers(3, 900)), max_size=3),
)
def test_rate_and_gaps_survive_rounding(fs, decimals, start_s, gaps):
    places = np.arange(20000)
    for at, length in gaps:
        places[2000 * at :] += length
    timeline = read_timeline("a", np.round(start_s + places / fs, decimals), 1.0, None)
    assert timeline.fs == pytest.approx(fs, rel=1e-4 if fs % 1 else 0)
    same(np.arange(20000) + np.repeat(timeline.shifts, np.diff(timeline.bounds)), places)


@pytest.mark.parametrize("kind", ["hundredths", "seconds", "jitter", "packets", "bursts", "one late"])
def test_coarse_or_jittered_times_show_no_false_gap(kind):
    rows = np.arange(130 * 120)
    times = {
        "hundredths": np.round(rows / 130, 2),
        "seconds": np.floor(rows / 130 + 0.6),
        "jitter": (rows + np.random.default_rng(0).uniform(0, 0.9, len(rows))) / 130,
        "packets": rows // 73 * 73 / 130,
        "bursts": rows // 13 / 10 + rows % 13 * 1e-5,
        "one late": (rows + 0.95 * (rows == 5000)) / 130,
    }[kind]
    timeline = read_timeline("a", times, 1.0, None)
    assert (timeline.fs, timeline.shifts.tolist()) == (130, [0])


@given(
    value=st.integers(-(10**9), 10**9),
    group=st.sampled_from(["", "'", "\xa0", "other"]),
    mark=st.sampled_from(".,"),
)
def test_numbers_in_any_locale(value, group, mark):
    group = ".,".replace(mark, "") if group == "other" else group
    assert to_number(f"{value / 100:_.2f}".replace(".", mark).replace("_", group), mark) == value / 100


RR_MS = np.round(800 + 40 * np.sin(np.arange(200)) + np.random.default_rng(0).normal(0, 10, 200))
RR_MS[[50, 51]] = 500, 1100
BEATS_S = np.append(0, np.cumsum(RR_MS)) / 1000


@pytest.mark.parametrize(
    "lines",
    [
        RR_MS.astype(int),
        RR_MS / 1000,
        ["ms", *RR_MS],
        ["RR-Intervall [s]", *(f"{rr / 1000}".replace(".", ",") for rr in RR_MS)],
        ["beat,HR,IBI", *(f"{i},75,{rr}" for i, rr in enumerate(RR_MS))],
        [f"{t:.3f} {rr / 1000}" for t, rr in zip(BEATS_S[1:], RR_MS, strict=True)],
    ],
)
def test_rr_lists(path, lines):
    recording = read(write(path, lines))
    assert recording.fs == 0
    same(recording.beats_s, BEATS_S)


def test_converter_units_are_not_taken_for_intervals(path):
    assert "--fs" in refusal(write(path, (1024 + 200 * ecg(2000)).astype(int)))


@given(at=st.integers(10, 150), lost=st.sampled_from([0, 4, 30]), form=st.sampled_from(["%FT%T.%f", "%T"]))
def test_a_logger_that_lost_beats_leaves_a_gap(tmp_path_factory, at, lost, form):
    kept = np.delete(np.arange(200), np.arange(at, at + lost))
    lines = [f"{NEAR_MIDNIGHT + timedelta(seconds=BEATS_S[i + 1]):{form}};{RR_MS[i]}" for i in kept]
    beats_s = read(
        write(tmp_path_factory.mktemp("rr") / "a.txt", ["timestamp;rr_interval_ms", *lines])
    ).beats_s
    expected = BEATS_S[np.union1d(kept, kept + 1)]
    np.testing.assert_allclose(beats_s, expected, atol=1 if lost and form == "%T" else 1e-5)


@pytest.mark.parametrize("word", ["爵竟袱根" * 4, "左脚ブロック", "Müller", "блокада"])
def test_valid_utf_8_is_never_taken_for_another_encoding(word):
    rows = [
        f"/cache/c0b0c774c81565a1d8749c6b/simulated-{n:06}.hea,simulated-{n:06},no,left" for n in range(13)
    ]
    text = "\n".join(["record,subject,NORM,bundle", f"a.hea,{word},yes,left", *rows])
    assert decode("c.csv", text.encode()) == text
