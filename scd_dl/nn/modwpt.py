"""The maximal-overlap discrete wavelet packet transform."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from scd_dl.errors import ScdError
from scd_dl.nn._runtime import (
    at_least_float32,
    check_count,
    check_series,
    constant,
    empty_on_cpu,
    exporting,
    on_cpu,
    rows_at_once,
    widest_float,
)


class MODWPT(nn.Module):
    """Split a signal into 2**level undecimated bands of equal width, lowest first.

    Filtering is circular, so any length works, energy is conserved, and shifting the input shifts the bands.
    The transform is that of Walden and Contreras Cristan (1998), Proc R Soc Lond A 454:2243-2266.

    The filters are the reconstruction filters over sqrt 2. The result has not been compared with MATLAB's.
    With db44 at level 5 and 128 Hz, the bands lag by 2.5 to 18 s. Aligning shifts them by whole samples, so
    `inverse` stays exact; it does not shorten the filters, so an impulse remains a few seconds wide.

    Args:
        wavelet: "db44" or the name of an orthogonal wavelet of PyWavelets.
        level: Depth of the packet tree.
        align: Move each band back by its own delay, so that an event lies at its true time in all of them.

    Examples:
        >>> transform = MODWPT("db44", level=5, align=True)
        >>> x = torch.randn(4, 7680)
        >>> bands = transform(x)
        >>> bands.shape
        torch.Size([4, 32, 7680])
        >>> torch.allclose(transform.inverse(bands), x, atol=1e-4)
        True
    """

    def __init__(self, wavelet: str = "db44", level: int = 5, align: bool = False) -> None:
        super().__init__()
        check_count(level, "level")
        self.wavelet = wavelet
        self.level = level
        self.align = align
        self.n_bands = 2**level
        self.n_taps = _filters(wavelet).shape[1]

    @property
    def delays(self) -> list[int]:
        """The samples by which each band lags without `align`: the centre of energy of its filter."""
        return list(_delays(self.wavelet, self.level))

    def forward(self, x: Tensor) -> Tensor:
        """Transform signals (..., N).

        Returns:
            The bands (..., 2**level, N), in at least float32.
        """
        check_series(x, "MODWPT")
        return self.bands(x, torch.promote_types(x.dtype, torch.float32))

    def bands(self, x: Tensor, dtype: torch.dtype, lowest: int | None = None) -> Tensor:
        """Return what `forward` does, as float32 or float64, without first rounding the input to it.

        With `lowest`, only that many bands are computed.
        """
        n = x.shape[-1]
        if exporting():
            return self._filter_in_time(x)[..., :lowest, :].to(dtype)
        responses = self._responses(x, dtype)[:lowest]
        if x.numel() == 0:
            return x.new_zeros(*x.shape[:-1], len(responses), n, dtype=dtype)
        # Rounding in this one FFT would leak from the strong bands into the weak ones.
        spectrum = torch.fft.rfft(x.to(widest_float(x)), norm="forward").to(responses.dtype).unsqueeze(-2)
        step = rows_at_once(x, 2 * len(responses) * n) if on_cpu(x) and not spectrum.requires_grad else None
        if step is None or x.numel() <= step * n:
            return torch.fft.irfft(spectrum * responses, n, norm="forward")
        bands = empty_on_cpu((*x.shape[:-1], len(responses), n), dtype)
        products = responses.new_empty(step, *responses.shape)
        parts, outs = spectrum.flatten(0, -3).split(step), bands.flatten(0, -3).split(step)
        for part, out in zip(parts, outs, strict=True):
            product = torch.mul(part, responses, out=products[: len(part)])
            torch.fft.irfft(product, n, norm="forward", out=out)
        return bands

    def inverse(self, bands: Tensor) -> Tensor:
        """Undo the transform, and the alignment if there is one.

        Returns:
            The signals (..., N) whose bands (..., 2**level, N) these are.
        """
        check_series(bands, "MODWPT.inverse")
        if bands.ndim < 2 or bands.shape[-2] != self.n_bands:
            raise ScdError(f"MODWPT.inverse takes (..., {self.n_bands}, N), not {tuple(bands.shape)}")
        bands = at_least_float32(bands)
        if bands.numel() == 0:
            return bands.sum(-2)
        spectrum = (torch.fft.rfft(bands) * self._responses(bands, bands.dtype).conj()).sum(-2)
        return torch.fft.irfft(spectrum, bands.shape[-1])

    def extra_repr(self) -> str:
        return f"{self.wavelet!r}, level={self.level}" + ", align=True" * self.align

    def _responses(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        dtype = torch.promote_types(dtype, torch.complex64)
        n = x.shape[-1]
        return constant(_band_responses, self.wavelet, self.level, n, self.align, like=x, dtype=dtype)

    def _filter_in_time(self, x: Tensor) -> Tensor:
        """The tree as block-Toeplitz products: ONNX Runtime has no sound FFT and no float64 convolution."""
        n, taps = x.shape[-1], self.n_taps
        toeplitz = constant(_toeplitz, self.wavelet, like=x, dtype=torch.float64)
        bands = x.double().reshape(-1, 1, n)
        for depth in range(self.level):
            # This level has `width` parents, and its taps are `width` samples apart.
            width = 2**depth
            blocks = -(-n // (taps * width))
            first = -taps * width % n
            wrapped = torch.arange(first, first + (blocks + 1) * taps * width, device=x.device) % n
            phases = bands.index_select(2, wrapped)
            phases = phases.reshape(-1, width, blocks + 1, taps, width).transpose(3, 4)
            children = torch.cat([phases[:, :, :-1], phases[:, :, 1:]], -1) @ toeplitz
            children = children.reshape(-1, width, blocks, width, 2, taps).permute(0, 1, 4, 2, 5, 3)
            children = children.reshape(-1, 2 * width, blocks * taps * width)[..., :n]
            # The children of odd parents swap, which keeps the bands in order of frequency.
            order = [band ^ (band >> 1 & 1) for band in range(2 * width)]
            bands = children.index_select(1, torch.tensor(order, device=x.device))
        if self.align:
            shifts = [delay % n for delay in self.delays]
            rolled = [torch.cat([bands[:, i, k:], bands[:, i, :k]], 1) for i, k in enumerate(shifts)]
            bands = torch.stack(rolled, 1)
        return bands.reshape(*x.shape[:-1], self.n_bands, n)


def daubechies(moments: int) -> np.ndarray:
    """Return Daubechies' low-pass filter (2 * moments,) in PyWavelets' `rec_lo` order, which stops at db38.

    The minimum-phase factor is taken from the cepstrum, since the usual roots are too ill-conditioned.
    """
    n = 1024
    angles = 2 * np.pi * np.arange(n) / n
    half_band = [float(math.comb(moments - 1 + k, k)) for k in reversed(range(moments))]
    cepstrum = np.fft.ifft(np.log(np.polyval(half_band, np.sin(angles / 2) ** 2))).real
    cepstrum[0] /= 2
    cepstrum[n // 2 :] = 0
    response = np.exp(np.fft.fft(cepstrum)) * ((1 + np.exp(-1j * angles)) / 2) ** moments
    return np.sqrt(2) * np.fft.ifft(response).real[: 2 * moments]


def _filters(wavelet: str) -> np.ndarray:
    """The low-pass and high-pass filter (2, taps), scaled to conserve energy without decimation."""
    if wavelet == "db44":
        low = daubechies(44)
    else:
        import pywt

        if wavelet not in pywt.wavelist(kind="discrete"):
            raise ScdError(f"unknown wavelet {wavelet!r}: use db44 or an orthogonal wavelet of PyWavelets")
        low = np.array(pywt.Wavelet(wavelet).rec_lo)
        # PyWavelets' own flag would admit dmey, which is only roughly orthogonal.
        even_lags = np.correlate(low, low, "full")[len(low) - 1 :: 2]
        if abs(even_lags[0] - 1) > 1e-8 or np.any(np.abs(even_lags[1:]) > 1e-8):
            raise ScdError(f"wavelet {wavelet!r} is not orthogonal, so its MODWPT could not be inverted")
    return np.stack([low, low[::-1] * (-1) ** np.arange(len(low))]) / np.sqrt(2)


def _band_responses(wavelet: str, level: int, n: int, align: bool = False) -> np.ndarray:
    """The frequency response (2**level, n // 2 + 1) of each path through the tree."""
    filters = _filters(wavelet)
    folded = np.stack([np.bincount(np.arange(len(taps)) % n, taps, n) for taps in filters])
    pair = np.fft.fft(folded)
    bins = np.arange(n // 2 + 1)
    responses = np.ones((1, len(bins)), complex)
    for depth in range(level):
        band = np.arange(2 ** (depth + 1))
        responses = responses[band // 2] * pair[:, bins * 2**depth % n][(band + 1) // 2 % 2]
    if align:
        responses = responses * np.exp(2j * np.pi * (np.outer(_delays(wavelet, level), bins) % n) / n)
    return responses


@cache
def _delays(wavelet: str, level: int) -> tuple[int, ...]:
    """The centre of energy of each band's impulse response, in whole samples, so that aligning is exact."""
    n = _filters(wavelet).shape[1] * 2**level
    energy = np.fft.irfft(_band_responses(wavelet, level, n), n) ** 2
    # The offset keeps rounding error from deciding a symmetric filter's delay, which ends in a half.
    return tuple(np.floor(energy @ np.arange(n) / energy.sum(1) + 0.499999).astype(int).tolist())


def _toeplitz(wavelet: str) -> np.ndarray:
    """Maps two successive blocks of `taps` samples to the second one's low-pass and high-pass output."""
    filters = _filters(wavelet)
    taps = filters.shape[1]
    lag = taps + np.arange(taps) - np.arange(2 * taps)[:, None]
    return np.hstack([np.where((lag >= 0) & (lag < taps), f[lag % taps], 0) for f in filters])
