"""A column of numbers that moves to a temporary file once it is long."""

import tempfile
import weakref
from typing import IO

import numpy as np

_MOST_IN_MEMORY = 1 << 21


class Spool:
    """A growing array (N,) of floats, of which memory holds at most 16 MiB.

    Examples:
        >>> spool = Spool()
        >>> spool.append(np.arange(5))
        >>> len(spool), spool[1:3]
        (5, array([1., 2.]))
    """

    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._file: IO[bytes] | None = None
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def append(self, values: np.ndarray) -> None:
        """Add `values` (N,) at the end."""
        self._parts.append(np.ascontiguousarray(values, np.float64))
        self._length += len(values)
        if self._length > _MOST_IN_MEMORY:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="scd-dl-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.writelines(part.data for part in self._parts)
            self._file.flush()
            self._parts = []

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, _ = span.indices(self._length)
        if start >= stop:
            return np.empty(0)
        if self._file is None:
            if len(self._parts) > 1:
                self._parts = [np.concatenate(self._parts)]
            return self._parts[0][start:stop]
        # A mapping does not depend on the file's position, which threads and forked workers share.
        return np.array(np.memmap(self._file, np.float64, "r", 8 * start, (stop - start,)))

    def span(self, start: int, stop: int) -> np.ndarray:
        """Return the values from `start` to `stop`."""
        return self[start:stop]
