"""Strips of ECG with labels along time, on which the encoder trains."""

from scd_dl.data.strips.datamodule import StripData

__all__ = ["StripData"]
