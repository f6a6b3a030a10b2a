"""The compiled loops of the local characteristic-scale decomposition."""

import numpy as np

from scd_dl.nn._compiled import kernel


@kernel
def decompose(
    residues: np.ndarray, components: np.ndarray, tolerance: float, max_sifts: int, rounding: float
) -> None:
    """Move components (B, count, N), which start as zeros, out of the series `residues` (B, N)."""
    for row in range(len(residues)):
        residue = residues[row]
        flat = rounding * np.abs(residue).max()
        for component in components[row]:
            candidate = residue.copy()
            times = _extrema(candidate, flat)
            if len(times) < 3:
                break
            for sift in range(max_sifts):
                peaks = candidate[times]
                levels = _levels(times, peaks)
                # The first sift always runs, or a small trend would be taken for part of the component.
                if sift and np.sum(levels**2) <= tolerance**2 * np.sum(peaks**2):
                    break
                _subtract_spline(candidate, times, levels)
                times = _extrema(candidate, flat)
                if len(times) < 3:
                    break
            for t in range(len(residue)):
                component[t] = candidate[t]
                residue[t] -= candidate[t]


@kernel
def _extrema(x: np.ndarray, flat: float) -> np.ndarray:
    """Where x turns by more than `flat`; the middle of a plateau."""
    times = np.empty(len(x), np.int64)
    count = direction = first = last = 0
    for t in range(1, len(x)):
        change = x[t] - x[first]
        if abs(change) <= flat:
            last = t
            continue
        heading = 1 if change > 0 else -1
        if heading == -direction:
            times[count] = (first + last) // 2
            count += 1
        direction, first, last = heading, t, t
    return times[:count]


@kernel
def _levels(times: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Halfway between each extremum and the chord through its neighbours, which are mirrored at the ends."""
    levels = np.empty(len(times))
    levels[0], levels[-1] = (peaks[0] + peaks[1]) / 2, (peaks[-2] + peaks[-1]) / 2
    for k in range(1, len(times) - 1):
        share = (times[k] - times[k - 1]) / (times[k + 1] - times[k - 1])
        levels[k] = (peaks[k - 1] + share * (peaks[k + 1] - peaks[k - 1]) + peaks[k]) / 2
    return levels


@kernel
def _subtract_spline(x: np.ndarray, times: np.ndarray, levels: np.ndarray) -> None:
    """Subtract the natural cubic spline through the levels, held constant beyond the outer ones."""
    knots = len(times)
    bends, upper = np.zeros(knots), np.zeros(knots)
    for k in range(1, knots - 1):
        before, after = times[k] - times[k - 1], times[k + 1] - times[k]
        kink = (levels[k + 1] - levels[k]) / after - (levels[k] - levels[k - 1]) / before
        diagonal = 2 * (before + after) - before * upper[k - 1]
        upper[k] = after / diagonal
        bends[k] = (6 * kink - before * bends[k - 1]) / diagonal
    for k in range(knots - 2, 0, -1):
        bends[k] -= upper[k] * bends[k + 1]
    for t in range(times[0]):
        x[t] -= levels[0]
    for t in range(times[-1], len(x)):
        x[t] -= levels[-1]
    for k in range(knots - 1):
        span = times[k + 1] - times[k]
        for step in range(span):
            late = step / span
            early = 1 - late
            curve = ((early**3 - early) * bends[k] + (late**3 - late) * bends[k + 1]) * span**2 / 6
            x[times[k] + step] -= early * levels[k] + late * levels[k + 1] + curve
