"""The papers' transforms as layers ahead of a backbone. Each works lead by lead, and passes gradients on.

A front end maps (batch, leads, samples) to (batch, channels, time), or to an image of each lead. Its `hop` is
the number of samples in one step of that time.
"""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from scd_dl.errors import ScdError, require
from scd_dl.models.csscht import Spectrum
from scd_dl.nn import MODWPT, BandImage, omp

FrontEnd = Literal["none", "modwpt", "image", "signed_image", "csscht", "omp"]


class Bands(MODWPT):
    """The MODWPT bands of each lead, moved back by their delays."""

    def __init__(self, wavelet: str = "db44", level: int = 3) -> None:
        super().__init__(wavelet, level, align=True)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x).flatten(1, 2)


class Images(BandImage):
    """An image of each lead, with a row for each MODWPT band and `size` columns."""

    def __init__(
        self, kind: Any = "log_energy", size: int = 128, wavelet: str = "db44", level: int = 3
    ) -> None:
        super().__init__(kind, size, wavelet, level, align=True, limits="symmetric")
        require(size % 2**level == 0, f"size must be a multiple of the {2**level} bands, not {size}")

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x)[:, :, :: self.size // self.transform.n_bands]


class SignedImages(MODWPT):
    """An image of each lead that keeps its sign and its millivolts, with `rows` for each MODWPT band."""

    def __init__(self, rows: int = 4, wavelet: str = "db44", level: int = 3) -> None:
        super().__init__(wavelet, level, align=True)
        require(rows > 0, f"rows must be positive, not {rows}")
        self.rows = rows

    def forward(self, x: Tensor) -> Tensor:
        bands = (4 * super().forward(x)).asinh()
        return bands.unsqueeze(3).expand(-1, -1, -1, self.rows, -1).flatten(2, 3)


class _Framed(nn.Module):
    def __init__(self, frame: int, hop: int) -> None:
        super().__init__()
        require(0 < hop <= frame, f"hop must be from 1 to the frame's {frame} samples, not {hop}")
        self.frame, self.hop = frame, hop

    def describe(self, frames: Tensor) -> Tensor:
        """Return the features (R, features) of frames (R, frame)."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        frames = x.unfold(2, self.frame, self.hop)
        features = self.describe(frames.flatten(0, 2))
        return features.reshape(-1, *frames.shape[1:3], features.shape[1]).transpose(2, 3).flatten(1, 2)


class HadamardFrames(_Framed):
    """The roots of the CS-SCHT magnitudes of each frame of each lead."""

    def __init__(self, frame: int = 8, hop: int = 2) -> None:
        super().__init__(frame, hop)
        self.spectrum = Spectrum("csscht", frame, power=0.5)

    def describe(self, frames: Tensor) -> Tensor:
        return self.spectrum(frames)


class SparseFrames(_Framed):
    """The OMP code of each frame of each lead, in one dictionary that starts as cosines and is learned."""

    def __init__(self, frame: int = 8, hop: int = 2, n_atoms: int = 8, max_atoms: int = 3) -> None:
        super().__init__(frame, hop)
        require(0 < max_atoms <= min(frame, n_atoms), "max_atoms must be from 1 to frame and n_atoms")
        angles = torch.outer(torch.arange(n_atoms) / n_atoms, torch.arange(frame) + 0.5)
        self.atoms, self.max_atoms = nn.Parameter(torch.cos(math.pi * angles)), max_atoms

    def describe(self, frames: Tensor) -> Tensor:
        return omp(frames, nn.functional.normalize(self.atoms.float(), dim=1), self.max_atoms)


_FRONT_ENDS = {
    "modwpt": Bands,
    "image": Images,
    "signed_image": SignedImages,
    "csscht": HadamardFrames,
    "omp": SparseFrames,
}


def make_front_end(name: str, settings: dict[str, Any]) -> nn.Module:
    """Return the front end of this name. `none` passes the leads on as they are."""
    if name == "none":
        require(not settings, "front_end_args needs a front_end")
        return nn.Identity()
    require(name in _FRONT_ENDS, f"unknown front_end {name!r}; choose from none, {', '.join(_FRONT_ENDS)}")
    try:
        return _FRONT_ENDS[name](**settings)
    except TypeError as error:
        raise ScdError(f"front_end_args: {error}") from error
