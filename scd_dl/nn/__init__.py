"""Numerical kernels and layers in plain torch."""

from scd_dl.nn.image import BandImage
from scd_dl.nn.modwpt import MODWPT

__all__ = ["MODWPT", "BandImage"]
