"""Scoring altered copies of one window with a real model, to explain its risk."""

import math

import numpy as np

from scd_dl.data.preprocessing import read_windows
from scd_dl.inference.report.explanation import Scorer, Splicer
from scd_dl.inference.report.findings import Findings

# Beat times are spliced as a train of pulses at this rate, so that they need no method of their own.
_PULSE_FS = 1000
_BATCH = 16


def open_window(findings: Findings, start_s: float, end_s: float) -> tuple[Splicer, Scorer]:
    """Return a window to alter, and what scores its copies after the same unaltered past."""
    source, model, window_s = findings.source, findings.model, findings.model.inputs.window_s
    length_s = min(end_s - start_s, window_s)
    [raw] = read_windows(source, [start_s], length_s)
    if source.beats_s is not None:
        pulses = (raw * _PULSE_FS).astype(int)
        raw = np.bincount(pulses, minlength=math.ceil(length_s * _PULSE_FS))
    inside = slice(*findings.beats_s.searchsorted([start_s, end_s]))
    splicer = Splicer(raw, source.fs or _PULSE_FS, findings.beats_s[inside] - start_s, findings.kinds[inside])

    preprocessor = model.preprocessor(source.fs)
    earlier_s = [start_s - back * window_s for back in range(model.inputs.history, 0, -1)]
    for before in read_windows(source, [each for each in earlier_s if each >= 0], window_s):
        preprocessor.push(before)
    if not model.inputs.encoder:  # The window had a risk, so its copies need no search for an arrest.
        preprocessor.pretrained = None
    past, batch = preprocessor.past, 1 if model.inputs.history else _BATCH

    def score(copies: list[np.ndarray]) -> np.ndarray:
        if source.beats_s is not None:
            copies = [np.flatnonzero(each > 0.5) / _PULSE_FS for each in copies]
        windows = []
        for first in range(0, len(copies), batch):
            preprocessor.past = past.copy()
            windows += preprocessor.push_many(copies[first : first + batch], length_s)
        return np.array([model.judge(each, start_s)["risk"] for each in windows])

    return splicer, score
