"""The inputs of the stacked autoencoder: an image of each window."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import torch

from scd_dl.data.inputs.base import Inputs
from scd_dl.errors import require
from scd_dl.nn import BandImage
from scd_dl.signal import FS, Unusable, Window, cut_beats
from scd_dl.signal.leads import compress

band_image = lru_cache(maxsize=4)(BandImage)
# A median beat lasts a second, of which this many samples lie ahead of R. A column is drawn for every fourth.
_BEFORE, _STRIDE = 48, 4


@dataclass(frozen=True, kw_only=True)
class ImageInputs(Inputs):
    """One grey image of the window's MODWPT bands, or one for each of the named `leads`.

    Args:
        kind: The paper's grey of the turbo colour map, or log band energy.
        size: Pixels a side.
        wavelet: Any orthogonal wavelet.
        level: Depth of the packet tree, which has 2**level bands.
        align: Move each band back by its own delay, so that an event is one vertical line.
        limits: Where a turbo image's colour map ends: at the extremes of the `window`, `symmetric` about
            zero, or at the extremes of each `band`.
        median_beat: Draw a named lead as the signed bands (2**level, 32) of its median beat, so that it keeps
            its sign and its size. `kind`, `size` and `limits` then do not apply.
    """

    kind: Literal["turbo", "log_energy"] = "log_energy"
    size: int = 128
    wavelet: str = "db44"
    level: int = 5
    align: bool = False
    limits: Literal["window", "symmetric", "band"] = "window"
    median_beat: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(4 <= self.size <= 1024, f"size must be 4 to 1024, not {self.size}")
        require(1 <= self.level <= 8, f"level must be 1 to 8, not {self.level}")
        object.__setattr__(self, "median_beat", self.median_beat and bool(self.lead_shape))
        self.transform()

    @property
    def shape(self) -> tuple[int, ...]:
        return (
            *self.lead_shape,
            *((2**self.level, FS // _STRIDE) if self.median_beat else (self.size, self.size)),
        )

    def transform(self) -> BandImage:
        return band_image(self.kind, self.size, self.wavelet, self.level, self.align, self.limits)

    @torch.no_grad()
    def describe(self, window: Window) -> np.ndarray:
        if not self.median_beat:
            signal = window.waveform / window.waveform.std()
            return self.transform()(torch.from_numpy(signal).float()).numpy().reshape(1, *self.shape)
        leads = np.atleast_2d(window.waveform)[:, : round(window.duration_s * FS)]
        beats = np.stack([cut_beats(lead, window.beats_s * FS, _BEFORE, FS) for lead in leads], 1)
        if not len(beats):
            raise Unusable("no heartbeat")
        median = torch.from_numpy(np.median(compress(beats), 0)).float()
        return self.transform().transform(median)[None, ..., ::_STRIDE].numpy()
