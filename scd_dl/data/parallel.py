"""Independent jobs on several cores."""

import multiprocessing
import os
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

from scd_dl.errors import ScdError
from scd_dl.files import OWN_MODULES, import_own
from scd_dl.nn._runtime import thread_pool

Item = TypeVar("Item")
Result = TypeVar("Result")

# Fewer jobs than this seldom repay the seconds that a process takes to import torch.
_FEWEST_FOR_PROCESSES = 32
# Beyond this, threads only wait for Python's global lock.
_MOST_THREADS = 6
_thread = threading.local()


def core_count() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_worker(modules: dict[str, str]) -> None:
    """Prepare a worker process of joblib's, and import the user's `modules` from their folders."""
    multiprocessing.set_start_method(None, force=True)  # With loky's, a DataLoader cannot start its workers.
    for name, folder in modules.items():
        import_own(name, folder)


def _run(job: Callable[[Any], Any], item: Any, folder: str, settings: dict[str, str]) -> Any:
    # joblib keeps its workers from one call to the next, during which the caller may have moved.
    os.chdir(folder)
    os.environ.update(settings)
    try:
        return job(item)
    except ScdError as error:  # Raised in a worker, it would overtake the results before it.
        return error


def in_processes(
    job: Callable[[Item], Result], items: Sequence[Item], workers: int | None, threads: int = 1
) -> Iterator[Result]:
    """As `map`, in several processes.

    Args:
        job: Must be picklable, as must its items and results.
        items: What it is called with.
        workers: The most processes. By default there is one a core, unless the items are few.
        threads: How many each process may use.
    """
    workers = min(len(items), workers or (core_count() if len(items) >= _FEWEST_FOR_PROCESSES else 1))
    if workers <= 1:
        yield from map(job, items)
        return
    from joblib import Parallel, delayed, parallel_config

    warnings.filterwarnings("ignore", "A worker stopped")  # joblib replaces it, and loses no job.
    place = os.getcwd(), {name: value for name, value in os.environ.items() if name.startswith("SCD_DL_")}  # noqa: PTH109
    start = {"initializer": start_worker, "initargs": (dict(OWN_MODULES),)}
    with parallel_config("loky", inner_max_num_threads=threads, idle_worker_timeout=10, **start):
        pool = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
    for outcome in pool(delayed(_run)(job, item, *place) for item in items):
        if isinstance(outcome, ScdError):
            raise outcome
        yield outcome


@contextmanager
def heavy_work() -> Iterator[None]:
    """Within a job of `in_threads`, let another job take its turn while this one is busy in torch."""
    turn = getattr(_thread, "turn", None)
    if turn:
        turn.release()
    try:
        yield
    finally:
        if turn:
            turn.acquire()


def in_threads(
    job: Callable[[Item], Result], items: Iterable[Item], workers: int | None, count: int
) -> Iterator[Result]:
    """As `map` over about `count` items, for jobs that spend most of their time in `heavy_work`.

    Outside it the jobs take turns, because threads that make many small NumPy calls at once lose more time in
    handing Python's global lock back and forth than they gain. Unlike joblib, this draws an item only when a
    result has been taken, so a long recording never piles up in memory.
    """
    workers = min(workers or core_count(), _MOST_THREADS, count)
    if workers <= 1:
        yield from map(job, items)
        return
    waiting, turn = deque[Future[Result]](), threading.Lock()

    def in_turn(item: Item) -> Result:
        _thread.turn = turn
        with turn:
            return job(item)

    # One thread more than there are cores keeps them busy while a job waits for its turn.
    with thread_pool(workers + 1) as pool:
        for item in items:
            waiting.append(pool.submit(in_turn, item))
            if len(waiting) > workers + 3:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
