"""The inputs of any network that reads the samples themselves."""

from dataclasses import dataclass

import numpy as np

from scd_dl.data.inputs.base import Inputs
from scd_dl.data.transforms import qrs_height
from scd_dl.signal import FS, Window


@dataclass(frozen=True, kw_only=True)
class WaveformInputs(Inputs):
    """One row a window: its samples at 128 Hz, scaled so that its beats are about 1 high.

    A network that takes these does its own transform, on the device that trains it. Named `leads` stay in
    millivolts, as (leads, samples).

    Examples:
        >>> WaveformInputs(window_s=10).shape
        (1280,)
    """

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.lead_shape, self.window_s * FS)

    def describe(self, window: Window) -> np.ndarray:
        if self.lead_shape:
            return window.waveform.reshape(1, *self.shape)
        # A recording that is a little short goes on from its own start.
        return np.resize(window.waveform, (1, *self.shape)) / qrs_height(window.waveform, FS)
