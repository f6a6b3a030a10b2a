"""From the encoder's probabilities, 16 a second, to beats and a summary of each second."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scd_dl.records.labels import BEAT_KINDS
from scd_dl.signal.window import FS

FRAME_S = 1 / 16
N, S, V = range(len(BEAT_KINDS))
# Each beat is a Gaussian bump of this width among the frames, which places it more finely than a frame does.
BEAT_WIDTH_S = 0.045
BEAT_THRESHOLD = 0.4
# Two beats are more than this many frames apart, which allows 240 a minute; or 320 in the second encoder.
REFRACTORY_FRAMES, REFRACTORY_FRAMES_V2 = 3, 2
_DEAD_STEPS = 8.5
# A T wave below this share of its QRS complex has no end that can be seen.
_FLAT_T = 0.025
TOLERANCE_S = 0.15


def _each(columns: Any, chosen: np.ndarray | slice) -> list[Any]:
    return [each[chosen] if isinstance(each, np.ndarray) else each for each in vars(columns).values()]


@dataclass(frozen=True, eq=False)
class Beats:
    """Heartbeats.

    Attributes:
        times_s: (B,) their times.
        kinds: (B,) `N`, `S` or `V`, as 0, 1 or 2.
        frames: (B,) the frame of each.
        durations_ms: (B, 2) QRS and QT, NaN where they cannot be seen; None from the first encoder.
    """

    times_s: np.ndarray
    kinds: np.ndarray
    frames: np.ndarray
    durations_ms: np.ndarray | None = None

    def __getitem__(self, chosen: np.ndarray | slice) -> "Beats":
        return Beats(*_each(self, chosen))


@dataclass(frozen=True, eq=False)
class Seconds:
    """What each second holds. Every array has one value a second.

    Attributes:
        vt: The mean probability of ventricular tachycardia.
        vf: The same of fibrillation or flutter.
        usable: The same of readable ECG.
        beats: How many beats it holds.
        swing: The range of its samples about a straight baseline, in the recording's unit.
        level: Their mean.
        dead: True if it is invalid, constant or the converter's last bits, as no living patient gives.
        af: The probability of atrial fibrillation or flutter; 0 from the first encoder.
        hum: The range of what the second encoder filtered out of it.
        generation: That of the encoder, 1 or 2. Each has its own rules for arrests and for noise.
    """

    vt: np.ndarray
    vf: np.ndarray
    usable: np.ndarray
    beats: np.ndarray
    swing: np.ndarray
    level: np.ndarray
    dead: np.ndarray
    af: np.ndarray
    hum: np.ndarray
    generation: int

    def __getitem__(self, chosen: slice) -> "Seconds":
        return Seconds(*_each(self, chosen))


def hold_gaps(x: np.ndarray, last: float = 0.0) -> np.ndarray:
    """Replace invalid samples of `x` (N,) by the latest valid one, or by `last` before the first.

    Unlike a straight line across the gap, this needs no later sample, so a stream can do it too.
    """
    valid = np.isfinite(x)
    if valid.all():
        return x
    return np.append(last, x)[np.maximum.accumulate(np.where(valid, np.arange(1, len(x) + 1), 0))]


def dead_seconds(x: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each stretch of finite `x` (N,) that `edges` (S + 1,) bound, whether it has no patient in it."""
    size = (edges[1:] - edges[:-1]).min()
    pieces = np.lib.stride_tricks.sliding_window_view(x, size)[edges[:-1]]
    steps, wobble = pieces[:, 1:] - pieces[:, :-1], pieces - pieces.mean(1, keepdims=True)
    # A lead that jumps to a rail has a large swing, but stands still on either side of the jump.
    dead = (steps != 0).sum(1) < 0.04 * size
    # A converter's own noise spans a few steps and is white, where even a still patient drifts.
    if (white := np.einsum("ij,ij->i", steps, steps) > 1.4 * np.einsum("ij,ij->i", wobble, wobble)).any():
        smallest = np.where(steps[white] != 0, np.abs(steps[white]), np.inf).min(1)
        dead[white] |= np.ptp(pieces[white], axis=1) <= _DEAD_STEPS * smallest
    return dead


def pick_beats(probabilities: np.ndarray) -> Beats:
    """The peaks of the beat channel of `probabilities` (C, T), timed to a few milliseconds."""
    seen, durations_ms = probabilities[9:11], probabilities[11:]
    reach = REFRACTORY_FRAMES_V2 if len(seen) else REFRACTORY_FRAMES
    bump = np.concatenate([np.zeros(reach), probabilities[0], np.zeros(reach)])
    at = np.flatnonzero(bump > BEAT_THRESHOLD)
    around = bump[at[:, None] + np.arange(-reach, reach + 1)]
    peak = around.argmax(1) == reach
    frames = at[peak] - reach
    # The logarithm of a Gaussian bump is a parabola.
    before, top, after = np.log(around[peak, reach - 1 : reach + 2] + 1e-3).T
    shift = (before - after) / np.minimum(2 * (before - 2 * top + after), -1e-9)
    measured = np.where(seen[:, frames] > 0.5, durations_ms[:, frames], np.nan).T if len(seen) else None
    return Beats((frames + shift + 7 / 16) * FRAME_S, probabilities[1:4, frames].argmax(0), frames, measured)


def without_flat_t_waves(beats: Beats, signal: np.ndarray) -> Beats:
    """Withdraw the QT that an encoder guesses where `signal` (N,), at 128 Hz, has no T wave to end it."""
    if beats.durations_ms is None or np.isnan(beats.durations_ms).all():
        return beats
    qrs_s, qt_s = np.nan_to_num(beats.durations_ms.T) / 1000

    def around(times_s: np.ndarray, reach: int) -> np.ndarray:
        return signal.take((times_s[..., None] * FS).astype(int) + np.arange(-reach, reach + 1), mode="clip")

    wave = around(beats.times_s + np.linspace(qrs_s / 2 + 0.05, qt_s - qrs_s / 2 + 0.02, 7), 3).mean(2)
    height = np.abs(wave - np.linspace(wave[0], wave[-1], len(wave))).max(0)
    flat = height < _FLAT_T * np.ptp(around(beats.times_s, 6), axis=1)
    return replace(beats, durations_ms=np.where(flat[:, None] & [False, True], np.nan, beats.durations_ms))


def beat_bumps(times_s: np.ndarray, count: int) -> np.ndarray:
    """Return (count,) the beat channel of an encoder that is sure of these beats and of no others."""
    frames_s, times_s = (np.arange(count) + 7 / 16) * FRAME_S, np.append(-9, times_s)
    nearest_s = times_s[np.searchsorted((times_s[1:] + times_s[:-1]) / 2, frames_s)]
    return np.exp(-0.5 * ((frames_s - nearest_s) / BEAT_WIDTH_S) ** 2)


def labelled_second(times_s: Any) -> Any:
    """Return the second that holds the frame of a beat at each of these times."""
    return np.floor(times_s + FRAME_S / 16).astype(int)


def beats_and_seconds(
    probabilities: np.ndarray, signal: np.ndarray, dead: np.ndarray, unfiltered: np.ndarray, generation: int
) -> tuple[Beats, Seconds]:
    """Return the beats and the seconds of `probabilities` (C, 16 S), a `signal` (128 S,) and `dead` (S,)."""
    beats = without_flat_t_waves(pick_beats(probabilities), signal)
    vt, vf, usable, *af = probabilities[5:9].reshape(-1, len(dead), 16).mean(2)
    # Differences over 60 ms pass the QRS complex and fibrillation, and leave out baseline wander.
    pieces = signal.reshape(len(dead), -1)
    swing = np.abs(pieces[:, 8:] - pieces[:, :-8]).max(1)
    counts = np.bincount(beats.frames // 16, minlength=len(dead))
    if generation == 1:
        return beats, Seconds(vt, vf, usable, counts, swing, pieces.mean(1), dead, 0 * vt, 0 * vt, 1)
    hum = np.ptp(unfiltered.reshape(pieces.shape) - pieces, axis=1)
    # Hum that dwarfs the ECG can take as few values as a converter's last bits do.
    humming = np.convolve(counts * (hum > swing), [1, 1])[:-1] > 0
    return beats, Seconds(vt, vf, usable, counts, swing, pieces.mean(1), dead & ~humming, af[0], hum, 2)


def match_beats(found_s: np.ndarray, true_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions, in both lists, of the beats that are each other's nearest within 150 ms."""
    if not len(found_s) or not len(true_s):
        return np.empty(0, int), np.empty(0, int)
    nearest_true = np.searchsorted((true_s[1:] + true_s[:-1]) / 2, found_s)
    nearest_found = np.searchsorted((found_s[1:] + found_s[:-1]) / 2, true_s)
    mutual = nearest_found[nearest_true] == np.arange(len(found_s))
    found = np.flatnonzero(mutual & (np.abs(found_s - true_s[nearest_true]) <= TOLERANCE_S))
    return found, nearest_true[found]
