"""The text exports of devices and programs, each written here in its maker's layout."""

import gzip
import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from record_files import BORN, NAME, breath, ecg, pulse, refusal, same, write

from scd_dl.records import find_recordings, open_recording, read

FS, N = 200, 1200
ECG, PULSE, BREATH = ecg(N, FS), pulse(N, FS), breath(N, FS)
UV, COUNT, T = np.round(ECG * 1000).astype(int), np.arange(N), np.arange(N) / FS
ZERO, START = COUNT * 0, datetime(2024, 2, 1, 12)


def rows(*columns, by=","):
    """A column may be one text for all rows."""
    cells = ([each] * N if isinstance(each, str) else each for each in columns)
    return [by.join(map(str, row)) for row in zip(*cells, strict=False)]


def stamps(form, times=T, cut=3):
    return [f"{START + timedelta(seconds=float(t)):{form}}"[: -cut or None] for t in times]


def opensignals(sensors, **fields):
    header = {"sensor": sensors, "sampling rate": FS, **fields}
    return ["# OpenSignals Text File Format", f"# {json.dumps({'00:07': header})}", "# EndOfHeader"]


def labchart(titles, ranges, day=43831.5):
    keys = {"Interval": "0.005 s", "ExcelDateTime": f"{day!r}\t01/01/2020", "ChannelTitle": titles}
    return [f"{key}=\t{value}" for key, value in {**keys, "Range": ranges}.items()]


BITALINO = ["nSeq", "I1", "A1", "A2"]
BIOPAC = ["a.acq", "5 msec/sample", "2 channels", "RSP100C", "Volts", "ECG100C", "mV"]
PACKETS = UV.reshape(-1, 8)
ARRIVALS = T + np.repeat(np.random.default_rng(0).uniform(0, 0.04, N // 20), 20)
EXPORTS = {
    "opensignals": [
        *opensignals(["RESPBIT", "ECGBIT"], column=BITALINO),
        *rows(COUNT % 16, ZERO, BREATH, ECG, "", by="\t"),
    ],
    "opensignals, sensors not set": [
        *opensignals(["RAW", "RAW"], column=BITALINO),
        *rows(COUNT % 16, ZERO, PULSE, ECG, by="\t"),
    ],
    "opensignals, no columns": [*opensignals(["ECGBIT"]), *rows(ZERO, ZERO, ECG, by="\t")],
    "openbci 4": [
        *("%OpenBCI Raw EEG Data", "%Number of channels = 2", "%Sample Rate = 200.0 Hz"),
        *rows(COUNT % 256, UV, ZERO, "0.000", stamps("%T.%f"), 1577880000000 + COUNT * 5, by=", "),
    ],
    "openbci 5": [
        *("%OpenBCI Raw EXG Data", "%Number of channels = 2", "%Sample Rate = 200 Hz"),
        "Sample Index, EXG Channel 0, EXG Channel 1, Accel 0, Other, Timestamp, Timestamp (Formatted)",
        *rows(COUNT % 256.0, ZERO, UV, BREATH, "192.0", 1.6e9 + ARRIVALS, stamps("%F %T.%f"), by=", "),
    ],
    "brainflow": rows(COUNT % 256.0, ZERO, ECG, BREATH, np.round(1.6e9 + T, 6), ZERO, by="\t"),
    "labchart": [*labchart("Finger Pulse\tECG", "500.0 mV\t2.000 mV"), *rows(T, PULSE, ECG, by="\t")],
    "labchart, default names": [
        *labchart("Channel 1\tChannel 2", "10.000 V\t500.0 µV"),
        *rows(T, PULSE, UV, by="\t"),
    ],
    "labchart, decimal commas": [
        line.replace(".", ",") for line in [*labchart("EKG", "2.000 mV"), *rows(T, ECG, by="\t")]
    ],
    "labchart, a column added": [*labchart("Pulse\tECG", "2 V\t2 mV"), *rows(T, PULSE, ECG, COUNT, by="\t")],
    "labchart, remarks": [*labchart("Pulse\tECG\tNote", "2 V\t2 mV"), *rows(T, PULSE, ECG, "ok", by="\t")],
    "labchart, with dates": [*labchart("Pulse\tECG", "2 V\t2 mV"), *rows(T, "1/2/2024", PULSE, ECG, by="\t")],
    "labchart, a comment": [
        *labchart("ECG", "2.000 mV"),
        *rows(T, ECG, ["#* Stand up" * (i == 500) for i in range(N)], by="\t"),
    ],
    "labchart, two blocks": [
        *(*labchart("ECG", "2.000 mV"), *rows(T, ECG[:600], by="\t")),
        *(*labchart("ECG", "2.000 mV"), *rows(T, ECG[600:], by="\t")),
    ],
    "biopac": [*BIOPAC, "min\tCH1\tCH2\t", f"\t{N}\t{N}\t", *rows(T / 60, BREATH, ECG, "", by="\t")],
    "biopac, no time": [*BIOPAC, "CH1,CH2,", f"{N},{N},", *rows(BREATH, ECG, "")],
    "biopac, quoted": [
        ",".join(f'"{cell}"' for cell in line.split(","))
        for line in [*BIOPAC, "sec,CH1,CH2", f",{N},{N}", *rows(T, BREATH, ECG)]
    ],
    "biopac, a computed channel": [
        *(*BIOPAC[:3], "ECG R-R", "Seconds", "ECG (.5 - 35 Hz)", "mV", "sec,CH40,CH2,"),
        *(f",{N} samples,{N} samples,", *rows(T, BREATH, ECG, "")),
    ],
    "biopac, dated": [*BIOPAC[:2], "Recording on: 2020-01-01", *BIOPAC[2:], *rows(BREATH, ECG, by="\t")],
    "biosppy": [
        *("# Sampling Rate (Hz):= 200.00", "# Units:= Volts", "# Labels:= PCG\tECG"),
        *rows(PULSE, ECG / 1000, by="\t"),
    ],
    "json comment": ['# {"fs": 200, "channels": ["resp", "ecg"]}', *rows(BREATH, ECG)],
    "key=value": ["device=X1", "sample_rate=200", "channels=ppg,ecg", *rows(PULSE, ECG)],
    "polar sensor logger": [
        "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]",
        *rows(stamps("%FT%T.%f", ARRIVALS), 599616000000000000 + COUNT * 5000000, COUNT * 5.0, UV, by=";"),
    ],
    "polar, beats on some rows": [
        "time,ecg,hr,rr,marker",
        *(row + ",75,800" * (i % 160 == 9) for i, row in enumerate(rows(1.7e18 + COUNT * 5e6, ECG))),
    ],
    "stamp once a packet": ["timestamp_ms,ecg_uV", *rows([i * 5 if i % 73 == 0 else "" for i in COUNT], UV)],
    "stamp last": ["ecg_uV,timestamp_ms", *rows(UV, [f"{i * 5:04}" if i % 73 == 0 else "" for i in COUNT])],
    "packet jitter": ["time [s],ecg [uV]", *rows(np.round(ARRIVALS, 4), UV)],
    "packet a row": [
        f"timestamp [ms],{','.join(f'ecg{i} [uV]' for i in range(8))}",
        *rows(COUNT * 40, *PACKETS.T),
    ],
    "packet in a cell": [
        "timestamp [ms],ecg [uV]",
        *rows(COUNT * 40, [f'"{each.tolist()}"' for each in PACKETS]),
    ],
    "packet counter": ["packet,t [ms],ecg", *rows(COUNT // 8, COUNT * 5, ECG)],
    "shimmer": [
        '"sep=\t"',
        "S1_Timestamp_Unix_CAL\tS1_ECG_EMG_Status1_CAL\tS1_ECG_RESP_24BIT_CAL\tS1_ECG_LL-RA_24BIT_CAL\t",
        "ms\tno_units\tmV\tmV\t",
        *rows(1.6e12 + COUNT * 5, "128.0", BREATH, ECG, "", by="\t"),
    ],
    "zephyr": ["Time,EcgWaveform", *rows(stamps("%d/%m/%Y %T.%f"), ECG)],
    "hexoskin": ["time [s],ecg [mV](/api/datatype/4113/)", *rows(1.5e9 + T, ECG)],
    "vernier": ['"Latest: Time (s)","Latest: Force (N)","Latest: Potential (mV)"', *rows(T, BREATH, ECG)],
    "labview": [
        *("LabVIEW Measurement\t", "Writer_Version\t2", "Separator\tTab", "***End_of_Header***\t", "\t"),
        *("Channels\t2\t\t", f"Samples\t{N}\t{N}\t", "Y_Unit_Label\tVolts\tVolts\t", "X0\t0.0\t0.0\t"),
        *("Delta_X\t0.005000\t0.005000\t", "***End_of_Header***\t\t\t"),
        *("X_Value\tVoltage_0\tVoltage_1\tComment", *rows(T, PULSE, ECG / 1000, by="\t")),
    ],
    "health auto export": ["date,voltage,units", *rows(599572800 + T, UV, "mcV")],
    "unit first": ["units,date,voltage", *rows("mcV", T, UV)],
    "withings, from a spreadsheet": ["Frequency;Wearposition;Signal", f"200;1;{','.join(map(str, UV))}"],
    "samsung": [
        *(f"Name,{NAME}", f"Date of birth,{BORN}-01-01", "Average heart rate,75.0", "Sample rate,200.000 Hz"),
        *("", "Lead,Lead I", "Unit,mV", *ECG),
    ],
    "withings": [
        "date,type,frequency,duration,wearposition,signal",
        f'"2020-01-01 12:00:00",ECG,200,6,1,"{",".join(map(str, UV))}"',
    ],
    "atm, interval as a unit": [
        "'sample interval','RESP','II'",
        "'0.005 sec','mV','mV'",
        *rows(COUNT, BREATH, ECG),
    ],
    "rdsamp, interval": ["sample interval\tMLII", "(0.005 sec)\t(mV)", *rows(COUNT, ECG, by="\t")],
    "rdsamp, aligned": [
        *("   Elapsed time\t   RESP\t     II", "      (seconds)\t   (mV)\t   (mV)"),
        *(f"{t:15.3f}\t{b:7.3f}\t{v:7.3f}" for t, b, v in zip(T, BREATH, ECG, strict=True)),
    ],
    "neurokit": [",ECG_Rate,ECG_Raw,ECG_R_Peaks,sampling_rate", *rows(COUNT, "75.0", ECG, ZERO, "200")],
    "r, default names": ['"","V1","V2","V3"', *rows([f'"{i + 1}"' for i in COUNT], T, BREATH, ECG)],
    "r, row names": ["time,ECG", *rows(COUNT + 1, T, ECG)],
    "converter inputs": ["time,AI0,AI1", *rows(T, PULSE, ECG)],
    "identifier first": ["time,ecg_id,EcgStatus,ecg_value", *rows(T, "7", COUNT // 500, ECG)],
    "chest electrodes": ["time,C1,C2", *rows(T, ECG, -ECG)],
    "magnitude": ["time,Magnitude,ADC count", *rows(T, ECG, UV)],
    "one time for all rows": ["fs=200", "timestamp,ECG", *rows("1.6E+12", ECG)],
    "converter counts": ["time,ECG counts", *rows(T, ECG)],
    "arduino, stamped": rows(stamps("%T.%f"), "->", ECG, by=" "),
    "arduino, labelled": ["fs=200", *(f"PPG:{p},ECG:{v}" for p, v in zip(PULSE, ECG, strict=True))],
    "date beside time": ["Date,Time,ECG", *rows("01/02/2024", stamps("%T.%f"), ECG)],
    "pandas timedelta": ["time,ECG", *rows([f"0 days 00:00:{t:09.6f}" for t in T], ECG)],
    "minutes": ["fs=200", "time,ECG", *rows(T / 60, ECG)],
    "leads in rows": [
        f"{name},{','.join(map(str, row))}" for name, row in (("t", T), ("pleth", PULSE), ("II", ECG))
    ],
    "two rows of headings": ["time,sensor 1,sensor 2", ",Pleth,ECG", "s,mV,mV", *rows(T, PULSE, ECG)],
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(tmp_path, name):
    source = open_recording(write(tmp_path / "a.txt", EXPORTS[name]))
    assert source.fs == pytest.approx(FS, rel=3e-3 if name == "packet jitter" else 0)
    same(source.load().signal, ECG)
    assert NAME not in repr(source)
    same(read(source.name, lead=source.lead_index).signal, ECG)


@pytest.mark.parametrize(
    "line",
    [
        *("5 msec/sample", "Sampling interval: 0.005 sec", "Sample period (us),5000 us", "Rate: 200 Hz"),
        *("Fréquence d’échantillonnage,200 hertz", "Frecuencia de muestreo,200 hercios", "采样率,200赫兹"),  # noqa: RUF001
        *("サンプルレート,200ヘルツ", "Samplingsfrekvens;200 Hz", "Частота дискретизации,200 Гц"),
        *("Sampling interval (ms),5", "ECG sampled at 200 Hz", "Örnekleme hızı,200"),  # noqa: RUF001
    ],
)
def test_ways_to_state_the_rate(tmp_path, line):
    recording = read(write(tmp_path / "a.csv", ["Heart rate: 75", "Low-pass filter: 150 Hz", line, *ECG]))
    assert recording.fs == FS
    same(recording.signal, ECG)


def test_bids_table_is_described_beside_it(tmp_path):
    fields = {"SamplingFrequency": FS, "Columns": ["cardiac", "ecg"], "ecg": {"Units": "uV"}}
    (tmp_path / "a_physio.json").write_text(json.dumps(fields))
    (path := tmp_path / "a_physio.tsv.gz").write_bytes(
        gzip.compress("\n".join(rows(PULSE, UV, by="\t")).encode())
    )
    same(read(path).signal, ECG)
    (tmp_path / "a_physio.json").write_text(json.dumps({**fields, "Columns": ["cardiac", "respiratory"]}))
    assert "cardiac (not plainly ECG)" in refusal(path)


def test_bids_sidecars_are_inherited_and_the_nearest_overrules(tmp_path, caplog):
    (deep := tmp_path / "set/sub-01/func").mkdir(parents=True)
    sidecars = {
        "physio.json": {"ecg": {"Units": "V"}, "Columns": "outside the data set"},
        "set/dataset_description.json": {},
        "set/task-rest_physio.json": {"SamplingFrequency": 50, "Columns": ["cardiac", "ecg"]},
        "set/sub-01/sub-01_physio.json": {"SamplingFrequency": FS},
        "set/sub-01/sub-01_task-run_physio.json": {"SamplingFrequency": 1000},
    }
    for name, fields in sidecars.items():
        (tmp_path / name).write_text(json.dumps(fields))
    path = write(deep / "sub-01_task-rest_physio.tsv", [f"{a:16.7e}{b:16.7e}" for a, b in np.c_[PULSE, ECG]])
    assert read(path).fs == FS
    same(read(path).signal, ECG)
    assert find_recordings(tmp_path / "set") == [path] and "task-rest_physio.json" not in caplog.text
    write(tmp_path / "set/sub-01/sub-01_physio.json", ["{"])
    assert "sub-01_physio.json cannot be read" in refusal(path)


def test_padded_columns_may_have_headings_of_several_words(tmp_path):
    lines = [f"{t:14.3f}{a:14.3f}{b:14d}" for t, a, b in zip(T, PULSE, UV, strict=True)]
    same(
        read(write(tmp_path / "a.txt", ["  Elapsed time  Finger pulse    Lead II (uV)", *lines])).signal, ECG
    )


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            [*rows([f"ECG:{v}" for v in UV[:600]]), "EC?:1x", *rows([f"ECG:{v}" for v in UV[600:]])],
            "line 601",
        ),
        ([",".join(map(str, UV)), "12,13,14"], "line 2"),
        (
            ["beat,r_peaks", *(f"{i},{'' if i == 9 else 0.8 * i + i % 3 / 50}" for i in range(40))],
            "1 beat times",
        ),
    ],
    ids=["pairs", "along the line", "beat times"],
)
def test_what_is_left_out_of_a_file_is_reported(tmp_path, lines, message, caplog):
    read(write(tmp_path / "a.txt", lines), FS)
    assert message in caplog.text and "left out" in caplog.text


def test_labchart_keeps_the_pause_between_blocks(tmp_path):
    lines = [*labchart("ECG", "2 mV"), *rows(T, ECG, by="\t"), *labchart("ECG", "2 mV", 43831.5 + 8 / 86400)]
    same(read(write(tmp_path / "a.txt", lines + rows(T, ECG, by="\t"))).signal, [*ECG, *[np.nan] * 400, *ECG])


def test_one_row_and_a_lead_that_comes_off(tmp_path):
    path = write(tmp_path / "a.csv", [",".join(map(str, ECG))])
    assert "--fs" in refusal(path)
    same(read(path, fs=FS).signal, ECG)
    same(read(write(path, [*UV[:500], "!", *UV[501:]]), fs=FS).signal, np.where(COUNT == 500, np.nan, UV))


def test_fitbit_has_its_own_rate_and_gain(tmp_path):
    lines = ["reading_id,heart_rate,waveform_samples", f"1,75,[{'  '.join(map(str, UV))}]"]
    recording = read(write(tmp_path / "a.csv", lines))
    assert recording.fs == 250
    same(recording.signal, UV / 10922)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([*opensignals(["BVP", "cACC"], column=BITALINO), *rows(COUNT % 16, ZERO, PULSE, ECG)], "3: cACC"),
        (["timer,hr", *rows(COUNT * 5, PULSE)], "no channel is named as ECG"),
        (["time,F4,T9..", *rows(T, BREATH, ECG)], "no channel is named as ECG"),
        (["time,red,ir", *rows(T, PULSE, PULSE)], "no channel is named as ECG"),
        (["1600000000.000000", "64.000000", *PULSE], "no channel is named as ECG"),
        (["time [ms];channel 0;channel 1;ambient", *rows(COUNT * 5, PULSE, PULSE, ZERO, by=";")], "--lead"),
        (
            ["time;HR [bpm];HRV [ms]", *rows(stamps("%T", COUNT, 0), "75", 40 + COUNT % 7, by=";")],
            "not that of a heart",
        ),
        (["time,lead,value", *rows(np.repeat(T, 2), ["I", "II"] * N, np.repeat(ECG, 2))], "column for each"),
        (rows(*np.lib.stride_tricks.sliding_window_view(ECG, 187)[::3].T), "separate beats"),
    ],
)
def test_tables_without_a_lead_are_refused(tmp_path, lines, cause):
    assert cause in refusal(write(tmp_path / "a.csv", lines))


RR_MS = np.round(800 + 40 * np.sin(np.arange(120)) + np.random.default_rng(0).normal(0, 10, 120)).astype(int)
BEATS_MS = np.append(0, np.cumsum(RR_MS))
BEATS_S, RR_S = BEATS_MS / 1000, RR_MS / 1000
FIT = [f'Data,5,hrv,time,"{a}|{b}|65.535",s' for a, b in RR_S.reshape(-1, 2)]
BEAT_LISTS = {
    "polar hrm": ["[Params]", "Interval=238", "", "[IntTimes]", "12", "[HRData]", *RR_MS],
    "suunto": ["[HEADER]", "STARTTIME=01.01.2020", "[CUSTOM1]", *RR_MS],
    "garmin": ["Type,Local Number,Message,Field 1,Value 1,Units 1", *FIT],
    "garmin, from a spreadsheet": ["Type;Local Number;Message", *(row.replace(",", ";") for row in FIT)],
    "hrv logger": [
        "timestamp, rr, since_start",
        *rows(1.5e12 + BEATS_MS[1:] // 1000 * 1000, RR_MS, BEATS_MS[1:]),
    ],
    "polar, pulse intervals": [
        "Phone Data RX timestamp;PP-interval [ms];error estimate [ms];hr [bpm]",
        *rows(stamps("%FT%T.%f", BEATS_S[1:]), RR_MS, "10", "75", by=";"),
    ],
    "empatica": ["1600000000.000000, IBI", *rows(BEATS_S[1:], RR_S)],
    "one line": [",".join(map(str, RR_MS))],
    "one labelled line": [f"RR: {' '.join(map(str, RR_S))}"],
    "a python list": [str(RR_MS.tolist())],
    "ann2rr": rows(BEATS_S, "N", RR_S, "N", BEATS_S[1:], by="\t"),
    "labelled intervals": rows(RR_MS, "N", by=" "),
    "labelled times": rows(BEATS_S, list("NNV" * 50), by="\t"),
    "label first": ["type,time [ms]", *rows("N", BEATS_MS)],
    "times alone": BEATS_S,
    "peaks": ["R_peaks_ms", *BEATS_MS],
    "neurokit": ["Rpeaks,Participant,Sampling_Rate", *rows(BEATS_MS * 2, "A_00", "2000")],
    "numbered": ["beat,duration [ms]", *rows(COUNT + 1, RR_MS)],
    "rdann": [
        "      Time   Sample #  Type  Sub Chan  Num\tAux",
        "    0:00.000        0     +    0    0    0\t(N",
        *(f"    {t // 60:.0f}:{t % 60:06.3f} {t * 360:8.0f}     N    0    0    0" for t in BEATS_S),
    ],
}


@pytest.mark.parametrize("name", BEAT_LISTS)
def test_beat_lists(tmp_path, name):
    same(read(write(tmp_path / "a.txt", BEAT_LISTS[name])).beats_s, BEATS_S)


def test_beats_as_sample_numbers_need_their_rate(tmp_path):
    path = write(tmp_path / "a.tsv", BEATS_MS // 4)
    assert "--fs" in refusal(path)
    same(read(path, fs=250).beats_s, BEATS_MS // 4 / 250)


def test_hrm_of_heart_rates_is_refused(tmp_path):
    assert "R-R" in refusal(write(tmp_path / "a.hrm", ["[Params]", "Interval=5", "[HRData]", *[75] * 9]))
