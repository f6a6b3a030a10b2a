"""Files and downloads to one recording type. Nothing here imports torch."""

from typing import TYPE_CHECKING, Any

from scd_dl.records.folders import find_recordings
from scd_dl.records.reader import open_recording, read
from scd_dl.records.source import Recording, Source

if TYPE_CHECKING:
    from scd_dl.records.remote.physionet import download_database

__all__ = ["Recording", "Source", "download_database", "find_recordings", "open_recording", "read"]


def __getattr__(name: str) -> Any:
    # Reading a local file should not pay for importing the network libraries.
    if name == "download_database":
        from scd_dl.records.remote.physionet import download_database

        return download_database
    raise AttributeError(f"module 'scd_dl.records' has no attribute {name!r}")
