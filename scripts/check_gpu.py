"""Check the package on a GPU: agreement with the CPU, short fits, compilation, speed and memory.

    python scripts/check_gpu.py [--only kernel fit/16-mixed speed] [--data FOLDER] [--device cpu]

It needs a checkout and the package's dependencies, and no network. It prints a table and writes it as JSON.
The exit status is 1 if a check fails, or if the time does not reach it.
"""

import argparse
import logging
import math
import os
import platform
import shutil
import subprocess
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue
from tempfile import TemporaryDirectory
from threading import Lock
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # The package need not be installed.

import torch
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from scd_dl import ScdError
from scd_dl.data.parallel import core_count, start_worker
from scd_dl.errors import counted, require
from scd_dl.evaluation.workspace import versions
from scd_dl.files import write_json
from scd_dl.nn.devices import cuda_fault, free_bytes
from scripts.gpu.checks import CHECKS, run_check
from scripts.gpu.setting import Setting, recordings

Result = dict[str, Any]
# Each worker holds a CUDA context and small batches.
_MOST_WORKERS, _GB_A_WORKER = 12, 3
# The share of the time after which the checks that are timed get the machine to themselves.
_UNTIMED_SHARE = 0.6


def _start_quietly() -> None:
    start_worker({})
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")


def _starts_late(name: str) -> bool:
    return not name.startswith(("speed/compiled", "compile/network/encoder"))


def run_all(
    names: Sequence[str], setting: Setting, workers: int, deadline: float, keep: Callable[[str, Result], None]
) -> None:
    """Run checks in worker processes. One that fails gets a new worker, as a fault of CUDA spoils the old."""
    threads = str(max(1, core_count() // workers))
    environment = {"OMP_NUM_THREADS": threads, "TORCHINDUCTOR_COMPILE_THREADS": threads}
    idle = SimpleQueue[ProcessPoolExecutor]()

    def hire() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, initializer=_start_quietly, env=environment)

    def run(name: str) -> None:
        if (left_s := deadline - time.monotonic()) <= 0:
            return
        worker = idle.get()
        try:
            result = worker.submit(run_check, name, setting).result(left_s if left_s < math.inf else None)
        except TimeoutError:
            result = {"status": "not run", "cause": "the time ran out while it ran"}
        except BrokenProcessPool:
            result = {"status": "failed", "cause": "its process died"}
        if result["status"] in ("failed", "not run"):
            worker.shutdown(kill_workers=result["status"] == "not run")
            worker = hire()
        idle.put(worker)
        keep(name, result)

    for _ in range(workers):
        idle.put(hire())
    try:
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(run, names))
    finally:
        while not idle.empty():
            idle.get().shutdown()


def commit() -> str | None:
    """Return the checkout's commit, marked if files have changed; None for a copy without its history."""
    if not shutil.which("git"):
        return None
    command = ["git", "-C", str(Path(__file__).parent), "describe", "--always", "--dirty", "--exclude=*"]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None


def describe(setting: Setting) -> dict[str, Any]:
    on_gpu = setting.device.type == "cuda"
    builds = {"python": platform.python_version(), "torch": torch.__version__, "cuda": torch.version.cuda}
    return {
        "device": torch.cuda.get_device_name(setting.device) if on_gpu else "cpu",
        "cores": core_count(),
        "versions": versions() | builds,
        "commit": commit(),
        "data": setting.data.name if setting.data else "simulated",
        "size": "full" if setting.full else "short",
        "compiler": setting.backend,
    }


def row(name: str, result: Result) -> str:
    """Return a line of the table. Of many differences it shows the largest."""
    figures = result.get("figures", {})
    differences = [value for key, value in figures.items() if " against " in key]
    shown = {key: value for key, value in figures.items() if " against " not in key and value is not None}
    shown |= {"largest difference": max(differences)} if differences else {}
    text = "; ".join(f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in shown.items())
    return f"{name:<44} {result['status']:<8} {result.get('cause', text)}"


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--device", default="cuda", help="cuda (the default), cuda:N or cpu")
    add("--only", nargs="+", default=[""], metavar="NAME", help="run the checks whose names start so")
    add("--data", type=Path, metavar="FOLDER", help="real recordings; a cohort.csv there is trained on")
    add(
        "--size", choices=["full", "short"], help="short, the CPU's default, has small inputs and no Inductor"
    )
    add("--minutes", type=float, help="stop after so long; by default 10 on a GPU, and never on the CPU")
    add("--out", type=Path, default=Path("gpu-check.json"), help="the JSON file; by default %(default)s")
    args = parser.parse_args()
    for start in args.only:
        if not any(name.startswith(start) for name in CHECKS):
            parser.error(f"no check starts with {start!r}; they are: {', '.join(CHECKS)}")
    gpus = [f"cuda:{k}" for k in range(torch.cuda.device_count())]
    if args.device not in ["cpu", *gpus] and not (gpus and args.device == "cuda"):
        parser.error(f"there is no device {args.device}; choose from {', '.join(['cpu', *gpus])}")
    return args


def check(args: argparse.Namespace) -> int:
    device, on_gpu = torch.device(args.device), args.device != "cpu"
    setting = Setting(device, args.size == "full" if args.size else on_gpu, args.data and args.data.resolve())
    fault = on_gpu and cuda_fault(device.index)
    require(not fault, f"{device} cannot be used: {fault}")
    recordings(setting.data)  # A bad folder is refused once, and not by every check.
    start = time.monotonic()
    deadline = start + 60 * (args.minutes or (10 if on_gpu else math.inf))
    names = [name for name in CHECKS if name.startswith(tuple(args.only))]
    results = {name: {"status": "not run", "cause": "the time ran out"} for name in names}
    report, lock = describe(setting) | {"checks": results}, Lock()

    def keep(name: str, result: Result) -> None:
        with lock:
            results[name] = result
            write_json(args.out, report | {"seconds": round(time.monotonic() - start)})
            print(row(name, result), flush=True)

    write_json(args.out, report)
    print(", ".join(f"{key}: {value}" for key, value in report.items() if key != "checks"), end="\n\n")
    timed = [name for name in names if name.startswith("speed/")]
    workers = min(_MOST_WORKERS, core_count())
    if on_gpu:
        workers = max(1, min(workers, free_bytes(device) // (_GB_A_WORKER << 30)))
    # Compiling is slow, so what will be timed is first compiled side by side, into the compiler's cache.
    early = [name for name in timed if name.startswith(("speed/kernel", "speed/compiled"))]
    early = early if setting.full and workers > 2 else []
    # The longest go first, or the other workers would end up waiting for them.
    shared = sorted([name for name in names if name not in timed] + early, key=_starts_late)
    first_deadline = start + (deadline - start) * (_UNTIMED_SHARE if timed else 1)
    run_all(
        shared, setting, workers, first_deadline, lambda name, result: name in timed or keep(name, result)
    )
    run_all(timed, setting, 1, deadline, keep)
    counts = Counter(result["status"] for result in results.values())
    print(f"\n{counted(counts)}, in {time.monotonic() - start:.0f} s; written to {args.out}")
    return int(bool(counts["failed"] or counts["not run"]))


def main() -> int:
    args = parse()
    _start_quietly()
    with TemporaryDirectory() as cache:
        os.environ |= {"SCD_DL_CACHE": cache, "HF_HUB_OFFLINE": "1"}
        try:
            return check(args)
        except ScdError as error:
            sys.exit(f"error: {error}")


if __name__ == "__main__":
    sys.exit(main())
