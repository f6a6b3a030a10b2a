"""Judging a window by the encoder's labels, in place of the hand-made rules of `clean_window`."""

from dataclasses import dataclass

import numpy as np

from scd_dl.signal.arrest import Change, State, follow_alone
from scd_dl.signal.filters import band_limit, resample, runs
from scd_dl.signal.labelling import Beats, Seconds, beat_bumps, dead_seconds, hold_gaps
from scd_dl.signal.window import FS, MAX_FLAT, Unusable, Window, check_gaps

ARRESTS = {"vf": "ventricular fibrillation", "vt": "ventricular tachycardia", "asystole": "asystole"}
MAX_NOISE = 1 / 3
# An episode that ends by itself sooner than this is a warning sign, and its window gets a risk.
SUSTAINED_S, SUSTAINED_VT_S = 20, 30
# Of real ECG the first encoder is sure most of the time, and of a disturbed pulse wave it is only half sure.
_SURE_ECG = 0.8
# With the second, doubtful beats count against a second, and a clear stretch counts for its window.
_DOUBT_COST, _CLEAR, _CLEAR_S, _LEAST_MERIT = 0.6, 0.6, 10, 0.9
MIN_BPM = 15
# Even the quietest live lead does not hold one value for this long.
_STUCK_S = 0.4


@dataclass(frozen=True, eq=False)
class Prepared:
    """A window as the encoder takes it.

    Attributes:
        signal: (128 S,) its samples at 128 Hz, padded to a whole second.
        dead: (S,) seconds with no patient in them.
        holes_s: (H, 2) the start and end of each dropout.
        missing: (N,) its invalid samples, at the recording's rate `fs`.
    """

    signal: np.ndarray
    dead: np.ndarray
    holes_s: np.ndarray
    missing: np.ndarray
    fs: float


def prepare_window(samples: np.ndarray, fs: float, duration_s: float) -> Prepared:
    """Bridge the gaps of `samples` (N,), find its dropouts and resample it."""
    samples, seconds = np.asarray(samples, np.float64), int(np.ceil(duration_s - 1e-6))
    missing = ~np.isfinite(samples)
    x = hold_gaps(samples - (0 if missing.all() else samples[missing.argmin()]))
    stuck = runs(x[1:] == x[:-1])
    edges = np.ceil(np.arange(seconds + 1) * fs - 1e-6).astype(int)
    if edges[-1] > len(x):
        x = np.pad(x, (0, edges[-1] - len(x)), mode="edge")
    holes_s = stuck[stuck[:, 1] - stuck[:, 0] >= _STUCK_S * fs] / fs
    return Prepared(resample(x, fs, FS, seconds * FS), dead_seconds(x, edges), holes_s, missing, fs)


@dataclass(frozen=True, eq=False, kw_only=True)
class LabelledWindow(Window):
    """A usable window with the encoder's labels. It has B beats, and T frames.

    Attributes:
        beats: Its beats, with their kinds and frames.
        follows: (B,) True where a beat follows the one before with no dropout, noise or flutter between.
        clear: (T,) True for the frames outside dropouts and noise.
        probabilities: (C, T) the encoder's outputs.
        shapes, features: (T, width) its two layers.
    """

    beats: Beats
    follows: np.ndarray
    clear: np.ndarray
    probabilities: np.ndarray
    shapes: np.ndarray
    features: np.ndarray


def arrest_in(states: np.ndarray, changes: list[Change]) -> str | None:
    """Return the reason that these seconds have no risk, if they hold an arrest that did not soon end."""
    kinds = {change.kind for change in changes}
    if not kinds:
        return None
    ventricular, quiet = np.isin(states, (State.VT, State.VF)), states == State.QUIET
    most_s = 0.75 * len(states)
    lasting = {
        "vf": ventricular.sum() >= min(SUSTAINED_S, most_s) or ventricular[-2:].any(),
        "asystole": np.diff(runs(quiet)).max(initial=0) >= min(SUSTAINED_S, most_s) or quiet[-5:].all(),
        "vt": ventricular.sum() >= min(SUSTAINED_VT_S, most_s),
    }
    return next((ARRESTS[kind] for kind, grave in lasting.items() if grave and kind in kinds), None)


def _merit(beats: Beats, seconds: Seconds, states: np.ndarray, chance: np.ndarray) -> float:
    """How sure the second encoder is of a window: up to 1 on average, and 0.5 for its best stretch."""
    # Signal with no beat within a second is not ECG, unless it is a pause or a ventricular rhythm.
    sure = seconds.usable * (np.convolve(seconds.beats, np.ones(3))[1:-1] > 0)
    doubt = np.abs(chance - beat_bumps(beats.times_s, len(chance))).reshape(len(states), -1).sum(1)
    sure -= _DOUBT_COST * doubt / np.maximum(seconds.beats, 1)
    ventricular = (states == State.VT) | (states == State.VF)
    sure = np.where(ventricular, seconds.usable, np.where(states == State.QUIET, 1, np.maximum(sure, 0)))
    clear_s = np.diff(runs((sure >= _CLEAR) & ~ventricular)).max(initial=0)
    return sure.mean() + 0.5 * min(1, clear_s / _CLEAR_S)


def gate_window(
    prepared: Prepared,
    duration_s: float,
    band_hz: tuple[float, float] | None,
    beats: Beats,
    seconds: Seconds,
    **outputs: np.ndarray,
) -> LabelledWindow:
    """Return the window with its labels, or raise `Unusable` with the reason that it cannot be judged."""
    states, changes = follow_alone(seconds)
    if reason := arrest_in(states, changes):
        raise Unusable(reason)
    check_gaps(prepared.missing, prepared.fs)
    if seconds.dead.mean() > MAX_FLAT:
        flat = np.diff(prepared.holes_s).sum() > 0.5 * seconds.dead.sum()
        raise Unusable("flat" if flat else "no heartbeat")
    if seconds.generation == 1:
        unsure = bool(np.mean(seconds.usable > _SURE_ECG) < MAX_NOISE)
    else:
        unsure = _merit(beats, seconds, states, outputs["probabilities"][0]) < _LEAST_MERIT
    if unsure or np.mean(states == State.NOISE) > MAX_NOISE:
        raise Unusable("not ECG")
    frames_a_second = outputs["probabilities"].shape[1] // len(states)
    clear = np.repeat(states != State.NOISE, frames_a_second)
    clear[round(duration_s * frames_a_second) :] = False
    # The steps into and out of a dropout can look like beats.
    for start_s, end_s in prepared.holes_s:
        clear[max(0, int((start_s - 0.15) * frames_a_second)) : int((end_s + 0.2) * frames_a_second)] = False
    beats = beats[clear[beats.frames] & (beats.times_s >= 0)]
    if len(beats.frames) < max(3, MIN_BPM * duration_s / 60):
        raise Unusable("no heartbeat")
    hidden = ~clear | np.repeat(states == State.VF, frames_a_second)
    follows = np.diff(np.cumsum(hidden)[beats.frames], prepend=-1) == 0
    signal = prepared.signal[: round(duration_s * FS)]
    signal = band_limit(signal - signal.mean(), FS, *band_hz) if band_hz else signal - signal.mean()
    return LabelledWindow(
        duration_s, beats.times_s, signal, beats=beats, follows=follows, clear=clear, **outputs
    )
