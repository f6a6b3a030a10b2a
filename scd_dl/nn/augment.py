"""Random gain, bandwidth, noise and electrode faults for training, on the device of the batch."""

import math

import torch
from torch import Tensor, nn

from scd_dl.nn._runtime import at_least_float32, full_precision


class Rerecord(nn.Module):
    """Changes each signal of a batch as another recorder might, without a wait for the device.

    Args:
        fs: The sampling rate.
        strength: Scales the chance of each change; 0 leaves only the random polarity.

    Examples:
        >>> changed, noise_level = Rerecord(128)(torch.randn(4, 1280))
        >>> changed.shape == noise_level.shape
        True
    """

    def __init__(self, fs: float, strength: float = 1.0) -> None:
        super().__init__()
        self.fs, self.strength = fs, strength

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
        for _ in range(2):  # An electrode pop: a step that dies away.
            lag = t - uniform(0, n / self.fs)
            pop = (lag >= 0) * (-lag.abs() / between(0.01, 0.8)).exp()
            artefact += sometimes(0.25) * sign() * between(0.5, 8) * pop
        x = x * (1 + sometimes(0.3) * uniform(0, 0.4) * torch.sin(uniform(0.2, 2.5) * t + uniform(0, 7)))
        x = x + artefact + sometimes(0.5) * between(0.004, 0.08) * torch.randn_like(x)
        x += sometimes(0.4) * between(0.05, 1.5) * torch.sin(between(0.3, 3.5) * t + uniform(0, 7))
        x += sometimes(0.1) * between(0.02, 0.3) * torch.sin(2 * math.pi * uniform(49, 61) * t)

        # Ends that meet keep the circular filter from ringing.
        slope = x[:, :1] + (x[:, -1:] - x[:, :1]) * t / t[-1]
        hz = torch.fft.rfftfreq(n, 1 / self.fs, device=x.device, dtype=x.dtype)
        low_pass = (1 + sometimes(0.6) * (hz / between(13, 60)) ** uniform(4, 16)).rsqrt()
        # A recursive high-pass, as in monitors, which also bends the ST segment.
        corner = sometimes(0.4) * between(0.1, 1.5) + 1e-3
        high_pass = torch.complex(hz * hz, hz * corner) / (hz * hz + corner * corner)
        x = torch.fft.irfft(torch.fft.rfft(x - slope) * high_pass * low_pass, n)

        limit = torch.where(sometimes(0.08), uniform(0.6, 2), 1e4)
        step = torch.where(sometimes(0.2), between(0.005, 0.06), 1e-5)
        return sign() * (torch.minimum(x, limit).maximum(-2 * limit) / step).round() * step, artefact.abs()
