"""Random changes to a strip at 128 Hz, for the hearts and the artefacts that the databases have few of.

Beats are given in samples, and are about 1 high. `steps` (N,) says how far the recording moves on with each
sample of the strip.
"""

import numpy as np

from scd_dl.signal import FS
from scd_dl.simulation.shapes import band_noise, between, oscillation, place

_SMOOTH = np.hanning(9) / np.hanning(9).sum()


def any_lead(count: int, mix: bool, rng: np.random.Generator) -> np.ndarray:
    """Return the weights (count,) of one lead or, at times, of a sum, which is a lead along another axis."""
    leads = np.eye(count)[rng.integers(count)]
    if mix and rng.random() < 0.4:
        leads[rng.choice(count, min(2, count), replace=False)] += rng.standard_normal(min(2, count))
    return leads


def across_the_axis(signals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the weights (L,) that give two of the leads (L, N) the smallest QRS beside their other waves."""
    pair = np.eye(len(signals))[rng.choice(len(signals), 2, replace=False)]
    return np.linalg.eigh(np.cov(np.diff(pair @ signals)))[1][:, 0] @ pair


def put_in_pauses(steps: np.ndarray, beats: np.ndarray, rng: np.random.Generator) -> None:
    """Stop time between T and P waves: once for long, or after every beat, which slows the heart."""
    rests = (beats[:-1] + 0.7 * np.diff(beats))[np.diff(beats) > 0.55 * FS]
    rests = rests[(rests > 1) & (rests < len(steps))].astype(int)
    if not len(rests):
        return
    pause_s = between(rng, 0.3, 2)
    if rng.random() < 0.45:
        rests, pause_s = rng.choice(rests, 1), between(rng, 1, 25)
    delay = 0
    for rest in rests:
        length = int(pause_s * rng.uniform(0.95, 1.05) * FS)
        steps[rest + delay : rest + delay + length] = 0
        delay += length


def broadened(steps: np.ndarray, beats: np.ndarray, extra: float, width_s: float = 0.06) -> np.ndarray:
    """Slow time around each beat and hurry it between them, as a bundle branch block broadens the QRS."""
    samples = np.arange(len(steps) + 1)
    nearest = beats[np.searchsorted((beats[1:] + beats[:-1]) / 2, samples)]
    warped = np.cumsum(1 + extra * np.exp(-0.5 * ((samples - nearest) / (width_s * FS)) ** 2))
    return steps * np.diff(np.interp(np.linspace(warped[0], warped[-1], len(samples)), warped, samples))


def racing_speed(beats: np.ndarray, rng: np.random.Generator) -> float:
    """Return the speed at which the quicker of these beats come 170 to 320 times a minute."""
    return float(np.clip(np.quantile(np.diff(beats), 0.2) / FS * rng.uniform(170, 320) / 60, 1, 3.6))


def _above_chords(x: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """How far `x` (N,) lies above the line between the ends of each of `spans` (R, 2), and 0 outside them."""
    knots, samples = np.maximum.accumulate(spans.ravel()).clip(0, len(x) - 1).astype(int), np.arange(len(x))
    return (x - np.interp(samples, knots, x[knots])) * (np.searchsorted(knots, samples) % 2)


def spoil_complexes(x: np.ndarray, beats: np.ndarray, rng: np.random.Generator) -> None:
    """Make the QRS complexes of `x` (N,) small or splintered, as they are in a lead across their axis."""
    complexes = _above_chords(x, beats[:, None] + rng.uniform(0.06, 0.09) * FS * np.array([-1, 1]))
    x -= complexes
    if rng.random() < 0.6:
        width, count = rng.uniform(0.005, 0.011), rng.integers(3, 8)
        order = np.arange(count) - (count - 1) / 2
        heights = (-1.0) ** np.arange(count) * rng.uniform(0.2, 0.8, count) * rng.choice([-1, 1])
        waves = np.column_stack(
            [order * min(0.13 / count, rng.uniform(2, 3.2) * width), [width] * count, heights]
        )
        complexes = rng.uniform(0, 0.4) * complexes + place(waves, beats / FS, len(x), FS)
    x *= between(rng, 1, 4)
    x += complexes


def scale_t_waves(x: np.ndarray, beats: np.ndarray, rng: np.random.Generator) -> float:
    """Flatten or heighten the T waves of `x` (N,), and some of the P waves, and return their gain."""
    spare = np.where((np.diff(beats) > 0.7 * FS) & (rng.random() < 0.5), 0.23, rng.uniform(0.06, 0.09))
    ends = np.append(beats[1:] - spare * FS, beats[-1] + 0.55 * FS)
    spans = np.stack([beats + rng.uniform(0.06, 0.11) * FS, ends], 1)
    waves = _above_chords(np.convolve(x, _SMOOTH, "same"), spans)
    tallest = max(1.0, min(6, 1.5 / (np.quantile(np.abs(waves), 0.97) + 1e-6)))
    gain = rng.uniform(1, tallest) if rng.random() < 0.5 else max(0.0, rng.uniform(-0.25, 0.6))
    x += (gain - 1) * waves
    return gain


def pacing_spikes(n: int, beats: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a pacemaker's spikes (n,) ahead of these beats: ventricular, atrial or both."""
    spikes, lag_s = np.zeros(n), rng.uniform(0.04, 0.12)
    lags_s = [lag_s, lag_s + rng.uniform(0.1, 0.24)]
    for lag_s in (lags_s, lags_s, lags_s[:1], lags_s[1:])[rng.integers(4)]:
        width = between(rng, 0.004, 0.01)
        waves = np.array([[0, width, 1], [2.2 * width, width, -(rng.random() ** 3)]])
        heights = np.exp(between(rng, 0.01, 0.6) * rng.standard_normal(len(beats)))
        height = rng.choice([-1, 1]) * between(rng, 0.3, 3)
        spikes += place(waves, beats / FS - lag_s, n, FS, height * heights)
    return spikes


def flutter_waves(n: int, beats: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return saw teeth (n,) at about 280 a minute, of which every second, third or fourth is conducted."""
    ratio = np.clip(round(np.median(np.diff(beats)) / FS * 280 / 60), 2, 4)
    edges = np.concatenate([[2 * beats[0] - beats[1] - FS], beats, [2 * beats[-1] - beats[-2] + FS]])
    turns = np.append(-1, np.arange(len(beats) + 1.0))
    turns[[0, -1]] += np.array([-1, 1]) * FS / np.median(np.diff(beats))
    phase = 2 * np.pi * (ratio * np.interp(np.arange(n), edges, turns) + rng.random())
    teeth = np.sin(phase) + rng.uniform(0, 0.5) * np.sin(2 * phase + rng.uniform(0, 7))
    return between(rng, 0.1, 1.3) * teeth


def added_noise(n: int, recorded: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """Return noise (n,), from `recorded` (C, N) if there is any, with a tremor or a jolt now and then."""
    noise = np.zeros(n)
    if rng.random() < 0.5:
        if recorded is None:
            noise = band_noise(rng, n, FS, 0.3, between(rng, 1, 40))
        else:
            channel = recorded[rng.integers(len(recorded))]
            position = rng.integers(len(channel)) + np.arange(n) * between(rng, 0.7, 2)
            low = position.astype(int) % (len(channel) - 1)
            noise = channel[low] + position % 1 * (channel[low + 1] - channel[low])
            noise -= noise.mean()
        if rng.random() < 0.1:
            noise = 0.5 * noise + oscillation(rng, n, FS, rng.uniform(3.5, 9), between(rng, 0.03, 0.2), 0.6)
        if rng.random() < 0.5:  # In bursts, as when the patient moves.
            noise *= np.clip(2 * band_noise(rng, n, FS, 0, 0.15), 0, 1.5)
        noise *= between(rng, 0.5, 4) if rng.random() < 0.08 else between(rng, 0.02, 0.35)
    if rng.random() < 0.09:  # Most jolts come as the electrodes are first touched.
        at_s = rng.uniform(0, 0.7 if rng.random() < 0.5 else n / FS)
        envelope = np.exp(-0.5 * ((np.arange(n) / FS - at_s) / between(rng, 0.1, 0.7)) ** 2)
        noise += between(rng, 2, 50) * envelope * band_noise(rng, n, FS, 0, between(rng, 1, 8))
    return noise.astype(np.float32)
