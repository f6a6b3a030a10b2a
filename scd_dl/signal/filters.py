"""Gap filling, resampling, band limiting and wavelet denoising."""

import math
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from scd_dl.nn.devices import import_resample

_ZERO_CROSSINGS = 64
_ROLLOFF = 0.93
_SAMPLES_A_BLOCK, _BANK_SIZE = 32, 4_000_000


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


def resampler(fs: int, new_fs: int) -> Any:
    """Return torchaudio's module, with a filter that is flat to 0.87 of Nyquist and 80 dB down past it."""
    # Its default filter lets through much of what lies just above Nyquist.
    return import_resample()(fs, new_fs, "sinc_interp_kaiser", _ZERO_CROSSINGS, _ROLLOFF, beta=10.0)


@lru_cache(maxsize=8)
def _filter_bank(down: int, up: int) -> tuple[torch.Tensor, int]:
    """The matrix from a block of samples, with so many more on either side, to the block's new samples."""
    taps = resampler(down, up).kernel[:, 0]
    # Its own convolution gives `up` samples at a step, which at 256 Hz is one, and twenty times as slow.
    periods = max(1, min(math.ceil(_SAMPLES_A_BLOCK / up), _BANK_SIZE // taps.numel()))
    shifted = [functional.pad(taps, (i * down, (periods - 1 - i) * down)) for i in range(periods)]
    return torch.cat(shifted).T.contiguous(), (taps.shape[1] - down) // 2


@lru_cache(maxsize=8)
def resampling_ratio(fs: float, new_fs: float) -> tuple[int, int]:
    """How many samples `resample` takes in, and how many it gives for them."""
    ratio = Fraction(fs / new_fs).limit_denominator(
        max(1, min(1024, int(math.sqrt(_BANK_SIZE * new_fs / fs))))
    )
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
    bank, reach = _filter_bank(down, up)
    step, mean = len(bank) - 2 * reach, x.mean(-1, keepdims=True)
    missing = max(0, (length // bank.shape[1] + 1) * step - n)
    # Mirrored ends keep the filter from ringing against zeros.
    padded = np.pad((x - mean).astype(np.float32), [*others, (reach, reach + missing)], mode="reflect")
    with torch.autocast("cpu", enabled=False):
        blocks = torch.from_numpy(padded).unfold(-1, len(bank), step) @ bank
    return np.add(blocks.flatten(-2).numpy()[..., :length], mean, dtype=np.float64)


def band_limit(x: np.ndarray, fs: float, low_hz: float, high_hz: float) -> np.ndarray:
    """Zero-phase band-pass of `x` (..., N) that leaves nothing above `high_hz` or below half of `low_hz`.

    A recursive filter only attenuates, and a model that takes logarithms would see through it.
    """
    return band_limits(x, fs, (low_hz, high_hz))[0]


def band_limits(x: np.ndarray, fs: float, *bands_hz: tuple[float, float]) -> np.ndarray:
    """Return the `band_limit` (bands, ..., N) of `x` (..., N) for each band, from one transform of it."""
    import scipy.fft

    spectrum, limited = scipy.fft.dct(x), np.zeros((len(bands_hz), *x.shape))
    for own, band_hz in zip(limited, bands_hz, strict=True):
        gain = _band_gain(x.shape[-1], fs, *band_hz)
        np.multiply(spectrum[..., : len(gain)], gain, out=own[..., : len(gain)])
    return scipy.fft.idct(limited, overwrite_x=True)


@lru_cache(maxsize=16)
def _band_gain(n: int, fs: float, low_hz: float, high_hz: float) -> np.ndarray:
    """The gain of each cosine of a DCT, up to `high_hz`."""
    hz = np.arange(min(n, math.ceil(2 * n * high_hz / fs))) * (fs / (2 * n))
    ramp = np.clip((high_hz - hz) / (0.15 * high_hz), 0, 1)
    if low_hz > 0:
        ramp = np.minimum(ramp, np.maximum(2 * hz / low_hz - 1, 0))
    rising = ramp < 1
    ramp[rising] = np.sin(ramp[rising] * (np.pi / 2)) ** 2
    return ramp


def denoise(x: np.ndarray, fs: float, wavelet: str = "db6", detrend: bool = True) -> np.ndarray:
    """Soft-threshold the two finest details of `x` (N,). `detrend` drops what lies below about 0.5 Hz."""
    import pywt

    level = min(round(math.log2(fs)), pywt.dwt_max_level(len(x), wavelet))
    baseline, *details = pywt.wavedec(x, wavelet, level=level)
    # Donoho's universal threshold, with the noise estimated from the finest detail.
    threshold = np.median(np.abs(details[-1])) / 0.6745 * math.sqrt(2 * math.log(len(x)))
    details[-2:] = [np.sign(d) * np.maximum(np.abs(d) - threshold, 0) for d in details[-2:]]
    return pywt.waverec([np.zeros_like(baseline) if detrend else baseline, *details], wavelet)[: len(x)]
