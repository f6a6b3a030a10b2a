"""Cohorts: which recordings belong to whom, and when each arrest began."""

import hashlib
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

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

GROUPS = ("scd", "healthy", "chf", "cad", "control")
_FINGERPRINT_SAMPLES = 4096


@dataclass(frozen=True)
class Entry:
    """One recording of a cohort.

    Attributes:
        record: The recording as the cohort file names it.
        path: Its absolute path, or its URL.
        subject: The person; splits never part one person's recordings.
        group: One of `GROUPS`.
        onset_s: Onset of ventricular fibrillation from the start of the file; None outside group `scd`.
        annotator: The beat annotations to use in place of the waveform.
        source: The database that it is from.
        fs: The sampling rate, for a file that gives none.
        lead: The lead to read; None for the first ECG lead.
        row: Its line in the cohort file.
        cache_dir: Where downloads are kept, if `path` is a URL.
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

    def open(self, lead: str | int | None = None) -> Source:
        """Open the recording at `lead`, or else at the entry's own lead."""
        lead = self.lead if lead is None else lead
        if self.cache_dir is not None:
            return open_remote(self.path, self.cache_dir, lead, self.annotator)
        return open_recording(self.path, self.fs, lead, self.annotator)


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
    group, numbers = fold(row["group"]), {}
    if group and group not in GROUPS:
        faults.append(f"unknown group {row['group']!r}; use {', '.join(GROUPS)}")
    for column in ("onset_s", "fs"):
        try:
            numbers[column] = _positive(column, row[column], mark)
        except ScdError as error:
            faults.append(str(error))
    if row["onset_s"] and group in GROUPS[1:]:
        faults.append(f"has an onset, but group {group} is for people with no arrest")
    entry = Entry(
        record=row["record"],
        path=str(folder / row["record"].replace("\\", "/")),
        subject=row["subject"],
        group=group,
        onset_s=numbers.get("onset_s"),
        annotator=row["annotator"] or None,
        source=row["source"],
        fs=numbers.get("fs"),
        lead=row["lead"] or None,
        row=line,
    )
    return entry, faults


def _identities(entry: Entry, source: Source) -> Iterator[str]:
    """Keys that two entries share if they are one recording: its place, and a hash that survives copying."""
    yield str(locate(entry.path).resolve())
    if source.beats_s is not None:
        values = source.beats_s
    else:
        if source.ecg_leads and source.lead_index != source.ecg_leads[0]:
            source = entry.open(source.ecg_leads[0])
        span = min(_FINGERPRINT_SAMPLES, source.n_samples)
        starts = sorted({(source.n_samples - span) * k // 2 for k in range(3)})
        values = np.concatenate([source.samples(start, start + span) for start in starts])
    values = np.nan_to_num(values)
    if values.min() < values.max():  # Two flat lines are alike without being copies.
        # Single precision forgives the last digits, which change with the format and the unit.
        yield hashlib.sha256((np.clip(values, -1e30, 1e30).astype(np.float32) + 0).tobytes()).hexdigest()


def _subject_problems(entries: list[Entry]) -> Iterator[tuple[int, str]]:
    first: dict[str, Entry] = {}
    for entry in entries:
        if not entry.subject or entry.group not in GROUPS:
            continue
        other = first.setdefault(fold(entry.subject), entry)
        if other.subject != entry.subject:
            yield entry.row, f"subject {entry.subject} is spelled {other.subject} in row {other.row}"
        if other.group != entry.group:
            yield (
                entry.row,
                f"subject {entry.subject} is {entry.group} here but {other.group} in row {other.row}",
            )


def _open_entry(
    entry: Entry, seen: dict[str, list[tuple[Entry, str]]], onset_given: bool
) -> tuple[Entry, list[str]]:
    """The entry with its onset resolved, and what is wrong with its file. `seen` holds earlier entries."""
    try:
        source = entry.open()
        keys = list(_identities(entry, source))
    except ScdError as error:
        return entry, [str(error).replace(entry.path, entry.record, 1)]
    faults = []
    for other, lead in (earlier for key in keys for earlier in seen.get(key, [])):
        if other.subject != entry.subject or lead == f"{source.lead_index} {source.lead}":
            whose = "" if other.subject == entry.subject else f", under subject {other.subject}"
            faults.append(f"{entry.record} is the same recording as {other.record} in row {other.row}{whose}")
            break
    for key in keys:
        seen.setdefault(key, []).append((entry, f"{source.lead_index} {source.lead}"))
    if entry.group == "scd" and not onset_given:
        entry = replace(entry, onset_s=source.onset_s)
        if entry.onset_s is None:
            faults.append(f"no onset: onset_s is empty and {entry.record} has no #vfon comment")
    elif entry.group in GROUPS[1:] and source.onset_s is not None:
        log.warning(
            f"{entry.record}: is in group {entry.group}, yet its header gives an onset of fibrillation"
        )
    return entry, faults


def read_cohort(path: str | Path, min_subjects: int = 0) -> Cohort:
    """Read a cohort file and check it as a whole, opening every recording.

    Raises:
        ScdError: Listing every problem by row, and saying so if there are fewer than `min_subjects` subjects.
    """
    name, file = str(path), Path(path).expanduser().absolute()
    with reading(name):
        require(file.is_file(), f"{name}: no such cohort file; give a CSV file, `physionet` or `simulated`")
        rows, separator, problems = read_cohort_rows(name, file)
    mark = decimal_mark((row[column] for row in rows.values() for column in ("onset_s", "fs")), separator)
    entries: list[Entry] = []
    seen: dict[str, list[tuple[Entry, str]]] = {}
    for line, row in rows.items():
        entry, faults = _entry(line, row, file.parent, mark)
        if entry.record:
            entry, more = _open_entry(entry, seen, onset_given=bool(row["onset_s"]))
            faults += more
        entries.append(entry)
        problems += [(line, fault) for fault in faults]
    problems += _subject_problems(entries)

    lines = [f"row {line}: {fault}" for line, fault in sorted(problems, key=lambda problem: problem[0])]
    if (subjects := len({entry.subject for entry in entries} - {""})) < min_subjects:
        lines.append(f"too few subjects for the folds: {subjects}, where at least {min_subjects} are needed")
    require(not lines, "\n  ".join([f"{name}: {len(lines)} problem{'s' * (len(lines) > 1)}:", *lines]))
    return Cohort(name, tuple(entries), any(fold(entry.source).startswith("simulated") for entry in entries))


def physionet_cohort(
    base_url: str | None = None, cache_dir: str | Path | None = None, beats: bool = False
) -> Cohort:
    """The patients of sddb whose header gives an onset, and the healthy people of nsrdb.

    Only headers are downloaded here; each entry downloads what is read from it.

    Args:
        base_url: Where the databases are; by default `SCD_DL_PHYSIONET_URL`, or else PhysioNet itself.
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
                cache_dir=str(cache_root(cache_dir).absolute()),
            )
            entries.append(entry)
    return Cohort("physionet", tuple(entries), simulated=False)
