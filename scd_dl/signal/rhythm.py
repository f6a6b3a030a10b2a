"""Rate, variability and ectopy from beat times alone."""

import numpy as np

from scd_dl.signal.filters import runs
from scd_dl.signal.quantiles import median, quantile
from scd_dl.signal.repair import nearest
from scd_dl.signal.window import LONGEST_RR_S, Unusable

_SHORTEST_RR_S = 0.15

RHYTHM_FEATURES = (
    "log_rr",
    "log_sdrr",
    "log_rmssd",
    "log_median_step",
    "log_sdnn",
    "rr_memory",
    "premature",
    "pauses",
    "couplets",
    "longest_run",
    "short_long_short",
    "prematurity",
)


def intervals(beats_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The end time and length of each RR interval, leaving out gaps and double marks."""
    rr_s = np.diff(beats_s)
    real = (rr_s >= _SHORTEST_RR_S) & (rr_s <= LONGEST_RR_S)
    return beats_s[1:][real], rr_s[real]


def relative_rr(rr_s: np.ndarray) -> np.ndarray:
    """Each interval over the median of the 11 around it."""
    return rr_s / np.sort(rr_s[nearest(len(rr_s), 5)], axis=1)[:, 5] if len(rr_s) else rr_s


def irregular(rr_s: np.ndarray) -> np.ndarray:
    return np.abs(relative_rr(rr_s) - 1) > 0.2


def rhythm_features(beats_s: np.ndarray) -> np.ndarray:
    """`RHYTHM_FEATURES` of a window's beats. Counts are shares of the beats, as square roots."""
    _, rr = intervals(beats_s)
    if len(rr) < 8:
        raise Unusable("no heartbeat")
    ratio, steps, typical = relative_rr(rr), np.abs(np.diff(rr)), median(rr)
    # Against the window's median too, since a long run drags the local one down with it.
    early, late = (ratio < 0.85) | (rr < 0.75 * typical), ratio > 1.15
    normal = rr[~early & ~late] if (~early & ~late).sum() > 2 else rr
    wobble = normal - normal.mean()
    spreads = [rr.std(), np.sqrt(np.mean(steps**2)), median(steps), normal.std()]
    counts = [early.sum(), late.sum(), (early[1:] & early[:-1]).sum(), np.diff(runs(early)).max(initial=0)]
    counts.append((early[:-2] & late[1:-1] & early[2:]).sum())
    return np.array(
        [
            np.log(typical),
            # The floor is about the timing error of a 128 Hz recorder.
            *np.log(np.array(spreads) + 0.008),
            wobble[1:] @ wobble[:-1] / (wobble @ wobble + len(wobble) * 0.004**2),
            *np.sqrt(np.array(counts) / len(rr)),
            1 - quantile(rr, 0.02) / typical,
        ]
    )
