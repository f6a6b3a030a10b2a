"""Delimited text: recordings, lists of RR intervals, streams and cohort files."""
