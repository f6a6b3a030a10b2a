"""The name of a cohort: databases, cohort files and `physionet`, alone or joined by `+`."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from scd_dl.cohorts import music
from scd_dl.cohorts.catalogue import CATALOGUE
from scd_dl.cohorts.cohort import Cohort, check_cohort, merge_people, read_cohort, subject_problems
from scd_dl.cohorts.databases import database_entries, follow_up_entries
from scd_dl.cohorts.entry import NO_LABEL, Entry
from scd_dl.cohorts.probe import Probe, probe_each
from scd_dl.cohorts.public import PublicRecords, packaged_cohorts
from scd_dl.cohorts.resting import resting_entries
from scd_dl.cohorts.schema import GROUPED, Schema
from scd_dl.cohorts.twins import with_twins_in_blocks
from scd_dl.errors import require
from scd_dl.simulation.follow_up import COVARIATES
from scd_dl.simulation.people import Simulation
from scd_dl.simulation.resting import FINDINGS

log = logging.getLogger(__name__)

NAMED_COHORTS = ("simulated", "physionet")
WITHOUT_LABELS = f"{NO_LABEL}:"


@dataclass(frozen=True)
class Part:
    """One part of a cohort's name.

    Attributes:
        name: A database or one of `NAMED_COHORTS`; empty for a cohort file.
        path: The cohort file, or the database's local copy if one was given.
        prefix: `unlabelled:` if the part's labels are to be dropped.
    """

    name: str
    path: Path | None = None
    prefix: str = ""


def _part(text: str) -> Part:
    if text.startswith(WITHOUT_LABELS):
        require(text != WITHOUT_LABELS, f"{WITHOUT_LABELS} must be followed by the name of a cohort")
        return replace(_part(text.removeprefix(WITHOUT_LABELS)), prefix=WITHOUT_LABELS)
    name, equals, folder = text.partition("=")
    path = Path(text).expanduser()
    if text in NAMED_COHORTS or (text in CATALOGUE and not path.is_file()):
        return Part(text)
    if text in packaged_cohorts() and not path.is_file():
        return Part("", packaged_cohorts()[text])
    if equals and name in CATALOGUE:
        return Part(name, Path(folder).expanduser())
    return Part(path.name if path.name in CATALOGUE and path.is_dir() else "", path)


def split_name(cohort: str | Path) -> list[Part]:
    """Return the parts of a cohort's name. A `+` inside the path of something that exists is left alone.

    Examples:
        >>> [part.name for part in split_name("sddb+nsrdb+ward.csv")]
        ['sddb', 'nsrdb', '']
    """
    pieces, parts = str(cohort).split("+"), []
    while pieces:
        joined = {n: _part("+".join(pieces[:n])) for n in range(len(pieces), 1, -1)}
        taken = next((n for n, part in joined.items() if part.path and part.path.exists()), 1)
        require(pieces[0].strip(), f"{cohort!s}: a part of this cohort's name is empty")
        parts.append(joined.get(taken) or _part(pieces[0].strip()))
        pieces = pieces[taken:]
    return parts


def short_name(cohort: str | Path) -> str:
    """Return a cohort's name without any folder, as reports and model cards show it."""
    return "+".join(part.prefix + (part.name or Path(part.path or "").name) for part in split_name(cohort))


def absolute_name(cohort: str | Path) -> str:
    """Return a name that gives the same cohort from any working directory."""
    return "+".join(
        part.prefix + "=".join(filter(None, [part.name, str(part.path.resolve()) if part.path else None]))
        for part in split_name(cohort)
    )


def usual_targets(cohort: str | Path, leads: bool) -> list[str]:
    """Return the targets of a database of resting ECGs, or of `simulated` for a method on `leads`."""
    name = "" if (first := split_name(cohort)[0]).prefix else first.name
    if name in CATALOGUE:
        return list(CATALOGUE[name].targets)
    return list(FINDINGS) if name == "simulated" and leads else []


def usual_covariates(cohort: str | Path) -> list[str]:
    """Return the covariates of the `simulated` follow-up or of `music`; else none."""
    return list({"simulated": COVARIATES, "music": music.COVARIATES}.get(split_name(cohort)[0].name, ()))


def _without_repeats(entries: list[Entry]) -> list[Entry]:
    """The first of each recording that is listed twice. Different excerpts of a person all stay."""
    seen: set[tuple[object, ...]] = set()
    kept = []
    for entry in entries:
        file = Path(entry.record)
        places = [entry.path, entry.fingerprint, entry.person and (file.parent.name, file.stem)]
        keys = {
            (place, entry.subject, entry.annotator, entry.lead, entry.excerpt) for place in places if place
        }
        if not keys & seen:
            kept.append(entry)
        seen |= keys
    if len(kept) < len(entries):
        log.info("%d recordings are listed twice; the first listing is used", len(entries) - len(kept))
    return kept


def _without_labels(cohort: Cohort, schema: Schema) -> Cohort:
    """The cohort with no labels and no onsets. A recording still ends where its event begins."""
    blank: dict[str, Any] = {"group": NO_LABEL, "onset_s": None, "outcome_days": None, "event": ""}
    blank |= schema.unlabelled()
    entries = (replace(e, end_s=e.end_s if e.onset_s is None else e.onset_s, **blank) for e in cohort.entries)
    return replace(cohort, entries=tuple(entries))


def load_cohort(
    cohort: str | Path,
    base_url: str | None = None,
    cache_dir: str | Path | None = None,
    beats: bool = False,
    min_subjects: int = 0,
    simulation: Simulation | None = None,
    schema: Schema = GROUPED,
    probe: Probe = probe_each,
    fs: float = math.inf,
) -> Cohort:
    """Return the cohort that a name stands for, with one identity for each person in it.

    Args:
        cohort: Cohort files, packaged cohorts, databases, `physionet` or `simulated`, joined by `+`.
            `cudb=FOLDER`, or the path of a folder called `cudb`, reads a local copy of that database.
            `unlabelled:` before a part drops its labels, so that it serves only for pretraining.
        base_url: A server or a local folder that holds the databases.
        cache_dir: Where downloads are kept.
        beats: Open the databases' beat annotations in place of their waveforms.
        min_subjects: Refuse a cohort with fewer subjects.
        simulation: What `simulated` stands for.
        schema: The columns to read as labels and covariates; by default `group`.
        probe: Opens the recordings, to check them.
        fs: The highest rate that is needed, for a database that has each record at several.

    Raises:
        ScdError: If a part cannot be read, or the parts contradict each other.
    """
    parts = split_name(cohort)
    fewest, public = min_subjects if len(parts) == 1 else 0, PublicRecords(base_url, cache_dir)

    def read(part: Part, schema: Schema) -> Cohort:
        name, folder = part.name, part.path and part.path.absolute()
        if name == "simulated":
            file = schema.simulate(simulation or Simulation(), cache_dir)
            return read_cohort(file, fewest, schema, probe)
        if not name:
            return read_cohort(part.path or "", fewest, schema, probe, public)
        if name in CATALOGUE and CATALOGUE[name].targets:
            entries = resting_entries(name, schema, base_url, cache_dir, folder, fs)
            return check_cohort(name, entries, schema, probe)
        if schema.columns:
            entries = follow_up_entries(name, schema, base_url, cache_dir, folder, probe)
        elif name == "physionet":
            names = "sddb", "nsrdb"
            both = [database_entries(name, base_url, cache_dir, beats, None, probe) for name in names]
            labelled = [entry for entries in both for entry in entries if entry.group != NO_LABEL]
            entries = [replace(entry, row=row) for row, entry in enumerate(labelled, 1)]
        else:
            entries = database_entries(name, base_url, cache_dir, beats, folder, probe)
        return Cohort(name, tuple(entries), simulated=False)

    cohorts = [read(part, schema) for part in parts if not part.prefix]
    for each in cohorts:
        name = short_name(each.name)
        require(not (doubts := list(schema.doubts(name, each.entries))), f"{name}: " + "\n  ".join(doubts))
    # Of a recording that is listed twice the first is kept, so labelled parts go first.
    for part in (part for part in parts if part.prefix):
        cohorts.append(_without_labels(read(part, schema if part.name == "simulated" else Schema()), schema))
    if len(cohorts) == 1 and parts[0].name not in CATALOGUE:
        return cohorts[0]
    entries = _without_repeats(merge_people([entry for part in cohorts for entry in part.entries]))
    entries = [replace(entry, row=row) for row, entry in enumerate(entries, 1)]
    problems = [text for _, text in subject_problems(entries, lambda entry: entry.record)]
    entries = with_twins_in_blocks(schema.harmonise(entries))
    problems += [text for _, text in schema.problems(entries)]
    require(not problems, "\n  ".join([f"{cohort!s}: its parts disagree:", *problems]))
    return Cohort(str(cohort), tuple(entries), any(part.simulated for part in cohorts))
