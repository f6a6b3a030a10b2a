"""Running the encoder over a batch of windows, each on its own samples alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from scd_dl.data.pretrained import PretrainedEncoder
from scd_dl.signal.arrest import follow_alone
from scd_dl.signal.gate import LabelledWindow, Prepared, arrest_in, gate_window, prepare_window
from scd_dl.signal.labelling import Beats, Seconds, beats_and_seconds
from scd_dl.signal.window import Unusable


@dataclass(frozen=True, eq=False)
class Reading:
    """What the encoder made of one window, usable or not."""

    prepared: Prepared
    duration_s: float
    beats: Beats
    seconds: Seconds
    outputs: dict[str, np.ndarray]

    def window(self, band_hz: tuple[float, float] | None = None) -> LabelledWindow:
        """The window, if it passes the gate; otherwise `Unusable` is raised."""
        return gate_window(self.prepared, self.duration_s, band_hz, self.beats, self.seconds, **self.outputs)

    @property
    def arrest(self) -> str | None:
        """The rhythm of an arrest that leaves the window without a risk, if it holds one."""
        return arrest_in(*follow_alone(self.seconds))

    @property
    def readable(self) -> bool:
        """Whether it passes the gate."""
        try:
            self.window()
        except Unusable:
            return False
        return True


def read_with_encoder(
    windows: Sequence[np.ndarray], fs: float, duration_s: float, encoder: PretrainedEncoder
) -> list[Reading]:
    """Label the samples of windows that all last `duration_s`, in one pass of the encoder."""
    if not windows:
        return []
    prepared = [prepare_window(samples, fs, duration_s) for samples in windows]
    outputs, readings = vars(encoder.run(np.stack([window.signal for window in prepared]))), []
    for i, window in enumerate(prepared):
        own = {name: values[i] for name, values in outputs.items()}
        signal = own.pop("signals")
        beats, seconds = beats_and_seconds(
            own["probabilities"], signal, window.dead, window.signal, encoder.generation
        )
        readings.append(Reading(replace(window, signal=signal), duration_s, beats, seconds, own))
    return readings


def read_telling_leads(
    windows: Sequence[np.ndarray], fs: float, duration_s: float, encoder: PretrainedEncoder
) -> list[Reading]:
    """Label one lead of each window (leads, N): the first, if it is readable.

    Otherwise the leads vote, so that one bad electrode neither hides an arrest nor passes for one.
    """
    leads = [np.atleast_2d(window) for window in windows]
    readings = read_with_encoder([own[0] for own in leads], fs, duration_s, encoder)
    for i, first in enumerate(readings):
        if len(leads[i]) > 1 and not first.readable:
            every = [first, *read_with_encoder(list(leads[i][1:]), fs, duration_s, encoder)]
            arrests = [reading for reading in every if reading.arrest]
            readable = [reading for reading in every if reading.readable]
            readings[i] = (max(readable, arrests, key=len) or every)[0]
    return readings
