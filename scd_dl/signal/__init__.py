"""Signal processing on NumPy arrays: gaps, resampling, filters, beats and quality."""

from scd_dl.signal.beats import cut_beats, cut_intervals, detect_beats
from scd_dl.signal.filters import band_limit, denoise, fill_gaps, resample
from scd_dl.signal.window import FS, Unusable, Window, beat_window, clean_window

__all__ = [
    "FS",
    "Unusable",
    "Window",
    "band_limit",
    "beat_window",
    "clean_window",
    "cut_beats",
    "cut_intervals",
    "denoise",
    "detect_beats",
    "fill_gaps",
    "resample",
]
