"""The quality gates, which turn raw samples into a `Window` or raise `Unusable` with the reason.

Each takes the inputs, the samples (N,) or (leads, N), their rate, their duration and the encoder's reading of
them. The reading is None for samples that are known to hold no arrest.
"""

from functools import cache, partial

import numpy as np

from scd_dl.data.inputs.base import Inputs
from scd_dl.data.labelling import Reading, read_with_encoder
from scd_dl.data.pretrained import load_encoder
from scd_dl.signal import FS, Unusable, Window

_first_encoder = cache(partial(load_encoder, "encoder"))


def rules_gate(
    inputs: Inputs, raw: np.ndarray, fs: float, duration_s: float, reading: Reading | None
) -> Window:
    """Refuse an arrest, and then whatever `inputs.clean_samples` refuses."""
    if reading and (arrest := reading.arrest):
        raise Unusable(arrest)
    window = inputs.clean_samples(raw, fs, duration_s)
    # The encoder may doubt one lead of real ECG, but hardly every lead. Fine fibrillation looks so.
    if reading and len(np.atleast_2d(raw)) > 1 and not reading.readable:
        raise Unusable("not ECG")
    return window


def leads_gate(
    inputs: Inputs, raw: np.ndarray, fs: float, duration_s: float, reading: Reading | None
) -> Window:
    """As `rules_gate`. If `strict`, a lead must also pass the first encoder before one shows an arrest."""
    window = rules_gate(inputs, raw, fs, duration_s, reading)
    if inputs.strict:
        leads, fs = np.atleast_2d(window.waveform), getattr(inputs, "fs", FS)
        for lead in leads[leads.any(1)]:
            [last] = read_with_encoder([lead], fs, len(lead) / fs, _first_encoder())
            if last.readable or last.arrest:
                break
        last.window()  # Raises the reason, if there is one.
    return window


def encoder_gate(
    inputs: Inputs, raw: np.ndarray, fs: float, duration_s: float, reading: Reading | None
) -> Window:
    """Judge the window by the labels of the inputs' own encoder."""
    assert reading is not None
    return reading.window(inputs.band_hz)


GATES = {"rules": rules_gate, "leads": leads_gate, "encoder": encoder_gate}
