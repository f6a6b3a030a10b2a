"""Files and downloads to one recording type. Nothing here imports torch."""

from scd_dl.records.folders import find_recordings
from scd_dl.records.lead_sets import read_leads
from scd_dl.records.reader import open_recording, read
from scd_dl.records.source import Recording, Source

__all__ = ["Recording", "Source", "find_recordings", "open_recording", "read", "read_leads"]
