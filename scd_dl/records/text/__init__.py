"""Delimited text: recordings, lists of RR intervals, streams and cohort files."""

from typing import TYPE_CHECKING

from scd_dl.lazy import lazy_names

if TYPE_CHECKING:
    from scd_dl.records.text.recording import open_text

__all__ = ["open_text"]
# The binary formats use the helpers in this folder, and the text reader uses theirs.
__getattr__ = lazy_names(__name__, "records.text.recording:open_text")
