"""RR intervals with a detector's missed and extra beats mended."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from scd_dl.signal.window import LONGEST_RR_S, Unusable

_DOUBLE_MARK_S = 0.15
_FEWEST_INTERVALS = 8
_NEIGHBOURS = 8
_MOST_MENDED = 0.25


@lru_cache(maxsize=256)
def nearest(n: int, reach: int) -> np.ndarray:
    """Return the positions (n, 2 reach + 1) around each of n, mirrored at the ends."""
    return sliding_window_view(np.pad(np.arange(n), reach, mode="reflect"), 2 * reach + 1)


def usual_rr(rr_s: np.ndarray) -> np.ndarray:
    """Return the length (N,) that each of the intervals (N,) would have had without ectopy.

    It is the median over the 17 nearest intervals of the mean of each two in a row. A premature beat and its
    pause cancel in that mean, so the result holds in bigeminy too, where a plain median does not.

    Examples:
        >>> usual_rr(np.array([0.5, 1.5] * 2))
        array([1., 1., 1., 1.])
    """
    near = rr_s[nearest(len(rr_s), _NEIGHBOURS)]
    pairs = np.sort(near[:, 1:] + near[:, :-1], axis=1)
    return (pairs[:, _NEIGHBOURS - 1] + pairs[:, _NEIGHBOURS]) / 4


def mended_intervals(beats_s: np.ndarray) -> np.ndarray:
    """Return the RR intervals in seconds of a window's beats (B,), with detection faults undone.

    A mark within 0.15 s of the last is dropped, and so is a hole of over 3 s. Two intervals that add up to a
    usual one, with no pause after them, are joined. An interval that is a whole multiple of the usual one,
    with no premature beat before it, is divided. A premature beat with its pause, and a run of fast beats,
    stay as they are. Beat times cannot tell an interpolated ventricular beat from an extra mark, or a blocked
    beat from a missed one, so those are mended too.

    Raises:
        Unusable: If there are too few beats, or over a quarter of the intervals needed mending.

    Examples:
        >>> mended_intervals(np.array([0, 1, 2, 2.4, 3, 4, 5, 7, 8, 9, 10, 11]))
        array([1., 1., 1., 1., 1., 1., 1., 1., 1., 1., 1.])
    """
    rr_s = np.diff(beats_s[np.diff(beats_s, prepend=-np.inf) >= _DOUBLE_MARK_S])
    rr_s = rr_s[rr_s <= LONGEST_RR_S]
    if len(rr_s) < _FEWEST_INTERVALS:
        raise Unusable("no heartbeat")
    ratio = np.concatenate([[1], rr_s / usual_rr(rr_s), [1]])
    before, first, second, after = ratio[:-3], ratio[1:-2], ratio[2:-1], ratio[3:]
    # The beats of a fast run are evenly spaced and have short neighbours, and a couplet ends in a pause.
    stray = (np.minimum(before, after) > 0.8) | (np.abs(first - second) > 0.25)
    split = np.flatnonzero((np.abs(first + second - 1) < 0.15) & stray & (after < 1.2))
    split = split[np.diff(split, prepend=-2) > 1]
    rr_s = np.add.reduceat(rr_s, np.delete(np.arange(len(rr_s)), split + 1))

    ratio = rr_s / usual_rr(rr_s)
    beats = np.round(ratio)
    missed = (beats >= 2) & (np.abs(ratio - beats) < 0.25) & (np.append(1, ratio[:-1]) > 0.8)
    if len(split) + missed.sum() > _MOST_MENDED * len(rr_s):
        raise Unusable("too many missed or extra beats")
    parts = np.where(missed, beats, 1).astype(int)
    return np.repeat(rr_s / parts, parts)
