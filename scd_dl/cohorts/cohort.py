"""Cohorts: which recordings belong to whom, and the checks of them as a whole."""

import difflib
import logging
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from scd_dl.cohorts.entry import EVENT, NO_LABEL, Entry
from scd_dl.cohorts.identities import spelling
from scd_dl.cohorts.misreadings import may_mean_sudden_death
from scd_dl.cohorts.probe import Probe, RecordingInfo, probe_each
from scd_dl.cohorts.public import PublicRecords, packaged_cohorts
from scd_dl.cohorts.rows import read_entries
from scd_dl.cohorts.schema import GROUPED, Problem, Schema
from scd_dl.cohorts.twins import with_twins_in_blocks
from scd_dl.errors import ScdError, listed, require
from scd_dl.records.faults import reading
from scd_dl.records.leads import fold

log = logging.getLogger(__name__)

GROUPS = (EVENT, "healthy", "chf", "cad", "control")
"""The groups that the audit knows by name. A cohort may have any others."""
_DISTANT_S = 7 * 86400
# An excerpt that ends so long before an onset may be the patient's own control.
_QUIET_S = 3600
_PROBLEMS_SHOWN = 200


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


def subject_problems(entries: list[Entry], place: Callable[[Entry], str]) -> Iterator[tuple[int, str]]:
    """Yield the row and the fault of each entry that contradicts an earlier one, which `place` names.

    A patient may have recordings before an event, recordings of one other group, and unlabelled ones.
    """
    earlier: dict[str, dict[tuple[str, ...], Entry]] = {}
    for entry in (entry for entry in entries if entry.subject and entry.group):
        kinds, who = earlier.setdefault(spelling(entry.subject), {}), f"subject {entry.subject}"
        others = list(kinds.values())
        if others and others[0].subject != entry.subject:
            yield entry.row, f"{who} is spelled {others[0].subject} in {place(others[0])}"
        for other in others:
            groups = {entry.group, other.group} - {NO_LABEL}
            if len(groups) > 1 and (EVENT not in groups or "healthy" in groups):
                yield entry.row, f"{who} is {entry.group} here but {other.group} in {place(other)}"
                break
        for column in ("block", "split"):
            own = getattr(entry, column)
            if found := next((o for o in others if own and getattr(o, column) not in ("", own)), None):
                yield entry.row, f"{who} is in {column} {own} here but in another in {place(found)}"
        kinds.setdefault((entry.group, entry.block, entry.split), entry)
    blocks: dict[str, Entry] = {}
    for entry in (entry for entry in entries if entry.block and entry.split):
        if (first := blocks.setdefault(entry.block, entry)).split != entry.split:
            yield (
                entry.row,
                f"block {entry.block} is in split {entry.split} here but in another in {place(first)}",
            )


def merge_people(entries: list[Entry]) -> list[Entry]:
    """Return the entries with one subject name and one block for each person.

    Two subjects are one person if they share a recording, or if the public databases say so.
    """
    from scipy.cluster.hierarchy import DisjointSet

    people = DisjointSet(entry.subject for entry in entries)
    for entry in entries:
        for key in filter(None, (entry.person, entry.fingerprint)):
            people.add(key)
            people.merge(entry.subject, key)
    chosen: dict[str, str] = {}
    merged = []
    for entry in sorted(entries, key=lambda entry: entry.subject != entry.person):
        if (name := chosen.setdefault(people[entry.subject], entry.subject)) != entry.subject:
            merged.append(f"{entry.record}: subject {entry.subject} is the same person as {name}")
    if merged:
        log.info("%s", listed(merged, "\n", 20))
        entries = [replace(entry, subject=chosen[people[entry.subject]]) for entry in entries]
    blocks = {entry.subject: entry.block for entry in entries if entry.block}
    return [e if e.block or e.subject not in blocks else replace(e, block=blocks[e.subject]) for e in entries]


def _repeats(probed: list[tuple[Entry, RecordingInfo]], schema: Schema) -> Iterator[Problem]:
    """Yield the row and the fault of each recording that is listed again."""
    owners: dict[str, Entry] = {}
    listings: dict[tuple[object, ...], Entry] = {}
    for entry, facts in probed:
        keys = list(filter(None, [facts.file, facts.fingerprint]))
        others = [listings.setdefault((key, entry.subject, facts.lead, entry.excerpt), entry) for key in keys]
        if schema.per_person or not schema.is_archive:
            firsts = [owners.setdefault(key, entry) for key in keys]
            others += [first for first in firsts if first.subject != entry.subject]
        if other := next((each for each in others if each is not entry), None):
            whose = "" if other.subject == entry.subject else f", under subject {other.subject}"
            yield (
                entry.row,
                f"{entry.record} is the same recording as {other.record} in row {other.row}{whose}",
            )


def _with_facts(entry: Entry, facts: RecordingInfo, onset_given: bool, schema: Schema) -> tuple[Entry, str]:
    """The entry with its fingerprint and its onset, and what is wrong with its file."""
    name, fault = entry.record, facts.fault.replace(entry.path, entry.record, 1)
    if fault:
        return (replace(entry, fault=fault), "") if schema.is_archive and facts.damaged else (entry, fault)
    onset_s = entry.onset_s
    if entry.group == NO_LABEL or (entry.group == EVENT and not onset_given):
        onset_s = onset_s or facts.onset_s
        if onset_s is None and entry.group == EVENT:
            fault = (
                f"no onset: onset_s is empty and {name} has no #vfon comment; `scd-dl inspect` proposes one"
            )
    elif (onset_s or 0) > facts.duration_s + _DISTANT_S:
        log.warning(f"{name}: ends over a week before its onset; for such an outcome give outcome_days")
    elif entry.group not in (EVENT, NO_LABEL) and (facts.onset_s or math.inf) < entry.excerpt[1] + _QUIET_S:
        fault = f"group {entry.group} is for controls, but {name} has an onset in its header; write {EVENT}"
    if entry.excerpt[0] >= facts.duration_s > 0:
        fault = f"start_s {entry.excerpt[0]:g} lies past the end of {name}, at {facts.duration_s:g} s"
    return replace(entry, fingerprint=facts.fingerprint, onset_s=onset_s, duration_s=facts.duration_s), fault


def check_cohort(
    name: str,
    entries: list[Entry],
    schema: Schema,
    probe: Probe,
    min_subjects: int = 0,
    problems: list[Problem] | None = None,
    timed: Collection[int] = (),
) -> Cohort:
    """Return the cohort of these entries, after opening every recording and checking the whole.

    Args:
        name: What errors call it.
        entries: Its rows.
        schema: What was read from them.
        probe: Opens the recordings.
        min_subjects: Refuse a cohort with fewer subjects.
        problems: Those that are known already.
        timed: The rows that say when their event came.
    """
    problems, files = list(problems or ()), [entry for entry in entries if entry.record and entry.path]
    probed, entries = list(zip(files, probe(files), strict=True)), [e for e in entries if not e.path]
    for entry, facts in probed:
        entry, fault = _with_facts(entry, facts, entry.row in timed, schema)
        entries.append(entry)
        problems += [(entry.row, fault)] * bool(fault)
    problems += _repeats(probed, schema)
    if not problems:
        entries = with_twins_in_blocks(merge_people(entries))
    problems += subject_problems(entries, lambda entry: f"row {entry.row}")
    faulty = {row for row, _ in problems}
    for group, row in {
        e.group: e.row for e in reversed(entries) if e.group not in (*GROUPS, NO_LABEL)
    }.items():
        if may_mean_sudden_death(group) and row not in faulty:
            problems.append((row, f"group {group!r} would be controls; write {EVENT}, or another name"))
        elif difflib.get_close_matches(group, [NO_LABEL], 1, 0.75):
            problems.append((row, f"group {group!r} would be controls; write {NO_LABEL}, or another name"))
        elif close := difflib.get_close_matches(group, GROUPS, 1, 0.65):
            doubt = f"group {group!r} is taken as a group of controls; did you mean {close[0]}?"
            log.warning(f"{Path(name).name}: {doubt}")

    if problems:
        problems += [(entry.row, entry.fault) for entry in entries if entry.fault]
    lines = [f"row {line}: {fault}" for line, fault in sorted(problems, key=lambda problem: problem[0])]
    if (subjects := len({entry.subject for entry in entries} - {""})) < min_subjects:
        lines.append(f"too few subjects for the folds: {subjects}, where at least {min_subjects} are needed")
    heading = f"{name}: {len(lines)} problem{'s' * (len(lines) > 1)}:\n  "
    message = heading + listed(lines, "\n  ", _PROBLEMS_SHOWN)
    if untimed := {line for line, fault in problems if fault.startswith("no onset")}:
        raise MissingOnsets(message, [entry for entry in entries if entry.row in untimed])
    require(not lines, message)
    sources = {entry.source for entry in entries}
    return Cohort(name, tuple(entries), any(fold(source).startswith("simulated") for source in sources))


def read_cohort(
    path: str | Path,
    min_subjects: int = 0,
    schema: Schema = GROUPED,
    probe: Probe = probe_each,
    public: PublicRecords | None = None,
) -> Cohort:
    """Return the cohort of a cohort file. `schema` says which columns hold its labels.

    `public` finds the records that it names by database, such as `vfdb:426`.

    Raises:
        ScdError: Listing every problem by row, and saying so if there are fewer than `min_subjects` subjects.
    """
    name, file = str(path), Path(path).expanduser().absolute()
    with reading(name):
        require(
            file.is_file(),
            f"{name}: no such cohort file; give a CSV file, `physionet`, `simulated`, "
            f"a packaged cohort ({', '.join(packaged_cohorts())}), "
            "or databases that `scd-dl download --list` shows, joined by +",
        )
        entries, problems, timed = read_entries(name, file, schema, public or PublicRecords())
    return check_cohort(name, entries, schema, probe, min_subjects, problems, timed)
