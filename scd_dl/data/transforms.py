"""What recorders do to a signal, and the random mixtures of it that training uses.

`RecorderAugmentation` changes a batch on its device at every step. `rerecord` makes the views that are
cached, ahead of the gate and at the recording's own rate.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from scd_dl.nn._runtime import at_least_float32, full_precision
from scd_dl.signal import band_limit, fill_gaps
from scd_dl.signal.filters import band_limits
from scd_dl.signal.quantiles import median, quantile
from scd_dl.simulation import shapes

_HEIGHT_BAND_HZ, _HEIGHT_QUANTILE = (1, 40), 0.995


def qrs_height(x: np.ndarray, fs: float) -> float:
    """Return the height of the beats in `x` (N,), whatever its baseline does."""
    return quantile(np.abs(band_limit(x, fs, *_HEIGHT_BAND_HZ)), _HEIGHT_QUANTILE)


def pop(lag_s: Tensor, decay_s: Tensor | float) -> Tensor:
    """Return an electrode pop at these times after it: a step of 1 that dies away."""
    return (lag_s >= 0) * (-lag_s.abs() / decay_s).exp()


def with_pop(x: np.ndarray, fs: float, at: int, height: float, decay_s: float) -> np.ndarray:
    """Return `x` (N,) with a pop at the sample `at`."""
    return x + height * pop(torch.from_numpy((np.arange(len(x)) - at) / fs), decay_s).numpy()


def with_dropout(x: np.ndarray, fs: float, at: int, length_s: float) -> np.ndarray:
    """Return `x` (N,) with the sample `at` held for a while."""
    held = x.copy()
    held[at : at + round(length_s * fs)] = x[at]
    return held


def low_pass_gain(ratio: Tensor, order: Tensor | float) -> Tensor:
    """Return the gain of a Butterworth low-pass, at frequencies that are given as a `ratio` to its corner."""
    return (1 + ratio ** (2 * order)).rsqrt()


def filtered(x: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """Filter signals (..., N) with a gain for each frequency of their FFT.

    Returns:
        The result, less the line between each signal's ends, which would make the filter ring; and that line.
    """
    n = x.shape[-1]
    line = x[..., :1] + (x[..., -1:] - x[..., :1]) * torch.linspace(0, 1, n, device=x.device, dtype=x.dtype)
    return torch.fft.irfft(torch.fft.rfft(x - line) * gain, n), line


class RecorderAugmentation(nn.Module):
    """Changes each signal of a batch as another recorder might, without a wait for the device.

    Args:
        fs: The sampling rate.
        strength: Scales the chance of each change; 0 leaves only the random polarity.
        hum: The greatest amplitude of mains hum.

    Examples:
        >>> changed, noise_level = RecorderAugmentation(128)(torch.randn(4, 1280))
        >>> changed.shape == noise_level.shape
        True
    """

    def __init__(self, fs: float, strength: float = 1.0, hum: float = 0.3) -> None:
        super().__init__()
        self.fs, self.strength, self.hum = fs, strength, hum

    @torch.no_grad()
    def forward(self, x: Tensor, noise: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Change signals (B, N) whose beats are about 1 high.

        Args:
            x: The signals.
            noise: (B, N) recorded noise to add to them, already scaled.

        Returns:
            The changed signals, and (B, N) the size of the artefact that was added at each sample.
        """
        with full_precision(x):
            return self._change(at_least_float32(x), noise)

    def _change(self, x: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        count, n = x.shape
        t = torch.arange(n, device=x.device, dtype=x.dtype) / self.fs

        def uniform(low: float = 0.0, high: float = 1.0) -> Tensor:
            return low + (high - low) * torch.rand(count, 1, device=x.device, dtype=x.dtype)

        def between(low: float, high: float) -> Tensor:
            return uniform(math.log(low), math.log(high)).exp()

        def sometimes(chance: float) -> Tensor:
            return uniform() < chance * self.strength

        def sign() -> Tensor:
            return 1 - 2 * (uniform() < 0.5).to(x.dtype)

        artefact = torch.zeros_like(x) if noise is None else noise.to(x.dtype).clone()
        for _ in range(2):
            step = pop(t - uniform(0, n / self.fs), between(0.01, 0.8))
            artefact += sometimes(0.25) * sign() * between(0.5, 8) * step
        x = x * (1 + sometimes(0.3) * uniform(0, 0.4) * torch.sin(uniform(0.2, 2.5) * t + uniform(0, 7)))
        x = x + artefact + sometimes(0.5) * between(0.004, 0.08) * torch.randn_like(x)
        x += sometimes(0.4) * between(0.05, 1.5) * torch.sin(between(0.3, 3.5) * t + uniform(0, 7))
        x += sometimes(0.1) * between(0.02, self.hum) * torch.sin(2 * math.pi * uniform(49, 61) * (t + 1))

        hz = torch.fft.rfftfreq(n, 1 / self.fs, device=x.device, dtype=x.dtype)
        low_pass = low_pass_gain(sometimes(0.6) * hz / between(13, 60), uniform(2, 8))
        # A recursive high-pass, as in monitors, which also bends the ST segment.
        corner = sometimes(0.4) * between(0.1, 1.5) + 1e-3
        high_pass = torch.complex(hz * hz, hz * corner) / (hz * hz + corner * corner)
        x = filtered(x, high_pass * low_pass)[0]

        limit = torch.where(sometimes(0.08), uniform(0.6, 2), 1e4)
        step = torch.where(sometimes(0.2), between(0.005, 0.06), 1e-5)
        return sign() * (torch.minimum(x, limit).maximum(-2 * limit) / step).round() * step, artefact.abs()


def rerecord(
    samples: np.ndarray, fs: float, rng: np.random.Generator, calibrated: bool = False
) -> np.ndarray:
    """Give `samples` (N,) a random polarity, gain, bandwidth, noise, baseline wander and quantisation.

    A `calibrated` lead keeps its polarity, and its gain to within a quarter.
    """
    missing = ~np.isfinite(samples)
    x, between = fill_gaps(np.asarray(samples, np.float64)), partial(shapes.between, rng)
    beats, x = band_limits(x - median(x), fs, _HEIGHT_BAND_HZ, (between(0.05, 0.7), between(28, 64)))
    if (height := quantile(np.abs(beats), _HEIGHT_QUANTILE)) == 0:
        return samples
    x /= height
    x += rng.normal(0, between(0.002, 0.04) * math.sqrt(fs / 128), len(x))
    x += _sines([(between(0.01, 0.3), between(0.05, 0.6) / fs, rng.random()) for _ in range(2)], len(x))
    step = between(0.002, 0.03)
    gain = height * between(0.8, 1.25) if calibrated else between(0.3, 3) * (-1, 1)[rng.integers(2)]
    x = np.rint(x / step) * step * gain
    x[missing] = np.nan
    return x


def _sines(waves: list[tuple[float, float, float]], n: int) -> np.ndarray:
    """The sum (n,) of sines, each given by its height, its cycles a sample and its phase in cycles."""
    heights, rates, phases = np.array(waves).T[..., None]
    # A sine for each sample would cost ten times as much as one for each row and column of a square.
    steps = np.arange(math.isqrt(n) + 1)
    rows = heights * np.exp(2j * np.pi * (rates * len(steps) * steps + phases))
    return (rows.T @ np.exp(2j * np.pi * rates * steps)).imag.ravel()[:n]


def narrow_and_disturb(samples: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Give `samples` (N,) a low-pass at 16 to 35 Hz, a pop and a dropout, each half of the time."""
    x = fill_gaps(np.asarray(samples, np.float64))
    height = np.quantile(np.abs(x - np.median(x)), 0.995)
    if rng.random() < 0.5:
        x = band_limit(x, fs, 0, rng.uniform(16, 35))
    if rng.random() < 0.5:
        x = with_pop(x, fs, int(rng.integers(len(x))), rng.uniform(-5, 5) * height, rng.uniform(0.02, 0.5))
    if rng.random() < 0.5:
        x = with_dropout(x, fs, int(rng.integers(len(x))), rng.uniform(0.2, 2))
    return np.where(np.isfinite(samples), x, np.nan)


class AugmentLeads(nn.Module):
    """Crops a batch of leads at random, and changes their gain, their noise and which of them are there.

    Args:
        crop: The samples to keep.
        noise_mv: The most white noise to add.
        gain: The spread of the logarithm of a recording's gain. Each lead's own varies half as much again.
        drop_leads: The chance that a lead becomes zeros, as a bad one does. One lead always stays.

    Examples:
        >>> AugmentLeads(250)(torch.randn(4, 12, 1000)).shape
        torch.Size([4, 12, 250])
    """

    def __init__(self, crop: int, noise_mv: float = 0.0, gain: float = 0.0, drop_leads: float = 0.0) -> None:
        super().__init__()
        self.crop, self.noise_mv, self.gain, self.drop_leads = crop, noise_mv, gain, drop_leads

    def forward(self, x: Tensor) -> Tensor:
        count, leads, n = x.shape
        starts = torch.randint(n - self.crop + 1, (count, 1, 1), device=x.device)
        x = x.gather(2, (starts + torch.arange(self.crop, device=x.device)).expand(-1, leads, -1))
        each, whole = x[..., :1], x[:, :1, :1]
        sound = (x != 0).any(2, keepdim=True)
        luck = torch.rand_like(each) * sound
        kept = sound & ((luck >= self.drop_leads) | (luck == luck.amax(1, keepdim=True)))
        # With one lead, the compiler of torch 2.11 would take two calls of `randn_like` for the same draw.
        shared, own = (torch.randn(like.shape, device=x.device, dtype=x.dtype) for like in (whole, each))
        gain = (self.gain * (shared + own / 2)).exp()
        return (x * gain + self.noise_mv * torch.rand_like(whole) * torch.randn_like(x)) * kept
