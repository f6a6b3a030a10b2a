"""What a channel's samples say about it, for files whose names do not settle which channel is ECG."""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np

_PIECE_S, _SHORTEST_S, _MOST_PIECES = 8, 2, 12
_FEWEST_SAMPLES = 100


class SignalKind(Enum):
    """The verdict on a channel. Its value completes the sentence "The channel is ..."."""

    ECG = "plainly ECG"
    WIDE = "like ECG with wide complexes"
    SHORT = "too short to judge"
    OTHER = "not plainly ECG"
    COUNTER = "a counter or a clock"
    CONSTANT = "constant"


def advances(values: np.ndarray) -> bool:
    """Return whether `values` (N,) rise as a clock does, perhaps in packets or with jitter."""
    values = values[np.isfinite(values)]
    if len(values) < 3 or values[-1] <= values[0]:
        return False
    setback = (np.maximum.accumulate(values) - values).max()
    return bool(setback <= 0.1 * (values[-1] - values[0]) and (np.diff(values) < 0).mean() < 0.25)


def counts(values: np.ndarray) -> bool:
    """Return whether `values` (N,) are a counter or a clock, which may wrap around or run down.

    Examples:
        >>> counts(np.arange(100.0) % 16), counts(np.sin(np.arange(100.0)))
        (True, False)
    """
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    steps = steps[steps != 0]
    if len(steps) < 8:
        return False
    for sign in (1, -1):
        back = sign * steps[sign * steps < 0]
        # A counter falls only by wrapping around, which takes it over most of its range in one step.
        wraps = 0 < len(back) <= 0.35 * len(steps) and np.percentile(back, 80) < -0.6 * np.ptp(values)
        if wraps or advances(sign * values):
            return True
    return False


class _Features(NamedTuple):
    """What tells ECG from other signals. The complexes are the peaks in the band from 9 to 30 Hz.

    Attributes:
        peaked: The height of the complexes over that of what lies between them.
        alike: The usual correlation of a complex with the one most like it.
        balance: The lesser of a complex's steepest rise and steepest fall, over the greater.
        sharp: The share of the power that lies in the band of the complexes.
        hiss: The power above that band, over the power in and just below it.
        middle: The share of the power that lies in the band of ventricular fibrillation.
        tone: The share of the power that lies at one frequency.
        pace_hz: Complexes a second.
    """

    peaked: float
    alike: float
    balance: float
    sharp: float
    hiss: float
    middle: float
    tone: float
    pace_hz: float


def _spectrum(piece: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum of `piece` without mains hum, and its frequencies."""
    # The mirror image makes the ends meet, so that they add no step to the spectrum.
    spectrum = np.fft.rfft(np.concatenate([piece, piece[::-1]]) - piece.mean())
    hz = np.fft.rfftfreq(2 * len(piece), 1 / fs)
    spectrum[(np.abs(hz - 50) < 1.5) | (np.abs(hz - 60) < 1.5)] = 0
    return spectrum, hz


def _complexes(spectrum: np.ndarray, hz: np.ndarray) -> np.ndarray:
    return np.fft.irfft(spectrum * (hz / 9) ** 4 / (1 + (hz / 9) ** 4) / (1 + (hz / 30) ** 8))[: len(hz) - 1]


def _features(piece: np.ndarray, fs: float) -> _Features:
    n, (spectrum, hz) = len(piece), _spectrum(piece, fs)
    power = np.abs(spectrum) ** 2
    lines = np.abs(np.fft.rfft((piece - piece.mean()) * np.hanning(n))) ** 2

    def band(low: float, high: float) -> float:
        return float(power[(hz >= low) & (hz < high)].sum()) + 1e-300

    qrs = _complexes(spectrum, hz)
    size, span = np.abs(qrs), min(round(2 * fs), n)
    tallest = np.median(size[: n // span * span].reshape(-1, span).max(axis=1))
    half, peaks = max(round(0.12 * fs), 2), list[int]()
    rest = size.copy()
    while len(peaks) < 50 and rest[at := int(rest.argmax())] > 0.5 * tallest:
        rest[max(at - 2 * half, 0) : at + 2 * half] = 0
        peaks.append(at)
    spans = [slice(at - half, at + half) for at in peaks if half <= at <= n - half]
    alike = balance = 0.0
    if len(spans) > 1:
        beats = np.array([qrs[each] / np.linalg.norm(qrs[each]) for each in spans])
        alike = np.median((np.abs(beats @ beats.T) - np.eye(len(beats))).max(axis=1))
        slope = np.fft.irfft(spectrum * 1j * hz / (1 + (hz / 20) ** 8))
        steepest = np.array([(slope[each].max(), -slope[each].min()) for each in spans])
        balance = np.median(steepest.min(axis=1) / steepest.max(axis=1))
    return _Features(
        tallest / (np.percentile(size, 40) + 1e-300),
        alike,
        balance,
        band(9, 30) / band(1, 30),
        band(30, 100) / band(5, 30),
        band(2.5, 9) / band(0.7, 30),
        np.convolve(lines, np.ones(5)).max() / (lines.sum() + 1e-300),
        len(peaks) * fs / n,
    )


def _judge(piece: np.ndarray, fs: float) -> SignalKind:
    if len(np.unique(piece)) < 10:  # Markers, switches and the flicker of a converter's last bit.
        return SignalKind.OTHER
    peaked, alike, balance, sharp, hiss, middle, tone, pace_hz = _features(piece, fs)
    if hiss > 1 or pace_hz < 0.35 or tone > 0.995:
        return SignalKind.OTHER
    # The complexes of a fast or noisy rhythm stand out less.
    if (sharp > 0.03 and peaked > 7.5 and alike > 0.9) or (sharp > 0.12 and peaked > 4 and alike > 0.95):
        return SignalKind.ECG
    # A pressure wave may be as sharp as a wide or paced complex, but it rises far faster than it falls.
    broad = sharp > 0.008 and balance > 0.5 and peaked > 7.5 and alike > 0.92
    return SignalKind.WIDE if broad or middle > 0.75 else SignalKind.OTHER


def beat_together(first: np.ndarray, second: np.ndarray, fs: float) -> bool:
    """Return whether the complexes of two signals (N,) coincide, as two leads' do. A pulse comes late."""
    valid = np.isfinite(first) & np.isfinite(second)
    if valid.sum() < _SHORTEST_S * fs:
        return False
    window = np.hanning(max(round(0.1 * fs), 3))
    complexes = (_complexes(*_spectrum(x[valid], fs)) for x in (first, second))
    sizes = [np.convolve(np.abs(each), window, "same") for each in complexes]
    return bool(np.asarray(np.corrcoef(sizes))[0, 1] > 0.6)


def detect_ecg(samples: Callable[[int, int], np.ndarray], n_samples: int, fs: float | None) -> SignalKind:
    """Judge a channel by up to twelve pieces of eight seconds, spread over its length.

    A piece is ECG if it holds sharp complexes that stand out, resemble each other and come at the pace of a
    heart. They need not be regular, narrow or upright.

    Args:
        samples: Gives the samples from `start` to `stop`, in any unit.
        n_samples: How many samples there are.
        fs: The sampling rate. Without it, only a constant or a counter can be told.

    Returns:
        `SignalKind.ECG` if a third of the pieces that vary are ECG, and otherwise what the channel is.
    """
    length = min(round(_PIECE_S * (fs or 1000)), n_samples)
    count = min(-(-n_samples // max(length, 1)), _MOST_PIECES)
    starts = np.linspace(0, n_samples - length, count).astype(np.int64).tolist()
    pieces = [np.asarray(samples(start, start + length), np.float64) for start in starts]
    pieces = [piece[np.abs(piece) < 1e100] for piece in pieces]
    varied = [piece for piece in pieces if len(piece) and np.ptp(piece)]
    if not varied:
        return SignalKind.CONSTANT
    if 2 * sum(map(counts, varied)) > len(varied):
        return SignalKind.COUNTER
    if n_samples < max(_FEWEST_SAMPLES, _SHORTEST_S * (fs or 0)):
        return SignalKind.SHORT
    kinds = [_judge(piece, fs) for piece in varied if fs and len(piece) >= _SHORTEST_S * fs]
    if kinds and 3 * kinds.count(SignalKind.ECG) >= len(kinds):
        return SignalKind.ECG
    return (
        SignalKind.WIDE
        if 2 * (kinds.count(SignalKind.WIDE) + kinds.count(SignalKind.ECG)) > len(kinds)
        else SignalKind.OTHER
    )
