"""Checking the signals, rates and beat times that a caller passes in."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.errors import ScdError, require
from scd_dl.records import Recording, Source, limits
from scd_dl.records.channels import Channel, Waveform, in_memory, waveform_source
from scd_dl.records.leads import standard_lead
from scd_dl.signal.beats import rough_bpm

log = logging.getLogger(__name__)

_POSSIBLE_BPM = (25, 260)


def check_rate(fs: float | None) -> float:
    if fs is None:
        raise ScdError("the sampling rate is not known; give it as `fs` or --fs")
    limits.check_rate("signal", fs)
    return float(fs)


def check_samples(signal: Any) -> np.ndarray:
    samples = np.asarray(signal)
    if samples.ndim == 2 and 1 in samples.shape:
        samples = samples.ravel()
    require(
        samples.ndim == 1 and samples.dtype.kind in "fiu",
        f"give one lead as real numbers of shape (N,), not {samples.dtype} of shape {samples.shape}",
    )
    return samples


def check_beats(beats_s: Any, after_s: float = 0.0) -> np.ndarray:
    beats = check_samples(beats_s).astype(np.float64)
    ordered = np.isfinite(beats).all() and (np.diff(beats, prepend=after_s) >= 0).all()
    require(ordered, "beat times must be finite, increasing seconds from the start of the recording")
    limits.SECONDS.check("beat times", beats.max(initial=0))
    return beats


def _several(signal: Any, fs: float | None, name: str, leads: Sequence[str | int]) -> Source:
    """A source of the rows of an array, which are `leads`, or of a recording from `read_leads`."""
    if isinstance(signal, Recording):
        name, leads, fs, signal = name or signal.name, signal.lead.split(", "), signal.fs, signal.signal
    elif isinstance(signal, pd.DataFrame) and all(standard_lead(str(column)) for column in signal):
        leads = list(signal)
    rows = np.atleast_2d(signal)
    require(
        rows.ndim == 2 and len(leads) in rows.shape and rows.dtype.kind in "fiu",
        f"give the leads {', '.join(map(str, leads))} as real numbers of shape ({len(leads)}, N), "
        f"not {rows.dtype} of shape {rows.shape}",
    )
    rows = rows if len(rows) == len(leads) else rows.T
    waveforms = [partial(Waveform, fs, len(row), in_memory(row)) for row in rows]
    channels = [
        Channel(str(lead), "mV", each, is_ecg=True) for lead, each in zip(leads, waveforms, strict=True)
    ]
    return replace(waveform_source(name or "signal", "array", channels, check_rate(fs), 0), name=name)


def many_ecgs(signal: Any, leads: Sequence[str | int]) -> list[Any]:
    """Return the ECGs of an array (ECGs, leads, N) or of a list, for a model on these leads; or else none."""
    if isinstance(signal, list | tuple) and signal:
        first = signal[0]
        is_ecg = isinstance(first, Recording | Source) or np.ndim(first) == 2
        return list(signal) if is_ecg or (len(leads) < 2 and getattr(first, "ndim", 0) == 1) else []
    return list(signal) if getattr(signal, "ndim", 0) == 3 else []


def as_source(
    signal: Any, fs: float | None = None, name: str = "", leads: Sequence[str | int] = ()
) -> Source:
    if isinstance(signal, Source):
        return signal
    if leads and getattr(signal, "beats_s", None) is None:
        return _several(signal, fs, name, leads)
    if isinstance(signal, Recording):
        name = name or signal.name
        if signal.beats_s is not None:
            return Source(name, "beats", 0, 0, lambda start, stop: np.empty(0), beats_s=signal.beats_s)
        signal, fs = signal.signal, signal.fs
    samples = check_samples(signal)
    return Source(name, "array", check_rate(fs), len(samples), in_memory(samples))


def warn_of_wrong_rate(source: Source) -> None:
    """For a rate that the user gave: warn if the heart could not beat as it then seems to."""
    if source.beats_s is None:
        bpm = rough_bpm(source.samples(0, min(source.n_samples, 1 << 17)), source.fs)
        if bpm is not None and not _POSSIBLE_BPM[0] <= bpm <= _POSSIBLE_BPM[1]:
            message = "%s: at %g Hz the heart rate would be an impossible %.0f a minute; is --fs right?"
            log.warning(message, source.name, source.fs, bpm)


def warn_of_other_lead(source: Source, usual: str | None) -> None:
    """Warn if a model that was trained on one of the standard leads is given another of them."""
    wanted, given = standard_lead(usual or ""), standard_lead(source.lead)
    if wanted and given and wanted != given:
        log.warning("%s: the model was trained on lead %s, and is given %s", source.name, wanted, given)
