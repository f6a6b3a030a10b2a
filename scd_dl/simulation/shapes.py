"""Random building blocks of simulated signals."""

import numpy as np


def between(rng: np.random.Generator, low: float, high: float) -> float:
    """A draw that is uniform on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def band_noise(rng: np.random.Generator, n: int, fs: float, low_hz: float, high_hz: float) -> np.ndarray:
    """Gaussian noise (n,) of unit variance, mostly between two frequencies."""
    hz = np.fft.rfftfreq(n, 1 / fs)
    gain = 1 / (1 + (hz / high_hz) ** 4) * (hz**2 / (hz**2 + low_hz**2) if low_hz else 1)
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(n)) * gain, n)
    return (noise - noise.mean()) / noise.std()


def oscillation(
    rng: np.random.Generator, n: int, fs: float, hz: float, wobble: float, harmonics: float
) -> np.ndarray:
    """A wave (n,) around `hz`, whose frequency and height wander by the share `wobble`."""
    phase = 2 * np.pi * np.cumsum(hz * (1 + wobble * band_noise(rng, n, fs, 0, hz / 4))) / fs
    wave = np.sin(phase + rng.uniform(0, 7))
    for k in (2, 3):
        wave += harmonics * rng.random() / (k - 1) * np.sin(k * phase + rng.uniform(0, 7))
    return wave * np.exp(min(2.5 * wobble, 0.45) * band_noise(rng, n, fs, 0, hz / 8))


def place(
    waves: np.ndarray,
    times_s: np.ndarray,
    n: int,
    fs: float,
    heights: np.ndarray | None = None,
    reach_s: tuple[float, float] | None = None,
) -> np.ndarray:
    """Add up, at each of `times_s`, Gaussian `waves` (W, 3): seconds from that time, width and height.

    They are cut off four widths from their centres, or else at `reach_s` from each time.
    """
    first, last = (waves[:, 0] - 4 * waves[:, 1]).min(), (waves[:, 0] + 4 * waves[:, 1]).max()
    ends = [round(s * fs) for s in reach_s] if reach_s else [int(first * fs) - 1, int(last * fs) + 2]
    index = np.round(times_s * fs).astype(int)[:, None] + np.arange(ends[0], ends[1])
    lag = index / fs - times_s[:, None]
    shape = np.sum([height * np.exp(-0.5 * ((lag - at) / width) ** 2) for at, width, height in waves], axis=0)
    if heights is not None:
        shape *= heights[:, None]
    inside = (index >= 0) & (index < n)
    return np.bincount(index[inside], shape[inside], minlength=n).astype(float)
