"""Rate, variability and ectopy of a window, from the encoder's labels."""

import numpy as np

from scd_dl.signal.episodes import ventricular_runs
from scd_dl.signal.gate import LabelledWindow
from scd_dl.signal.labelling import Beats, N, V
from scd_dl.signal.quantiles import median, median_row
from scd_dl.signal.window import FS, Unusable

MEASUREMENTS = ("heart_rate", "ventricular_beats", "couplets", "longest_run")
ECTOPY_FEATURES = (
    "ventricular_share",
    "log_heart_rate",
    "log_qrs_slowness",
    "log_nn",
    "supraventricular_share",
    "share_in_runs",
    "log_longest_run",
    "ventricular_prematurity",
    "log_median_step",
    "log_normal_step",
    "log_rr_spread",
    "ventricular_doubt",
    "tachycardia_logit",
    "fibrillation_logit",
)
# The features that are expected to rise, if they change at all, as an arrest comes near.
WARNING_SIGNS = (
    "ventricular_share",
    "log_heart_rate",
    "log_qrs_slowness",
    "supraventricular_share",
    "share_in_runs",
    "ventricular_prematurity",
    "ventricular_doubt",
    "tachycardia_logit",
    "fibrillation_logit",
)
# Smoothing to about 15 Hz leaves the same QRS complex in the recordings of nearly any recorder.
_SMOOTH = np.hanning(11)
_QRS_SAMPLES = np.arange(-21, 25)


def _intervals(window: LabelledWindow) -> np.ndarray:
    """The interval before each beat, NaN where a dropout or noise may hide another beat in it."""
    times_s = window.beats.times_s
    rr_s = np.where(window.follows, times_s - np.concatenate([[np.nan], times_s[:-1]]), np.nan)
    if np.isfinite(rr_s).sum() < 2:
        raise Unusable("no heartbeat")
    return rr_s


def _run_lengths(window: LabelledWindow) -> np.ndarray:
    return np.diff(ventricular_runs(window.beats.times_s, window.beats.kinds)).ravel()


def measure_beats(window: LabelledWindow) -> dict[str, float]:
    """Return the mean heart rate, and the ventricular beats, their couplets and their longest run."""
    lengths, count = _run_lengths(window), int(np.sum(window.beats.kinds == V))
    rate = round(60 / float(np.nanmean(_intervals(window))), 1)
    values = (rate, count, int(np.sum(lengths == 2)), int(lengths.max(initial=min(count, 1))))
    return dict(zip(MEASUREMENTS, values, strict=True))


def _median(values: np.ndarray, otherwise: float) -> float:
    values = values[np.isfinite(values)]
    return median(values) if len(values) else otherwise


def usual_beats(window: LabelledWindow) -> Beats:
    """Return the beats that are not ventricular, or all of them if hardly any is."""
    beats = window.beats
    return beats[beats.kinds != V] if np.sum(beats.kinds != V) >= 3 else beats


def _qrs_slowness(window: LabelledWindow) -> float:
    """The median QRS complex's height over its steepest slope, in samples. It grows with the QRS duration."""
    at = np.round(usual_beats(window).times_s * FS).astype(int)[:, None] + _QRS_SAMPLES
    cut = window.waveform.take(at, mode="clip")
    qrs = np.convolve(median_row(cut - cut.mean(1, keepdims=True)), _SMOOTH, "valid")
    steepest = np.abs(np.diff(qrs)).max()
    if not steepest > 0:
        raise Unusable("no heartbeat")
    return np.ptp(qrs) / steepest


def ectopy_features(window: LabelledWindow) -> np.ndarray:
    """Return the `ECTOPY_FEATURES` of a window. Shares are given as their square roots."""
    kinds, rr_s, lengths = window.beats.kinds, _intervals(window), _run_lengths(window)
    known = rr_s[np.isfinite(rr_s)]
    nn_s = np.where((kinds == N) & (np.roll(kinds, 1) == N), rr_s, np.nan)
    usual_s = _median(nn_s, known.mean())
    step = _median(np.abs(np.diff(rr_s)), 0.0)
    chances = window.probabilities[2:4, window.beats.frames]
    rhythms = window.probabilities[5:7, window.clear].mean(1)
    return np.array(
        [
            np.sqrt(np.mean(kinds == V)),
            np.log(60 / known.mean()),
            np.log(_qrs_slowness(window)),
            np.log(usual_s),
            np.sqrt(chances[0].mean()),
            np.sqrt(lengths.sum() / len(kinds)),
            np.log(lengths.max(initial=1)),
            1 - min(1, _median(rr_s[kinds == V], usual_s) / usual_s),
            # The floor is about the timing error of a 128 Hz recorder.
            *np.log(np.array([step, _median(np.abs(np.diff(nn_s)), step), known.std()]) / usual_s + 0.01),
            np.log(_median(chances[1], 0.0) + 1e-5),
            *np.log(rhythms + 1e-6),
        ]
    )
