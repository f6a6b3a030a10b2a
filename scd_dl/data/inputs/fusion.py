"""The inputs of the fusion model: one row a window that sums up its spectrum, beats, rhythm and ectopy."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
import torch

from scd_dl.data.inputs.base import Inputs
from scd_dl.models.fusion import BANDS, BEAT_SAMPLES, FUSION_LAYOUT
from scd_dl.nn import MODWPT
from scd_dl.signal import FS, Unusable, Window, cut_beats
from scd_dl.signal.beats import QRS_BAND_HZ, qrs_polarity, unit_rows
from scd_dl.signal.filters import band_limits
from scd_dl.signal.quantiles import median, median_row, quantile
from scd_dl.signal.rhythm import rhythm_features

_BEFORE = 48
_QRS = slice(_BEFORE - 13, _BEFORE + 19)


@cache
def _transform() -> MODWPT:
    return MODWPT("db44", 5)


def band_features(signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each band's log energy, and its swing: the standard deviation of that over the half seconds."""
    bands = _transform().bands(torch.from_numpy(signal.astype(np.float32)), torch.float32, BANDS)
    halves = bands.numpy()[:, : len(signal) - len(signal) % (FS // 2)].reshape(BANDS, -1, FS // 2)
    energy = np.einsum("bst,bst->bs", halves, halves) / (FS // 2) + 1e-4
    return np.log(energy.mean(1)), np.log(energy).std(1)


@dataclass(frozen=True, kw_only=True)
class FusionInputs(Inputs):
    """A window's usual beat, its MODWPT band energies and their swing, its rhythm, and its odd beats.

    Nothing in the row depends on the gain or the sign of the lead.

    Args:
        band_hz: Outside this band lies more of the recorder than of the heart.
    """

    band_hz: tuple[float, float] | None = (0.5, 30.0)

    multilead: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (max(end for _, end in FUSION_LAYOUT.values()),)

    def describe(self, window: Window) -> np.ndarray:
        signal = window.waveform / window.waveform.std()
        steep, level = band_limits(signal, FS, QRS_BAND_HZ, (3, 30))
        # Of all that follows, only the usual beat has a sign.
        beats = cut_beats(qrs_polarity(steep, FS) * signal, window.beats_s * FS, _BEFORE, BEAT_SAMPLES)
        if len(beats) < 5:
            raise Unusable("no heartbeat")
        qrs = cut_beats(level, window.beats_s * FS, _BEFORE, BEAT_SAMPLES)[:, _QRS]
        shapes = unit_rows(qrs)
        # The medoid, unlike a median, is one kind of beat even when half of them are ventricular.
        likeness = shapes @ shapes.T
        nearness = likeness[(((np.maximum(likeness, 0) ** 2) ** 2) ** 2).sum(1).argmax()]
        alike = nearness >= min(0.9, np.sort(nearness)[-3])
        usual = unit_rows(median_row(beats[alike])[None])[0]
        match = shapes @ unit_rows(shapes[alike].mean(0)[None])[0]
        size = np.log(np.linalg.norm(qrs, axis=1) + 1e-6)
        size -= median(size[alike])
        odd = match < 0.8
        ectopy = [
            *np.sqrt([np.mean(match < 0.9), odd.mean(), np.mean(match < 0.5), np.mean(odd[1:] & odd[:-1])]),
            np.sqrt(np.mean(np.abs(size) > 0.35)),
            np.log(1.02 - quantile(match, 0.02)),
            np.log(1.005 - quantile(match, 0.25)),
            np.log(size[alike].std() + 0.02),
        ]
        return np.concatenate([usual, *band_features(signal), rhythm_features(window.beats_s), ectopy])[None]
