"""Time the jobs that a researcher waits for, and print a Markdown table with a row for each. For Linux.

    python scripts/benchmark_jobs.py [--before CHECKOUT] [--cohorts FOLDER] [--turns 3] [--only score omp]

Each measurement is a new process. A job, its peer and the same job in another checkout take turns, and the
best time of each counts. It needs `pip install "scd-dl[benchmark]"`.
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmark_pipeline import measure, peer, write_days

HERE = Path(__file__).resolve().parent


class Timing(NamedTuple):
    """The seconds of a job and of its peer, if it has one, and the job's peak memory."""

    seconds: float
    peer_s: float = 0
    megabytes: float = 0

    def __str__(self) -> str:
        text = f"{self.seconds:.3g} s"
        if self.peer_s:
            ratio = self.seconds / self.peer_s
            times = f"{ratio:.3g} times as long" if ratio > 1 else f"{1 / ratio:.3g} times as fast"
            text += f" against {self.peer_s:.3g} s: {times}"
        return text + f"; {self.megabytes:.0f} MB" * bool(self.megabytes)


Rows = Iterator[tuple[str, Callable[[Path], Timing | float]]]
"""The name of each row, and what measures it once with the code of a checkout."""


def command(folder: Path, args: list, checkout: Path, peer_args: list | None = None) -> Timing:
    seconds, megabytes = measure(*args, cache=folder, checkout=checkout)
    return Timing(seconds, measure(*peer_args, cache=folder)[0] if peer_args else 0, megabytes)


def inside(folder: Path, call: str, checkout: Path) -> Timing | float:
    """What a call of one of this script's functions returns in a process that imports from `checkout`."""
    start = f"import json, pathlib, sys; sys.path.append({str(HERE)!r}); import benchmark_jobs as jobs"
    keep = f"pathlib.Path('result').write_text(json.dumps(jobs.{call}))"
    measure("-c", f"{start}; {keep}", cache=folder, checkout=checkout)
    result = json.loads((folder / "result").read_text())
    return Timing(*result) if isinstance(result, list) else result


def score(folder: Path, cohorts: Path | None) -> Rows:
    day = write_days(folder, 1)
    beats = peer(day, "import sleepecg; sleepecg.detect_heartbeats(x, 250)")
    name = "`score`, a day at 250 Hz, against `wfdb.rdrecord` and `sleepecg.detect_heartbeats`"
    yield name, partial(command, folder, ["score", day], peer_args=beats)
    yield "The same with `--report`", partial(command, folder, ["score", day, "--report=page.html"])
    yield "`score`, ten days", partial(command, folder, ["score", write_days(folder, 10)])


def time_stream() -> Timing:
    import torch

    import scd_dl
    from scd_dl.simulation.people import simulate_ecg

    torch.set_num_threads(1)
    model, signal, times = scd_dl.load(), simulate_ecg(1800, 250, ill=True)[0][:, 0], []
    monitor = scd_dl.Monitor(model, 250)
    model.score(signal, 250)
    # The file is scored after each five minutes of the stream, so that both meet the same machine.
    for seconds in signal.reshape(-1, 300, 250):
        began = time.perf_counter()
        for second in seconds:
            monitor.feed(second)
        fed = time.perf_counter()
        model.score(signal, 250)
        times.append((fed - began, time.perf_counter() - fed))
    stream_s, file_s = map(sum, zip(*times, strict=True))
    return Timing(stream_s, file_s / len(times))


def stream(folder: Path, cohorts: Path | None) -> Rows:
    name = "`Monitor.feed`, 30 minutes a second at a time, against `Model.score`, on one thread"
    yield name, partial(inside, folder, "time_stream()")


def prepare(folder: Path, cohorts: Path | None) -> Rows:
    cohort = "wide" if cohorts else "simulated"
    load = (
        f"Experiment.load('fusion', ['--data.cohort', {cohort!r}, '--data.base_url', '{cohorts or folder}'])"
    )
    code = f"from scd_dl.training.experiment import Experiment; {load}.make_data().table"

    def from_nothing(checkout: Path) -> Timing:
        for kept in ("windows", "notes"):
            shutil.rmtree(folder / kept, ignore_errors=True)
        return command(folder, ["-c", code], checkout)

    yield f"Preparing `{cohort}` for `fusion`, with five views", from_nothing


def crossval(folder: Path, cohorts: Path | None) -> Rows:
    cohort, warm = "papers" if cohorts else "simulated", set()

    def run(config: str, checkout: Path) -> Timing:
        args = ["crossval", "--config", config, "--data.cohort", cohort, "--out=cv", "--overwrite"]
        args.append(f"--data.base_url={cohorts or folder}")
        if (config, checkout) not in warm:
            warm.add((config, checkout))
            command(folder, args, checkout)
        return command(folder, args, checkout)

    for config in ("sparse", "fusion"):
        yield f"`crossval` of `{config}` on `{cohort}`, with a warm cache", partial(run, config)


def time_kernel(name: str) -> Timing:
    import benchmark
    import torch
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(2)
    case = getattr(benchmark, name)(cpu := torch.device("cpu"))
    with threadpool_limits(2):
        runs = [benchmark.measure(run, cpu) for run in (case.ours, case.theirs)]
    agreed, detail = case.agree(*(output for output, _, _ in runs))
    if not agreed:
        sys.exit(f"{name}: the outputs disagree: {detail}")
    return Timing(*(seconds for _, seconds, _ in runs))


def omp(folder: Path, cohorts: Path | None) -> Rows:
    name = "OMP, 8000 x 128, 256 atoms, 16 chosen, against SPAMS, on two threads"
    yield name, partial(inside, folder, "time_kernel('omp_spams')")


def modwpt(folder: Path, cohorts: Path | None) -> Rows:
    name = "MODWPT, db44, level 5, 16 x 7680, against a tree of `pywt.swt`, on two threads"
    yield name, partial(inside, folder, "time_kernel('modwpt')")


def count_passes(name: str, *flags: str) -> float:
    """How often a command runs the encoder over a healthy recording, half of which is a loose lead."""
    import numpy as np

    from scd_dl.cli import main
    from scd_dl.data.pretrained import PretrainedEncoder
    from scd_dl.simulation.people import simulate_ecg

    signal, read, run = simulate_ecg(1830, 128)[0][:, 0], [], PretrainedEncoder.run
    signal[len(signal) // 2 :] = 0
    np.save("loose.npy", signal)
    PretrainedEncoder.run = lambda self, signals, *more: (
        read.append(signals.size) or run(self, signals, *more)
    )
    if status := main([name, "loose.npy", "--fs=128", *flags]):
        sys.exit(status)
    return sum(read) / len(signal)


def passes(folder: Path, cohorts: Path | None) -> Rows:
    report = ("score", "--report=page.html")
    for args in (("inspect",), report, (*report, "--model=fusion")):
        shown = " ".join(args).replace("=page.html", "").replace("=", " ")
        yield f"Passes of the encoder in `{shown}`", partial(inside, folder, f"count_passes{args!r}")


def main() -> None:
    jobs = {job.__name__: job for job in (score, stream, prepare, crossval, omp, modwpt, passes)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--before", type=Path, metavar="CHECKOUT", help="another version to time as well")
    parser.add_argument(
        "--cohorts",
        type=Path,
        help="a folder laid out as PhysioNet's, for the cohorts papers and wide (default: simulated people)",
    )
    parser.add_argument("--turns", type=int, default=3, help="default: 3")
    parser.add_argument("--only", nargs="+", choices=jobs, default=jobs)
    args = parser.parse_args()
    if args.before and not (args.before / "scd_dl").is_dir():
        parser.error(f"{args.before}: is no checkout of scd_dl")
    checkouts = [HERE.parent, args.before.resolve()] if args.before else [HERE.parent]
    heads = ["Job", "Measured", "Before", "Times faster"][: 2 * len(checkouts)]
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for job in args.only:
        with tempfile.TemporaryDirectory() as scratch:
            for name, run in jobs[job](Path(scratch), args.cohorts and args.cohorts.resolve()):
                turns = [[run(checkout) for checkout in checkouts] for _ in range(args.turns)]
                print(f"| {name} | {' | '.join(cells(turns))} |", flush=True)


def cells(turns: list[list]) -> list[str]:
    """The best of the turns for each checkout, and with two checkouts their ratio."""
    if isinstance(turns[0][0], Timing):
        columns = [list(zip(*own, strict=True)) for own in zip(*turns, strict=True)]
        best = [Timing(min(ours), min(theirs), max(memory)) for ours, theirs, memory in columns]
        texts, sizes = list(map(str, best)), [timing.seconds for timing in best]
    else:
        texts, sizes = [f"{count:.2f}" for count in turns[0]], turns[0]
    return texts + [f"{before / sizes[0]:.2f}" for before in sizes[1:]]


if __name__ == "__main__":
    main()
