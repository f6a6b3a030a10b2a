"""The inputs of the transfer model: what a pretrained encoder finds in a window, as one row."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from scd_dl.data.inputs.base import Inputs
from scd_dl.data.transforms import narrow_and_disturb
from scd_dl.errors import require
from scd_dl.signal import Unusable, Window
from scd_dl.signal.ectopy import ECTOPY_FEATURES, MEASUREMENTS, ectopy_features, measure_beats, usual_beats
from scd_dl.signal.gate import LabelledWindow

# Each of the encoder's two layers is averaged over the usual beats, and over the whole window.
_POOLED = 4


@dataclass(frozen=True, kw_only=True)
class TransferInputs(Inputs):
    """The `ECTOPY_FEATURES` of the encoder's beats, and then four averages of the encoder's own features.

    Noise and dropouts are left out of every value, and none depends on the gain of the lead.

    The averages are those of its two layers, over the usual beats and over the whole window. Every value is a
    share or a mean, so 10 s give a row of the same kind as a minute does.

    Args:
        encoder: The pretrained encoder: `encoder`, `encoder-v2`, or a checkpoint or an export.
    """

    encoder: str | None = "encoder"

    multilead: ClassVar[bool] = False
    measurements: ClassVar[tuple[str, ...]] = MEASUREMENTS

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.encoder, "TransferInputs needs an encoder")

    @property
    def shape(self) -> tuple[int, ...]:
        assert self.pretrained is not None
        return (len(ECTOPY_FEATURES) + _POOLED * self.pretrained.card.model["width"],)

    @property
    def shortest_s(self) -> float:
        return min(10, super().shortest_s)

    def augment(self, samples: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
        return np.apply_along_axis(narrow_and_disturb, -1, super().augment(samples, fs, rng), fs, rng)

    def measure(self, window: Window) -> dict[str, float]:
        assert isinstance(window, LabelledWindow)
        return measure_beats(window)

    def describe(self, window: Window) -> np.ndarray:
        if not isinstance(window, LabelledWindow):
            raise Unusable("no waveform")
        usual = usual_beats(window).frames
        share = window.clear.astype(np.float32) / window.clear.sum()
        layers = (window.shapes, window.features)
        pooled = [*(layer[usual].mean(0) for layer in layers), *(share @ layer for layer in layers)]
        return np.concatenate([ectopy_features(window), *pooled])[None]
