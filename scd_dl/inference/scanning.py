"""One pass of a model over the windows of a recording."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from scd_dl.cohorts.entry import Entry
from scd_dl.data.arrests import LEAST_CONTEXT_S, ArrestLabeller
from scd_dl.data.prepare import with_history
from scd_dl.data.preprocessing import (
    OK,
    Preprocessed,
    count_windows,
    preprocess_windows,
    read_windows,
    window_starts,
)
from scd_dl.errors import require
from scd_dl.inference.annotations import ProgressCallback
from scd_dl.inference.partial_window import has_partial_window, label_partial_window, report_partial_window
from scd_dl.inference.signals import warn_of_other_lead
from scd_dl.records import Source
from scd_dl.signal.labelling import Beats, Seconds

log = logging.getLogger(__name__)

Row = dict[str, Any]


class Scan:
    """Gives the rows of `Model.score` for one recording.

    Args:
        model: The `Model`.
        source: The recording.
        workers: How many cores may share it.
        person: The covariates, by their columns, which every row then holds too.
        annotate: Keep the encoder's beats and seconds of each window in `labels`, if they are good enough.
    """

    def __init__(
        self,
        model: Any,
        source: Source,
        workers: int | None = 1,
        person: Row | None = None,
        annotate: bool = False,
    ) -> None:
        self.model, self.inputs, self.source, self.workers = model, model.inputs, source, workers
        self.name, self.person, self.annotate = source.name or "signal", person or {}, annotate
        self.labeller, self.labels = ArrestLabeller(self.inputs.window_s), list[tuple[Beats, Seconds]]()
        self.length_s = (
            self.inputs.window_s if count_windows(source, self.inputs.window_s) else source.duration_s
        )
        warn_of_other_lead(source, model.usual_lead)

    def starts(self) -> list[float]:
        """Return the start of each whole window. A short recording may give one of its own length."""
        if count := count_windows(self.source, self.inputs.window_s):
            return [round(k * self.inputs.window_s, 6) for k in range(count)]
        return [0] * bool(self.source.fs and count_windows(self.source, self.inputs.shortest_s))

    def windows(self, starts_s: Sequence[float]) -> Iterator[Preprocessed]:
        source, model = self.source, self.model
        model.check(source)
        preprocessor = model.preprocessor(source.fs, self.annotate)
        if self.length_s < self.inputs.window_s:
            raws = read_windows(self.inputs.open_leads(source), starts_s, self.length_s)
            windows = iter(preprocessor.push_many(list(raws), self.length_s))
        else:
            windows = preprocess_windows(source, starts_s, self.inputs, self.workers, preprocessor.pretrained)
        return map(self.labeller.label, windows, starts_s)

    def rows(self, starts_s: Sequence[float]) -> Iterator[Row]:
        """Yield the rows of the windows at these starts."""
        windows, starts, filled = self.windows(starts_s), iter(starts_s), 0
        keeps = self.annotate and (self.inputs.encoder or self.inputs.window_s >= LEAST_CONTEXT_S)
        # Batches may round differently, so the earlier methods go one by one, as a stream does.
        size = 64 if self.inputs.encoder else 16 if self.inputs.leads else 1
        while batch := list(islice(windows, size)):
            filled += sum(window.filled for window in batch)
            self.labels += [window.labels for window in batch if keeps and window.labels]
            rows = self.model.predict_windows(batch, islice(starts, len(batch)), self.length_s, self.person)
            yield from ({"record": self.source.name, **row} for row in rows)
        if filled:
            log.warning("%s: filled %d invalid samples (%.1f s)", self.name, filled, filled / self.source.fs)

    def whole(self, progress: ProgressCallback = None) -> Iterator[Row]:
        """Yield the row of every whole window, and then that of an arrest in the rest."""
        source, window_s, statuses, end_s = self.source, self.inputs.window_s, Counter[str](), 0
        starts_s = self.starts()
        for row in self.rows(starts_s) if starts_s else ():
            statuses[row["status"]] += 1
            end_s = row["end_s"]
            if progress:
                progress(end_s)
            yield row
        arrest, rest_s = None, source.duration_s - end_s
        if has_partial_window(source, end_s):
            found = label_partial_window(source, end_s, self.model.pretrained, window_s)
            arrest = self.labeller.label_partial(found[1])
            if self.labels or not end_s:  # Unless it would follow unlabelled windows.
                self.labels.append(found)
        if arrest:
            statuses[arrest] += 1
            [row] = self.model.predict_windows(
                [Preprocessed(np.empty(0), arrest)], [end_s], rest_s, self.person
            )
            yield {"record": source.name, **row}
        else:
            self.model.check(source)
            report_partial_window(self.name, rest_s, window_s)
        if OK not in statuses:
            reasons = [f"{status.removeprefix('unusable: ')} ({n})" for status, n in statuses.items()]
            log.warning("%s: no window could be judged: %s", self.name, ", ".join(reasons))

    def sample(self, entry: Entry | None = None) -> list[Row]:
        """Return the rows of the windows that training would have taken from a recording without a group."""
        self.model.check(self.source)
        chosen = self.model.card.data["selection"]
        start_s, end_s = entry.span(chosen.get("lead_s", 0)) if entry else (0, math.inf)
        minutes = chosen["control_minutes"]
        starts_s, self.length_s = window_starts(self.source, self.inputs, start_s, end_s, minutes)
        require(starts_s, f"{self.name}: its excerpt is shorter than a window")
        return [row for row in self.rows(with_history(starts_s, self.inputs)) if row["start_s"] in starts_s]
