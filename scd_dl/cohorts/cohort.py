"""Cohorts: which recordings belong to whom, and when each arrest began."""

import difflib
import hashlib
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from scd_dl.cohorts.identities import conventions
from scd_dl.errors import ScdError, require
from scd_dl.files import cache_root
from scd_dl.records import Source, open_recording
from scd_dl.records.faults import reading
from scd_dl.records.leads import fold
from scd_dl.records.reader import locate
from scd_dl.records.remote.physionet import list_records, open_remote
from scd_dl.records.text.cohort_file import REQUIRED, read_cohort_rows
from scd_dl.records.text.numbers import clock_seconds, decimal_mark, to_number

log = logging.getLogger(__name__)

EVENT, NO_LABEL = "scd", "unlabelled"
GROUPS = (EVENT, "healthy", "chf", "cad", "control")
"""The groups that the audit knows by name. A cohort may have any others."""
_NUMBER_COLUMNS = ("onset_s", "fs", "outcome_days")
_DISTANT_S = 7 * 86400
_FINGERPRINT_SAMPLES = 4096


@dataclass(frozen=True)
class Entry:
    """One recording of a cohort.

    Attributes:
        record: The recording as the cohort file names it.
        path: Its absolute path, or its URL.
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

    def open(self, lead: str | int | None = None) -> Source:
        """Open the recording at `lead`, or else at the entry's own lead."""
        lead = self.lead if lead is None else lead
        if self.cache_dir is not None:
            return open_remote(self.path, self.cache_dir, lead, self.annotator)
        return open_recording(self.path, self.fs, lead, self.annotator)


class MissingOnsets(ScdError):
    """A cohort has problems, among them `entries` of patients that give no onset."""

    def __init__(self, message: str, entries: list[Entry] | None = None) -> None:
        super().__init__(message)
        self.entries = entries or []


@dataclass(frozen=True)
class Cohort:
    """Recordings that have been checked together. `simulated` is true if any of them is."""

    name: str
    entries: tuple[Entry, ...]
    simulated: bool


def _positive(column: str, cell: str, mark: str | None) -> float | None:
    if not cell:
        return None
    if column == "onset_s" and ":" in cell:
        require(cell.count(":") > 1, f"onset_s {cell!r} could be hours or minutes; write H:MM:SS")
        value = clock_seconds(cell)
    else:
        value = to_number(cell, mark or ".")
        require(
            mark or value == to_number(cell, ","),
            f"{column} {cell!r} could hold a decimal mark or a thousands mark; write it ungrouped, "
            "and not with three decimals",
        )
    if value is None or not 0 < value < math.inf:
        form = "seconds or H:MM:SS after the start" if column == "onset_s" else "a positive number"
        raise ScdError(f"{column} {cell!r} is not {form}")
    return value


def _entry(line: int, row: dict[str, str], folder: Path, mark: str | None) -> tuple[Entry, list[str]]:
    """The row as an entry, and what is wrong with its cells."""
    faults = [f"{column} is empty" for column in REQUIRED if not row[column]]
    group = fold(row["group"]).replace("unlabeled", NO_LABEL)
    fields: dict[str, Any] = {}
    for column in _NUMBER_COLUMNS:
        try:
            fields[column] = _positive(column, row[column], mark)
        except ScdError as error:
            faults.append(str(error))
    for column, what in (("onset_s", "an onset"), ("outcome_days", "outcome_days")):
        if row[column] and group not in (EVENT, ""):
            faults.append(f"has {what}, but group {group} is for recordings that no arrest follows; use scd")
    if row["onset_s"] and row["outcome_days"]:
        faults.append("has both onset_s and outcome_days; give one")
    path = str(folder / row["record"].replace("\\", "/"))
    fields |= conventions(path, row["source"])
    fields |= {key: row[column] for key, column in (("event", "event_id"), ("block", "block")) if row[column]}
    entry = Entry(
        record=row["record"],
        path=path,
        subject=row["subject"],
        group=group,
        annotator=row["annotator"] or None,
        source=row["source"],
        lead=row["lead"] or None,
        row=line,
        **fields,
    )
    return entry, faults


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


def subject_problems(entries: list[Entry], place: Callable[[Entry], str]) -> Iterator[tuple[int, str]]:
    """Yield the row and the fault of each entry that contradicts an earlier one, which `place` names.

    A patient may have recordings before an event, recordings of one other group, and unlabelled ones.
    """
    earlier: dict[str, list[Entry]] = {}
    for entry in (entry for entry in entries if entry.subject and entry.group):
        others, who = earlier.setdefault(fold(entry.subject), []), f"subject {entry.subject}"
        if others and others[0].subject != entry.subject:
            yield entry.row, f"{who} is spelled {others[0].subject} in {place(others[0])}"
        for other in others:
            groups = {entry.group, other.group} - {NO_LABEL}
            if len(groups) > 1 and (EVENT not in groups or "healthy" in groups):
                yield entry.row, f"{who} is {entry.group} here but {other.group} in {place(other)}"
                break
        if other_block := next((o for o in others if entry.block and o.block not in ("", entry.block)), None):
            yield entry.row, f"{who} is in block {entry.block} here but in another in {place(other_block)}"
        others.append(entry)


def merge_people(entries: list[Entry]) -> list[Entry]:
    """Return the entries with one subject name and one block for each person.

    Two subjects are one person if they share a recording, or if the public databases say so.
    """
    names: dict[str, set[str]] = {}
    for entry in entries:
        keys = {entry.subject, entry.person, entry.fingerprint} - {""}
        linked = keys.union(*(names.get(key, ()) for key in keys))
        names |= dict.fromkeys(linked, linked)
    chosen: dict[str, str] = {}
    for entry in sorted(entries, key=lambda entry: entry.subject != entry.person):
        name = chosen.setdefault(min(names[entry.subject]), entry.subject)
        if name != entry.subject:
            log.info("%s: subject %s is the same person as %s", entry.record, entry.subject, name)
    entries = [replace(entry, subject=chosen[min(names[entry.subject])]) for entry in entries]
    blocks = {entry.subject: entry.block for entry in entries if entry.block}
    return [replace(entry, block=entry.block or blocks.get(entry.subject, "")) for entry in entries]


def _open_entry(
    entry: Entry, seen: dict[str, list[tuple[Entry, str]]], onset_given: bool
) -> tuple[Entry, list[str]]:
    """The entry with its onset resolved, and what is wrong with its file. `seen` holds earlier entries."""
    try:
        source = entry.open()
        entry = replace(entry, fingerprint=fingerprint(entry, source))
        keys = list(filter(None, [str(locate(entry.path).resolve()), entry.fingerprint]))
    except ScdError as error:
        return entry, [str(error).replace(entry.path, entry.record, 1)]
    name, faults = entry.record, []
    for other, lead in (earlier for key in keys for earlier in seen.get(key, [])):
        if other.subject != entry.subject or lead == f"{source.lead_index} {source.lead}":
            whose = "" if other.subject == entry.subject else f", under subject {other.subject}"
            faults.append(f"{name} is the same recording as {other.record} in row {other.row}{whose}")
            break
    for key in keys:
        seen.setdefault(key, []).append((entry, f"{source.lead_index} {source.lead}"))
    if entry.group == EVENT and not onset_given:
        entry = replace(entry, onset_s=source.onset_s)
        if entry.onset_s is None:
            faults.append(
                f"no onset: onset_s is empty and {name} has no #vfon comment; `scd-dl inspect` proposes one"
            )
    elif (entry.onset_s or 0) > source.duration_s + _DISTANT_S:
        log.warning(f"{name}: ends over a week before its onset; for such an outcome give outcome_days")
    elif entry.group not in (EVENT, NO_LABEL) and source.onset_s is not None:
        log.warning(f"{name}: is in group {entry.group}, yet its header gives an onset of fibrillation")
    return entry, faults


def read_cohort(path: str | Path, min_subjects: int = 0) -> Cohort:
    """Return the cohort of a cohort file, after opening every recording and checking the whole.

    Raises:
        ScdError: Listing every problem by row, and saying so if there are fewer than `min_subjects` subjects.
    """
    name, file = str(path), Path(path).expanduser().absolute()
    with reading(name):
        require(
            file.is_file(),
            f"{name}: no such cohort file; give a CSV file, `physionet`, `simulated`, "
            "or databases that `scd-dl download --list` shows, joined by +",
        )
        rows, separator, problems = read_cohort_rows(name, file)
    mark = decimal_mark((row[column] for row in rows.values() for column in _NUMBER_COLUMNS), separator)
    entries: list[Entry] = []
    seen: dict[str, list[tuple[Entry, str]]] = {}
    for line, row in rows.items():
        entry, faults = _entry(line, row, file.parent, mark)
        if entry.record:
            entry, more = _open_entry(entry, seen, onset_given=bool(row["onset_s"] or row["outcome_days"]))
            faults += more
        entries.append(entry)
        problems += [(line, fault) for fault in faults]
    if not problems:
        entries = merge_people(entries)
    problems += subject_problems(entries, lambda entry: f"row {entry.row}")
    for group in sorted({entry.group for entry in entries} - {*GROUPS, NO_LABEL}):
        if close := difflib.get_close_matches(group, [*GROUPS, NO_LABEL], 1, 0.65):
            log.warning(f"{name}: group {group!r} is taken as a group of controls; did you mean {close[0]}?")

    lines = [f"row {line}: {fault}" for line, fault in sorted(problems, key=lambda problem: problem[0])]
    if (subjects := len({entry.subject for entry in entries} - {""})) < min_subjects:
        lines.append(f"too few subjects for the folds: {subjects}, where at least {min_subjects} are needed")
    message = "\n  ".join([f"{name}: {len(lines)} problem{'s' * (len(lines) > 1)}:", *lines])
    if untimed := {line for line, fault in problems if fault.startswith("no onset")}:
        raise MissingOnsets(message, [entry for entry in entries if entry.row in untimed])
    require(not lines, message)
    return Cohort(name, tuple(entries), any(fold(entry.source).startswith("simulated") for entry in entries))


def physionet_cohort(
    base_url: str | None = None, cache_dir: str | Path | None = None, beats: bool = False
) -> Cohort:
    """Return the patients of sddb whose header gives an onset, and the healthy people of nsrdb.

    Only headers are downloaded here; each entry downloads what is read from it.

    Args:
        base_url: A server or a folder; by default `SCD_DL_PHYSIONET_URL`, or else PhysioNet itself.
        cache_dir: Where downloads are kept.
        beats: Open the beat annotations in place of the waveforms.
    """
    entries: list[Entry] = []
    for database, group, annotator in (("sddb", "scd", "ari"), ("nsrdb", "healthy", "atr")):
        for url, onset_s in list_records(database, base_url, cache_dir).items():
            if group == "scd" and onset_s is None:
                continue
            record = url.rpartition("/")[2].removesuffix(".hea")
            entry = Entry(
                record=f"{database}/{record}",
                path=url,
                subject=f"{database}-{record}",
                group=group,
                onset_s=onset_s,
                annotator=annotator if beats else None,
                source=database,
                row=len(entries) + 1,
                cache_dir=str(cache_root(cache_dir).absolute()) if "://" in url else None,
                person=f"{database}-{record}",
            )
            entries.append(entry)
    return Cohort("physionet", tuple(entries), simulated=False)
