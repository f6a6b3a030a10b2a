"""Cutting strips from a recording, and choosing the gain at which they are drawn."""

import base64
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from scd_dl.inference.report.events import Event
from scd_dl.inference.report.findings import Findings
from scd_dl.records import Source
from scd_dl.records.labels import BEAT_KINDS
from scd_dl.signal.filters import band_limit, fill_gaps, resample

BASELINE_HZ = 0.5
STEPS_A_MM = 100
INVALID = -(2**15)
_HIGHEST_FS = 256
_MARGIN_S = 4
_STANDARD_MM_A_MV = 10
# A lead whose beats span less or more than this is not in the unit that its file states.
_POSSIBLE_MV = (0.03, 30)
_FITTED_MM, _LOWEST_MM, _TALLEST_MM = 15, 20, 35


def read_trace(source: Source, start_s: float, end_s: float) -> tuple[np.ndarray, float, float]:
    """Return a stretch without baseline wander, NaN where invalid; its rate; and its first sample's time."""
    first = max(0, int((start_s - _MARGIN_S) * source.fs))
    raw = source.samples(first, min(source.n_samples, int((end_s + _MARGIN_S) * source.fs)))
    trace, invalid, fs = fill_gaps(raw.astype(float)), ~np.isfinite(raw), min(source.fs, _HIGHEST_FS)
    if fs < source.fs:
        trace = resample(trace, source.fs, fs)
        invalid = invalid[np.minimum(np.arange(len(trace)) * source.fs / fs, len(raw) - 1).astype(int)]
    trace = np.where(invalid, np.nan, band_limit(trace - trace[0], fs, BASELINE_HZ, fs))
    begin, stop = (math.ceil((time_s - first / source.fs) * fs - 1e-6) for time_s in (start_s, end_s))
    return trace[begin : stop + 1], fs, first / source.fs + begin / fs


def _extent(trace: np.ndarray) -> np.ndarray:
    valid = trace[np.isfinite(trace)]
    return np.array([valid.min(), valid.max()]) if len(valid) else np.zeros(2)


def make_strips(findings: Findings, events: Sequence[Event]) -> list[dict[str, Any]]:
    """Return what the page's script needs to draw the strip of each event."""
    strips = [_marks(findings, event) for event in events]
    if findings.source.beats_s is not None:
        return strips
    traces = [read_trace(findings.source, *event.shown_s) for event in events]
    heights = np.array([np.ptp(_extent(trace)) for trace, _, _ in traces])
    # One gain for the page, taken from ordinary rhythm, so that a flat line is not magnified into a signal.
    ordinary = heights[[event.kind in ("flagged", "minute", "rate") for event in events]]
    typical = float(np.median(ordinary) if len(ordinary) else heights.max(initial=0))
    possible = _POSSIBLE_MV[0] <= typical <= _POSSIBLE_MV[1] or (not len(ordinary) and typical < 1)
    calibrated = findings.source.calibrated and possible
    if calibrated:
        gain = _STANDARD_MM_A_MV * (2.0 if len(ordinary) and typical < 0.5 else 1.0)
    else:
        gain = _FITTED_MM / (typical or 1)
    for strip, (trace, fs, first_s) in zip(strips, traces, strict=True):
        strip |= {"fs": fs, "first": first_s, **_on_paper(trace, gain, calibrated)}
    return strips


def _on_paper(trace: np.ndarray, gain: float, calibrated: bool) -> dict[str, Any]:
    """The trace in hundredths of a millimetre above the foot of its row, at a lower gain if it is tall."""
    low, high = _extent(trace)
    shrink = next((each for each in (1, 2) if (high - low) * gain / each <= _TALLEST_MM - 1), 4)
    gain /= shrink
    height = int(np.clip(5 * math.ceil(((high - low) * gain + 1) / 5), _LOWEST_MM, _TALLEST_MM))
    millimetres = np.clip((trace - (low + high) / 2) * gain + height / 2, -5, height + 10)
    steps = np.nan_to_num(np.round(millimetres * STEPS_A_MM), nan=INVALID).astype("<i2")
    shrunk = {1: "", 2: " and halved", 4: " and quartered"}[shrink]
    return {
        "trace": base64.b64encode(steps.tobytes()).decode(),
        "height": height,
        "pulse": gain if calibrated else None,
        "gain": f"{gain:g} mm/mV" if calibrated else f"gain unknown, height fitted to the paper{shrunk}",
    }


def _marks(findings: Findings, event: Event) -> dict[str, Any]:
    """The beats and episodes within a strip. The beat before it comes too, for the first interval."""
    start_s, end_s = event.shown_s
    first, stop = findings.beats_s.searchsorted([start_s, end_s + 1e-6])
    beats = slice(max(0, first - 1), stop)
    episodes = findings.episodes
    inside = episodes[(episodes.end_s > start_s) & (episodes.start_s < end_s)]
    return {
        "start": float(start_s),
        "end": float(end_s),
        "beats": np.round((findings.beats_s[beats] - start_s) * 1000).astype(int).tolist(),
        "kinds": "".join(BEAT_KINDS[kind] for kind in findings.kinds[beats]),
        "episodes": inside[["start_s", "end_s", "kind"]].to_numpy().tolist(),
    }
