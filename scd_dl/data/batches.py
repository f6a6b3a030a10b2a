"""Batches of whole windows, and the Dataset and sampler that read them from the cache."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from scd_dl.cohorts.entry import Entry
from scd_dl.cohorts.provenance import Provenance
from scd_dl.data.cache import expect_bytes, read_rows, rows_dtype
from scd_dl.errors import require
from scd_dl.nn.devices import upload
from scd_dl.nn.losses import cross_entropy
from scd_dl.outcomes import Outcome
from scd_dl.outcomes.covariates import COVARIATE_PREFIX

# Values, which take 128 MB.
_MOST_HELD = 1 << 25
_WHOSE = ("subject", "person", "group", "source", "block")
_ABOUT = (*_WHOSE, "label", "view", "entry", "start_s", "minutes_to_onset")


class Batch:
    """W windows that hold R rows between them. It unpacks as `x, window, target, id`.

    Attributes:
        x: (R, *shape) the rows: images, beats or feature vectors.
        window: (R,) the window of each row, from 0 to W - 1.
        target: (W,) the class of each window; or (W, columns) for another outcome, as its `encode` says.
        id: (W,) each window's index in `CohortData.windows`.
        class_weights: (classes,) weights that give every class of the dataset the same say, or None.
        about: Arrays (W,) that stay on the host, such as each window's `subject`, `group` and `source`.
    """

    def __init__(
        self,
        x: Tensor,
        window: Tensor,
        target: Tensor,
        id: Tensor,
        class_weights: Tensor | None = None,
        about: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.x, self.window, self.target, self.id = x, window, target, id
        self.class_weights, self.about = class_weights, about or {}

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.x, self.window, self.target, self.id))

    def _replace(self, **changes: Any) -> "Batch":
        return Batch(**vars(self) | changes)

    @property
    def y(self) -> Tensor:
        """The class (R,) or the targets (R, targets) of each row."""
        return self.target[self.window]

    @property
    def table(self) -> pd.DataFrame:
        """`about` as a table, indexed by `id`."""
        return pd.DataFrame(self.about, self.id.cpu().numpy())

    def people(self) -> pd.DataFrame:
        """Return `table`, for a method that cannot do without knowing whose each window is."""
        require(
            "subject" in self.about,
            "this method needs the subject of each window, which plain tensors do not give; "
            "use the loaders or datasets of CohortData",
        )
        return self.table

    def cross_entropy(self, logits: Tensor) -> Tensor:
        """Return the cross-entropy of the rows' logits (R, classes), weighted by `class_weights`."""
        fault = "cross_entropy is for an onset; for any outcome use self.outcome.loss(outputs, batch)"
        require(self.target.ndim == 1, fault)
        return cross_entropy(logits, self.y, self.class_weights)

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        return self._replace(**{k: change(v) for k, v in vars(self).items() if isinstance(v, Tensor)})

    def to(self, device: str | torch.device, dtype: Any = None) -> "Batch":
        """Return the batch on `device`, with its rows as `dtype`. A copy to a GPU does not wait for it."""
        moved = self._map(lambda tensor: tensor.to(device, non_blocking=tensor.device.type == "cpu"))
        moved.x = moved.x.to(dtype or moved.x.dtype)
        return moved

    def pin_memory(self) -> "Batch":
        return self._map(lambda tensor: tensor.pin_memory() if tensor.is_cpu else tensor)

    def take(self, chosen: Tensor) -> "Batch":
        """Return the windows at these positions, in that order."""
        place = torch.full_like(self.id, -1).index_put(
            (chosen,), torch.arange(len(chosen), device=chosen.device)
        )
        window, rows = place[self.window].sort(stable=True)
        about = {name: values[chosen.cpu().numpy()] for name, values in self.about.items()}
        x, window = self.x[rows[window >= 0]], window[window >= 0]
        return Batch(x, window, self.target[chosen], self.id[chosen], self.class_weights, about)

    def without_rows(self) -> "Batch":
        """Return the labels alone, with one empty row a window."""
        return self._replace(
            x=self.x.new_empty(len(self.id), 0), window=torch.arange(len(self.id), device=self.id.device)
        )

    def with_classes(self, classes: Tensor) -> "Batch":
        """Return the windows whose class (W,) is 0 or 1, and not NaN, with those as their labels."""
        [known] = (~classes.isnan()).nonzero(as_tuple=True)
        batch, target = self.take(known), classes[known].long()
        counts = target[batch.window].bincount(minlength=2).float()
        about = batch.about and batch.about | {"label": target.cpu().numpy()}
        return batch._replace(target=target, class_weights=counts.mean() / counts.clamp(min=1), about=about)

    @staticmethod
    def join(batches: Sequence["Batch"]) -> "Batch":
        """Return several batches as one. This is the `collate_fn` for a loader of `Windows`."""
        firsts = np.cumsum([0, *(len(batch.id) for batch in batches)]).tolist()
        return Batch(
            torch.cat([batch.x for batch in batches]),
            torch.cat([batch.window + first for batch, first in zip(batches, firsts, strict=False)]),
            torch.cat([batch.target for batch in batches]),
            torch.cat([batch.id for batch in batches]),
            batches[0].class_weights,
            {name: np.concatenate([batch.about[name] for batch in batches]) for name in batches[0].about},
        )


def as_batch(batch: Any) -> Batch:
    """Return a `Batch` as it is, and a plain pair `(x, y)` as a `Batch` with one row a window."""
    if isinstance(batch, Batch):
        return batch
    parts = list(batch) if isinstance(batch, list | tuple) else [batch]
    require(
        len(parts) in (1, 2, 4) and all(isinstance(part, Tensor) for part in parts),
        f"a batch must be a scd_dl.data.Batch or a pair of tensors (x, y), not {type(batch).__name__}",
    )
    if len(parts) == 4:
        return Batch(*parts)
    window = torch.arange(len(parts[0]), device=parts[0].device)
    target = 0 * window if len(parts) == 1 else parts[1].long() if parts[1].ndim == 1 else parts[1]
    return Batch(parts[0], window, target, window)


class Windows(Dataset):
    """Prepared windows. An item is a `Batch` of one window, or of several for an array of positions.

    Args:
        windows: Rows of the table of windows.
        shape: The shape of one input row.
        outcome: What they are labelled with.
        provenance: What a model that trains on them puts in its card.
        entries: The recordings of their cohort, by which a model tells whom it has met.
    """

    def __init__(
        self,
        windows: pd.DataFrame,
        shape: tuple[int, ...],
        outcome: Outcome,
        provenance: Provenance | None = None,
        entries: Sequence[Entry] = (),
    ) -> None:
        self.shape, self.provenance, self.entries = shape, provenance, entries
        self.file, files = pd.factorize(windows.file)
        self.files = list(files)
        self.offset, self.count = windows.offset.to_numpy(), windows["count"].to_numpy()
        self.target, self.id = outcome.encode(windows), windows.index.to_numpy()
        about = (*_ABOUT, *outcome.truths, *(COVARIATE_PREFIX + name for name in outcome.covariates))
        self.about = {name: windows[name].to_numpy() for name in about}
        labelled = windows[windows.target >= 0]
        counts = np.bincount(labelled.target.to_numpy(int), labelled["count"].to_numpy(float), 1)
        self.class_weights = torch.tensor(counts.mean() / np.maximum(counts, 1), dtype=torch.float32)

    def __len__(self) -> int:
        return len(self.id)

    @property
    def nbytes(self) -> int:
        """The size of all the rows."""
        values = int(self.count.sum()) * math.prod(self.shape)
        return values and values * rows_dtype(self.files[0]).itemsize

    def expect(self, index: np.ndarray) -> None:
        """Say that these windows come next, so that the disk works while the model does."""
        for k in index:
            path = self.files[self.file[k]]
            size = math.prod(self.shape) * rows_dtype(path).itemsize
            expect_bytes(path, self.offset[k] * size, self.count[k] * size)

    def read(self, chosen: np.ndarray) -> np.ndarray:
        """Return the rows of the windows at these positions, from the cache."""
        count = self.count[chosen]
        file, offset, edges = self.file[chosen], self.offset[chosen], np.append(0, np.cumsum(count))
        x = np.empty((edges[-1], *self.shape), rows_dtype(self.files[file[0]]))
        # Windows that follow each other in a file are read together.
        apart = (file[1:] != file[:-1]) | (offset[1:] != offset[:-1] + count[:-1])
        firsts = [0, *(np.flatnonzero(apart) + 1).tolist()] if x.size else []
        for first, stop in pairwise([*firsts, len(chosen)]):
            read_rows(self.files[file[first]], offset[first], x[edges[first] : edges[stop]])
        return x

    @cached_property
    def _held(self) -> list[np.ndarray] | None:
        """Every window's rows, if they are few. Opening their files would outlast a small model's step."""
        if self.count.sum() * math.prod(self.shape) > _MOST_HELD:
            return None
        return np.split(self.read(np.arange(len(self))), np.cumsum(self.count)[:-1])

    def __getitem__(self, index: int | np.ndarray) -> Batch:
        chosen = np.atleast_1d(index)
        x = np.concatenate([self._held[k] for k in chosen.tolist()]) if self._held else self.read(chosen)
        return self.batch(chosen, torch.from_numpy(x))

    def labels(self, count: int | None = None) -> Batch:
        """Return the labels of the first `count` windows, or of all."""
        return self.batch(np.arange(len(self))[:count], torch.empty(0)).without_rows()

    def batch(self, chosen: np.ndarray, x: Tensor) -> Batch:
        """Return the windows at these positions, whose rows are `x`."""
        window = torch.from_numpy(np.repeat(np.arange(len(chosen)), self.count[chosen]))
        target, ids = torch.from_numpy(self.target[chosen]), torch.from_numpy(self.id[chosen])
        about = {name: values[chosen] for name, values in self.about.items()}
        return Batch(x.float(), window, target, ids, self.class_weights, about)


class ResidentWindows(Dataset):
    """Gives the batches of `dataset` with their rows on `device`, to which each row travels only once."""

    def __init__(self, dataset: Windows, device: torch.device) -> None:
        self.dataset, self.device = dataset, device
        self.firsts = np.cumsum(dataset.count) - dataset.count

    def __len__(self) -> int:
        return len(self.dataset)

    @cached_property
    def rows(self) -> Tensor:
        """All of them, in the precision of the cache."""
        windows = self.dataset
        dtype = torch.from_numpy(np.empty(0, rows_dtype(windows.files[0]))).dtype
        rows = torch.empty((windows.count.sum(), *windows.shape), dtype=dtype, device=self.device)
        parts = min(len(self), math.ceil(rows.numel() / _MOST_HELD))
        for part in np.array_split(np.arange(len(self)), parts):
            x, first = torch.from_numpy(windows.read(part)), self.firsts[part[0]]
            rows[first : first + len(x)].copy_(x, non_blocking=True)
        return rows

    def __getitem__(self, index: int | np.ndarray) -> Batch:
        chosen = np.atleast_1d(index)
        count = self.dataset.count[chosen]
        places = np.arange(count.sum()) + np.repeat(self.firsts[chosen] - (np.cumsum(count) - count), count)
        return self.dataset.batch(chosen, self.rows.index_select(0, upload(places, self.device)))


class WindowSampler(DistributedSampler):
    """Gives the positions of each batch. A window goes to exactly one rank: nothing is padded or repeated.

    Args:
        count: How many windows there are.
        batch_size: Windows a batch on each rank.
        shuffle: Gives the seed of an epoch's order; None keeps the order.
        ranks: Gives the rank of this process, and how many share the windows.
        extra: Gives the number of further windows, after the first `count`, that an epoch may draw from. The
            epoch is no longer for it.
        expect: Is told of each batch one step ahead.
    """

    def __init__(
        self,
        count: int,
        batch_size: int,
        shuffle: Callable[[int], list[int]] | None = None,
        ranks: Callable[[], tuple[int, int]] = lambda: (0, 1),
        extra: Callable[[int], int] = lambda epoch: 0,
        expect: Callable[[np.ndarray], None] | None = None,
    ) -> None:
        # The base class only tells Lightning that the windows are already shared among the ranks.
        self.count, self.batch_size, self.epoch_seed, self.ranks = count, batch_size, shuffle, ranks
        self.shuffle, self.epoch, self.extra, self.expect = shuffle is not None, 0, extra, expect

    def __len__(self) -> int:
        n, size = self.count, self.ranks()[1]
        require(n == 0 or n >= size, f"{n} windows cannot be shared among {size} devices; use fewer devices")
        # Every rank must take the same number of steps, and none of them on nothing.
        return min(math.ceil(n / (self.batch_size * size)), n // size)

    def __iter__(self) -> Iterator[np.ndarray]:
        order, (rank, size) = np.arange(self.count + self.extra(self.epoch)), self.ranks()
        if self.epoch_seed:
            np.random.default_rng(self.epoch_seed(self.epoch)).shuffle(order)
        if steps := len(self):
            batches = np.array_split(order[rank : self.count : size], steps)
            for batch, following in pairwise([*batches, order[:0]]):
                if self.expect:
                    self.expect(following)
                yield np.sort(batch)


class PersonSampler(WindowSampler):
    """Gives batches of `batch_size` people, each with a few of their windows, drawn anew in every epoch.

    A day's recording thus weighs no more than a strip, and needs no more memory.

    Args:
        subjects: Whose each window is.
        options: The other arguments of `WindowSampler`.
    """

    MOST_WINDOWS = 4

    def __init__(self, subjects: pd.Series, *options: Any) -> None:
        self.places = list(subjects.groupby(subjects).indices.values())
        super().__init__(len(self.places), *options)

    def __iter__(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng(self.epoch_seed(self.epoch) if self.epoch_seed else 0)
        for people in super().__iter__():
            drawn = [rng.permutation(self.places[i])[: self.MOST_WINDOWS] for i in people]
            yield np.sort(np.concatenate(drawn))


def whole_loader(loader: Iterable, gather: Callable[[Any], list[Any]], rows: bool = True) -> Iterator[Batch]:
    """Yield the batches of all ranks from a loader, leaving alone any pass over it that is under way.

    Args:
        loader: Any iterable of batches.
        gather: Collects a value from every rank.
        rows: False gives the labels alone, with one empty row a window.
    """
    if isinstance(loader, DataLoader) and isinstance(loader.sampler, WindowSampler):
        count = len(loader.dataset) if isinstance(loader.sampler, PersonSampler) else loader.sampler.count  # type: ignore[arg-type]
        in_order = WindowSampler(count, loader.sampler.batch_size)
        on_host: Any = (
            loader.dataset.dataset if isinstance(loader.dataset, ResidentWindows) else loader.dataset
        )
        yield from map(on_host.__getitem__, in_order) if rows else [on_host.labels(count)]
        return
    if isinstance(loader, DataLoader) and loader.persistent_workers:  # Its passes share one iterator.
        loader = DataLoader(loader.dataset, batch_sampler=loader.batch_sampler, collate_fn=loader.collate_fn)
    for batch in loader:
        yield from gather(as_batch(batch) if rows else as_batch(batch).without_rows())
