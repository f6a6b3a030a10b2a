"""Random gain, noise and bandwidth for training."""

import numpy as np

from scd_dl.signal import band_limit, fill_gaps


def rerecord(samples: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Give `samples` (N,) a random polarity, gain, bandwidth, noise, baseline wander and quantisation."""
    missing = ~np.isfinite(samples)
    x = fill_gaps(np.asarray(samples, np.float64))
    x = x - np.median(x)
    height = np.quantile(np.abs(band_limit(x, fs, 1, 40)), 0.995)
    if height == 0:
        return samples

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    x = band_limit(x / height, fs, between(0.05, 0.7), between(28, 64))
    x += between(0.002, 0.04) * np.sqrt(fs / 128) * rng.standard_normal(len(x))
    t = np.arange(len(x)) / fs
    for _ in range(2):
        x += between(0.01, 0.3) * np.sin(2 * np.pi * (between(0.05, 0.6) * t + rng.random()))
    step = between(0.002, 0.03)
    x = np.round(x / step) * step * between(0.3, 3) * rng.choice([-1, 1])
    return np.where(missing, np.nan, x)


def narrow_and_disturb(samples: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Give `samples` (N,) a low-pass at 16 to 35 Hz, a pop and a dropout, each half of the time."""
    x = fill_gaps(np.asarray(samples, np.float64))
    height = np.quantile(np.abs(x - np.median(x)), 0.995)
    x = band_limit(x, fs, 0, rng.uniform(16, 35)) if rng.random() < 0.5 else x.copy()
    if rng.random() < 0.5:
        at = rng.integers(len(x))
        x[at:] += (
            rng.uniform(-5, 5) * height * np.exp(-np.arange(len(x) - at) / (rng.uniform(0.02, 0.5) * fs))
        )
    if rng.random() < 0.5:
        at = rng.integers(len(x))
        x[at : at + round(rng.uniform(0.2, 2) * fs)] = x[at]
    return np.where(np.isfinite(samples), x, np.nan)
