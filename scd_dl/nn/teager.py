"""The Teager-Kaiser energy operator, and the amplitude and frequency that it separates (DESA-2)."""

import math

import torch
from torch import Tensor

from scd_dl.errors import require
from scd_dl.nn._runtime import at_least_float32, check_series, or_one, widest_float


def teager_energy(x: Tensor) -> Tensor:
    """Compute the Teager-Kaiser energy, x[t]^2 - x[t-1] x[t+1], of series (..., N).

    Returns:
        The energies (..., N). The end samples repeat their neighbours.

    Examples:
        >>> teager_energy(torch.tensor([0.0, 2, 0, -2, 0]))
        tensor([4., 4., 4., 4., 4.])
    """
    check_series(x, "teager_energy", 3)
    return _extend(_energy(at_least_float32(x)), 1)


def teager_amplitude_frequency(x: Tensor, fs: float) -> tuple[Tensor, Tensor]:
    """Separate the instantaneous amplitude and frequency of series (..., N) that are sampled at `fs`.

    The method is DESA-2 of Maragos, Kaiser and Quatieri (1993), https://doi.org/10.1109/78.277799.
    The energies can be negative where x is not a single oscillation, so their magnitudes are used. Where one
    vanishes, both results are zero. Frequencies above fs / 4 fold back below it. The two samples at each end
    repeat their neighbour.

    Returns:
        The amplitudes (..., N) and the frequencies (..., N) in Hz.

    Examples:
        >>> tone = 3 * torch.sin(2 * torch.pi * 0.25 * torch.arange(40) / 2)
        >>> [round(float(part.mean()), 2) for part in teager_amplitude_frequency(tone, fs=2)]
        [3.0, 0.25]
    """
    check_series(x, "teager_amplitude_frequency", 5)
    require(0 < fs < math.inf, f"fs must be positive, not {fs!r}")
    dtype = at_least_float32(x).dtype
    x = x.to(widest_float(x))
    scale = or_one(x.abs().amax(-1, keepdim=True))
    x = x / scale
    own, derivative = _energy(x)[..., 1:-1].abs(), _energy(x[..., 2:] - x[..., :-2]).abs()
    defined = (own > 1e-14) & (derivative > 1e-20)
    own, derivative = torch.where(defined, own, 1), torch.where(defined, derivative, 1)
    amplitude = 2 * own / derivative.sqrt() * scale
    frequency = fs / (4 * math.pi) * (1 - derivative / (2 * own)).clamp(-1, 1).acos()
    amplitude = amplitude.clamp(max=torch.finfo(dtype).max)
    return _extend(amplitude * defined, 2).to(dtype), _extend(frequency * defined, 2).to(dtype)


def _energy(x: Tensor) -> Tensor:
    return x[..., 1:-1] ** 2 - x[..., :-2] * x[..., 2:]


def _extend(x: Tensor, samples: int) -> Tensor:
    return torch.cat([*[x[..., :1]] * samples, x, *[x[..., -1:]] * samples], -1)
