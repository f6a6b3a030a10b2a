"""The windows that are taken from cohorts, and the LightningDataModules that serve those."""

from typing import TYPE_CHECKING

import lazy_loader

from scd_dl.data.inputs.base import Inputs
from scd_dl.data.inputs.beats import BeatInputs
from scd_dl.data.inputs.cox import NoInputs
from scd_dl.data.inputs.fusion import FusionInputs
from scd_dl.data.inputs.hrv import HRVInputs
from scd_dl.data.inputs.resnet import LeadInputs
from scd_dl.data.inputs.rhythm import RhythmInputs
from scd_dl.data.inputs.sae import ImageInputs
from scd_dl.data.inputs.transfer import TransferInputs
from scd_dl.data.inputs.trend import TrendInputs
from scd_dl.data.inputs.waveform import WaveformInputs

if TYPE_CHECKING:
    from scd_dl.cohorts.selection import Selection
    from scd_dl.data.batches import Batch
    from scd_dl.data.datamodule import CohortData
    from scd_dl.data.strips import StripData

__all__ = [
    "Batch",
    "BeatInputs",
    "CohortData",
    "FusionInputs",
    "HRVInputs",
    "ImageInputs",
    "Inputs",
    "LeadInputs",
    "NoInputs",
    "RhythmInputs",
    "Selection",
    "StripData",
    "TransferInputs",
    "TrendInputs",
    "WaveformInputs",
]
# Scoring needs the inputs alone, and should not wait for Lightning to be imported.
__getattr__, _, _ = lazy_loader.attach(
    __name__,
    submod_attrs={"batches": ["Batch"], "datamodule": ["CohortData", "Selection"], "strips": ["StripData"]},
)
