"""Simulated signals that are not ECG, though a beat detector finds beats in them."""

from collections.abc import Callable

import numpy as np

from scd_dl.errors import require
from scd_dl.simulation.shapes import band_noise, between, oscillation, place


def _times(rng: np.random.Generator, duration_s: float, step_s: float, spread: float) -> np.ndarray:
    steps = step_s * np.exp(spread * rng.standard_normal(int(1.5 * duration_s / step_s) + 4))
    return np.cumsum(steps) - 2 * step_s


def _pulse(rng: np.random.Generator, n: int, fs: float) -> np.ndarray:
    """A finger pulse or an arterial pressure: a quick rise, a slow fall, and a dicrotic wave."""
    step_s = 60 / rng.uniform(42, 150)
    times_s = _times(rng, n / fs, step_s, between(rng, 0.005, 0.2))
    size = step_s**0.5
    rise = size * rng.uniform(0.05, 0.12)
    waves = [
        [0, rise, 1],
        [rise * rng.uniform(1.2, 2), 1.3 * rise, rng.uniform(0, 0.9)],
        [size * rng.uniform(0.25, 0.42), size * rng.uniform(0.05, 0.12), rng.uniform(0, 0.55)],
        [size * 0.5, size * 0.18, rng.uniform(0, 0.4)],
    ]
    heights = np.clip(np.diff(times_s, prepend=times_s[0] - step_s) / step_s, 0.3, 1.5)
    if rng.random() < 0.3:  # Early beats eject little blood.
        heights *= np.where(rng.random(len(heights)) < 0.1, 0.2, 1)
    x = place(np.array(waves), times_s, n, fs, heights)
    return x + between(rng, 0.01, 0.4) * oscillation(rng, n, fs, rng.uniform(0.15, 0.4), 0.1, 0.3)


def _respiration(rng: np.random.Generator, n: int, fs: float) -> np.ndarray:
    x = oscillation(rng, n, fs, between(rng, 0.1, 0.9), between(rng, 0.03, 0.3), 0.6)
    x += between(rng, 0.003, 0.5) * _pulse(rng, n, fs)
    return np.clip(x, -between(rng, 0.3, 4), between(rng, 0.3, 4))


def _skin_conductance(rng: np.random.Generator, n: int, fs: float) -> np.ndarray:
    rise = between(rng, 0.15, 1)
    waves = np.array([[0, rise, 1], [2 * rise, 1.8 * rise, 0.7], [6 * rise, 3 * rise, 0.4]])
    times_s = _times(rng, n / fs, between(rng, 1.5, 12), 0.7)
    return place(waves, times_s, n, fs, rng.exponential(size=len(times_s))) + band_noise(rng, n, fs, 0, 0.05)


def _spiky_noise(rng: np.random.Generator, n: int, fs: float) -> np.ndarray:
    if rng.random() < 0.6:
        x = rng.standard_t(rng.uniform(1, 3.5), n)
    else:
        x = rng.standard_normal(n) * (rng.random(n) < between(rng, 0.5, 8) / fs)
    kernel = np.hanning(2 + int(between(rng, 1, 8)))[1:-1]
    x = np.convolve(x, kernel if rng.random() < 0.7 else np.diff(kernel, prepend=0, append=0), "same")
    return x / (np.abs(x).max() + 1e-9)


def _pacing_spikes(rng: np.random.Generator, n: int, fs: float) -> np.ndarray:
    """Spikes that the heart does not answer, some with the slow tail of the electrode's discharge."""
    width = between(rng, 0.002, 0.0055)
    rebound = [2.5 * width, width, -(rng.random() ** 3)]
    tail = [0.03, 0.02, -0.08 * rng.random() ** 2]
    waves = [[0, width, 1], rebound, tail]
    if rng.random() < 0.25:
        waves.append([-rng.uniform(0.12, 0.22), width, rng.uniform(-1, 1)])
    times_s = _times(rng, n / fs, 60 / rng.uniform(40, 130), 0.001)
    heights = np.exp(between(rng, 0.01, 0.4) * rng.standard_normal(len(times_s)))
    return place(np.array(waves), times_s, n, fs, heights)


def _noise(rng: np.random.Generator, n: int, fs: float) -> np.ndarray:
    """Broad noise, in bursts like muscle or with the alpha rhythm of an EEG."""
    hz = np.fft.rfftfreq(n, 1 / fs) + 0.1
    x = np.fft.irfft(np.fft.rfft(rng.standard_normal(n)) * hz ** rng.uniform(-1.3, 0.3), n)
    alpha = (rng.random() < 0.3) * rng.random()
    x = x / x.std() + alpha * oscillation(rng, n, fs, rng.uniform(9.5, 25), 0.08, 0)
    return x * np.exp(rng.choice([0, 0.5, 1.2]) * band_noise(rng, n, fs, 0, between(rng, 0.2, 2))) / 4


def _instrument(rng: np.random.Generator, n: int, fs: float) -> np.ndarray:
    """Hum, a calibration square, a counter, or the last bits of a converter."""
    t, kind = np.arange(n) / fs, rng.integers(5)
    if kind == 0:
        return np.sin(2 * np.pi * between(rng, 9, 62) * t)
    if kind == 1:
        return np.sin(2 * np.pi * between(rng, 0.2, 1.3) * t)
    ramp = between(rng, 0.2, 8) * t % 1
    if kind == 2:
        return (ramp < rng.uniform(0.15, 0.85)).astype(float)
    return ramp if kind == 3 else np.round(between(rng, 0.15, 1.5) * rng.standard_normal(n))


def _generator(rng: np.random.Generator, n: int, fs: float) -> np.ndarray:
    """Smooth pulses, triangles or a sine wave at the rate of a heart, but exactly alike."""
    phase, duty = (between(rng, 0.5, 9) * np.arange(n) / fs + rng.random()) % 1, rng.uniform(0.25, 1.2)
    ramp = np.clip(phase / min(duty, 1), 0, 1)
    return np.sin(np.pi * ramp) ** rng.uniform(0.7, 3) if rng.random() < 0.8 else 1 - np.abs(2 * ramp - 1)


NOT_ECG: dict[str, Callable[[np.random.Generator, int, float], np.ndarray]] = {
    "pulse": _pulse,
    "respiration": _respiration,
    "skin conductance": _skin_conductance,
    "spiky noise": _spiky_noise,
    "pacing spikes": _pacing_spikes,
    "noise": _noise,
    "instrument": _instrument,
    "generator": _generator,
}


def simulate_not_ecg(kind: str, duration_s: float, fs: float, seed: int | tuple[int, ...] = 0) -> np.ndarray:
    """Simulate a signal that is not ECG.

    Args:
        kind: A key of `NOT_ECG`, such as `pulse` or `respiration`.
        duration_s: The length of the strip.
        fs: Its sampling rate.
        seed: Chooses its rate, shape and noise.

    Returns:
        The samples (N,).

    Examples:
        >>> simulate_not_ecg("pulse", 10, 128).shape
        (1280,)
    """
    require(kind in NOT_ECG, f"unknown signal {kind!r}; choose from {', '.join(NOT_ECG)}")
    rng, n = np.random.default_rng(seed), round(duration_s * fs)
    return NOT_ECG[kind](rng, n, fs) + between(rng, 0.0005, 0.03) * rng.standard_normal(n)
