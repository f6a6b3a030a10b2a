"""Cleaning several leads together, with a gate that forgives the bad leads of a resting ECG."""

from collections import Counter

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from scd_dl.signal.beats import detect_beats, shared_beats
from scd_dl.signal.filters import band_limit, fill_gaps, resample
from scd_dl.signal.window import FS, MIN_LEVELS, Unusable, Window, beat_window

_MOST_INVALID, _MOST_STILL = 0.1, 0.75
_FLAT_MV, _TALLEST_MV = 0.02, 30.0
_QRS_BAND_HZ, _PIECE_S, _UPSTROKE_S = (4, 35), 2.5, 0.05
# The kurtosis of noise is 3 and that of a wave is less. Beats stand out from the stretches between them.
_PEAKED = 3.8
_REACH_S, _MOST_PEAKS, _ALIKE, _BY_CHANCE = 0.15, 8, 0.6, 0.2
_CYCLE_S, _FAINTEST_MV, _LINE_BINS, _LIKE_A_SINE = (0.25, 2), 0.03, 7, 0.9


def lead_faults(raw: np.ndarray) -> list[str]:
    """Return what is wrong with each lead of `raw` (leads, N) in millivolts, or "" for a sound one.

    Examples:
        >>> wave = np.sin(np.arange(100.0))
        >>> lead_faults(np.stack([wave, 0 * wave, np.nan * wave, 1000 * wave]))
        ['', 'flat', 'invalid', 'over 30 mV']
    """
    height = np.fmax.reduce(raw, 1) - np.fmin.reduce(raw, 1)
    faults = {
        "invalid": np.isnan(raw).mean(1) > _MOST_INVALID,
        "flat": (height < _FLAT_MV) | (_still(raw) > _MOST_STILL),
        f"over {_TALLEST_MV:g} mV": height > _TALLEST_MV,
    }
    return np.select(list(faults.values()), list(faults), "").tolist()


def _still(raw: np.ndarray, pieces: int = 20) -> np.ndarray:
    """The share of each lead that lies in stretches which do not move at all."""
    parts = raw[:, : raw.shape[1] // pieces * pieces].reshape(len(raw), pieces, -1)
    return (parts == parts[..., :1]).all(2).mean(1)


def _in_another_unit(lead: np.ndarray, fs: float) -> bool:
    """Whether a lead is too steep throughout, as in microvolts, or is a tiny ECG, as in volts."""
    lag = max(1, round(_UPSTROKE_S * fs))
    pieces = np.array_split(np.abs(lead[lag:] - lead[:-lag]), max(1, int(len(lead) / fs / _PIECE_S)))
    if np.median([piece.max(initial=0) for piece in pieces]) > _TALLEST_MV:
        return True
    tiny = np.ptp(lead) < _FLAT_MV and len(np.unique(lead)) >= MIN_LEVELS
    return bool(tiny and _shows_beats(lead[None] / np.ptp(lead), fs))


def _shows_beats(leads: np.ndarray, fs: float) -> bool:
    step = max(1, int(fs / 100))
    reach, pieces = round(_REACH_S * fs / step), max(1, int(leads.shape[1] / fs / _PIECE_S))
    band = band_limit(leads, fs, *_QRS_BAND_HZ)[:, ::step][:, reach:-reach].astype(np.float32)
    return _has_like_peaks(band, reach, pieces) or _is_periodic(band, fs / step)


def _is_periodic(band: np.ndarray, fs: float) -> bool:
    """Whether the leads repeat at a heart's rate, as fast wide complexes do, with no calm between them.

    A sine, such as hum, has all that repeats in one line of its spectrum, and does not count.
    """
    power = np.square(abs(np.fft.rfft(band, 2 * band.shape[1]))).sum(0)
    products = np.fft.irfft(power)
    likeness = products[round(_CYCLE_S[0] * fs) : round(_CYCLE_S[1] * fs)].max() / max(products[0], 1e-12)
    line = np.convolve(power, np.ones(_LINE_BINS)).max() / max(power.sum(), 1e-12)
    return bool(band.std() > _FAINTEST_MV and likeness > max(_ALIKE, line / _LIKE_A_SINE))


def _has_like_peaks(band: np.ndarray, reach: int, pieces: int) -> bool:
    """Whether some lead has peaks throughout, and the leads' shape at those peaks comes again."""
    band = band / np.maximum(band.std(1, keepdims=True), 1e-9)
    size = (band.shape[1] - 2 * reach) // pieces
    power = np.square(band[:, reach : reach + size * pieces]).reshape(len(band), pieces, size)
    kurtosis = np.square(power).mean(2) / np.maximum(np.square(power.mean(2)), 1e-12)
    if not (np.median(kurtosis, 1) > _PEAKED).any():
        return False
    peaks = (power.sum(0).argmax(1) + size * np.arange(pieces))[:: -(-pieces // _MOST_PEAKS)]
    shapes = sliding_window_view(band.T.ravel(), (2 * reach + 1) * len(band))[:: len(band)].copy()
    norms = np.sqrt(np.einsum("ij,ij->i", shapes, shapes)) + 1e-9
    likeness = shapes[peaks] @ shapes.T / norms / norms[peaks, None]
    likeness[np.abs(np.arange(len(shapes)) - peaks[:, None]) <= reach] = 0
    # The fewer the leads, the more alike are two stretches of noise by chance.
    return bool(np.median(likeness.max(1)) > _ALIKE + _BY_CHANCE / len(band) ** 2)


def clean_leads(
    raw: np.ndarray, fs: float, new_fs: float, length: int, band_hz: tuple[float, float] | None = None
) -> np.ndarray:
    """Return leads (leads, N) as (leads, length) millivolts at `new_fs`, each around its own median.

    A bad lead becomes zeros. Leads that are a little short go on from their own start.

    Raises:
        Unusable: If a lead is in another unit, over half of the leads are bad, or the others show no beats.
    """
    raw = np.where(np.isinf(raw), np.nan, raw)
    faults = lead_faults(raw)
    sound = [i for i, fault in enumerate(faults) if not fault]
    for lead, fault in zip(raw, faults, strict=True):
        if fault not in ("", "invalid") and _in_another_unit(fill_gaps(lead), fs):
            size = f"under {_FLAT_MV:g} mV" if fault == "flat" else fault
            raise Unusable(f"a lead is {size}; is the unit millivolts?")
    if 2 * len(sound) < len(raw):
        [(usual, _)] = Counter(filter(None, faults)).most_common(1)
        raise Unusable(f"{'most leads are' if len(raw) > 1 else 'the lead is'} {usual}")
    leads = resample(np.stack([fill_gaps(raw[i]) for i in sound]), fs, new_fs)[:, :length]
    if not _shows_beats(leads, new_fs):
        raise Unusable("no heartbeat")
    if band_hz:
        leads = band_limit(leads, new_fs, *band_hz)
    cleaned = np.zeros((len(raw), length))
    cleaned[sound] = (leads - np.median(leads, 1, keepdims=True))[:, np.arange(length) % leads.shape[1]]
    return cleaned


def lead_window(
    raw: np.ndarray, fs: float, duration_s: float, length: int, band_hz: tuple[float, float] | None = None
) -> Window:
    """Return the `clean_leads` of `raw` (leads, N) at 128 Hz, with one set of beats. One lead is 1-D.

    A bad lead makes the window unusable, since the methods that take it never learn to do without one.
    """
    leads = clean_leads(raw, fs, FS, length)
    if not leads.any(1).all():
        raise Unusable(f"a lead is {max(lead_faults(np.where(np.isinf(raw), np.nan, raw)))}")
    sound = leads[:, : round(duration_s * FS)]
    if (beats := shared_beats(sound, FS)) is None:
        beats = detect_beats(sound[band_limit(sound, FS, *_QRS_BAND_HZ).std(1).argmax()], FS)
    signal = band_limit(leads, FS, *band_hz) if band_hz else leads
    return beat_window(beats / FS, duration_s, signal if len(signal) > 1 else signal[0])


def compress(beats: np.ndarray) -> np.ndarray:
    """Return asinh(4 mV) of beats (..., n) about their means, so that QRS does not dwarf ST and T."""
    return np.arcsinh(4 * (beats - beats.mean(-1, keepdims=True)))
