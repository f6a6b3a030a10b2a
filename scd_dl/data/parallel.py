"""Independent jobs on several cores."""

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch.utils.data import DataLoader, Dataset

from scd_dl.errors import ScdError

Item = TypeVar("Item")
Result = TypeVar("Result")

# A forked worker starts at once and inherits its job. Elsewhere the job has to be pickled.
FORKS = sys.platform == "linux"


@dataclass
class _Jobs(Dataset):
    job: Callable[[Any], Any]
    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> Any:
        try:
            return self.job(self.items[index])
        except (ScdError, OSError) as error:  # Raised in a worker, it would come back wrapped in a traceback.
            return error


def _unchanged(item: Any) -> Any:
    return item


def _worth_processes(spent_s: float, done: int, left: int) -> bool:
    return left > 1 and spent_s > 0.5 and spent_s / max(done, 1) * left > 2


def in_order(job: Callable[[Item], Result], items: Sequence[Item], workers: int | None) -> Iterator[Result]:
    """As `map`, with up to `workers` processes, or one a core for None.

    Work is done here until it is plain that enough remains to repay starting them.
    """
    if workers is None:
        workers = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    done, began = 0, time.monotonic()
    while workers <= 1 or not _worth_processes(time.monotonic() - began, done, len(items) - done):
        if done == len(items):
            return
        yield job(items[done])
        done += 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This DataLoader will create")
        results = iter(
            DataLoader(
                _Jobs(job, items[done:]),
                None,
                num_workers=min(workers, len(items) - done),
                collate_fn=_unchanged,
                prefetch_factor=8,
                multiprocessing_context="fork" if FORKS else None,
                # Otherwise the loader draws its workers' seed from the caller's random numbers.
                generator=torch.Generator(),
            )
        )
    for result in results:
        if isinstance(result, ScdError | OSError):
            raise result
        yield result
