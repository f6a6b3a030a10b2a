"""Strips of ECG with labels along time, on which the encoder trains."""

from scd_dl.data.strips.module import StripData

__all__ = ["StripData"]
