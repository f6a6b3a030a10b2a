"""The table of windows of a cohort without groups, which may list hundreds of thousands of ECGs."""

import hashlib
import logging
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.cohorts.entry import Entry
from scd_dl.data.cache import rows_suffix
from scd_dl.data.ledger import Note, noting, remembered
from scd_dl.data.prepare import Recipe
from scd_dl.data.preprocessing import OK, Preprocessed, Preprocessor, read_windows, window_starts
from scd_dl.errors import ScdError, listed
from scd_dl.files import digest, write_file

log = logging.getLogger(__name__)

UNREADABLE, TOO_SHORT = "unreadable", "unusable: shorter than a window"
_COLUMNS = ["start_s", "end_s", "status", "filled", "content", "count", "offset", "file"]
_MOST_A_LOT, _LOT_S = 64, 30_000


def _windows(entry: Entry, recipe: Recipe) -> Iterator[tuple[float, float, Preprocessed]]:
    source = recipe.inputs.open_leads(entry.open())
    span = entry.span(recipe.selection.lead_s)
    starts_s, length_s = window_starts(source, recipe.inputs, *span, recipe.selection.control_minutes)
    preprocessor = Preprocessor(recipe.inputs, source.fs)
    for start_s, raw in zip(starts_s, read_windows(source, starts_s, length_s), strict=True):
        yield start_s, start_s + length_s, preprocessor.push(raw)


def _prepare_lot(entries: list[Entry], recipe: Recipe) -> list[Note]:
    """Write the rows of these recordings into one file. Each result is a list of windows, or else a fault."""
    notes, content, offset = [], [], 0
    for entry in entries:
        with noting(entry) as note:
            try:
                found, note.result = list(_windows(entry, recipe)), []
            except ScdError as error:
                found, note.result, note.lasting = [], str(error), False
        for start_s, end_s, window in found:
            content.append(window.rows.tobytes())
            mark = hashlib.sha256(content[-1]).hexdigest()[:16]
            note.result.append([start_s, end_s, window.status, window.filled, mark, len(window.rows), offset])
            offset += len(window.rows)
        note.warnings.clear()  # They were given when the cohort was checked.
        notes.append(note)
    path = recipe.folder / (digest([note.result for note in notes]) + rows_suffix(recipe.inputs.row_dtype))
    write_file(path, b"".join(content))
    for note in (note for note in notes if note.lasting):
        note.result = [[*window, path.name] for window in note.result]
        note.depend_on(path)
    return notes


def prepare_lots(
    entries: Sequence[Entry], labels: pd.DataFrame, recipe: Recipe, workers: int | None = None
) -> pd.DataFrame:
    """Return the table that `prepare` does, in which each window has its entry's row of `labels`.

    A recording gives the selection's `control_minutes` of windows, spread over its length. One that gives
    none still has a row, whose `status` says why. A person without recordings has one empty window.
    """
    sound = [entry for entry in entries if entry.path and not entry.fault]
    # A lot is held in memory, so long recordings go in smaller ones.
    longest_s = max((min(e.duration_s or math.inf, e.excerpt[1]) - e.excerpt[0] for e in sound), default=0)
    longest_s = min(longest_s, 60 * (recipe.selection.control_minutes or math.inf))
    results = remembered(
        partial(_prepare_lot, recipe=recipe),
        sound,
        lambda entry: (*entry.reading, entry.span(recipe.selection.lead_s)),
        recipe.notes(recipe.selection.control_minutes),
        workers,
        "Preparing",
        int(np.clip(_LOT_S / max(longest_s, 1), 1, _MOST_A_LOT)),
    )
    prepared = iter(results)
    rows, faults = list[list[Any]](), []
    for place, entry in enumerate(entries):
        windows = entry.fault or (next(prepared) if entry.path else [[0, 0, OK, 0, "", 0, 0, ""]])
        if isinstance(windows, str):
            faults.append(f"row {entry.row}: {windows.replace(entry.path, entry.record, 1)}")
        if not windows or isinstance(windows, str):
            windows = [[entry.excerpt[0], np.nan, UNREADABLE if windows else TOO_SHORT, 0, "", 0, 0, ""]]
        who = [entry.subject, entry.source, entry.record, entry.block, entry.row]
        rows += [[*window, *who, place] for window in windows]
    if faults:
        log.warning(
            "%d of %d recordings cannot be read, and are left out:\n  %s",
            len(faults),
            len(entries),
            listed(faults, "\n  "),
        )
    table = pd.DataFrame(rows, columns=[*_COLUMNS, "subject", "source", "record", "block", "entry", "place"])
    table = table.join(labels, on="place").drop(columns="place")
    table = table.assign(file=f"{recipe.folder}/" + table.file, person=table.subject)
    return table.assign(target=table.label, view=0, event="", minutes_to_onset=np.nan)
