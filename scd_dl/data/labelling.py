"""Running the encoder over a batch of windows, each on its own samples alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from scd_dl.data.pretrained import PretrainedEncoder
from scd_dl.signal.gate import LabelledWindow, Prepared, gate_window, prepare_window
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
        beats, seconds = beats_and_seconds(own["probabilities"], signal, window.dead, window.signal)
        readings.append(Reading(replace(window, signal=signal), duration_s, beats, seconds, own))
    return readings


def label_windows(
    windows: Sequence[np.ndarray], fs: float, duration_s: float, encoder: PretrainedEncoder
) -> list[LabelledWindow | Unusable]:
    """Each window with the encoder's labels, or the reason that it cannot be judged."""
    results: list[LabelledWindow | Unusable] = []
    for reading in read_with_encoder(windows, fs, duration_s, encoder):
        try:
            results.append(reading.window())
        except Unusable as reason:
            results.append(reason)
    return results
