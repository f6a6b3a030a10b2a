"""Time whole commands on simulated data, and their growth at ten times the size. For Linux.

    python scripts/benchmark_pipeline.py [epoch] [help] [start] [hour] [annotate] [prepare] [hrv]

Each command runs in a process of its own. Its memory is that of all its processes, read twice a second.
It needs `pip install "scd-dl[benchmark]"`.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import Any

import psutil

COMMAND = [sys.executable, "-m", "scd_dl"]
Rows = Iterator[tuple[str, str]]


def megabytes(pid: int) -> float:
    """The memory of a process and its workers, counting shared pages once."""
    total = 0
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        for member in (process, *process.children(recursive=True)):
            total += member.memory_full_info().pss
    return total / 2**20


def measure(*args: Any, cache: Path, checkout: Path | None = None) -> tuple[float, float]:
    """Seconds and peak megabytes of an `scd-dl` command, or of Python code after `-c`, run in `cache`."""
    cache.mkdir(exist_ok=True)
    with tempfile.TemporaryFile("w+") as errors:
        began, peak = time.perf_counter(), 0.0
        process = subprocess.Popen(
            [*(COMMAND[:1] if args[0] == "-c" else COMMAND), *map(str, args)],
            stdout=subprocess.DEVNULL,
            stderr=errors,
            cwd=cache,
            env=os.environ
            | {"SCD_DL_CACHE": str(cache)}
            | ({"PYTHONPATH": str(checkout)} if checkout else {}),
        )
        # A thread waits for the end, so that the time is not rounded to the next reading of the memory.
        waiting = Thread(target=process.wait)
        waiting.start()
        while waiting.join(0.5) or waiting.is_alive():
            peak = max(peak, megabytes(process.pid))
        seconds = time.perf_counter() - began
        if process.returncode:
            errors.seek(0)
            sys.exit(errors.read())
    return seconds, peak


def growth(names: tuple[str, str], small: tuple[float, float], large: tuple[float, float]) -> Rows:
    yield names[0], f"{small[0]:.1f} s, {small[1]:.0f} MB"
    yield (
        names[1],
        f"{large[0]:.1f} s ({large[0] / small[0]:.1f} times), "
        f"{large[1]:.0f} MB ({large[1] / small[1]:.2f} times)",
    )


def epoch(folder: Path) -> Rows:
    import torch
    from lightning.pytorch import Callback, Trainer

    from scd_dl.evaluation.protocols import quiet_lightning
    from scd_dl.training.experiment import Experiment

    experiment = Experiment.load("sae_paper", ["--data.cache_dir", str(folder), "--data.val_fraction", "0"])
    experiment = experiment.vary(epochs=(12, 0, 0, 0))
    data = experiment.make_data()
    bare, batches = experiment.make_task(data), list(data.train_dataloader())
    bare.fit_scalers(batch.x for batch in batches)
    optimizer = torch.optim.Adam(bare.parameters(), 1e-4, weight_decay=bare.weight_decay, fused=True)
    marks: list[float] = []

    class TakeTurns(Callback):
        """A bare epoch between each two of Lightning's, so that both meet the same machine."""

        def on_train_epoch_start(self, *_: Any) -> None:
            marks.append(time.perf_counter())
            for batch in batches:
                bare.reconstruction_loss(batch.x, "autoencoder1").backward()
                optimizer.step()
                optimizer.zero_grad()
            marks.append(time.perf_counter())

    off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    with quiet_lightning():
        Trainer(**experiment.trainer | off | {"accelerator": "cpu", "callbacks": TakeTurns()}).fit(
            experiment.make_task(data), data
        )
    theirs, ours = (
        statistics.median(b - a for a, b in zip(marks[i::2], marks[i + 1 :: 2], strict=False)) for i in (2, 3)
    )
    yield (
        "Autoencoder epoch under Lightning, against a bare loop over tensors in memory",
        f"{ours:.3f} s against {theirs:.3f} s: {ours / theirs:.2f} times",
    )


def help(folder: Path) -> Rows:
    yield "`scd-dl --help`", f"{min(measure('--help', cache=folder)[0] for _ in range(3)):.2f} s"


def write_days(folder: Path, days: int) -> Path:
    from scd_dl.simulation.people import simulate_ecg, write_wfdb

    write_wfdb(folder / "hour", simulate_ecg(3600, 250, ill=True)[0], 250)
    with (folder / "long.dat").open("wb") as file:
        file.writelines([(folder / "hour.dat").read_bytes()] * 24 * days)
    (folder / "long.hea").write_text(
        f"long 2 250 {days * 86400 * 250}\n" + "long.dat 212 200 12 0 0 0 0 ECG\n" * 2
    )
    return folder / "long.hea"


def in_turns(commands: list[list[Any]], folder: Path, turns: int = 3) -> list[tuple[float, float]]:
    """The least seconds and the most megabytes of each command, with the commands taking turns."""
    runs = [[measure(*command, cache=folder) for command in commands] for _ in range(turns)]
    return [(min(s for s, _ in own), max(mb for _, mb in own)) for own in zip(*runs, strict=True)]


def against(ours: tuple[float, float], theirs: tuple[float, float]) -> str:
    return f"{ours[0]:.2f} s against {theirs[0]:.2f} s: {ours[0] / theirs[0]:.2f} times"


def peer(header: Path, work: str) -> list[str]:
    read = f"import wfdb; x = wfdb.rdrecord({str(header.with_suffix(''))!r}, channels=[0]).p_signal[:, 0]"
    return ["-c", f"{read}; {work}"]


def hour(folder: Path) -> Rows:
    record = write_days(folder, 1).with_name("hour.hea")
    process = peer(record, "import neurokit2; neurokit2.ecg_process(x, 250)")
    theirs, ours = in_turns([process, ["score", record]], folder, 1)
    yield "`score`, one hour, against `wfdb.rdrecord` and NeuroKit2's `ecg_process`", against(ours, theirs)


def start(folder: Path) -> Rows:
    from scd_dl.simulation.people import simulate_ecg, write_wfdb

    write_wfdb(folder / "short", simulate_ecg(120, 250)[0], 250)
    theirs, ours = in_turns([["-c", "import torch"], ["score", folder / "short.hea"]], folder, 5)
    yield "`score`, two minutes, against `import torch`", against(ours, theirs)


def annotate(folder: Path) -> Rows:
    import scd_dl
    from scd_dl.records import open_recording

    source, times = open_recording(write_days(folder, 1)), []
    for _ in range(3):
        began = time.perf_counter()
        scd_dl.annotate(source)
        times.append(time.perf_counter() - began)
    yield "`annotate`, 24 hours at 250 Hz, without imports", f"{min(times):.1f} s"


def prepare(folder: Path) -> Rows:
    from scd_dl.simulation.people import Simulation, simulate_cohort

    cohorts = [simulate_cohort(Simulation(scd=n, healthy=n), folder) for n in (20, 200)]
    results = [
        measure("inspect", cohort, "--config", "sae", cache=cohort.parent / "cache") for cohort in cohorts
    ]
    yield from growth(
        ("Preparing images of 40 subjects, 30 minutes each", "The same, 400 subjects"), *results
    )


def hrv(folder: Path) -> Rows:
    import numpy as np

    from scd_dl.data import HRVInputs
    from scd_dl.data.preprocessing import Preprocessor
    from scd_dl.simulation.people import simulate_ecg

    beats_s = simulate_ecg(86400, 20, ill=True)[1]
    segments = [beats_s[beats_s // 300 == k] % 300 for k in range(288)]
    preprocessor, began = Preprocessor(HRVInputs(), 0), time.perf_counter()
    rows = np.concatenate([preprocessor.push(segment).rows for segment in segments])
    yield (
        f"HRV features of a day's beats ({len(rows)} segments), without imports",
        f"{time.perf_counter() - began:.1f} s",
    )


if __name__ == "__main__":
    cases = {case.__name__: case for case in (epoch, help, start, hour, annotate, prepare, hrv)}
    if not set(sys.argv[1:]) <= set(cases):
        sys.exit(__doc__)
    print("| Work | Measured |\n|---|---|")
    for name in sys.argv[1:] or cases:
        with tempfile.TemporaryDirectory() as scratch:
            for work, result in cases[name](Path(scratch)):
                print(f"| {work} | {result} |", flush=True)
