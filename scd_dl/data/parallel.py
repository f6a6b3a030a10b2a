"""Independent jobs on several cores."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

from scd_dl.errors import ScdError
from scd_dl.garbage import keep_freed_memory
from scd_dl.nn._runtime import thread_pool
from scd_dl.registry import OWN_MODULES, import_own

Item = TypeVar("Item")
Result = TypeVar("Result")

# A worker process spends about this long on its imports.
_START_S = 3
# Beyond this, threads only wait for Python's global lock.
_MOST_THREADS = 6
_thread = threading.local()


def core_count() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _worth_processes(spent_s: float, done: int, left: int) -> bool:
    return left > 1 and spent_s > 0.5 and spent_s / max(done, 1) * left > 3 * _START_S


def _start_worker(modules: dict[str, str]) -> None:
    keep_freed_memory()
    for name, folder in modules.items():
        import_own(name, folder)


def _run(job: Callable[[Any], Any], item: Any, folder: str, settings: dict[str, str]) -> Any:
    # joblib keeps its workers from one call to the next, during which the caller may have moved.
    os.chdir(folder)
    os.environ.update(settings)
    try:
        return job(item)
    except (ScdError, OSError) as error:  # Raised in a worker, it would overtake the results before it.
        return error


def in_order(
    job: Callable[[Item], Result], items: Iterable[Item], workers: int | None, count: int | None = None
) -> Iterator[Result]:
    """As `map`, with up to `workers` processes, or one a core for None.

    Work is done here until it is plain that enough remains to repay starting them.

    Args:
        job: Must be picklable, as must its items and results.
        items: Are drawn only shortly before they are needed.
        workers: The most processes to start.
        count: How many items there are, if they have no length.
    """
    workers, count = workers or core_count(), len(items) if isinstance(items, Sized) else count or 0
    items, spent_s = iter(items), 0.0
    for done, item in enumerate(items, 1):
        began = time.monotonic()
        result = job(item)
        spent_s += (time.monotonic() - began) * (done > 1)  # The first job also pays for imports.
        yield result
        if workers > 1 and done < count and _worth_processes(spent_s, done - 1, count - done):
            break
    else:
        return
    yield from in_processes(job, items, min(workers, count - done))


def in_processes(
    job: Callable[[Item], Result], items: Iterable[Item], workers: int, threads: int = 1
) -> Iterator[Result]:
    """As `in_order`, with so many processes from the start, each of which may use so many `threads`."""
    from joblib import Parallel, delayed, parallel_config

    place = os.getcwd(), {name: value for name, value in os.environ.items() if name.startswith("SCD_DL_")}  # noqa: PTH109
    start = {"initializer": _start_worker, "initargs": (dict(OWN_MODULES),)}
    with parallel_config("loky", inner_max_num_threads=threads, idle_worker_timeout=10, **start):
        pool = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
    for outcome in pool(delayed(_run)(job, item, *place) for item in items):
        if isinstance(outcome, ScdError | OSError):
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
    """As `in_order`, with threads, for jobs that spend most of their time in `heavy_work`.

    Outside it the jobs take turns, because threads that make many small NumPy calls at once lose more time in
    handing Python's global lock back and forth than they gain.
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
