"""Files and downloads to one recording type. Nothing here imports torch."""

from scd_dl.records.reader import open_recording, read
from scd_dl.records.source import Recording, Source

__all__ = ["Recording", "Source", "open_recording", "read"]
