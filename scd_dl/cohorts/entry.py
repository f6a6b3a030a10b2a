"""One recording of a cohort."""

import math
from dataclasses import dataclass

from scd_dl.records import Source, open_recording

EVENT, CENSORED, NO_LABEL = "scd", "censored", "unlabelled"
DAYS, OUTCOME = "follow_up_days", "outcome"
DAY_S = 86400

Cell = float | str | None
"""A label or a covariate: a number, a word, or None if it is unknown."""


@dataclass(frozen=True)
class Entry:
    """One recording of a cohort.

    Attributes:
        record: The recording as the cohort file names it.
        path: Its absolute path, or its URL; empty in a cohort without recordings.
        subject: The person; splits never part one person's recordings.
        group: `scd` if an event follows the recording, `unlabelled` if that is not known, or else any name.
        onset_s: Onset of ventricular fibrillation from the start of the file; None outside group `scd`.
        annotator: The beat annotations to use in place of the waveform.
        source: The database that it is from.
        fs: The sampling rate, for a file that gives none.
        lead: The lead to read; None for the first ECG lead.
        row: Its line in the cohort file.
        cache_dir: Where downloads are kept, if `path` is a URL.
        event: Tells apart the events of a patient who had several.
        block: Subjects of one block are never parted, and intervals resample them together.
        outcome_days: Days to an event that came long after the recording, in place of `onset_s`.
        clear_s: Windows end at least this long before the onset, whatever the selection says.
        end_s: A recording without an onset is cut off here as if it had one.
        person: The person's name in the public databases, if the record is known from one.
        fingerprint: A hash of some of the samples, which survives copying; empty for a downloaded waveform.
        split: `train`, `val` or `test`, if the cohort says which part its subject is in.
        excerpt: The start and the end in seconds of the only stretch to take windows from.
        labels: Its cells in the columns that are predicted, if those take the place of `group`.
        covariates: Its cells in the columns that a model reads beside the ECG.
        duration_s: Its length, once a cohort file's checks have opened it.
        fault: Why it cannot be read. Only a cohort without groups keeps such a recording, to report it.
    """

    record: str
    path: str
    subject: str
    group: str
    onset_s: float | None = None
    annotator: str | None = None
    source: str = ""
    fs: float | None = None
    lead: str | None = None
    row: int = 0
    cache_dir: str | None = None
    event: str = ""
    block: str = ""
    outcome_days: float | None = None
    clear_s: float = 0.0
    end_s: float | None = None
    person: str = ""
    fingerprint: str = ""
    split: str = ""
    excerpt: tuple[float, float] = (0.0, math.inf)
    labels: tuple[Cell, ...] = ()
    covariates: tuple[Cell, ...] = ()
    duration_s: float = 0.0
    fault: str = ""

    @property
    def is_labelled(self) -> bool:
        """Whether anything is known of its outcome."""
        return self.group != NO_LABEL or any(label is not None for label in self.labels)

    def span(self, lead_s: float = 0.0) -> tuple[float, float]:
        """Return its `excerpt`, cut off `lead_s` before any event, or `clear_s` before if that is longer."""
        events_s = [self.onset_s, self.end_s, DAY_S * (self.outcome_days or 0)]
        event_s = min(filter(None, events_s), default=math.inf)
        return self.excerpt[0], min(self.excerpt[1], event_s - max(lead_s, self.clear_s))

    @property
    def reading(self) -> tuple[object, ...]:
        """The fields that decide what `open` gives."""
        return self.path, self.fs, self.lead, self.annotator

    def open(self, lead: str | int | None = None) -> Source:
        """Open the recording at `lead`, or else at the entry's own lead."""
        lead = self.lead if lead is None else lead
        if self.cache_dir is not None:
            from scd_dl.cohorts.physionet import open_remote  # Scoring should not wait for `requests`.

            return open_remote(self.path, self.cache_dir, lead, self.annotator)
        return open_recording(self.path, self.fs, lead, self.annotator)
