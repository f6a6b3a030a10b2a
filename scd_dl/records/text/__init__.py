"""Delimited text: recordings, lists of RR intervals, streams and cohort files."""

from scd_dl.records.text.recording import open_text

__all__ = ["open_text"]
