"""From the times of stored samples to a sampling rate and the gaps between them."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.channels import Samples, Waveform, joined, shifted

log = logging.getLogger(__name__)

_UNITS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
# Taken only where they give a known rate: minutes, hours, days, the ticks of Windows and of a crystal.
_RARE_UNITS_S = (60.0, 3600.0, 86400.0, 1e-7, 1 / 32768)
_CLOCK_TOLERANCE = 0.01
_ROWS_TO_FIT = 1 << 18
_DELIVERY_DELAY_S = 0.5
# Packets that arrive late make the stamps step back. A longer way back than this is a fault of order.
_LONGEST_SETBACK_S, _LONGEST_SETBACK_ROWS = 1.0, 250


@dataclass(frozen=True)
class Timeline:
    """Where stored samples lie in time, as R unbroken runs.

    Attributes:
        fs: The sampling rate, or None if the times only count samples.
        bounds: (R + 1,) where each run starts among the stored samples, and their number.
        shifts: (R,) how many samples are missing before each run, in all.
    """

    fs: float | None
    bounds: np.ndarray
    shifts: np.ndarray

    @classmethod
    def of(cls, fs: float | None, bounds: np.ndarray, shifts: np.ndarray) -> "Timeline":
        """Return the timeline of these runs, with those that touch or overlap made one."""
        shifts = np.maximum.accumulate(shifts)
        starts = np.flatnonzero(np.diff(shifts, prepend=-1))
        return cls(fs, np.append(bounds[starts], bounds[-1]), shifts[starts])

    def waveform(self, name: str, stored: Samples, lost: int = 0) -> Waveform:
        """Return the `stored` samples with NaN in the gaps. `lost` more were promised at the end."""
        missing, total = int(self.shifts[-1]), int(self.bounds[-1] + self.shifts[-1])
        if not missing:
            return Waveform(self.fs, total, stored, total + lost)
        limits.check_gaps(name, missing, int(self.bounds[-1]), self.fs)
        gaps = len(self.shifts) - 1
        amount = f"{missing / self.fs:.4g} s" if self.fs else f"{missing} samples"
        count = f"{gaps} gap{'s' * (gaps > 1)}"
        log.warning(f"{name}: its times show {count}, {amount} in all, kept as invalid samples")
        runs = zip(self.bounds[:-1].tolist(), self.bounds[1:].tolist(), self.shifts.tolist(), strict=True)
        pieces = [(start + shift, stop - start, shifted(stored, start)) for start, stop, shift in runs]
        return Waveform(self.fs, total, joined(pieces), total + lost)


def rises_steadily(values: np.ndarray) -> bool:
    """Return whether an unnamed column is a time or a count. No ECG rises for long without falling."""
    steps = np.diff(values[np.isfinite(values)].astype(np.float64))
    return len(steps) > 1 and bool((steps >= 0).all() and (steps > 0).mean() > 0.1)


@dataclass(frozen=True)
class _Runs:
    """Straight lines through the times of R unbroken runs of rows.

    Attributes:
        starts: (R,) the first row of each run.
        rows: The rows to which the lines were fitted, which in a long column are spread over it.
        step: The time between rows, shared by all runs and found by least squares.
        misfit: The greatest distance of a time from its line.
    """

    starts: np.ndarray
    rows: np.ndarray
    step: float
    misfit: float


def _fit(times: np.ndarray, starts: np.ndarray) -> _Runs:
    rows = np.append(starts, np.arange(1, len(times), len(times) // _ROWS_TO_FIT | 1))
    run = np.searchsorted(starts, rows, "right") - 1
    x, y = (
        each - (np.bincount(run, each) / np.bincount(run))[run] for each in (rows, times[rows] - times[0])
    )
    step = float(x @ y / (x @ x))
    return _Runs(starts, rows, step, float(np.abs(y - step * x).max()))


def _jittered_runs(name: str, times: np.ndarray, unit_s: float | None) -> _Runs:
    """The runs of times that step back now and then. The rows keep their order."""
    reach = min(max(len(times) // 4, 1), 1000)
    spans = times[reach:] - times[:-reach]
    step = float(np.median(spans)) / reach
    allowed = _LONGEST_SETBACK_S / unit_s if unit_s else _LONGEST_SETBACK_ROWS * step
    if not unit_s and step > 1e-30:
        with suppress(ScdError):
            allowed = max(allowed, _LONGEST_SETBACK_S / (_unit_of(name, step, 1) or 1e-3))
    setbacks = np.maximum.accumulate(times) - times
    if len(back := np.flatnonzero(setbacks > min(max(allowed, 0), np.ptp(times) / 4))):
        raise ScdError(
            f"{name}: its time column runs backwards at sample {back[0] + 1}; "
            "split the file there, or remove the time column and give --fs"
        )
    # A gap only ever lengthens a span, so the short ones measure the jitter alone.
    jitter = max(setbacks.max() + step, reach * step - spans.min())
    runs = _fit(times, np.append(0, np.flatnonzero(np.diff(times) - step > 2 * jitter) + 1))
    # A clock that stays behind bends the line, but not the median.
    return runs if abs(runs.step - step) < 1e-3 * step else replace(runs, step=step)


def _run_starts(times: np.ndarray) -> np.ndarray:
    # Coarse stamps repeat, so the stretches between their changes are compared, not single rows.
    changes = np.flatnonzero(np.diff(times, prepend=-np.inf))
    if len(changes) < len(times) and len(changes) > 2:
        changes = changes[1:]  # The first stamp may have been current for a while before the first row.
    spans, rows = np.diff(times[changes]), np.diff(changes)
    usual = spans / rows <= 2.5 * np.median(spans / rows)
    for _ in range(2):
        step = spans[usual].sum() / rows[usual].sum()
        excess = spans - rows * step
        # A gap only ever lengthens a span, so the short ones measure rounding and jitter alone.
        usual = excess <= max(0.75 * step, -1.5 * np.percentile(excess, 1))
    starts = np.append(0, changes[1:][~usual])
    # Rounding to nearly the step itself looks like a lost sample at perfectly even intervals.
    if len(starts) > max(0.005 * len(times), 3) and _fit(times, starts[:1]).misfit <= 0.55 * spans.min():
        return starts[:1]
    return starts


def _unit_of(name: str, step: float, fs: float | None) -> float | None:
    """The seconds in one unit of a time column that names none; None if it counts samples."""
    if abs(step - 1) < 1e-6:
        return None
    known = fs if fs and fs >= limits.MIN_FS else 0
    if unit_s := next((each for each in _RARE_UNITS_S if abs(step * each * known - 1) < _CLOCK_TOLERANCE), 0):
        return unit_s
    # The span of rates is under a thousandfold, so at most one unit fits.
    for unit_s, word in _UNITS.items():
        if limits.MIN_FS <= 1 / (step * unit_s) < 500 * limits.MIN_FS:
            if unit_s != 1 and fs is None:
                log.warning(f"{name}: its time column has no unit; only {word} give a possible sampling rate")
            return unit_s
    raise ScdError(
        f"{name}: its time column has no unit, and neither s nor ms gives a rate at which ECG is sampled; "
        "name it like `time [min]`"
    )


def _roundest(rate: float, tolerance: float, hint: float | None) -> float:
    candidates = [hint or 0.0, *(round(rate, digits) for digits in range(7))]
    return next((each for each in candidates if abs(each - rate) <= tolerance * rate), rate)


def _runs(name: str, times: np.ndarray, unit_s: float | None) -> _Runs:
    # A day's steps would take longer to allocate than to compute.
    blocks = (np.diff(times[at : at + _ROWS_TO_FIT + 1]) for at in range(0, len(times) - 1, _ROWS_TO_FIT))
    extremes = [extreme for steps in blocks for extreme in (steps.min(), steps.max())] or [0]
    shortest, longest = np.min(extremes), np.max(extremes)
    require(
        abs(times[0]) + longest - shortest < 1e30, f"{name}: its time column has values that are not times"
    )
    if shortest < 0:
        return _jittered_runs(name, times, unit_s)
    require(longest > 1e-30, f"{name}: its time column never advances; give the rate with --fs")
    starts = np.array([0]) if longest <= 1.75 * shortest else _run_starts(times)
    runs = _fit(times, starts)
    if len(starts) > 10 and np.median(np.diff(times[starts])) > 2 * runs.step * np.median(np.diff(starts)):
        # Mostly gaps: the times are those at which packets arrived, or the sampling is not even.
        even = _fit(times, starts[:1])
        if even.misfit * (unit_s or _unit_of(name, even.step, 1) or 1) <= _DELIVERY_DELAY_S:
            return even
    return runs


def packet_times(name: str, stamps: np.ndarray, lengths: ArrayLike) -> np.ndarray:
    """Return the time of each sample, given the `stamps` (P,) of packets of these `lengths`, or NaN."""
    sizes = np.broadcast_to(lengths, stamps.shape)
    known = np.isfinite(stamps) & (sizes > 0)
    stamped = (np.cumsum(sizes) - sizes)[known]
    require(len(stamped) > 1, f"{name}: has under two time stamps; remove them and give the rate with --fs")
    stamps = stamps[known] - stamps[known][0]
    steps = np.diff(stamps) / np.diff(stamped)
    step = np.median(steps)
    # Within the usual jitter the rows lie evenly between two stamps; a lost packet leaves a gap.
    lost = steps - step > max(0.5 * step, 2 * (step - steps.min(where=steps >= 0, initial=step)))
    own = np.append(np.where(lost | (steps < 0), step, steps), step)
    rows = np.arange(sizes.sum())
    packet = (np.searchsorted(stamped, rows, "right") - 1).clip(0)
    return stamps[packet] + (rows - stamped[packet]) * own[packet]


def unwrapped(times: np.ndarray) -> np.ndarray:
    """Return `times` (N,) with a turn added wherever a counter or a device's clock starts again.

    A turn is a power of two, or a power of ten in a counter that rises by one.
    """
    start = times[:1000]
    if len(start) < 3 or (start != np.round(start)).any():
        return times
    step, steps = np.median(np.diff(start)), np.diff(times)
    if not len(falls := np.flatnonzero(steps < -8 * step)):
        return times
    counters, clocks = [*2.0 ** np.arange(4, 33), *10.0 ** np.arange(2, 10)], [2.0**16, 2.0**24, 2.0**32]
    turns = np.array(counters if step == 1 else clocks)
    turn = turns[np.abs(steps[falls, None] + turns - step).argmin(axis=1)]
    wraps = np.zeros(len(times))
    wraps[falls + 1] = np.where(np.abs(steps[falls] + turn - step) <= max(step - 1, 0), turn, 0)
    return times + np.cumsum(wraps)


def rough_rate(name: str, times: np.ndarray, unit_s: float | None) -> float | None:
    """Return about the rate that `times` (N,) show, or None if they only count samples. Nothing is logged."""
    timed = np.flatnonzero(np.isfinite(times))
    ticks, reach = unwrapped(times[timed]), max(len(timed) // 8, 1)
    steps = (ticks[reach:] - ticks[:-reach]) / (timed[reach:] - timed[:-reach])
    if not len(steps) or not (step := float(np.median(steps))) > 1e-30:
        return None
    unit_s = unit_s or _unit_of(name, step, 1)
    return 1 / (step * unit_s) if unit_s else None


def read_timeline(name: str, times: np.ndarray, unit_s: float | None, fs: float | None) -> Timeline:
    """Return the rate and the gaps that `times` (N,) show.

    Args:
        name: The file, for messages.
        times: They may be rounded, repeated or jittered, and may step back by up to a second.
        unit_s: Seconds in their unit; None if the file does not say.
        fs: A rate stated elsewhere, which is preferred if the times cannot be told from it.

    Examples:
        >>> read_timeline("a.csv", np.round(np.arange(999) / 128, 3), 1.0, None).fs
        128.0
    """
    runs = _runs(name, times, unit_s)
    step, bounds, last = runs.step, np.append(runs.starts, len(times)), times[-1] - times[0]
    require(step > 1e-30, f"{name}: its time column is too uneven to give a rate; remove it and give --fs")

    rate = None
    if unit_s := unit_s or _unit_of(name, step, fs):
        # The roundest rate that drifts from the times by no more than they are rounded themselves.
        drift = runs.misfit / (step * np.diff(bounds).max())
        rate = _roundest(1 / (step * unit_s), min(drift, 0.01) + 1e-9, fs)
        limits.check_rate(name, rate)
        limits.SECONDS.check(name, last * unit_s)
        step = 1 / (rate * unit_s)
    require(last / step < 2**53, f"{name}: its sample numbers are too large")

    # A median, so that one late stamp does not move the samples after it.
    behind = pd.Series((times[runs.rows] - times[0]) / step - runs.rows)
    lags = behind.groupby(np.searchsorted(runs.starts, runs.rows, "right")).median().to_numpy()
    shifts = np.minimum.accumulate(np.round(lags - lags[0])[::-1])[::-1].clip(0)
    return Timeline.of(rate, bounds, shifts.astype(np.int64))


def rates_agree(stated: float, shown: float) -> bool:
    """Return whether a rate that times show is the `stated` one, as nearly as two clocks agree."""
    return abs(stated / shown - 1) <= _CLOCK_TOLERANCE


def timed_waveform(
    name: str,
    stored: Samples,
    times: np.ndarray,
    unit_s: float | None,
    stated_fs: float | None,
    given_fs: float | None,
) -> Waveform:
    """Return the `stored` samples laid at their `times`, which may not contradict the file's `stated_fs`."""
    if (stated_fs or given_fs) and len(times) > 1 and times[0] == times[-1]:
        return Waveform(stated_fs, len(times), stored)  # The time of the start, repeated on every row.
    timeline = read_timeline(name, times, unit_s, stated_fs or given_fs)
    if stated_fs and (shown := timeline.fs) and not rates_agree(stated_fs, shown):
        raise ScdError(f"{name}: states a rate of {stated_fs:g} Hz, but its time column gives {shown:g} Hz")
    return replace(timeline, fs=timeline.fs or stated_fs).waveform(name, stored)


def rate_of_interval(interval_s: float, precision_s: float = 0.0) -> float:
    """Return the roundest rate whose sampling interval is within `precision_s` of `interval_s`.

    Examples:
        >>> rate_of_interval(0.00277778, 5e-9)
        360.0
    """
    return _roundest(1 / interval_s, min(precision_s / interval_s, 0.01) + 1e-7, None)
