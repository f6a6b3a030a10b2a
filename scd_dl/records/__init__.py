"""Files and downloads to one recording type. Nothing here imports torch."""

from typing import TYPE_CHECKING

from scd_dl.lazy import lazy_names
from scd_dl.records.folders import find_recordings
from scd_dl.records.lead_sets import read_leads
from scd_dl.records.reader import open_recording, read
from scd_dl.records.source import Recording, Source

if TYPE_CHECKING:
    from scd_dl.records.remote.physionet import download_database

__all__ = [
    "Recording",
    "Source",
    "download_database",
    "find_recordings",
    "open_recording",
    "read",
    "read_leads",
]
# Reading a local file should not pay for importing the network libraries.
__getattr__ = lazy_names(__name__, "records.remote.physionet:download_database")
