"""The table of windows of a cohort whose labels are targets, which may list hundreds of thousands of ECGs."""

import hashlib
import logging
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.cohorts.entry import Entry
from scd_dl.cohorts.selection import UNLABELLED
from scd_dl.data.cache import rows_suffix
from scd_dl.data.ledger import Note, noting, remembered
from scd_dl.data.prepare import Recipe
from scd_dl.data.preprocessing import Preprocessed, Preprocessor, read_windows, window_starts
from scd_dl.errors import ScdError, listed, require
from scd_dl.files import digest, write_file
from scd_dl.metrics import TRUTH

log = logging.getLogger(__name__)

UNREADABLE, TOO_SHORT = "unreadable", "unusable: shorter than a window"
_COLUMNS = ["start_s", "end_s", "status", "filled", "content", "count", "offset", "file"]
_MOST_A_LOT, _LOT_S = 64, 30_000


def _span(entry: Entry) -> tuple[float, float]:
    """Nothing from an onset on is used, whatever the targets are."""
    return entry.excerpt[0], min(entry.excerpt[1], entry.onset_s or math.inf, entry.end_s or math.inf)


def _windows(entry: Entry, recipe: Recipe) -> Iterator[tuple[float, float, Preprocessed]]:
    inputs, minutes = recipe.inputs, recipe.selection.control_minutes
    source = inputs.open_leads(entry.open())
    starts_s, length_s = window_starts(source, inputs, *_span(entry))
    starts_s = starts_s[: minutes and max(1, int(60 * minutes // length_s))]
    preprocessor = Preprocessor(inputs, source.fs)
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


def _strata(table: pd.DataFrame, targets: Sequence[str]) -> pd.Series:
    """Each subject's rarest positive target, so that splits give every target its share of positives."""
    positive = (table[[TRUTH + name for name in targets]] == 1).groupby(table.subject).any()
    positive = positive[positive.sum().sort_values(kind="stable").index]
    return table.subject.map(
        positive.idxmax(axis=1).str.removeprefix(TRUTH).where(positive.any(axis=1), "negative")
    )


def prepare_targets(
    entries: Sequence[Entry], targets: Sequence[str], recipe: Recipe, workers: int | None = None
) -> pd.DataFrame:
    """Return the table that `prepare` does, with a column `y_A` for each target A, NaN where it is unknown.

    A recording gives its first windows, up to the selection's `control_minutes`. One that gives none still
    has a row, whose `status` says why. `label` is -1 if no target is known, and otherwise 0.
    """
    sound = [entry for entry in entries if not entry.fault]
    # A lot is held in memory, so long recordings go in smaller ones.
    longest_s = max((min(e.duration_s, _span(e)[1]) - _span(e)[0] for e in sound), default=0)
    longest_s = min(longest_s, 60 * (recipe.selection.control_minutes or math.inf))
    results = remembered(
        partial(_prepare_lot, recipe=recipe),
        sound,
        lambda entry: (*entry.reading, _span(entry)),
        recipe.notes(recipe.selection.control_minutes),
        workers,
        "Preparing",
        int(np.clip(_LOT_S / max(longest_s, 1), 1, _MOST_A_LOT)),
    )
    prepared = iter(results)
    rows, faults = list[list[Any]](), []
    for entry in entries:
        if isinstance(windows := entry.fault or next(prepared), str):
            faults.append(f"row {entry.row}: {windows.replace(entry.path, entry.record, 1)}")
        if not windows or isinstance(windows, str):
            windows = [[entry.excerpt[0], np.nan, UNREADABLE if windows else TOO_SHORT, 0, "", 0, 0, ""]]
        who = [entry.subject, entry.source, entry.record, entry.block, entry.row]
        rows += [[*window, *who, *entry.targets] for window in windows]
    if faults:
        log.warning(
            "%d of %d recordings cannot be read, and are left out:\n  %s",
            len(faults),
            len(entries),
            listed(faults, "\n  "),
        )
    truths = [TRUTH + name for name in targets]
    table = pd.DataFrame(rows, columns=[*_COLUMNS, "subject", "source", "record", "block", "entry", *truths])
    table = table.astype(dict.fromkeys(truths, np.float32))
    label = np.where(table[truths].notna().any(axis=1), 0, UNLABELLED)
    table = table.assign(
        file=f"{recipe.folder}/" + table.file, group=_strata(table, targets), person=table.subject
    )
    return table.assign(label=label, target=label, view=0, event="", minutes_to_onset=np.nan)


def count_targets(windows: pd.DataFrame, targets: Sequence[str]) -> dict[str, dict[str, int]]:
    """Return how many of the recordings behind these windows are positive, negative and unknown for each."""
    records = windows.drop_duplicates("entry")
    truths = {name: records[TRUTH + name] for name in targets}
    return {
        name: {
            "positive": int((y == 1).sum()),
            "negative": int((y == 0).sum()),
            "unknown": int(y.isna().sum()),
        }
        for name, y in truths.items()
    }


def check_learnable(windows: pd.DataFrame, targets: Sequence[str], cohort: str) -> None:
    """Raise `ScdError` unless the training windows hold both answers to every target."""
    counts = count_targets(windows, targets).items()
    lacking = [f"{kind} for {name}" for name, n in counts for kind in ("positive", "negative") if not n[kind]]
    fault = f"the training subjects have no usable recording that is {listed(lacking, ' or ')}"
    require(not lacking, f"{cohort}: {fault}")
