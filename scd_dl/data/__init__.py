"""Cohorts, the windows taken from them, and the LightningDataModule that serves those."""

from scd_dl.data.batches import Batch
from scd_dl.data.fusion import FusionInputs
from scd_dl.data.hrv import HRVInputs
from scd_dl.data.inputs import BeatInputs, ImageInputs, Inputs
from scd_dl.data.module import CohortData
from scd_dl.data.rhythm import RhythmInputs
from scd_dl.data.selection import Selection
from scd_dl.data.trend import TrendInputs

__all__ = [
    "Batch",
    "BeatInputs",
    "CohortData",
    "FusionInputs",
    "HRVInputs",
    "ImageInputs",
    "Inputs",
    "RhythmInputs",
    "Selection",
    "TrendInputs",
]
