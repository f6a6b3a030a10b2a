"""What opening a recording tells, before any window is taken from it."""

import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from scd_dl.cohorts.entry import Entry
from scd_dl.errors import ScdError
from scd_dl.records import Source
from scd_dl.records.channels import MissingLead
from scd_dl.records.faults import reading
from scd_dl.records.reader import locate

_FINGERPRINT_SAMPLES = 4096


class RecordingInfo(NamedTuple):
    """What a cohort's checks need to know of a recording.

    Attributes:
        fault: Why it cannot be used, if it cannot.
        damaged: Whether the fault lies in the file's content, and not in the cohort that names it.
        file: Its real path.
        fingerprint: See `fingerprint`.
        lead: The position and the name of the lead that is read.
        duration_s: Its length.
        onset_s: The onset that its header gives.
    """

    fault: str = ""
    damaged: bool = False
    file: str = ""
    fingerprint: str = ""
    lead: str = ""
    duration_s: float = 0.0
    onset_s: float | None = None


Probe = Callable[[Sequence[Entry]], list[RecordingInfo]]


def fingerprint(entry: Entry, source: Source) -> str:
    """Return a hash of an opened recording that survives copying, or "" if the recording is flat."""
    if source.beats_s is not None:
        values = source.beats_s
    else:
        if source.ecg_leads and source.lead_index != source.ecg_leads[0]:
            source = entry.open(source.ecg_leads[0])
        span = min(_FINGERPRINT_SAMPLES, source.n_samples)
        starts = sorted({(source.n_samples - span) * k // 2 for k in range(3)})
        values = np.concatenate([source.samples(start, start + span) for start in starts])
    values = np.nan_to_num(values)
    if not len(values) or values.min() == values.max():  # Two flat lines are alike without being copies.
        return ""
    # Single precision forgives the last digits, which change with the format and the unit.
    return hashlib.sha256((np.clip(values, -1e30, 1e30).astype(np.float32) + 0).tobytes()).hexdigest()


def probe_recording(entry: Entry, check: Callable[[Source], object] = lambda source: None) -> RecordingInfo:
    """Open a recording and return its facts. `check` may refuse it, as for want of a lead."""
    file = ""
    try:
        with reading(entry.path):
            file = entry.path if entry.cache_dir else str(locate(entry.path).resolve())
        check(source := entry.open())
        mark, lead = fingerprint(entry, source), f"{source.lead_index} {source.lead}"
    except ScdError as error:
        return RecordingInfo(str(error), damaged=bool(file) and not isinstance(error, MissingLead))
    return RecordingInfo("", False, file, mark, lead, source.duration_s, source.onset_s)


def probe_each(entries: Sequence[Entry]) -> list[RecordingInfo]:
    """The plainest `Probe`, which opens every recording in turn."""
    return [probe_recording(entry) for entry in entries]
