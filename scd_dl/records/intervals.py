"""From lists of RR intervals, or of the times of beats, to beat times in seconds."""

import logging

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from scd_dl.errors import ScdError, require
from scd_dl.records import limits

log = logging.getLogger(__name__)

_SHORTEST_S, _LONGEST_S = 0.2, 3.0  # Of the median interval.
_POSSIBLE_S = (0.1, 30.0)  # Of any interval.
_SMALLEST_GAP_S = 0.3
_SETTLING_BEATS = 5


def interval_unit(values: np.ndarray) -> float | None:
    """Return the seconds in the one unit, s or ms, in which `values` are intervals of a beating heart."""
    median = np.median(values) if len(values) else 0
    return next((unit_s for unit_s in (1.0, 1e-3) if _SHORTEST_S <= median * unit_s <= _LONGEST_S), None)


def count_plausible(values: np.ndarray, unit_s: float | None) -> int:
    """Return how many of `values` are usual intervals in this unit, or else in the better of s and ms."""
    seconds = np.outer([unit_s] if unit_s else [1.0, 1e-3], values)
    return int(((seconds >= _SHORTEST_S) & (seconds <= _LONGEST_S)).sum(axis=1).max())


def resemble_intervals(values: np.ndarray) -> bool:
    """Return whether an unnamed column is RR intervals, and not ECG in converter units of that size."""
    values = values[np.isfinite(values)]
    if len(values) < 3 or values.min() < 0 or values.max() > 1e9 or interval_unit(values) is None:
        return False
    steps = np.diff(values)
    usual, rare = np.percentile(np.abs(steps), [50, 99])
    steps = steps.clip(-rare, rare)
    # In a waveform one step is like the next: always if it is smooth, and in the rare large steps of a QRS
    # complex. Breathing gives intervals no rare steps, and those of an ectopic beat alternate.
    return bool(steps[1:] @ steps[:-1] <= (0.1 if rare > 10 * usual else 0.45) * (steps @ steps))


def resemble_beat_times(values: np.ndarray, named: bool = False) -> bool:
    """Return whether `values` rise at a heart's pace and, unless `named` as beats, not as a clock does."""
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 3 or steps.min() < 0 or (steps == 0).mean() > 0.2 or (steps == 1).all():
        return False
    usual = np.median(steps)
    uneven = np.mean(np.abs(steps - usual) > 0.002 * usual) > 0.3
    paced = _SHORTEST_S <= usual <= _LONGEST_S or 40 <= usual <= 1000 * _LONGEST_S
    return bool((named or uneven) and paced)


def listed_beat_times(name: str, times: np.ndarray, unit_s: float | None, fs: float | None) -> np.ndarray:
    """Return increasing beat times in seconds, given a list of them in any unit.

    Args:
        name: The file, for messages.
        times: (B,) the times. If they are dates, the first beat is put at 0.
        unit_s: Seconds in their unit; None if the file does not say.
        fs: If it is given, whole numbers with no unit are sample numbers at this rate.
    """
    if missing := np.count_nonzero(~np.isfinite(times)):
        log.warning(f"{name}: {missing} beat times are empty, and are left out")
    times = times[np.isfinite(times)]
    require(len(times) > 1, f"{name}: holds under two beat times")
    steps = np.diff(times)
    require(steps.min() >= 0, f"{name}: its beat times run backwards; sort it, or split the file")
    if unit_s is None and np.median(steps) > _LONGEST_S and (times == np.round(times)).all():
        if not fs:
            raise ScdError(
                f"{name}: its beat times may be sample numbers; give their rate with --fs (1000 for ms)"
            )
        limits.check_rate(name, fs)
        unit_s = 1 / fs
    unit_s = unit_s or interval_unit(steps) or 0.0
    require(
        interval_unit(steps * unit_s) == 1,
        f"{name}: a median of {np.median(steps):g} between its times is not the pace of a heart; "
        "give beat times in s or ms",
    )
    if not 0 <= times[0] * unit_s <= limits.SECONDS.most:
        times = times - times[0]
    return np.unique(times * unit_s)


def _gaps_s(name: str, intervals_s: np.ndarray, times: np.ndarray, unit_s: float | None) -> np.ndarray:
    """The time that was lost before each interval, going by the logger's timestamps."""
    require(np.abs(times).max() < 1e30, f"{name}: its time column has values that are not times")
    steps = np.diff(times)
    if unit_s is None:
        if not steps.any() or (steps == 1).all():  # It numbers the beats.
            return np.zeros(len(times))
        ratio = intervals_s.mean() / np.abs(steps[steps != 0]).mean()
        typical = max(ratio, np.median(intervals_s) / np.median(np.abs(steps[steps != 0])))
        unit_s = 1000.0 ** np.clip(np.round(np.log10(typical) / 3), -3, 0)
    # Beats that share a stamp arrived together, when the last of them had come.
    elapsed_s, lasts = np.cumsum(intervals_s), np.flatnonzero(np.append(steps, 1))
    early_s = np.repeat(elapsed_s[lasts], np.diff(lasts, prepend=-1)) - elapsed_s
    excess = np.append(0, np.diff((times - times[0]) * unit_s - early_s) - intervals_s[1:])
    setbacks = np.flatnonzero(excess < -_LONGEST_S)
    ordered = np.mean(steps < 0) < 0.5 and len(setbacks) <= max(0.1 * len(steps), 1)
    require(ordered, f"{name}: its timestamps run backwards; sort it, or split the file")
    if len(setbacks):
        amount = f"by {-excess[setbacks].sum():.4g} s from interval {setbacks[0] + 1} on"
        log.warning(f"{name}: its clock is set back {amount}; the intervals keep the file's order")
        excess[setbacks] = 0
    # Stamps are rounded, and late when beats arrive in packets; only a lag that lasts is a gap.
    tolerance = max(_SMALLEST_GAP_S, -2 * np.percentile(excess, 2))
    if len(ticks_s := steps[steps > 0] * unit_s):
        tick_s, follows = np.median(ticks_s), np.abs(excess[1:][steps > 0])
        if np.median(np.abs(ticks_s - tick_s)) < np.median(follows):  # The stamps keep a pace of their own.
            tolerance = max(tolerance, min(tick_s, 2 * np.percentile(intervals_s, 95)))
            excess[lasts[-2] + 1] *= excess[lasts[-2] + 1] > tick_s  # The last packet may not be full.
    lag = np.pad(np.cumsum(excess), _SETTLING_BEATS, mode="edge")
    floor = sliding_window_view(lag, _SETTLING_BEATS).min(axis=1)
    lasting = floor[_SETTLING_BEATS:][: len(excess)] - floor[: len(excess)]
    return np.where((excess > tolerance) & (lasting > tolerance), excess, 0)


def _check_possible(name: str, intervals_s: np.ndarray) -> None:
    """A few impossible intervals are a sensor's faults. More show that the numbers mean something else."""
    shortest_s, longest_s = _POSSIBLE_S
    wrong = intervals_s[(intervals_s < shortest_s) | (intervals_s > longest_s)]
    fault = (
        f"{name}: no heart has {len(wrong)} of its {len(intervals_s)} RR intervals, which are under "
        f"{shortest_s:g} s or over {longest_s:g} s and add up to {wrong.sum():.4g} s"
    )
    require(
        len(wrong) <= 0.1 * len(intervals_s) and wrong.sum() <= 0.5 * intervals_s.sum(),
        f"{fault}; check that they share one unit, and that none is several numbers run together",
    )
    if len(wrong):
        log.warning(f"{fault}; they are read as they stand")


def beat_times(
    name: str,
    intervals: np.ndarray,
    unit_s: float | None,
    times: np.ndarray | None,
    time_unit_s: float | None,
) -> np.ndarray:
    """Return increasing beat times in seconds from 0. A unit that is None is found from the values."""
    require(not (intervals < 0).any(), f"{name}: has negative RR intervals")
    require(not (intervals > 1e15).any(), f"{name}: has RR intervals that are far too long")
    valid = intervals > 0
    require(valid.any(), f"{name}: holds no RR intervals")
    unit_s = unit_s or interval_unit(intervals[valid]) or 0.0
    intervals_s = intervals[valid] * unit_s
    require(
        interval_unit(intervals_s) == 1,
        f"{name}: a median RR interval of {np.median(intervals[valid]):g} is not that of a heart; "
        "give the intervals in ms or s, and check the unit in the column's name",
    )
    _check_possible(name, intervals_s)
    if not valid.all():
        log.warning(f"{name}: {np.count_nonzero(~valid)} RR intervals are empty or zero, and are left out")
    gaps_s = np.zeros(len(intervals_s))
    if times is not None and len(intervals_s) > 1:
        gaps_s = _gaps_s(name, intervals_s, times[valid], time_unit_s)
    if count := int(np.count_nonzero(gaps_s)):
        gaps = f"{count} gap{'s' * (count > 1)}"
        log.warning(f"{name}: its timestamps show {gaps}, {gaps_s.sum():.4g} s in all")
    # After a gap, the beat that opens the next interval is known too.
    return np.unique(np.cumsum(np.column_stack([gaps_s, intervals_s])))
