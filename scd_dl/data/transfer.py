"""The inputs of the transfer model: what a pretrained encoder finds in a window, as one row."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from scd_dl.data.augment import narrow_and_disturb, rerecord
from scd_dl.data.inputs import Inputs
from scd_dl.errors import require
from scd_dl.signal import Unusable, Window
from scd_dl.signal.ectopy import ECTOPY_FEATURES, MEASUREMENTS, ectopy_features, measure_beats
from scd_dl.signal.gate import LabelledWindow
from scd_dl.signal.labelling import V

# The encoder's layers, each averaged over some frames of the window.
POOLED_PARTS = ("usual_shape", "usual_context", "whole_shape", "whole_context")


def transfer_layout(length: int) -> dict[str, tuple[int, int]]:
    """Return the start and stop of each part of a row of `length` values."""
    first = len(ECTOPY_FEATURES)
    width = (length - first) // len(POOLED_PARTS)
    pooled = {name: (first + i * width, first + (i + 1) * width) for i, name in enumerate(POOLED_PARTS)}
    return {"ectopy": (0, first), **pooled}


@dataclass(frozen=True, kw_only=True)
class TransferInputs(Inputs):
    """Rate and ectopy from the encoder's beats, and its two layers averaged over the usual beats and over all.

    Noise and dropouts are left out of every value, and none depends on the gain or the length of the window.

    Args:
        encoder: The pretrained encoder; by default the shipped one.
    """

    encoder: str | None = "encoder"

    measurements: ClassVar[tuple[str, ...]] = MEASUREMENTS

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.encoder, "TransferInputs needs an encoder")

    @property
    def shape(self) -> tuple[int, ...]:
        assert self.pretrained is not None
        return (len(ECTOPY_FEATURES) + len(POOLED_PARTS) * self.pretrained.card["model"]["width"],)

    @property
    def shortest_s(self) -> float:
        return 10

    def augment(self, samples: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
        return narrow_and_disturb(rerecord(samples, fs, rng), fs, rng)

    def measure(self, window: Window) -> dict[str, float]:
        assert isinstance(window, LabelledWindow)
        return measure_beats(window)

    def describe(self, window: Window) -> np.ndarray:
        if not isinstance(window, LabelledWindow):
            raise Unusable("no waveform")
        beats = window.beats
        usual = beats.frames[beats.kinds != V] if np.sum(beats.kinds != V) >= 3 else beats.frames
        share = window.clear.astype(np.float32) / window.clear.sum()
        layers = (window.shapes, window.features)
        pooled = [*(layer[usual].mean(0) for layer in layers), *(share @ layer for layer in layers)]
        return np.concatenate([ectopy_features(window), *pooled])[None]
