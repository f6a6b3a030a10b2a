"""Cohorts, the windows taken from them, and the LightningDataModules that serve those."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from scd_dl.data.fusion import FusionInputs
from scd_dl.data.hrv import HRVInputs
from scd_dl.data.inputs import BeatInputs, ImageInputs, Inputs, WaveformInputs
from scd_dl.data.rhythm import RhythmInputs
from scd_dl.data.transfer import TransferInputs
from scd_dl.data.trend import TrendInputs

if TYPE_CHECKING:
    from scd_dl.data.batches import Batch
    from scd_dl.data.module import CohortData
    from scd_dl.data.selection import Selection
    from scd_dl.data.strips import StripData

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
    "StripData",
    "TransferInputs",
    "TrendInputs",
    "WaveformInputs",
]

_HOMES = {"Batch": "batches", "CohortData": "module", "Selection": "selection", "StripData": "strips"}


def __getattr__(name: str) -> Any:
    # Scoring needs the inputs alone, and should not wait for Lightning to be imported.
    if name in _HOMES:
        return getattr(import_module(f"scd_dl.data.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'scd_dl.data' has no attribute {name!r}")
