"""NumPy's median and quantile, for values without NaN, at a fraction of their cost.

Every window needs a dozen of them. NumPy's own spend longer on their arguments than on a minute's beats, and
select two ranks at once, for which it has no vectorised code.
"""

import numpy as np


def quantile(values: np.ndarray, share: float) -> float:
    """Return what `np.quantile` does for at least one value (N,).

    Examples:
        >>> quantile(np.array([4.0, 1, 2]), 0.75)
        3.0
    """
    rank, beyond = divmod(share * (len(values) - 1), 1)
    parted = np.partition(values, int(rank))
    low = float(parted[int(rank)])
    return low + beyond * (float(parted[int(rank) + 1 :].min()) - low) if beyond else low


def median(values: np.ndarray) -> float:
    """Return the median of at least one value (N,)."""
    return quantile(values, 0.5)


def median_row(rows: np.ndarray) -> np.ndarray:
    """Return the median (n,) of each column of at least one row (B, n)."""
    ordered = np.sort(rows, axis=0)
    return (ordered[(len(rows) - 1) // 2] + ordered[len(rows) // 2]) / 2
