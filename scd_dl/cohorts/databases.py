"""The people, groups and onsets of each database of the catalogue, as entries of a cohort."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from scd_dl.cohorts.catalogue import NOISE, Database, find_database
from scd_dl.cohorts.entry import DAYS, EVENT, NO_LABEL, OUTCOME, Entry
from scd_dl.cohorts.identities import ALARM_ONSET_S, clearance_s, conventions
from scd_dl.cohorts.music import music_follow_up, music_outcomes
from scd_dl.cohorts.physionet import Holding, open_database
from scd_dl.cohorts.probe import Probe, probe_each
from scd_dl.cohorts.public import place_of
from scd_dl.cohorts.schema import Schema
from scd_dl.errors import ScdError, listed, require
from scd_dl.records.faults import reading
from scd_dl.records.formats.wfdb_record import open_annotations
from scd_dl.records.labels import read_marks

log = logging.getLogger(__name__)

Label = dict[str, Any]
"""The fields of `Entry` in which a record differs from its database's defaults."""


def _sddb(holding: Holding, record: str) -> Label:
    onset_s = holding.header(record).onset_s
    return {} if onset_s is None else {"group": EVENT, "onset_s": onset_s}


def _cudb(holding: Holding, record: str) -> Label:
    marks, fs = read_marks(holding.path(f"{record}.atr")), holding.header(record).fs or 250
    starts = [int(sample) for sample, symbol in zip(marks.sample, marks.symbol, strict=True) if symbol == "["]
    return {"group": EVENT, "onset_s": starts[0] / fs} if starts else {}


def _mitdb(holding: Holding, record: str) -> Label:
    return {"group": NO_LABEL} if record == "207" else {}


def _mvtdb(holding: Holding, record: str) -> Label:
    if not re.search(r"_v[tf]\w+$", record):
        return {}
    path = holding.path(f"{record}.qrs")
    beats = open_annotations(holding.address(record), path, holding.header(record), None)
    return {"group": EVENT, "onset_s": beats.duration_s}


def _alarm(holding: Holding, record: str) -> Label:
    text = holding.path(f"{record}.hea").read_text("latin-1").lower()
    truth = re.search(r"^#\s*(true|false) alarm", text, re.MULTILINE)
    if truth is None:
        raise ScdError(f"{holding.address(record)}: does not say whether its alarm was true or false")
    if truth[1] == "false":
        return {}
    ventricular = re.search(r"^#\s*ventricular", text, re.MULTILINE)
    return {"group": EVENT, "onset_s": ALARM_ONSET_S} if ventricular else {"group": NO_LABEL}


_RULES = {"sddb": _sddb, "cudb": _cudb, "mitdb": _mitdb, "mvtdb": _mvtdb, "challenge-2015": _alarm}


def _labeller(name: str, holding: Holding) -> Callable[[str], Label]:
    if name == "music":
        outcomes = music_outcomes(holding.path(*find_database(name).tables))
        return lambda record: outcomes.get(Path(record).name, {"group": NO_LABEL})
    return partial(_RULES[name], holding) if name in _RULES else lambda record: {}


def _readable(database: Database, holding: Holding, beats: bool) -> dict[str, str | None]:
    """The annotator to read each record with, or None for its waveform. Records with neither are left out."""
    found: dict[str, str | None] = {}
    for record in holding.records:
        if beats and f"{record}.{database.annotator}" in holding.files:
            found[record] = database.annotator
        elif holding.files & {f"{record}.dat", f"{record}.mat"} or not holding.lists(record):
            found[record] = None
    where = holding.mirror.url if holding.mirror else holding.folder
    wanted = "beat annotations or signal files" if beats else "signal files, and this method needs a waveform"
    require(found, f"{where}: holds no {wanted}")
    if lacking := [record for record in holding.records if record not in found]:
        log.warning("%s: leaving out records whose data files are absent: %s", database.name, listed(lacking))
    return found


def database_entries(
    name: str,
    base_url: str | None = None,
    cache_dir: str | Path | None = None,
    beats: bool = False,
    folder: Path | None = None,
    probe: Probe = probe_each,
) -> list[Entry]:
    """Return an entry for each record of a database of the catalogue. No waveform is downloaded here.

    Args:
        name: The database.
        base_url: A server or a local folder that holds the databases.
        cache_dir: Where downloads are kept.
        beats: Open beat annotations in place of waveforms, where the database has them.
        folder: A local copy of this database, to be read in place of `base_url`.
        probe: Opens the recordings.
    """
    database = find_database(name)
    require(name != NOISE, f"{name}: holds noise and no people, so it cannot be part of a cohort")
    require(beats or database.waveforms, f"{name}: holds beat times only, and this method needs a waveform")
    holding = open_database(name, base_url, cache_dir, folder)
    entries: list[Entry] = []
    with reading(str(holding.folder)):
        label, records = _labeller(name, holding), _readable(database, holding, beats)
        for record in tqdm(records, name, leave=False, unit="record", delay=0.5, disable=None):
            short, known = Path(record).name, conventions(record, name)
            facts: dict[str, Any] = {"group": database.group} | known | label(record)
            entry = Entry(
                **place_of(name, holding, record, cache_dir),
                subject=known.get("person", f"{name}-{short}"),
                annotator=records[record],
                source=name,
                row=len(entries) + 1,
                clear_s=clearance_s(record, "", name),
                **facts,
            )
            entries.append(entry)
    if holding.mirror and database.waveforms:  # Beat times are always read whole.
        return entries
    probed = probe(entries)
    faults = [found.fault for found in probed if found.fault]
    require(not faults, listed(faults, "\n  "))
    return [replace(e, fingerprint=found.fingerprint) for e, found in zip(entries, probed, strict=True)]


def follow_up_entries(
    name: str,
    schema: Schema,
    base_url: str | None,
    cache_dir: str | Path | None,
    folder: Path | None,
    probe: Probe,
) -> list[Entry]:
    """Return an entry for each record, or else each patient, of a database that follows people over time."""
    fault = (
        "has no follow-up, targets or covariates; of the databases, only music has follow-up with covariates"
    )
    require(name == "music" and schema.labels == (DAYS, OUTCOME), f"{name}: {fault}")
    holding = open_database(name, base_url, cache_dir, folder)
    with reading(str(holding.folder)):
        patients = music_follow_up(holding.path(*find_database(name).tables), schema.covariates)
    if schema.recordings:
        entries = database_entries(name, base_url, cache_dir, False, folder, probe)
    else:
        people = enumerate(((f"{name}/{each}", f"{name}-{each}") for each in patients), 1)
        entries = [
            Entry(record, "", who, "", source=name, row=row, person=who) for row, (record, who) in people
        ]
    return [
        replace(entry, group=NO_LABEL, outcome_days=None, **schema.fields(own[:2], own.covariates))
        for entry in entries
        if (own := patients.get(Path(entry.record).name))
    ]
