"""The inputs that `sparse`, `csscht` and `endtoend` share: single heartbeats."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from scd_dl.data.inputs.base import Inputs
from scd_dl.errors import require
from scd_dl.signal import FS, Unusable, Window, cut_beats, cut_intervals, denoise
from scd_dl.signal.beats import unit_rows
from scd_dl.signal.leads import compress
from scd_dl.signal.window import LONGEST_RR_S


@dataclass(frozen=True, kw_only=True)
class BeatInputs(Inputs):
    """One row a heartbeat.

    Named `leads` are cut at one set of times into rows (leads, samples). They keep their sign and their size,
    as asinh(4 mV) about each beat's mean, so `upright` and `normalise` do not apply to them.

    Args:
        cut: `interval` stretches each R-to-R interval to `length`; `centred` takes `length` samples around R.
        length: Samples a beat.
        before: Samples ahead of R in a centred beat.
        extension: Samples that are added to `length` for named leads, to take in the ST segment and T wave.
        wavelet: Denoise with this wavelet first.
        upright: Invert a lead whose QRS complexes point down.
        normalise: `unit` is zero mean and unit norm; `norm` keeps the mean; `range` scales to 0..1.
    """

    cut: Literal["interval", "centred"] = "centred"
    length: int = 128
    before: int = 48
    extension: int = 0
    wavelet: str | None = None
    upright: bool = True
    normalise: Literal["unit", "norm", "range"] = "unit"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(8 <= self.length <= 1024, f"length must be 8 to 1024, not {self.length}")
        require(
            self.cut == "interval" or 0 <= self.before < self.length,
            f"before must be from 0 to below length ({self.length}), not {self.before}",
        )
        require(0 <= self.extension <= 1024, f"extension must be 0 to 1024, not {self.extension}")
        object.__setattr__(self, "extension", self.extension if self.lead_shape else 0)
        if self.wavelet is not None:
            import pywt

            require(self.wavelet in pywt.wavelist(kind="discrete"), f"unknown wavelet {self.wavelet!r}")

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.lead_shape, self.length + self.extension)

    def _cut(self, signal: np.ndarray, window: Window) -> np.ndarray:
        signal = signal[: round(window.duration_s * FS)]
        if self.wavelet:
            # In 10 s the baseline would reach 1 Hz, and take part of the ST segment with it.
            signal = denoise(signal, FS, self.wavelet, detrend=not self.lead_shape)
        if self.cut == "interval":
            return cut_intervals(signal, window.beats_s * FS, self.shape[-1], LONGEST_RR_S * FS)
        return cut_beats(signal, window.beats_s * FS, self.before, self.shape[-1])

    def describe(self, window: Window) -> np.ndarray:
        if self.lead_shape:
            beats = np.stack([self._cut(lead, window) for lead in np.atleast_2d(window.waveform)], 1)
        else:
            beats = self._cut(window.upright() if self.upright else window.waveform, window)
            beats = beats[np.ptp(beats, axis=1) > 0]
        if not len(beats):
            raise Unusable("no heartbeat")
        if self.lead_shape:
            return compress(beats)
        if self.normalise == "range":
            return (beats - beats.min(1, keepdims=True)) / np.ptp(beats, axis=1, keepdims=True)
        if self.normalise == "norm":
            return beats / np.linalg.norm(beats, axis=1, keepdims=True)
        return unit_rows(beats)
