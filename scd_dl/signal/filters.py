"""Gap filling, resampling, band limiting and wavelet denoising."""

import math
from fractions import Fraction
from functools import lru_cache, partial

import numpy as np
import torch

from scd_dl.devices import import_resample

_ZERO_CROSSINGS = 64
_ROLLOFF = 0.93


def runs(mask: np.ndarray) -> np.ndarray:
    """(R, 2) start and stop of each stretch of True in `mask` (N,)."""
    edged = np.zeros(len(mask) + 2, bool)
    edged[1:-1] = mask
    return (edged[1:] != edged[:-1]).nonzero()[0].reshape(-1, 2)


def fill_gaps(x: np.ndarray) -> np.ndarray:
    """Bridge non-finite samples of `x` (N,) with straight lines, and hold the nearest value at either end."""
    valid = np.isfinite(x)
    if valid.all():
        return x
    if not valid.any():
        return np.zeros_like(x)
    return np.interp(np.arange(len(x)), np.flatnonzero(valid), x[valid])


@lru_cache(maxsize=8)
def _resampler(down: int, up: int) -> torch.nn.Module:
    # torchaudio's default filter aliases audibly; this one is flat to 0.87 of Nyquist and 80 dB down past it.
    kaiser = partial(import_resample(), resampling_method="sinc_interp_kaiser", beta=10.0)
    return kaiser(down, up, lowpass_filter_width=_ZERO_CROSSINGS, rolloff=_ROLLOFF)


@lru_cache(maxsize=8)
def resampling_ratio(fs: float, new_fs: float) -> tuple[int, int]:
    """How many samples `resample` takes in, and how many it gives for them."""
    ratio = Fraction(fs / new_fs).limit_denominator(max(1, min(1024, int(math.sqrt(4e6 * new_fs / fs)))))
    return ratio.numerator, ratio.denominator


def resample(x: np.ndarray, fs: float, new_fs: float, length: int | None = None) -> np.ndarray:
    """Resample finite `x` (..., N) with an anti-aliasing filter, to `length` samples if given.

    The filter bank grows with both terms of the ratio of the rates, so an awkward ratio is rounded to
    a fraction that keeps the bank near 16 MB. Below 2 kHz that stretches time by at most 0.05 %.
    """
    n, others = x.shape[-1], [(0, 0)] * (x.ndim - 1)
    length = round(n * new_fs / fs) if length is None else length
    down, up = resampling_ratio(fs, new_fs)
    if down == up:
        return np.pad(x, [*others, (0, max(0, length - n))], mode="edge")[..., :length]
    # Mirrored ends keep the filter from ringing against zeros. Whole periods keep the two grids aligned.
    periods = math.ceil(_ZERO_CROSSINGS / _ROLLOFF / min(down, up))
    missing = max(0, math.ceil(length * down / up) - n)
    mean = x.mean(-1, keepdims=True)
    padded = np.pad(x - mean, [*others, (periods * down, periods * down + missing)], mode="reflect")
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        result = _resampler(down, up)(torch.from_numpy(padded).float()).double().numpy()
    return result[..., periods * up : periods * up + length] + mean


def band_limit(x: np.ndarray, fs: float, low_hz: float, high_hz: float) -> np.ndarray:
    """Zero-phase band-pass of `x` (..., N) that leaves nothing above `high_hz` or below half of `low_hz`.

    A recursive filter only attenuates, and a model that takes logarithms would see through it.
    """
    import scipy.fft

    return scipy.fft.idct(scipy.fft.dct(x) * _band_gain(x.shape[-1], fs, low_hz, high_hz))


@lru_cache(maxsize=8)
def _band_gain(n: int, fs: float, low_hz: float, high_hz: float) -> np.ndarray:
    hz = np.arange(n) * fs / (2 * n)
    ramp = np.clip((high_hz - hz) / (0.15 * high_hz), 0, 1)
    if low_hz > 0:
        ramp = np.minimum(ramp, np.clip(2 * hz / low_hz - 1, 0, 1))
    return np.sin(ramp * np.pi / 2) ** 2


def denoise(x: np.ndarray, fs: float, wavelet: str = "db6") -> np.ndarray:
    """Drop the approximation below about 0.5 Hz, and soft-threshold the two finest details of `x` (N,)."""
    import pywt

    level = min(round(math.log2(fs)), pywt.dwt_max_level(len(x), wavelet))
    baseline, *details = pywt.wavedec(x, wavelet, level=level)
    # Donoho's universal threshold, with the noise estimated from the finest detail.
    threshold = np.median(np.abs(details[-1])) / 0.6745 * math.sqrt(2 * math.log(len(x)))
    details[-2:] = [np.sign(d) * np.maximum(np.abs(d) - threshold, 0) for d in details[-2:]]
    return pywt.waverec([np.zeros_like(baseline), *details], wavelet)[: len(x)]
