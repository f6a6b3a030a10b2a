"""The released way to read batches, and names that nothing uses any more."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader

from scd_dl.data.batches import Windows, WindowSampler

FORKS = sys.platform == "linux"
Shape, Classes = Sequence[int], Sequence[str]


class Batches(DataLoader):
    """The share of `windows` that one rank has. `shuffle` gives the seed of the current epoch."""

    batch_sampler = None

    def __init__(
        self,
        windows: pd.DataFrame,
        shape: tuple[int, ...],
        batch_size: int,
        shuffle: Callable[[], list[int]] | None = None,
        rank: int = 0,
        world_size: int = 1,
        provenance: dict | None = None,
    ) -> None:
        epoch_seed = None if shuffle is None else lambda _: shuffle()
        sampler = WindowSampler(len(windows), batch_size, epoch_seed, lambda: (rank, world_size))
        super().__init__(
            Windows(windows, shape, provenance), None, sampler=sampler, generator=torch.Generator()
        )
        self.steps = len(sampler)


def batches(
    self: Any,
    windows: pd.DataFrame,
    shuffle: bool = False,
    shared: bool = False,
    batch_size: int | None = None,
) -> Batches:
    """`CohortData.batches`: batches of `windows`; if `shared`, only this rank's part of them."""
    trainer = self.trainer
    seed = (lambda: [self.seed, trainer.current_epoch if trainer else 0]) if shuffle else None
    rank, size = (trainer.global_rank, trainer.world_size) if shared and trainer else (0, 1)
    provenance = self._provenance(windows) if shuffle else None
    return Batches(windows, self.inputs.shape, batch_size or self.batch_size, seed, rank, size, provenance)


def mapped_rows(path: str, shape: tuple[int, ...]) -> np.ndarray:
    """The rows (R, *shape) of a cache entry, memory-mapped."""
    return np.asarray(np.memmap(path, np.float32, "r")).reshape(-1, *shape)
