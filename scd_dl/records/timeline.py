"""From the times of stored samples to a sampling rate and the gaps between them."""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.channels import Samples, Waveform, joined

log = logging.getLogger(__name__)

_UNITS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_DELIVERY_DELAY_S = 0.5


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
        """The timeline of these runs, with those that touch or overlap made one."""
        shifts = np.maximum.accumulate(shifts)
        starts = np.flatnonzero(np.diff(shifts, prepend=-1))
        return cls(fs, np.append(bounds[starts], bounds[-1]), shifts[starts])

    def waveform(self, name: str, stored: Samples, lost: int = 0) -> Waveform:
        """The `stored` samples with NaN in the gaps. `lost` more were promised at the end."""
        missing, total = int(self.shifts[-1]), int(self.bounds[-1] + self.shifts[-1])
        if not missing:
            return Waveform(self.fs, total, stored, total + lost)
        gaps = len(self.shifts) - 1
        amount = f"{missing / self.fs:.4g} s" if self.fs else f"{missing} samples"
        require(
            missing <= max(100 * int(self.bounds[-1]), limits.MAX_SPARSE_GAP_SAMPLES),
            f"{name}: its times leave out {amount}, over 100 times what it holds; mend or split the file",
        )
        log.warning(
            f"{name}: its times show {gaps} gap{'s' * (gaps > 1)}, {amount} in all, kept as invalid samples"
        )
        runs = zip(self.bounds[:-1].tolist(), self.bounds[1:].tolist(), self.shifts.tolist(), strict=True)
        pieces = [
            (start + shift, stop - start, partial(_moved, stored, start)) for start, stop, shift in runs
        ]
        return Waveform(self.fs, total, joined(pieces), total + lost)


def _moved(stored: Samples, by: int, start: int, stop: int) -> np.ndarray:
    return stored(start + by, stop + by)


def rises_steadily(values: np.ndarray) -> bool:
    """Whether an unnamed column is a time or a count. No ECG rises for long without ever falling."""
    steps = np.diff(values[np.isfinite(values)].astype(np.float64))
    return len(steps) > 1 and bool((steps >= 0).all() and (steps > 0).mean() > 0.1)


def _fit(times: np.ndarray, starts: np.ndarray) -> tuple[float, float]:
    """The step shared by the runs that begin at `starts`, by least squares, and the worst misfit."""
    lengths = np.diff(starts, append=len(times))
    rows = np.arange(len(times)) - np.repeat(starts + (lengths - 1) / 2, lengths)
    centred = times - np.repeat(np.add.reduceat(times, starts) / lengths, lengths)
    step = float(rows @ centred / (rows @ rows))
    return step, float(np.abs(centred - step * rows).max())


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
    if len(starts) > max(0.005 * len(times), 3) and _fit(times, starts[:1])[1] <= 0.55 * spans.min():
        return starts[:1]
    return starts


def _unit_of(name: str, step: float, fs: float | None) -> float | None:
    """The seconds in one unit of a time column that names none; None if it counts samples."""
    if abs(step - 1) < 1e-6:
        return None
    # The span of rates is under a thousandfold, so at most one unit fits.
    for unit_s, word in _UNITS.items():
        if limits.MIN_FS <= 1 / (step * unit_s) < 500 * limits.MIN_FS:
            if unit_s != 1 and fs is None:
                log.warning(f"{name}: its time column has no unit; only {word} give a possible sampling rate")
            return unit_s
    raise ScdError(f"{name}: its time column has no unit; name it like `time [s]` or `time [ms]`")


def _roundest(rate: float, tolerance: float, hint: float | None) -> float:
    candidates = [hint or 0.0, *(round(rate, digits) for digits in range(7))]
    return next((each for each in candidates if abs(each - rate) <= tolerance * rate), rate)


def read_timeline(name: str, times: np.ndarray, unit_s: float | None, fs: float | None) -> Timeline:
    """The rate and the gaps that `times` (N,) show.

    Args:
        name: The file, for messages.
        times: They may be rounded, repeated or jittered, but may not run backwards.
        unit_s: Seconds in their unit; None if the file does not say.
        fs: A rate stated elsewhere, which is preferred if the times cannot be told from it.
    """
    require(np.abs(times).max() < 1e30, f"{name}: its time column has values that are not times")
    times = times - times[0]
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        raise ScdError(
            f"{name}: its time column runs backwards at sample {back[0] + 2}; sort it, or split the file"
        )
    require(
        times[-1] > 1e-30, f"{name}: its time column never advances; remove it and give the rate with --fs"
    )
    starts = _run_starts(times)
    step, misfit = _fit(times, starts)
    if len(starts) > 10 and np.median(np.diff(times[starts])) > 2 * step * np.median(np.diff(starts)):
        # Mostly gaps: the times are those at which packets arrived, or the sampling is not even.
        even_step, even_misfit = _fit(times, starts[:1])
        if even_misfit * (unit_s or _unit_of(name, even_step, 1) or 1) <= _DELIVERY_DELAY_S:
            starts, step, misfit = starts[:1], even_step, even_misfit
    require(step > 1e-30, f"{name}: its time column is too uneven to give a rate; remove it and give --fs")

    rate, lengths = None, np.diff(starts, append=len(times))
    if unit_s := unit_s or _unit_of(name, step, fs):
        # The roundest rate that drifts from the times by no more than they are rounded themselves.
        rate = _roundest(1 / (step * unit_s), min(misfit / (step * lengths.max()), 0.01) + 1e-9, fs)
        limits.check_rate(name, rate)
        limits.check_duration(name, times[-1] * unit_s)
        step = 1 / (rate * unit_s)
    require(times[-1] / step < 2**53, f"{name}: its sample numbers are too large")
    # A median, so that one late stamp does not move the samples after it.
    lags = (
        pd.Series(times / step - np.arange(len(times)))
        .groupby(np.repeat(starts, lengths))
        .median()
        .to_numpy()
    )
    shifts = np.minimum.accumulate(np.round(lags - lags[0])[::-1])[::-1].clip(0)
    return Timeline.of(rate, np.append(starts, len(times)), shifts.astype(np.int64))
