"""From a cohort to a table of windows whose rows lie in the cache."""

import filecmp
import hashlib
import logging
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from scd_dl.cohorts.entry import EVENT, NO_LABEL, Entry
from scd_dl.cohorts.probe import RecordingInfo, probe_recording
from scd_dl.cohorts.selection import UNLABELLED, Selection
from scd_dl.data.arrests import ArrestLabeller
from scd_dl.data.cache import rows_suffix
from scd_dl.data.cache_index import Note, noting, remembered
from scd_dl.data.inputs.base import Inputs
from scd_dl.data.preprocessing import OK, Preprocessor, count_windows, read_windows, window_starts
from scd_dl.data.source_hash import code_digest
from scd_dl.data.sustained import SUSTAINED, in_sustained_rhythm
from scd_dl.errors import ScdError, listed, require
from scd_dl.files import atomic, digest
from scd_dl.records import Source

log = logging.getLogger(__name__)

UNREADABLE, TOO_SHORT = "unreadable", "unusable: shorter than a window"
_GOOD_STRETCH = 0.8
_SECONDS_A_BATCH, _SECONDS_A_SHARD, _MOST_A_SHARD = 960, 1800, 64


class Cached(NamedTuple):
    """A window, whose `count` rows begin at the row `offset` of its shard. `content` hashes raw samples."""

    start_s: float
    end_s: float
    status: str
    filled: int = 0
    content: str = ""
    count: int = 0  # type: ignore[assignment]
    offset: int = 0
    view: int = 0
    target: int = UNLABELLED
    minutes_to_onset: float = math.nan


@dataclass(frozen=True)
class PrepareConfig:
    """Everything that decides the rows of a recording, and the folder in which they are kept."""

    inputs: Inputs
    selection: Selection
    views: int
    folder: Path

    @cached_property
    def identity(self) -> str:
        """A digest of the inputs, and of the code that turns samples into rows."""
        return digest([code_digest(type(self.inputs)), self.inputs.to_json(), self.inputs.shape])

    def index(self, job: str) -> Path:
        """Return the folder of a job's cache index."""
        return self.folder.with_name("notes") / f"{job}-{self.identity}"

    def key(self, entry: Entry) -> tuple[object, ...]:
        """Return all that the windows of an entry depend on, beside the inputs and its files."""
        chosen = self.selection
        views = self.views * entry.is_labelled
        key = *entry.reading, entry.span(chosen.lead_s), chosen.control_minutes, views
        if entry.group == EVENT:
            return *key, entry.subject, entry.onset_s, entry.clear_s, entry.excerpt, chosen
        return key if entry.group == NO_LABEL else (*key, entry.subject, chosen.stretch_seed)


def with_history(starts_s: Sequence[float], inputs: Inputs) -> list[float]:
    """Return these starts in order, with those of the earlier windows that the method looks back on."""
    firsts = np.array(starts_s)[np.diff(starts_s, prepend=-np.inf) > 1.5 * inputs.window_s]
    earlier = [s - k * inputs.window_s for s in firsts for k in range(inputs.history + 1)]
    return sorted(s for s in {round(float(s), 6) for s in [*starts_s, *earlier]} if s >= 0)


class Shard:
    """A file of the rows of windows, as raw floats. It is named after them once it is whole."""

    def __init__(self, config: PrepareConfig, file: IO[bytes]) -> None:
        self.inputs, self.file, self.rows = config.inputs, file, 0
        self.contents, self.path = [config.identity], Path()

    @staticmethod
    @contextmanager
    def writing(config: PrepareConfig) -> Iterator["Shard"]:
        with atomic(unnamed := config.folder / uuid.uuid4().hex) as partial, partial.open("wb") as file:
            yield (shard := Shard(config, file))
        shard.path = config.folder / (digest(shard.contents) + rows_suffix(config.inputs.row_dtype))
        # Other settings may have made the same shard, and replacing it would void their notes.
        if shard.path.exists() and filecmp.cmp(unnamed, shard.path, shallow=False):
            unnamed.unlink()
        else:
            unnamed.replace(shard.path)

    def add(
        self, source: Source, starts_s: Sequence[float], length_s: float = 0, view: int = 0
    ) -> list[Cached]:
        """Preprocess and write these windows of a recording. A `view` above 0 is an augmented copy."""
        inputs = self.inputs
        source, length_s = inputs.open_leads(source), length_s or inputs.window_s
        wanted, needed = {round(s, 6): s for s in starts_s}, with_history(starts_s, inputs)
        content, found = hashlib.sha256(repr((float(source.fs), view)).encode()), []
        preprocessor, labeller = Preprocessor(inputs, source.fs, vetted=view > 0), ArrestLabeller(length_s)
        raws = zip(needed, read_windows(source, needed, length_s), strict=True)
        while batch := dict(islice(raws, math.ceil(_SECONDS_A_BATCH / length_s))):
            for start_s, raw in batch.items():
                content.update(data := np.ascontiguousarray(raw).data)
                if view:  # Seeded by the samples, so that a copy does not depend on the other windows.
                    seed = int.from_bytes(hashlib.sha256(data).digest()[:8])
                    batch[start_s] = inputs.augment(raw, source.fs, np.random.default_rng([view, seed]))
            windows = preprocessor.push_many([*batch.values()], length_s)
            for start_s, window in zip(batch, windows, strict=True):
                window = window if view else labeller.label(window, start_s)
                if (own_s := wanted.get(start_s)) is not None:
                    self.file.write(window.rows.tobytes())
                    facts = window.status, window.filled, "", len(window.rows), self.rows, view
                    found.append(Cached(own_s, own_s + length_s, *facts))
                    self.rows += len(window.rows)
        self.contents.append(digest([content.hexdigest(), needed, list(wanted)]))
        return [window._replace(content=content.hexdigest()[:16]) for window in found]


def cache_windows(source: Source, starts_s: Sequence[float], config: PrepareConfig) -> pd.DataFrame:
    """Return where the rows of these windows of any recording lie, after writing them to the cache."""
    with Shard.writing(config) as shard:
        windows = shard.add(source, starts_s)
    return pd.DataFrame(windows).drop(columns=["target", "minutes_to_onset"]).assign(file=str(shard.path))


Prepare = Callable[..., list[Cached]]


def _before_onset(
    entry: Entry, onset_s: float, source: Source, config: PrepareConfig, add: Prepare
) -> list[Cached]:
    window_s = config.inputs.window_s
    # Beat times end with the last beat, which comes a little before the onset.
    duration_s = source.duration_s + (0 if source.beats_s is None else 0.1 * window_s)
    targets = config.selection.before_onset(onset_s, duration_s, window_s, entry.clear_s)
    first_s, last_s = entry.excerpt[0], entry.excerpt[1] - window_s
    starts_s, found = [start_s for start_s in targets if first_s <= start_s <= last_s], []
    for window in add(starts_s):
        target, minutes = targets[window.start_s], round((onset_s - window.start_s) / 60, 6)
        sustained = (
            target > 0 and window.status == OK and in_sustained_rhythm(source, window.start_s, window_s)
        )
        status = SUSTAINED if sustained else window.status
        found.append(window._replace(status=status, target=target, minutes_to_onset=minutes))
    return found


def _stretch(entry: Entry, source: Source, config: PrepareConfig, add: Prepare) -> list[Cached]:
    """Return the first random stretch that is mostly usable, since tapes run on after the leads come off."""
    inputs, chosen, tried = config.inputs, config.selection, list[list[Cached]]()
    window_s, (start_s, end_s) = inputs.window_s, entry.span(chosen.lead_s)
    total = count_windows(source, window_s)
    if start_s or end_s < math.inf:
        total = min(total, int((min(end_s, source.duration_s + 1e-6) - start_s) // window_s))

    def usable(windows: list[Cached]) -> int:
        return sum(window.status == OK for window in windows)

    for stretch in chosen.control_stretches(entry.subject, max(total, 0), window_s, inputs.history):
        tried.append(add([float(start_s + k * window_s) for k in stretch]))
        if usable(tried[-1]) >= _GOOD_STRETCH * len(stretch):
            break
    return [window._replace(target=int(entry.group == EVENT)) for window in max(tried, key=usable)]


def _read_once(source: Source) -> Source:
    """The recording with its last reads kept, since each view prepares the same samples."""
    read = lru_cache(16)(source.samples)
    return replace(source, samples=lambda start, stop: read(start, stop).copy())


def _windows(entry: Entry, config: PrepareConfig, shard: Shard) -> list[Cached]:
    """The wanted windows of one recording, in every view."""
    inputs, chosen, source = config.inputs, config.selection, entry.open()
    source = _read_once(source) if config.views else source
    fault = "holds beat times only, and this method needs a waveform"
    require(source.beats_s is None or not inputs.needs_waveform, f"{entry.record}: {fault}")
    add, length_s = partial(shard.add, source), float(inputs.window_s)
    if entry.group == NO_LABEL:
        starts_s, length_s = window_starts(source, inputs, *entry.span(chosen.lead_s), chosen.control_minutes)
        windows = add(starts_s, length_s) or [Cached(entry.excerpt[0], math.nan, TOO_SHORT)]
    elif entry.group == EVENT and entry.onset_s is not None:
        windows = _before_onset(entry, entry.onset_s, source, config, add)
    else:
        fault = "its outcome has no onset, so selection.minutes cannot apply"
        require(entry.group != EVENT or not chosen.minutes, f"{entry.record}: {fault}")
        windows = _stretch(entry, source, config, add)
    copied = [w for w in windows if w.status == OK and (w.target != UNLABELLED or entry.group == NO_LABEL)]
    if not (config.views and source.beats_s is None and entry.is_labelled and copied):
        return windows
    others = [] if inputs.leads else [i for i in source.ecg_leads if i != source.lead_index][: config.views]
    leads = [source, *(_read_once(entry.open(lead)) for lead in others)]
    for view in range(1, config.views + 1):
        copies = shard.add(leads[view % len(leads)], [w.start_s for w in copied], length_s, view)
        pairs = zip(copies, copied, strict=True)
        windows += [copy._replace(target=w.target, minutes_to_onset=w.minutes_to_onset) for copy, w in pairs]
    return windows


def _prepare_shard(entries: list[Entry], config: PrepareConfig) -> list[Note]:
    """Each result is the shard's name and a list of windows, or else why a recording cannot be read."""
    notes = []
    with Shard.writing(config) as shard:
        for entry in entries:
            with noting(entry) as note:
                try:
                    note.result = _windows(entry, config, shard)
                except ScdError as error:
                    if entry.group != NO_LABEL:  # An archive can spare a file, but a few arrests cannot.
                        raise
                    note.result, note.lasting = str(error), False
            if entry.duration_s:  # They were given when the cohort was checked.
                note.warnings.clear()
            notes.append(note)
    for note in (note for note in notes if note.lasting):
        note.result = shard.path.name, note.result
        note.depend_on(shard.path)
    return notes


def prepare(entries: Sequence[Entry], config: PrepareConfig, workers: int | None = None) -> pd.DataFrame:
    """Return a row for each wanted window and view, usable or not.

    A recording with an onset gives the windows that the selection wants before it, and one of another group
    gives a random stretch. One without a group gives windows that are spread over its length; if it gives
    none, it still has a row whose `status` says why. A person without recordings has one empty window.
    """
    sound = [entry for entry in entries if entry.path and not entry.fault]
    longest_s = max((min(e.duration_s or math.inf, e.excerpt[1]) - e.excerpt[0] for e in sound), default=0)
    at_once = int(np.clip(_SECONDS_A_SHARD / max(longest_s, 1), 1, _MOST_A_SHARD))
    job = partial(_prepare_shard, config=config)
    results = iter(remembered(job, sound, config.key, config.index("windows"), workers, "Preparing", at_once))
    rows, faults = list[list[Any]](), []
    for entry in entries:
        result = entry.fault or (next(results) if entry.path else ("", [Cached(0, 0, OK)]))
        if isinstance(result, str):
            faults.append(f"row {entry.row}: {result.replace(entry.path, entry.record, 1)}")
            result = "", [Cached(entry.excerpt[0], math.nan, UNREADABLE)]
        origin = [entry.subject, entry.group, entry.source, entry.record, entry.event, entry.block, entry.row]
        rows += [[*window, result[0], *origin] for window in result[1]]
    if faults:
        message = "%d of %d recordings cannot be read, and are left out:\n  %s"
        log.warning(message, len(faults), len(entries), listed(faults, "\n  "))
    columns = [*Cached._fields, "file", "subject", "group", "source", "record", "event", "block", "entry"]
    table = pd.DataFrame(rows, columns=columns)
    # A leaking protocol puts single windows in `subject`, the unit of splitting; `person` never changes.
    return table.assign(file=f"{config.folder}/" + table.file, person=table.subject)


def _probe_some(entries: list[Entry], inputs: Inputs) -> list[Note]:
    notes = []
    for entry in entries:
        with noting(entry) as note:
            note.result = probe_recording(entry, inputs.open_leads)
        note.lasting = not note.result.fault
        notes.append(note)
    return notes


def probe(entries: Sequence[Entry], config: PrepareConfig, workers: int | None = None) -> list[RecordingInfo]:
    """A `Probe` that looks for the inputs' leads, uses several cores, and opens no file a second time."""
    job, at_once = partial(_probe_some, inputs=config.inputs), min(256, 1 + len(entries) // 100)
    found = remembered(job, entries, lambda e: e.reading, config.index("probe"), workers, "Checking", at_once)
    return [RecordingInfo(*facts) for facts in found]
