"""The inputs of the stacked autoencoder: an image of each window."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import torch

from scd_dl.data.inputs.base import Inputs
from scd_dl.errors import require
from scd_dl.nn import BandImage
from scd_dl.signal import Window

band_image = lru_cache(maxsize=4)(BandImage)


@dataclass(frozen=True, kw_only=True)
class ImageInputs(Inputs):
    """One grey image of the window's MODWPT bands.

    Args:
        kind: The paper's grey of the turbo colour map, or log band energy.
        size: Pixels a side.
        wavelet: Any orthogonal wavelet.
        level: Depth of the packet tree, which has 2**level bands.
        align: Move each band back by its own delay, so that an event is one vertical line.
        limits: Where a turbo image's colour map ends: at the extremes of the `window`, `symmetric` about
            zero, or at the extremes of each `band`.
    """

    kind: Literal["turbo", "log_energy"] = "log_energy"
    size: int = 128
    wavelet: str = "db44"
    level: int = 5
    align: bool = False
    limits: Literal["window", "symmetric", "band"] = "window"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(4 <= self.size <= 1024, f"size must be 4 to 1024, not {self.size}")
        require(1 <= self.level <= 8, f"level must be 1 to 8, not {self.level}")
        self.transform()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size)

    def transform(self) -> BandImage:
        return band_image(self.kind, self.size, self.wavelet, self.level, self.align, self.limits)

    def describe(self, window: Window) -> np.ndarray:
        signal = window.waveform / window.waveform.std()
        with torch.no_grad():
            return self.transform()(torch.from_numpy(signal).float()[None]).numpy()
