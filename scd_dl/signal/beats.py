"""Finding heartbeats and cutting them out."""

import numpy as np

from scd_dl.signal.filters import band_limit, fill_gaps, runs
from scd_dl.signal.quantiles import median

QRS_BAND_HZ = (5, 30)
_REFRACTORY_S = 0.2
_T_WAVE_S = 0.36
# Pan-Tompkins sets its thresholds from the first two seconds.
_SHORTEST_S = 2.5


def flat_mask(x: np.ndarray, fs: float) -> np.ndarray:
    """True where finite `x` (N,) stays, for a second or more, within a thousandth of its usual swing."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    size = round(fs) | 1
    # Each second holds one of these halves whole, so nothing is flat if they all move, as nearly always.
    if half := min(size // 2, len(x)):
        starts = np.append(np.arange(0, len(x) - half, half), len(x) - half)
        high, low = np.maximum.reduceat(x, starts), np.minimum.reduceat(x, starts)
        if (high - low).min() > 1e-3 * (high.max() - low.min()):
            return np.zeros(len(x), bool)
    swing = maximum_filter1d(x, size) - minimum_filter1d(x, size)
    return maximum_filter1d(swing <= 1e-3 * np.quantile(swing, 0.9), size)


def polarity(x: np.ndarray, fs: float) -> float:
    """1 if the QRS complexes of `x` (N,) mostly point up, else -1. Each second has one vote."""
    return qrs_polarity(band_limit(x, fs, *QRS_BAND_HZ), fs)


def qrs_polarity(qrs: np.ndarray, fs: float) -> float:
    """Return the `polarity` of a signal (N,) that is already limited to `QRS_BAND_HZ`."""
    size = min(round(fs), len(qrs))
    seconds = qrs[: len(qrs) // size * size].reshape(-1, size)
    return -1.0 if median(seconds.max(1) + seconds.min(1)) < 0 else 1.0


def detect_beats(x: np.ndarray, fs: float) -> np.ndarray:
    """Pan-Tompkins beat positions (B,) in samples.

    The result is the same for any gain and either sign of `x` (N,). Flat and invalid stretches hold no beats.
    """
    valid = np.isfinite(x)
    if valid.sum() < _SHORTEST_S * fs:
        return np.empty(0, np.int64)
    x = fill_gaps(np.asarray(x, np.float64))
    found = [
        start + _detect_live(x[start:stop], fs)
        for start, stop in runs(~flat_mask(x, fs))
        if stop - start >= _SHORTEST_S * fs
    ]
    beats = np.concatenate([np.empty(0, np.int64), *found])
    return beats[valid[beats]]


def _detect_live(x: np.ndarray, fs: float) -> np.ndarray:
    from sleepecg import detect_heartbeats

    x = x - median(x)
    x /= np.abs(x).max()
    qrs = band_limit(x, fs, *QRS_BAND_HZ)
    sign = qrs_polarity(qrs, fs)
    beats = detect_heartbeats(sign * x, fs)
    # The detector marks upward peaks, which for a beat that points down are its P, Q or T wave.
    around = _neighbourhoods(beats, round(0.18 * fs), len(x))
    waves = sign * qrs[around]
    beats = np.unique(around[np.arange(len(beats)), np.maximum(waves, -0.6 * waves).argmax(1)])
    # Of two marks too close to be separate beats, the steeper is the QRS complex.
    slope = np.abs(np.gradient(qrs))[_neighbourhoods(beats, round(0.05 * fs), len(x))].max(1)
    gap_s = np.diff(beats) / fs
    ratio = np.where(gap_s < _REFRACTORY_S, 1.0, 0.6 * (gap_s < _T_WAVE_S))
    keep = np.ones(len(beats), bool)
    keep[1:] &= slope[1:] > ratio * slope[:-1]
    keep[:-1] &= slope[:-1] >= ratio * slope[1:]
    return beats[keep]


def shared_beats(leads: np.ndarray, fs: float) -> np.ndarray | None:
    """Return the positions (B,) of the beats of several `leads` (L, N), or None if any is in doubt."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.signal import find_peaks

    energy = gaussian_filter1d(band_limit(leads, fs, 8, 30) ** 2, 0.025 * fs, axis=1)
    size = np.sqrt(np.median(energy / (energy.mean(1, keepdims=True) + 1e-30), axis=0))
    peaks, _ = find_peaks(size, distance=_REFRACTORY_S * fs)
    if len(peaks) < 3:
        return None
    # A heart beats at least every two seconds, so that many of the highest peaks are beats.
    size /= np.median(np.sort(size[peaks])[-max(1, round(len(size) / fs / 2)) :])
    heights = size[peaks]
    if np.any((heights > 0.3) & (heights < 0.5)) or np.sum(heights >= 0.5) < 3 or size.min() > 0.3:
        return None
    return refine_beats(size, peaks[heights >= 0.5])


def _neighbourhoods(centres: np.ndarray, reach: int, n: int) -> np.ndarray:
    return np.clip(centres[:, None] + np.arange(-reach, reach + 1), 0, n - 1)


def refine_beats(x: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """Beat positions to a fraction of a sample, from a parabola through each peak."""
    before, at, after = x[_neighbourhoods(beats, 1, len(x))].T
    bend = before - 2 * at + after
    shift = np.divide(before - after, 2 * bend, out=np.zeros(len(beats)), where=bend != 0)
    return beats + np.clip(shift, -0.5, 0.5)


def cut_beats(x: np.ndarray, beats: np.ndarray, before: int, length: int) -> np.ndarray:
    """(B, length) stretches that start `before` samples ahead of each beat that lies whole within `x`.

    Fractional beat positions are honoured by linear interpolation.
    """
    starts = beats - before
    starts = starts[(starts >= 0) & (starts + length <= len(x))]
    first = starts.astype(int)
    cut = x.take(first[:, None] + np.arange(length + 1), mode="clip")
    return cut[:, :-1] + (starts - first)[:, None] * (cut[:, 1:] - cut[:, :-1])


def cut_intervals(x: np.ndarray, beats: np.ndarray, length: int, longest: float) -> np.ndarray:
    """(B, length) R-to-R intervals of at most `longest` samples, each stretched to `length`."""
    spans = np.diff(beats)
    keep = spans <= longest
    times = beats[:-1][keep, None] + spans[keep, None] * np.linspace(0, 1, length)
    return np.interp(times, np.arange(len(x)), x)


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Rows (B, n) with zero mean and unit norm; a constant row becomes zeros."""
    rows = rows - rows.mean(1, keepdims=True)
    return rows / np.maximum(np.sqrt(np.einsum("ij,ij->i", rows, rows)), 1e-30)[:, None]


def rough_bpm(x: np.ndarray, fs: float) -> float | None:
    """Heart rate from the spacing of the steepest slopes of `x` (N,), or None if it has no sharp beats.

    Pan-Tompkins has a refractory time and so never finds an impossible rate. This has no time constant,
    and can tell when `fs` is far off.
    """
    x, lag = fill_gaps(np.asarray(x, np.float64)), max(1, round(fs / 250))
    slope = np.abs(x[lag:] - x[:-lag])
    if len(slope) < 100 or np.mean(slope**4) <= 6 * np.mean(slope**2) ** 2:
        return None
    gaps = np.sort(np.diff(np.flatnonzero(slope > 0.6 * np.quantile(slope, 0.995))))
    # Gaps within a QRS complex are many but brief, so the median by time is a gap between beats.
    return float(60 * fs / gaps[np.searchsorted(gaps.cumsum(), gaps.sum() / 2)]) if len(gaps) > 3 else None
