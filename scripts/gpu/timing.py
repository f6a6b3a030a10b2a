"""The time and the peak memory of a call, on any device."""

import ctypes
import gc
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch


class Timing(NamedTuple):
    output: Any
    seconds: float
    peak_mb: float | None


def _status_mb(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def watch_memory(device: torch.device) -> Callable[[], float | None]:
    """Return a reader of the peak growth in MB from now on: of GPU memory, or on Linux of the process."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        held = torch.cuda.memory_allocated(device)
        return lambda: (torch.cuda.max_memory_allocated(device) - held) / 2**20
    try:
        # Freed pages would otherwise be reused without showing as growth.
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return lambda: None
    resident = _status_mb("VmRSS")
    return lambda: _status_mb("VmHWM") - resident


def now(device: torch.device, clock: Callable[[], float] = time.perf_counter) -> float:
    """Return the time, once the device has finished its work."""
    if device.type in ("cuda", "mps"):
        torch.accelerator.synchronize(device)
    return clock()


def measure(
    run: Callable[[], Any],
    device: torch.device,
    clock: Callable[[], float] = time.perf_counter,
    budget_s: float = 2,
) -> Timing:
    """Return the best time of as many calls as fit in the budget, at most 20, and the peak memory of one.

    An untimed call goes first, which pays for compilation and caches.
    """

    def timed() -> tuple[Any, float]:
        start = now(device, clock)
        return run(), now(device, clock) - start

    timed()
    peak = watch_memory(device)
    output, seconds = timed()
    peak_mb, times = peak(), [seconds]
    while sum(times) < budget_s and len(times) < 20:
        times.append(timed()[1])
    return Timing(output, min(times), peak_mb)
