"""Time the readers on a simulated day of ECG at 250 Hz, each beside its peer, and print a Markdown table.

    python scripts/benchmark_readers.py [--hours 24]

Each time is the least processor time of five new processes, so it includes the imports. Linux reports the
memory.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import edfio
import numpy as np
import pyarrow
import pyarrow.csv

from scd_dl.simulation.people import simulate_ecg

FS = 250
OURS = """
from scd_dl.records import open_recording
source = open_recording(path)
for start in range(0, source.n_samples, 450_000):
    source.samples(start, min(start + 450_000, source.n_samples))
"""
REPORT = """
import re, time
print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
WFDB = "wfdb.rdrecord", "import wfdb; wfdb.rdrecord(path[:-4], channels=[0])"
CASES = [
    ("WFDB, format 16, two leads", "16.hea", *WFDB),
    ("WFDB, format 212, two leads", "212.hea", *WFDB),
    ("EDF", "a.edf", "edfio.read_edf", "import edfio; edfio.read_edf(path).signals[0].data"),
    ("CSV, time and one lead", "a.csv", "pandas.read_csv", "import pandas; pandas.read_csv(path)"),
]


def write_files(folder: Path, count: int) -> None:
    lead = np.resize(np.round(simulate_ecg(600, FS, seed=0)[0][:, 0] * 200).astype("<i2"), count)
    np.repeat(lead, 2).tofile(folder / "16.dat")
    low, high = lead & 255, lead >> 8 & 15
    np.stack([low, high | high << 4, low], axis=1).astype("u1").tofile(folder / "212.dat")
    for fmt in (16, 212):
        signals = "".join(f"{fmt}.dat {fmt} 200/mV 12 0 0 0 0 ECG{i}\n" for i in (1, 2))
        (folder / f"{fmt}.hea").write_text(f"{fmt} 2 {FS} {count}\n{signals}")
    edfio.Edf([edfio.EdfSignal(lead / 200, FS, label="ECG", physical_dimension="mV")]).write(folder / "a.edf")
    pyarrow.csv.write_csv(pyarrow.table({"time": np.arange(count) / FS, "ECG": lead / 200}), folder / "a.csv")


def measure(code: str, path: Path) -> tuple[float, float]:
    """Return the seconds and the peak MiB of a process that runs `code`."""
    program = f"path = {str(path)!r}\n{code}\n{REPORT}"
    seconds, kib = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    return float(seconds), int(kib) / 1024


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--hours", type=int, default=24)
    count = arguments.parse_args().hours * 3600 * FS
    print("| File | scd_dl | Million rows a second | Peer | Its time and memory |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), count)
        for what, file, peer, code in CASES:
            ours, theirs = (
                min(measure(each, Path(folder) / file) for _ in range(5)) for each in (OURS, code)
            )
            cost, other = (f"{seconds:.2f} s, {mib:.0f} MiB" for seconds, mib in (ours, theirs))
            print(f"| {what} | {cost} | {count / ours[0] / 1e6:.1f} | `{peer}` | {other} |")


if __name__ == "__main__":
    main()
