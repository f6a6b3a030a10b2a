"""Mending a column of times whose clock was set back."""

import logging

import numpy as np

from scd_dl.records import limits
from scd_dl.records.channels import Samples
from scd_dl.records.spool import Spool

log = logging.getLogger(__name__)

_MOST_SETBACKS = 10
# A step back lasts if the clock stays behind for this many samples, or beats.
_LASTING_SAMPLES, _LASTING_BEATS = 1000, 20


def _survey(times: np.ndarray | Spool) -> tuple[list[tuple[float, int]], float, float]:
    """The size and row of the deepest steps back, the longest step forward, and the range of the times."""
    falls, rise, low, high = list[tuple[float, int]](), 0.0, np.inf, -np.inf
    for at in range(0, len(times) - 1, limits.ROWS_A_PIECE):
        steps = np.diff(piece := times[at : at + limits.ROWS_A_PIECE + 1])
        back = np.flatnonzero(steps < 0)
        falls += [(-steps[i], at + i + 1) for i in back[np.argsort(steps[back])[:_MOST_SETBACKS]]]
        rise, low, high = max(rise, steps.max()), min(low, piece.min()), max(high, piece.max())
    return sorted(falls, reverse=True)[:_MOST_SETBACKS], rise, high - low


def usual_step(times: np.ndarray) -> tuple[float, float]:
    """Return the step of times (N,) that jitter, and how far a span of many rows falls short at most."""
    reach = min(max(len(times) // 4, 1), 1000)
    spans = times[reach:] - times[:-reach]
    step = np.median(spans) / reach
    return step, reach * step - spans.min()


def without_setbacks(
    name: str, times: np.ndarray | Spool, unit_s: float | None, values: Samples, beats: bool = False
) -> np.ndarray | Spool:
    """Return `times` (N,) as if their clock had never been set back, with a warning if it was.

    A late packet is left as it is, since the stamps after it catch up. So are a clock that starts again, and
    rows that are repeated or out of order, since there the rows do not follow on from each other.

    Args:
        name: The file, for messages.
        times: The stamps.
        unit_s: Seconds in their unit, if that is known.
        values: Gives the values of a span of rows.
        beats: Whether those are RR intervals in the unit of the stamps, and not evenly spaced samples.
    """
    count, (falls, rise, extent) = len(times), _survey(times)
    if not falls or not (beats or (step := usual_step(times[: limits.ROWS_A_PIECE])[0]) > 0):
        return times
    elapsed = np.cumsum(values(0, count)) if beats else None
    length = step * (count - 1) if elapsed is None else elapsed[-1] - elapsed[0]

    def floor(start: int, stop: int) -> tuple[float, float]:
        """The least lag of these stamps behind the time that the rows account for, and their jitter."""
        rows = np.arange(max(start, 0), min(stop, count))
        lags = times[rows[0] : rows[-1] + 1] - (step * rows if elapsed is None else elapsed[rows])
        return lags.min(), 2 * (np.median(lags) - lags.min())

    def repeats(row: int, drop: float) -> bool:
        first = (
            row - round(drop / step) if elapsed is None else np.abs(elapsed - elapsed[row] + drop).argmin()
        )
        span = min(count - row, row - first, _LASTING_BEATS)
        return (
            first >= 0 and span > 2 and np.array_equal(values(first, first + span), values(row, row + span))
        )

    reach, setbacks = _LASTING_BEATS if beats else _LASTING_SAMPLES, {}
    for size, row in falls:
        (before, jitter), (after, later_jitter) = floor(row - reach, row), floor(row, row + reach)
        again = abs(times[row : row + 1][0] - times[:1][0]) < 0.02 * size
        # Rows that are out of order leave a hole elsewhere, and fill the range of the times exactly.
        misplaced = abs(extent - length) < 0.1 * size or (not beats and rise > 0.45 * size)
        lasts = (drop := before - after) > max(0.5 * size, jitter, later_jitter)
        if lasts and not again and not misplaced and not repeats(row, drop):
            setbacks[row] = drop
    if not setbacks:
        return times
    amount = f" by {sum(setbacks.values()) * unit_s:.4g} s" if unit_s else ""
    place = f"{'interval' if beats else 'sample'} {min(setbacks) + 1}"
    log.warning(f"{name}: its clock is set back{amount} from {place} on; the rows keep the file's order")
    mended = Spool()
    for at in range(0, count, limits.ROWS_A_PIECE):
        rows = np.arange(at, min(at + limits.ROWS_A_PIECE, count))
        mended.append(times[at : at + len(rows)] + sum(by * (rows >= row) for row, by in setbacks.items()))
    return mended
