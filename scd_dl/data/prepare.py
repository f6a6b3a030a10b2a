"""From a cohort to a table of windows whose rows lie in the cache."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from scd_dl.data import cache
from scd_dl.data.augment import rerecord
from scd_dl.data.cohort import Entry
from scd_dl.data.encoding import OK, Encoded, Encoder, count_windows, read_windows
from scd_dl.data.inputs import Inputs
from scd_dl.data.parallel import in_order
from scd_dl.data.selection import UNLABELLED, Selection
from scd_dl.errors import require
from scd_dl.files import digest
from scd_dl.records import Source

DUPLICATE = "duplicate: another recording holds this minute"
_GOOD_STRETCH = 0.8


@dataclass(frozen=True)
class Recipe:
    """Everything that decides the rows of a recording, and where they are kept."""

    inputs: Inputs
    selection: Selection
    views: int
    folder: Path


def _encode(source: Source, starts_s: list[float], recipe: Recipe, view: int) -> pd.DataFrame:
    """The cache entry for these windows, built if need be. A view above 0 is a re-recorded copy."""
    inputs, window_s = recipe.inputs, recipe.inputs.window_s
    lead_in = {
        round(s - k * window_s, 6) for s in _run_starts(starts_s, window_s) for k in range(inputs.history + 1)
    }
    wanted = {round(s, 6) for s in starts_s}
    needed = sorted(s for s in wanted | lead_in if s >= 0)
    content = hashlib.sha256(repr((float(source.fs), view)).encode())
    for raw in read_windows(source, needed, window_s):
        content.update(np.ascontiguousarray(raw).data)
    settings = [cache.CACHE_VERSION, inputs.to_json(), inputs.shape]
    key = digest([settings, content.hexdigest(), needed, sorted(wanted)])

    def encoded() -> Iterator[Encoded]:
        encoder = Encoder(inputs, source.fs)
        for start_s, raw in zip(needed, read_windows(source, needed, window_s), strict=True):
            if view:
                # Seeded by the samples, so that a copy does not depend on which other windows are wanted.
                seed = hashlib.sha256(np.ascontiguousarray(raw).data).digest()[:8]
                raw = rerecord(raw, source.fs, np.random.default_rng([view, int.from_bytes(seed)]))
            window = encoder.push(raw)
            if start_s in wanted:
                yield window

    path = recipe.folder / f"{key}.f32"
    table = pd.DataFrame(cache.fetch(path) or cache.store(path, encoded()))
    offset = table["count"].cumsum() - table["count"]
    return table.assign(
        start_s=starts_s, view=view, file=str(path), offset=offset, content=content.hexdigest()[:16]
    )


def _run_starts(starts_s: list[float], window_s: int) -> np.ndarray:
    return np.array(starts_s)[np.diff(starts_s, prepend=-np.inf) > 1.5 * window_s]


def _control_windows(entry: Entry, source: Source, recipe: Recipe) -> pd.DataFrame:
    """Holter tapes often run on for hours after the leads came off, so a random stretch may be empty."""
    window_s, tried = recipe.inputs.window_s, []
    total = count_windows(source, window_s)
    for stretch in recipe.selection.control_stretches(entry.subject, total, window_s, recipe.inputs.history):
        tried.append(_encode(source, [float(k * window_s) for k in stretch], recipe, 0))
        if (tried[-1].status == OK).mean() >= _GOOD_STRETCH:
            break
    return max(tried, key=lambda table: (table.status == OK).sum()).assign(target=0, minutes_to_onset=np.nan)


def prepare_entry(entry: Entry, recipe: Recipe) -> pd.DataFrame | None:
    """The windows of one recording, or None if it holds none that are wanted."""
    source, window_s = entry.open(), recipe.inputs.window_s
    require(
        source.beats_s is None or not recipe.inputs.needs_waveform,
        f"{entry.record}: holds beat times only, and this method needs a waveform",
    )
    if entry.group == "scd" and entry.onset_s is not None:
        # Beat times end with the last beat, which comes a little before the onset.
        slack_s = 0 if source.beats_s is None else 0.1 * window_s
        targets = recipe.selection.before_onset(entry.onset_s, source.duration_s + slack_s, window_s)
        if not targets:
            return None
        table = _encode(source, list(targets), recipe, 0).assign(target=list(targets.values()))
        table["minutes_to_onset"] = ((entry.onset_s - table.start_s) / 60).round(6)
    elif count_windows(source, window_s):
        table = _control_windows(entry, source, recipe)
    else:
        return None
    tables = [table]
    labels = table.loc[
        (table.target != UNLABELLED) & (table.status == OK), ["start_s", "target", "minutes_to_onset"]
    ]
    if source.beats_s is None and len(labels):
        leads = [source.lead_index, *(i for i in source.ecg_leads if i != source.lead_index)]
        for view in range(1, recipe.views + 1):
            other = entry.open(lead=leads[view % len(leads)])
            tables.append(_encode(other, list(labels.start_s), recipe, view).merge(labels, on="start_s"))
    return pd.concat(tables).assign(
        subject=entry.subject, group=entry.group, source=entry.source, record=entry.record, entry=entry.row
    )


def prepare(entries: list[Entry], recipe: Recipe, workers: int | None = None) -> pd.DataFrame:
    """One row for each wanted window and view, usable or not. Empty if there is none."""
    cache.mapped_rows.cache_clear()  # An entry that is rebuilt below may still be mapped from an earlier run.
    results = in_order(partial(prepare_entry, recipe=recipe), entries, workers)
    progress = tqdm(results, "Preparing", len(entries), leave=False, unit="record", delay=1, disable=None)
    tables = [table for table in progress if table is not None]
    if not tables:
        return pd.DataFrame()
    table = pd.concat(tables, ignore_index=True)
    timed = table[(table.status == OK) & table.minutes_to_onset.notna()]
    table.loc[timed.index[timed.duplicated(["subject", "minutes_to_onset", "view"])], "status"] = DUPLICATE
    # A view is used only if its window is.
    originals = table[table.view == 0].set_index(["entry", "start_s"]).status
    used = originals.loc[pd.MultiIndex.from_frame(table[["entry", "start_s"]])].to_numpy() == OK
    table = table[used | (table.view == 0)]
    # A leaking protocol puts single windows in `subject`, the unit of splitting; `person` never changes.
    return table.assign(
        person=table.subject, end_s=table.start_s + recipe.inputs.window_s, label=table.target.clip(upper=1)
    )
