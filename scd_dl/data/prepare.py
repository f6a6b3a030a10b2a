"""From a cohort to a table of windows whose rows lie in the cache."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from scd_dl.cohorts.entry import EVENT, NO_LABEL, Entry
from scd_dl.cohorts.selection import UNLABELLED, Selection
from scd_dl.cohorts.survey import Facts, facts_of
from scd_dl.data import cache
from scd_dl.data.inputs.base import Inputs
from scd_dl.data.ledger import Note, noting, remembered
from scd_dl.data.preprocessing import OK, Preprocessed, Preprocessor, count_windows, read_windows
from scd_dl.data.source_hash import code_digest
from scd_dl.data.sustained import SUSTAINED, in_sustained_rhythm
from scd_dl.errors import ScdError
from scd_dl.files import digest
from scd_dl.records import Source

DUPLICATE = "duplicate: another recording holds this minute"
_GOOD_STRETCH = 0.8
_READS_KEPT = 16

Measure = Callable[[list[float]], pd.DataFrame]
"""From the starts of a recording's windows to a row for each, with at least `start_s` and `status`."""


@dataclass(frozen=True)
class Recipe:
    """Everything that decides the rows of a recording, and where they are kept."""

    inputs: Inputs
    selection: Selection
    views: int
    folder: Path

    @cached_property
    def code(self) -> str:
        """A digest of the code that turns samples into rows."""
        return code_digest(type(self.inputs))

    def notes(self, *settings: object) -> Path:
        """Return the ledger's folder for a job that depends on the inputs and on these settings."""
        identity = [self.code, self.inputs.to_json(), self.inputs.shape, settings]
        return self.folder.with_name("notes") / digest(identity)


def with_history(starts_s: list[float], inputs: Inputs) -> list[float]:
    """Return these starts in order, with those of the earlier windows that the method looks back on."""
    firsts = np.array(starts_s)[np.diff(starts_s, prepend=-np.inf) > 1.5 * inputs.window_s]
    earlier = [s - k * inputs.window_s for s in firsts for k in range(inputs.history + 1)]
    return sorted(s for s in {round(float(s), 6) for s in [*starts_s, *earlier]} if s >= 0)


def cache_windows(source: Source, starts_s: list[float], recipe: Recipe, view: int = 0) -> pd.DataFrame:
    """Return a row for each window, from a cache entry that is built if need be.

    A view above 0 is an augmented copy.
    """
    inputs, window_s, source = recipe.inputs, recipe.inputs.window_s, recipe.inputs.open_leads(source)
    wanted, needed = {round(s, 6) for s in starts_s}, with_history(starts_s, inputs)
    content = hashlib.sha256(repr((float(source.fs), view)).encode())
    for raw in read_windows(source, needed, window_s):
        content.update(np.ascontiguousarray(raw).data)
    settings = [recipe.code, inputs.to_json(), inputs.shape]
    key = digest([settings, content.hexdigest(), needed, sorted(wanted)])

    def preprocessed() -> Iterator[Preprocessed]:
        preprocessor = Preprocessor(inputs, source.fs, vetted=view > 0)
        for start_s, raw in zip(needed, read_windows(source, needed, window_s), strict=True):
            if view:
                # Seeded by the samples, so that a copy does not depend on which other windows are wanted.
                seed = hashlib.sha256(np.ascontiguousarray(raw).data).digest()[:8]
                raw = inputs.augment(raw, source.fs, np.random.default_rng([view, int.from_bytes(seed)]))
            window = preprocessor.push(raw)
            if start_s in wanted:
                yield window

    path = recipe.folder / (key + cache.rows_suffix(inputs.row_dtype))
    table = pd.DataFrame(cache.fetch(path) or cache.store(path, preprocessed()))
    offset = table["count"].cumsum() - table["count"]
    stored = {"file": str(path), "offset": offset, "content": content.hexdigest()[:16]}
    return table.assign(start_s=starts_s, view=view, **stored)


def _stretch(
    entry: Entry, source: Source, inputs: Inputs, chosen: Selection, measure: Measure
) -> pd.DataFrame | None:
    """Return the first random stretch that is mostly usable, since tapes run on after the leads come off."""
    window_s, tried, (start_s, end_s) = inputs.window_s, [], entry.span(chosen.lead_s)
    total = count_windows(source, window_s)
    if start_s or end_s < math.inf:
        total = min(total, int((min(end_s, source.duration_s + 1e-6) - start_s) // window_s))
    if total <= 0:
        return None
    for stretch in chosen.control_stretches(entry.subject, total, window_s, inputs.history):
        tried.append(measure([float(start_s + k * window_s) for k in stretch]))
        if (tried[-1].status == OK).mean() >= _GOOD_STRETCH:
            break
    return max(tried, key=lambda table: (table.status == OK).sum())


def select_windows(
    entry: Entry, source: Source, inputs: Inputs, selection: Selection, measure: Measure
) -> pd.DataFrame | None:
    """Return what `measure` makes of a recording's wanted windows, with their labels; None if it has none."""
    if entry.group == EVENT and entry.onset_s is not None:
        # Beat times end with the last beat, which comes a little before the onset.
        slack_s = 0 if source.beats_s is None else 0.1 * inputs.window_s
        duration_s = source.duration_s + slack_s
        targets = selection.before_onset(entry.onset_s, duration_s, inputs.window_s, entry.clear_s)
        first_s, last_s = entry.excerpt[0], entry.excerpt[1] - inputs.window_s
        if not (targets := {start_s: t for start_s, t in targets.items() if first_s <= start_s <= last_s}):
            return None
        timed = measure(list(targets)).assign(target=list(targets.values()))
        pre_onset = timed.start_s[(timed.target > 0) & (timed.status == OK)]
        sustained = in_sustained_rhythm(source, list(pre_onset), inputs.window_s)
        timed.loc[pre_onset.index[sustained], "status"] = SUSTAINED
        return timed.assign(minutes_to_onset=((entry.onset_s - timed.start_s) / 60).round(6))
    if entry.group == EVENT and selection.minutes:
        raise ScdError(f"{entry.record}: its outcome has no onset, so selection.minutes cannot apply")
    table = _stretch(entry, source, inputs, selection, measure)
    target = {EVENT: 1, NO_LABEL: UNLABELLED}.get(entry.group, 0)
    return None if table is None else table.assign(target=target, minutes_to_onset=np.nan)


def with_origin(table: pd.DataFrame, entry: Entry) -> pd.DataFrame:
    """Return the windows of one recording with the columns that say whose they are."""
    names = ("subject", "group", "source", "record", "event", "block")
    return table.assign(**{name: getattr(entry, name) for name in names}, entry=entry.row)


def _read_once(source: Source) -> Source:
    """The recording with its last reads kept, since each view both hashes and prepares the same samples."""
    read = lru_cache(_READS_KEPT)(source.samples)
    return replace(source, samples=lambda start, stop: read(start, stop).copy())


def prepare_entry(entry: Entry, recipe: Recipe) -> pd.DataFrame | None:
    """Return the windows of one recording in every view, or None if it holds none that are wanted."""
    source = _read_once(entry.open())
    if source.beats_s is not None and recipe.inputs.needs_waveform:
        raise ScdError(f"{entry.record}: holds beat times only, and this method needs a waveform")
    measure = partial(cache_windows, source, recipe=recipe)
    table = select_windows(entry, source, recipe.inputs, recipe.selection, measure)
    if table is None:
        return None
    tables, wanted = [table], (table.target != UNLABELLED) & (table.status == OK)
    labels = table.loc[wanted, ["start_s", "target", "minutes_to_onset"]]
    if source.beats_s is None and len(labels):
        others = [i for i in source.ecg_leads if i != source.lead_index][: recipe.views]
        leads = [source, *(_read_once(entry.open(lead=lead)) for lead in others)]
        for view in range(1, recipe.views + 1):
            copies = cache_windows(leads[view % len(leads)], list(labels.start_s), recipe, view)
            tables.append(copies.merge(labels, on="start_s"))
    return with_origin(pd.concat(tables), entry)


def _prepare_noted(entries: list[Entry], recipe: Recipe) -> list[Note]:
    [entry] = entries
    with noting(entry) as note:
        table = prepare_entry(entry, recipe)
    if table is not None:
        note.result, files = table.to_dict("list"), set(map(Path, table.file))
        note.depend_on(*files, *(file.with_suffix(".json") for file in files))
    return [note]


def prepare(entries: list[Entry], recipe: Recipe, workers: int | None = None) -> pd.DataFrame:
    """Return a row for each wanted window and view, usable or not. The table may be empty."""
    folder, job = recipe.notes(asdict(recipe.selection), recipe.views), partial(_prepare_noted, recipe=recipe)
    results = remembered(job, entries, lambda entry: entry, folder, workers, "Preparing")
    return join_windows([pd.DataFrame(columns) for columns in results if columns], recipe.inputs.window_s)


def _survey_lot(entries: list[Entry], inputs: Inputs) -> list[Note]:
    notes = []
    for entry in entries:
        with noting(entry) as note:
            note.result = facts_of(entry, inputs.open_leads)
        note.lasting = not note.result.fault
        notes.append(note)
    return notes


def survey(entries: Sequence[Entry], recipe: Recipe, workers: int | None = None) -> list[Facts]:
    """A `Survey` that looks for the inputs' leads, uses several cores, and opens no file a second time."""
    job, folder = partial(_survey_lot, inputs=recipe.inputs), recipe.notes("survey")
    at_once = min(256, 1 + len(entries) // 100)
    found = remembered(job, entries, lambda entry: entry.reading, folder, workers, "Checking", at_once)
    return [Facts(*facts) for facts in found]


def join_windows(tables: list[pd.DataFrame], window_s: int) -> pd.DataFrame:
    """Return the recordings' windows as one table, in which each minute before an event counts once."""
    if not tables:
        return pd.DataFrame()
    table = pd.concat(tables, ignore_index=True)
    timed = table[(table.status == OK) & table.minutes_to_onset.notna()]
    repeated = timed.duplicated(["subject", "event", "minutes_to_onset", "view"])
    table.loc[timed.index[repeated], "status"] = DUPLICATE
    # A window has its person's group, so a patient's event-free recordings are their own controls.
    patients = table.subject[table.group == EVENT].unique()
    table.loc[table.subject.isin(patients) & (table.group != NO_LABEL), "group"] = EVENT
    # A view is used only if its window is.
    originals = table[table.view == 0].set_index(["entry", "start_s"]).status
    used = originals.loc[pd.MultiIndex.from_frame(table[["entry", "start_s"]])].to_numpy() == OK
    table = table[used | (table.view == 0)]
    # A leaking protocol puts single windows in `subject`, the unit of splitting; `person` never changes.
    table = table.assign(person=table.subject)
    return table.assign(end_s=table.start_s + window_s, label=table.target.clip(upper=1))
