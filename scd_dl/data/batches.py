"""Batches of whole windows, read from the memory-mapped cache."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from scd_dl.data.cache import mapped_rows
from scd_dl.errors import require


class Batch(NamedTuple):
    """W windows that hold R rows between them.

    Attributes:
        x: (R, *shape) the rows: images, beats or feature vectors.
        window: (R,) the window of each row, from 0 to W - 1.
        target: (W,) the class of each window.
        id: (W,) each window's index in `CohortData.windows`, which gives its subject and time.
    """

    x: torch.Tensor
    window: torch.Tensor
    target: torch.Tensor
    id: torch.Tensor

    @property
    def y(self) -> torch.Tensor:
        """(R,) the class of each row."""
        return self.target[self.window]


class Batches:
    """An iterable of `Batch`. Each window goes to exactly one rank: nothing is padded or repeated.

    Args:
        windows: Rows of the table of windows.
        shape: The shape of one input row.
        batch_size: Windows a batch on each rank.
        shuffle: Gives the seed of the current epoch; None keeps the order.
        rank: This process.
        world_size: How many processes share the windows.
    """

    def __init__(
        self,
        windows: pd.DataFrame,
        shape: tuple[int, ...],
        batch_size: int,
        shuffle: Callable[[], list[int]] | None = None,
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        n = len(windows)
        require(n == 0 or n >= world_size, f"{n} windows cannot be shared among {world_size} devices")
        self.shape, self.shuffle, self.rank, self.world_size = shape, shuffle, rank, world_size
        self.file, self.files = pd.factorize(windows.file)
        self.offset, self.count = windows.offset.to_numpy(), windows["count"].to_numpy()
        self.target, self.id = windows.target.to_numpy(), windows.index.to_numpy()
        # Every rank must take the same number of steps, and none of them on nothing.
        self.steps = min(math.ceil(n / (batch_size * world_size)), n // world_size)

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Batch]:
        order = np.arange(len(self.id))
        if self.shuffle:
            np.random.default_rng(self.shuffle()).shuffle(order)
        for part in np.array_split(order[self.rank :: self.world_size], self.steps) if self.steps else ():
            yield self._gather(np.sort(part))

    def _gather(self, chosen: np.ndarray) -> Batch:
        count = self.count[chosen]
        window = np.repeat(np.arange(len(chosen)), count)
        row = np.arange(len(window)) + (self.offset[chosen] - (np.cumsum(count) - count))[window]
        file = self.file[chosen][window]
        x = np.empty((len(window), *self.shape), np.float32)
        edges = [0, *(np.flatnonzero(np.diff(file)) + 1), len(file)]
        for start, stop in pairwise(edges):
            # mode="clip" only spares NumPy a buffered copy; the rows are in range.
            rows = mapped_rows(self.files[file[start]], self.shape)
            rows.take(row[start:stop], axis=0, out=x[start:stop], mode="clip")
        return Batch(*map(torch.from_numpy, (x, window, self.target[chosen], self.id[chosen])))
