"""Delimited text: recordings, lists of RR intervals, streams and cohort files."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scd_dl.records.text.recording import open_text

__all__ = ["open_text"]


def __getattr__(name: str) -> Any:
    # The binary formats use the helpers in this folder, and the text reader uses theirs.
    if name == "open_text":
        from scd_dl.records.text.recording import open_text

        return open_text
    raise AttributeError(f"module 'scd_dl.records.text' has no attribute {name!r}")
