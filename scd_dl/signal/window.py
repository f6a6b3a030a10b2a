"""From raw samples or beat times to a window fit to be judged, or to the reason that it is not.

A window is cleaned from its own samples alone. That is why training, scoring a file and monitoring a
stream give the same result, and why nothing after a window, such as the arrest itself, can reach it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from scd_dl.signal.beats import cut_beats, detect_beats, flat_mask, polarity, refine_beats, unit_rows
from scd_dl.signal.filters import band_limits, fill_gaps, resample, runs

FS = 128
OK = "ok"
MAX_GAP_S = 2.0
MAX_MISSING = 0.1
MAX_FLAT = 0.2
MAX_RAILED = 0.2
# With fewer distinct values than this, all that moves is the converter's last bits.
MIN_LEVELS = 8
MAX_FLUTTER = 0.8
MIN_BPM = 20
MAX_BPM = 300
# A longer stretch with no beat is a hole in the recording, not an RR interval.
LONGEST_RR_S = 3.0
MAX_BEATLESS = 1 / 3

_hann = lru_cache(maxsize=4)(np.hanning)


class Unusable(Exception):
    """A window cannot be judged. The message is the reason, such as `flat`."""


@dataclass(frozen=True, eq=False)
class Window:
    """A usable stretch of a recording.

    Attributes:
        duration_s: Its length.
        beats_s: (B,) beat times from its start.
        signal: (duration_s * 128,) millivolts at 128 Hz with zero mean, or None if only beats are known.
            Several leads are (leads, samples), and `LeadInputs` has a rate of its own.
    """

    duration_s: float
    beats_s: np.ndarray
    signal: np.ndarray | None = None

    @property
    def waveform(self) -> np.ndarray:
        if self.signal is None:
            raise Unusable("no waveform")
        return self.signal

    def upright(self) -> np.ndarray:
        """The waveform, inverted if its QRS complexes point down."""
        return self.waveform * polarity(self.waveform, FS)


def beat_window(beats_s: np.ndarray, duration_s: float, signal: np.ndarray | None = None) -> Window:
    """Check that beats (B,) timed from the start of a window cover it at a possible rate."""
    spans = np.diff(beats_s, prepend=0.0, append=duration_s)
    bpm = 60 * len(beats_s) / duration_s
    if bpm < MIN_BPM or spans[spans > LONGEST_RR_S].sum() > MAX_BEATLESS * duration_s:
        raise Unusable("no heartbeat")
    if bpm > MAX_BPM:
        raise Unusable("impossible heart rate")
    return Window(duration_s, beats_s, signal)


def check_gaps(missing: np.ndarray, fs: float) -> None:
    """Raise `Unusable` if too many of a window's samples (N,) are invalid to be filled in."""
    if missing.any() and (missing.mean() > MAX_MISSING or (np.diff(runs(missing)) > MAX_GAP_S * fs).any()):
        raise Unusable("gap")


def clean_window(
    samples: np.ndarray, fs: float, duration_s: float, band_hz: tuple[float, float] | None = None
) -> Window:
    """Fill short gaps in `samples` (N,), resample to 128 Hz, find the beats, and raise `Unusable` if need be.

    No check depends on gain or sign. The checks and the beats precede `band_hz`, so that limiting the
    band never changes which windows are used.

    The beats are those of sleepecg's Pan-Tompkins detector on the lead turned upright, each moved to the
    nearest QRS peak, less those on T waves. A window is unusable for these reasons:

    - `gap`: samples are invalid for over 2 s in a row, or in over 10 % of it.
    - `flat`: over 20 % of it does not move.
    - `railed`: over 20 % of its samples lie at its highest or lowest value.
    - `no heartbeat`: it has under 20 beats a minute, a third of it lies in pauses over 3 s, its beats do not
      resemble each other, or it is a pure tone.
    - `impossible heart rate`: it has over 300 beats a minute.
    - `flutter or sustained tachycardia`: over 80 % of it is one oscillation of 3 to 9 Hz.
    """
    samples = np.asarray(samples, np.float64)
    missing = ~np.isfinite(samples)
    check_gaps(missing, fs)
    valid, samples = samples[~missing], fill_gaps(samples)
    if flat_mask(samples, fs).mean() > MAX_FLAT:
        raise Unusable("flat")
    if _railed_share(samples) > MAX_RAILED:
        raise Unusable("railed")
    # The first samples mostly settle it, which spares sorting them all.
    if all(len(np.unique(part)) < MIN_LEVELS for part in (valid[:256], valid)):
        raise Unusable("no heartbeat")
    signal = resample(samples - samples.mean(), fs, FS, round(duration_s * FS))
    beats = refine_beats(signal, detect_beats(signal, FS))
    beats = beats[~missing[np.clip(np.round(beats * fs / FS).astype(int), 0, len(missing) - 1)]]
    beats = beats[(beats >= 0) & (beats < len(signal))]
    ecg, wide, *limited = band_limits(signal, FS, (2, 30), (1, 30), *[band_hz] if band_hz else [])
    window = beat_window(beats / FS, duration_s, limited[0] if limited else signal)
    if ecg.std() < 1e-3 * signal.std() or not _looks_like_heartbeats(ecg, beats):
        raise Unusable("no heartbeat")
    if _flutter_share(wide) > MAX_FLUTTER:
        # Models trained on the minutes before an arrest give this steady rhythm a low risk.
        raise Unusable("flutter or sustained tachycardia")
    return window


def _power(x: np.ndarray) -> np.ndarray:
    import scipy.fft

    spectrum = scipy.fft.rfft(x * _hann(x.shape[-1]))
    return spectrum.real**2 + spectrum.imag**2


def _flutter_share(x: np.ndarray) -> float:
    """The share of two-second pieces whose power is mostly one oscillation of 3 to 9 Hz."""
    power = _power(x[: len(x) // 256 * 256].reshape(-1, 256))
    below = power[:, 3:21].cumsum(1)
    peak = (below[:, 5:] - below[:, :-5]).max(1)
    return float(np.mean(peak > 0.75 * power.sum(1)))


def _railed_share(x: np.ndarray) -> float:
    low, high = x.min(), x.max()
    margin = 1e-3 * (high - low)
    return np.count_nonzero((x >= high - margin) | (x <= low + margin)) / len(x)


def _looks_like_heartbeats(ecg: np.ndarray, beats: np.ndarray) -> bool:
    """A detector finds beats in anything, but only real ones resemble each other in shape.

    Each beat is compared with its closest few, not with one template, so that a window of mixed normal
    and ventricular beats, or of ventricular tachycardia, is kept.
    """
    power = _power(ecg)
    if np.partition(power, -5)[-5:].sum() > 0.97 * power.sum():  # One pure tone: hum or a test signal.
        return False
    slope = np.diff(ecg)
    squares = slope**2
    spiky = len(slope) * (squares**2).sum() > 4 * squares.sum() ** 2  # Gaussian noise has a kurtosis of 3.
    # Short pieces of slow noise do resemble each other, so a smooth signal has to repeat for longer.
    shapes = unit_rows(cut_beats(slope, beats, 24, 48) if spiky else cut_beats(ecg, beats, 64, 192))
    if len(shapes) < 5:
        return False
    likeness = np.sort(shapes @ shapes.T, axis=1)[:, -1 - max(3, len(shapes) // 20)]
    return bool(np.mean(likeness > (0.8 if spiky else 0.9)) >= 0.25)
