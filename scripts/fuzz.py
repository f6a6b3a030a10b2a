#!/usr/bin/env python
"""Mutate small valid files and report any that make a parser fail with other than ScdError, or hang.

python scripts/fuzz.py text 300
"""

import argparse
import base64
import bz2
import faulthandler
import gzip
import io
import json
import logging
import lzma
import os
import random
import re
import shutil
import signal
import struct
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path

import edfio
import numpy as np
import scipy.io
import wfdb

from scd_dl.errors import ScdError
from scd_dl.records import open_recording
from scd_dl.records.text.stream import stream_samples

# Processor time, so that a busy machine is not taken for a hang.
HANG_S = 5
WAVE = np.round(np.sin(np.arange(120) / 3) ** 9, 3)
# Three seconds at 50 Hz that pass for ECG, so that the choice of lead is reached.
BEATS = np.round(np.exp(-(((np.arange(150) % 40 - 20) / 1.2) ** 2)) + np.sin(np.arange(150)) / 50, 2)
RR_MS = 800 + np.arange(30) * 37 % 50
TOKENS = [
    *b'{ } = ! null true ECG Interval= "fs" <a> </ &'.split(),
    *b"0 -1 1 8 1e308 1e-308 1e999 nan inf 99999999 999999999999999999".split(),
    *b"0.0000001 1,234 12:00:00 2024-01-01".split(),
    *b"\" ' , ; | : # ~ / x ( ) [ ] . + time rr ms mV fs=1 sep=; 212 310 311 516 24 80 scd".split(),
    *(b"\n", b"\r", b"\t", b" ", b"\0", b"\xff\xfe", b"\xef\xbb\xbf", "µ²٣".encode()),
    *(b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\0\0\0\0", b"\0\xec", b"\xff\xfc"),
]
PACKERS = {"gz": gzip, "bz2": bz2, "xz": lzma}
Seeds = list[tuple[str, bytes]]


def written(write: Callable[[io.BytesIO], object]) -> bytes:
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def text_seeds(folder: Path) -> Seeds:
    rows = list(enumerate(WAVE[:40]))
    texts = [
        "time,ECG1,ECG2\n" + "".join(f"{(i + 9 * (i > 20)) / 128},{v},{-v}\n" for i, v in rows),
        "'Elapsed time','II'\n'hh:mm:ss.mmm','mV'\n" + "".join(f"'0:{i / 128:06.3f}',{v}\n" for i, v in rows),
        "Titel\n\nZeit [ms];EKG [µV]\n" + "".join(f"{4 * i};{v}\n".replace(".", ",") for i, v in rows),
        "Name,A\nSample Rate,512 hertz\n\nLead,Lead I\nUnit,µV\n\n" + "".join(f"{v}\n" for _, v in rows),
        "timestamp;rr_ms\n" + "".join(f"2024-01-01T12:00:{0.8 * i:06.3f};800\n" for i, _ in rows),
        "date,ecg\n" + "".join(f"1/2/2024 11:59:{i / 100:06.3f} PM,{v}\n" for i, v in rows),
        "".join(f"{800 + i % 7}\n" for i, _ in rows),
        "".join(f"{i}  {v}\n" for i, v in rows),
    ]
    return [("a.csv", text.encode()) for text in texts] + [("a.csv", texts[0].encode("utf-16"))]


def device_seeds(folder: Path) -> Seeds:
    def table(form: str) -> str:
        return "".join(form.format(i=i, n=i % 16, t=i / 50, v=v) + "\n" for i, v in enumerate(BEATS))

    def line(values: np.ndarray, separator: str = ",") -> str:
        return separator.join(map(str, values))

    device = {"sensor": ["RAW", "RAW"], "column": ["nSeq", "A1", "A2"], "sampling rate": 50, "position": 0}
    labchart = "Interval=\t0.02 s\nExcelDateTime=\t43831.5\nChannelTitle=\tECG\nRange=\t2 mV\n"
    (folder / "b.json").write_text(json.dumps({"SamplingFrequency": 50, "Columns": ["trigger", "cardiac"]}))
    texts = [
        f"# OpenSignals\n# {json.dumps({'a': device})}\n" + table("{n}\t1\t{v}"),
        (labchart + table("{t}\t{v}")) * 2,
        "a.acq\n20 msec/sample\n2 channels\nRSP\nVolts\nECG\nmV\nCH1\tCH2\n150\t150\n" + table("{n}\t{v}"),
        "%OpenBCI\n%Number of channels = 1\n%Sample Rate = 50 Hz\n" + table("{n}, {v}, 0, 12:00:{t:06.3f}"),
        "# Sampling interval (ms): 20\n# Units:= V\n# Labels:= PCG\tECG\n" + table("{n}\t{v}"),
        "t [ms],ecg\n" + "".join(f"{'' if i % 10 else 20 * i},{v}\n" for i, v in enumerate(BEATS)),
        "t,e0,e1,e2,e3,e4\n"
        + "".join(f"{i / 10},{line(row)}\n" for i, row in enumerate(BEATS.reshape(-1, 5))),
        "t,ecg\n" + "".join(f'{i / 5},"{line(row)}"\n' for i, row in enumerate(BEATS.reshape(-1, 10))),
        f"frequency,wearposition,signal\n50,1,[{line(np.resize(BEATS, 1010), ' ')}]\n",
        f"fs=50\nt,{line(np.arange(150) / 50)}\nII,{line(BEATS)}\n",
        "fs=50\n" + table("PPG:{n},ECG:{v}"),
        line(RR_MS),
        "[Params]\nInterval=238\n[HRData]\n" + line(RR_MS, "\n"),
        'Type,Local Number,Message,Field 1\nData,5,hrv,time,"0.8|0.7|65.535",s\n',
        "".join(f"{t}\tN\t{rr}\n" for t, rr in zip(np.cumsum(RR_MS) / 1000, RR_MS / 1000, strict=True)),
        "".join(f"{t}\tN\n" for t in np.cumsum(RR_MS)),
    ]
    return [("a.txt", text.encode()) for text in texts] + [("b.tsv", table("{n}\t{v}").encode())]


def wfdb_seeds(folder: Path) -> Seeds:
    for name, fmt in (("b", "212"), ("c", "516")):
        signals = np.stack([WAVE, -WAVE], axis=1)
        wfdb.wrsamp(name, 128, ["mV"] * 2, ["I", "II"], signals, fmt=[fmt] * 2, write_dir=str(folder))
    wfdb.wrann("a", "atr", np.array([5, 90, 5000]), list("NVN"), write_dir=str(folder))
    (folder / "layout.hea").write_text("layout 1 128 0\n~ 0 200/mV 12 0 0 0 0 II\n")
    texts = [
        "a 2 128 60 12:00:00\nb.dat 212x2:1+3 200(3)/uV 12 0 0 0 0 II\nb.dat 212 0\n#vfon: 1:02:03\n",
        "a/4 1 128 250\nlayout 0\nb 120\n~ 10\nc 120\n",
        "a 1 250\nb.dat 8\n",
        "a 0 128 0\n",
    ]
    headers = [text.encode() for text in texts] + [(folder / f"{name}.hea").read_bytes() for name in "bc"]
    return [("a.hea", header) for header in headers]


def annotation_seeds(folder: Path) -> Seeds:
    (folder / "a.hea").write_text("a 0 128 0\n")
    samples, notes = np.array([5, 90, 5000, 5100, 900000]), ["", "(VT", "", "", ""]
    wfdb.wrann("a", "atr", samples, list("N+VrN"), aux_note=notes, fs=250, write_dir=str(folder))
    return [("a.atr", (folder / "a.atr").read_bytes())]


def edf_seeds(folder: Path) -> Seeds:
    seeds = []
    for kind, channel in ((edfio.Edf, edfio.EdfSignal), (edfio.Bdf, edfio.BdfSignal)):
        signals = [channel(WAVE, 40, label=label, physical_dimension="mV") for label in ("Pleth", "ECG")]
        content = written(kind(signals, annotations=[edfio.EdfAnnotation(1, None, "note")]).write)
        seeds += [content, content.replace(b"DF+C", b"DF+D").replace(b"+2\x14\x14", b"+7\x14\x14")]
    return [("a.edf", content) for content in seeds]


def ishne_seeds(folder: Path) -> Seeds:
    header = bytearray(b"ISHNE1.0".ljust(522, b"\0"))
    for at, form, values in ((14, "III", (60, 522, 522)), (156, "3h", (2, 5, 6)), (206, "2h", (5000, 5000))):
        struct.pack_into(f"<{form}", header, at, *values)
    struct.pack_into("<h", header, 272, 200)
    return [("a.ecg", bytes(header) + (200 * WAVE).astype("<i2").tobytes())]


def matlab_seeds(folder: Path) -> Seeds:
    plain = {"val": np.stack([WAVE, WAVE])[:, :12], "fs": 128}
    nested = {"ECG": {"data": WAVE[:12], "t": np.arange(12) / 128, "name": "A"}}
    labchart = {"data": BEATS, "datastart": [[1], [76]], "dataend": [[75], [150]], "titles": ["HR", "ECG"]}
    labchart |= {"samplerate": [[50], [50]], "unittext": ["V"], "unittextmap": [[1], [1]]}
    eeglab = {
        "data": plain["val"],
        "srate": 50,
        "chanlocs": np.array([("Fz",), ("II",)], [("labels", object)]),
    }
    (folder / "a.info").write_text("Sampling frequency: 128 Hz\n1\tRESP\t20\t0\tmV\n2\tII\t200\t9\tmV\n")
    cases = [(plain, {"format": "4"}), (plain, {}), (nested, {}), (nested, {"do_compression": True})]
    cases += [(labchart, {}), ({"EEG": eeglab}, {}), ({"rr": RR_MS}, {})]
    return [("a.mat", written(lambda file, c=case: scipy.io.savemat(file, c[0], **c[1]))) for case in cases]


def npy_seeds(folder: Path) -> Seeds:
    arrays = [WAVE[:12], np.stack([np.arange(12) / 128, WAVE[:12]], axis=1)]
    return [("a.npy", written(lambda file, array=array: np.save(file, array))) for array in arrays]


def npz_seeds(folder: Path) -> Seeds:
    cases = [
        {"ecg": WAVE[:12], "fs": 128, "unit": "uV"},
        {"t": np.arange(150) / 50, "x": BEATS},
        {"rr": RR_MS},
    ]
    return [("a.npz", written(lambda file, case=case: np.savez(file, **case))) for case in cases]


def packed_seeds(folder: Path) -> Seeds:
    contents = [text_seeds(folder)[0], edf_seeds(folder)[0], npy_seeds(folder)[1]]
    return [(f"{name}.{suffix}", content) for name, content in contents for suffix in PACKERS]


def hdf5_seeds(folder: Path) -> Seeds:
    import h5py

    def device(file: io.BytesIO) -> None:
        with h5py.File(file, "w") as content:
            content.attrs["sampling rate"] = 50
            lead = content.create_dataset("raw/a", data=np.resize(BEATS, (5000, 2)), compression="gzip")
            lead.attrs["labels"] = ["PPG", "ECG"]

    def matlab(file: io.BytesIO) -> None:
        with h5py.File(file, "w", userblock_size=512) as content:
            for key, value, kind in (
                ("x", [BEATS], "double"),
                ("fs", [[50]], "double"),
                ("unit", [[86]], "char"),
            ):
                content.create_dataset(key, data=value).attrs["MATLAB_class"] = np.bytes_(kind)

    header = b"MATLAB 7.3".ljust(124) + b"\0\2IM"
    return [("a.h5", written(device)), ("a.mat", header + written(matlab)[128:])]


def parquet_seeds(folder: Path) -> Seeds:
    import pandas as pd

    times = pd.to_datetime(np.arange(12) * 20, unit="ms")
    cases = [({"t": times, "II": WAVE[:12]}, None), ({"x": BEATS, "fs": 50}, "snappy"), ({"rr": RR_MS}, None)]
    return [("a.parquet", pd.DataFrame(case).to_parquet(compression=packer)) for case, packer in cases]


def document_seeds(folder: Path) -> Seeds:
    digital = np.round(WAVE[:20] * 200).astype("<i2")
    documents = [
        {"fs": 50, "leads": [{"name": "II", "unit": "mV", "samples": WAVE[:12].tolist()}]},
        {"data": [{"ecg": {"Samples": digital[:8].tolist(), "Timestamp": 64 * i}} for i in range(4)]},
        [{"t": f"2024-01-01T12:00:{i / 50:06.3f}", "ecg": v} for i, v in enumerate(WAVE[:12])],
        {"rr": RR_MS.tolist()},
    ]
    texts = [
        "<RestingECG><Waveform><SampleBase>500</SampleBase><SampleExponent>0</SampleExponent><LeadData>"
        "<LeadAmplitudeUnitsPerBit>4.88</LeadAmplitudeUnitsPerBit><LeadID>II</LeadID><WaveFormData>"
        f"{base64.b64encode(digital).decode()}</WaveFormData></LeadData></Waveform></RestingECG>",
        '<AnnotatedECG><sequenceSet><increment value="0.002" unit="s"/><sequence><code code="II"/><value>'
        '<origin value="0"/><scale value="5" unit="uV"/><digits>1 2 3 4</digits></value></sequence>'
        "</sequenceSet></AnnotatedECG>",
    ]
    return [("a.json", json.dumps(each).encode()) for each in documents] + [
        ("a.xml", t.encode()) for t in texts
    ]


def cohort_seeds(folder: Path) -> Seeds:
    wfdb_seeds(folder)
    texts = [
        "record,subject,group,onset_s,annotator,source\nb,p1,scd,0:01:00,,x\nc,p2,healthy,,,x\n",
        'Title\n\nRecord;Subject;Group;Onset (s);fs;lead;format_version\nb.hea;"p 1";SCD;12,5;128;II;1\n',
    ]
    return [("cohort.csv", text.encode()) for text in texts]


def stream_seeds(folder: Path) -> Seeds:
    texts = ["".join(f"{v}\n" for v in WAVE[:30]), "time, II\r\n0, 1\r\n1, nan\r\n2,\r\n"]
    return [("stream.txt", text.encode()) for text in texts]


PARSERS = {
    "text": text_seeds,
    "devices": device_seeds,
    "wfdb": wfdb_seeds,
    "annotations": annotation_seeds,
    "edf": edf_seeds,
    "ishne": ishne_seeds,
    "matlab": matlab_seeds,
    "npy": npy_seeds,
    "npz": npz_seeds,
    "packed": packed_seeds,
    "hdf5": hdf5_seeds,
    "parquet": parquet_seeds,
    "documents": document_seeds,
    "cohort": cohort_seeds,
    "stream": stream_seeds,
}


def mutate(content: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at, size, token = rng.randrange(len(content) + 1), rng.choice([1, 2, 4, 8, 64]), rng.choice(TOKENS)
        before, after = content[:at], content[at:]
        number = re.search(rb"-?[\d.]+", after)
        content = rng.choice(
            [
                before + rng.randbytes(1) + after[1:],
                before + token + after[len(token) :],
                before + token + after,
                before + after[size:],
                before + after[:size] * rng.choice([2, 50]) + after[size:],
                before + after[: number.start()] + token + after[number.end() :] if number else before,
                content.replace(after[:size], token) if after and len(content) < 1 << 16 else before,
                before if rng.random() < 0.5 else after,
            ]
        )
    return content


def damaged(name: str, content: bytes, rng: random.Random) -> bytes:
    """Mutate a seed. A checksum would stop most damage, so half is done before the content is packed."""
    inside, suffix = rng.random() < 0.5, name.rpartition(".")[2]
    if packer := PACKERS.get(suffix):
        return packer.compress(mutate(content, rng)) if inside else mutate(packer.compress(content), rng)
    if suffix == "npz" and inside:
        with (
            zipfile.ZipFile(io.BytesIO(content)) as old,
            zipfile.ZipFile(file := io.BytesIO(), "w", 8) as new,
        ):
            chosen = rng.choice(old.namelist())
            for key in old.namelist():
                new.writestr(key, mutate(old.read(key), rng) if key == chosen else old.read(key))
        return file.getvalue()
    if suffix in ("h5", "mat", "parquet") and inside:  # These are full of offsets, so nothing is moved.
        at, token = rng.randrange(len(content) + 1), rng.choice([rng.randbytes(1), rng.choice(TOKENS)])
        return content[:at] + token + content[at + len(token) :]
    return mutate(content, rng)


def exercise(parser: str, path: Path, rng: random.Random) -> None:
    if parser == "cohort":
        from scd_dl.cohorts.cohort import read_cohort  # The other parsers can do without its imports.

        read_cohort(path)
        return
    if parser == "stream":
        chunks = stream_samples(io.BytesIO(path.read_bytes()), rng.choice([None, "1", "II"]))
        assert all(chunk.ndim == 1 for chunk in chunks)
        return
    source = open_recording(path, fs=rng.choice([None, None, 128]), lead=rng.choice([None, None, None, 1]))
    if source.beats_s is not None:
        assert np.isfinite(source.beats_s).all() and (np.diff(source.beats_s) > 0).all()
    for start in (0, rng.randint(0, source.n_samples), max(source.n_samples - 500, 0)):
        stop = min(start + 500, source.n_samples)
        values = source.samples(start, stop)
        assert values.shape == (stop - start,) and not np.isinf(values).any()


class Hang(BaseException):
    """Not an Exception, so that no parser can swallow it."""


def interrupt(*_: object) -> None:
    raise Hang


def fuzz(parser: str, seconds: float, seed: int, folder: Path) -> int:
    """Return how many distinct faults were found. The input of each is kept in `folder`."""
    rng, seeds = random.Random(seed), PARSERS[parser](folder)
    if parser == "cohort":
        import scd_dl.cohorts.cohort  # noqa: F401  (so that the import does not count as a hang)
    warnings.simplefilter("error", RuntimeWarning)
    signal.signal(signal.SIGPROF, interrupt)
    runs, accepted, faults, deadline = 0, 0, set(), time.monotonic() + seconds
    began = sum(os.times()[:4])
    while time.monotonic() < deadline:
        name, content = rng.choice(seeds)
        (folder / name).unlink(missing_ok=True)  # Overwriting makes some file systems wait for the disk.
        (folder / name).write_bytes(content := damaged(name, content, rng))
        runs += 1
        signal.setitimer(signal.ITIMER_PROF, HANG_S)
        try:
            exercise(parser, folder / name, rng)
            accepted += 1
            # Odd files that pass lead on to deeper code.
            if len(seeds) < 500 and rng.random() < 0.02 and parser not in ("packed", "npz"):
                seeds.append((name, content))
        except ScdError:
            pass
        except (Exception, Hang) as error:
            frames = [
                frame for frame in traceback.extract_tb(error.__traceback__) if "scd_dl" in frame.filename
            ]
            if (
                place := (type(error), *[(frame.filename, frame.lineno) for frame in frames[-1:]])
            ) not in faults:
                faults.add(place)
                (kept := folder / f"fault-{len(faults)}-{name}").write_bytes(content)
                print(f"{kept}:\n{traceback.format_exc(-4)}", file=sys.stderr)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    used = f"{sum(os.times()[:4]) - began:.0f} s of processor time"
    print(f"{parser}: {runs} executions in {used}, {accepted} accepted, {len(faults)} faults")
    return len(faults)


def main() -> int:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("parser", choices=PARSERS)
    arguments.add_argument("seconds", type=float)
    arguments.add_argument("--seed", type=int, default=0)
    options = arguments.parse_args()
    faulthandler.enable()
    logging.disable(logging.WARNING)
    folder = Path(tempfile.mkdtemp(prefix=f"fuzz-{options.parser}-"))
    if fuzz(options.parser, options.seconds, options.seed, folder):
        return 1
    shutil.rmtree(folder)
    return 0


if __name__ == "__main__":
    sys.exit(main())
