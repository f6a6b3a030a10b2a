"""A trained model that gives a probability for each of several targets."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch

from scd_dl.data.preprocessing import OK, Preprocessed, read_windows, window_starts
from scd_dl.errors import require
from scd_dl.inference.annotations import Reached
from scd_dl.inference.arrests import RhythmNamer
from scd_dl.inference.model import NOT_FINITE, Model, warn_if_unjudged
from scd_dl.inference.tails import report_tail
from scd_dl.metrics import CHANCE
from scd_dl.records import Source

_WINDOWS_A_BATCH = 16


class TargetModel(Model):
    """A model that was trained with `targets`. Its table has a column `p_A` for each target A, and no `risk`.

    It looks for no arrest, so it needs no encoder.
    """

    @property
    def targets(self) -> list[str]:
        return self.card["classes"]

    @property
    def columns(self) -> list[str]:
        chances = [CHANCE + name for name in self.targets]
        return ["record", "start_s", "end_s", *chances, "status", *self.inputs.measurements]

    def check(self, source: Source) -> None:
        lasts_s, needs_s = self.inputs.open_leads(source).duration_s, self.inputs.shortest_s
        fault = f"too short to score: it lasts {lasts_s:.1f} s, and this model needs {needs_s:g} s"
        require(lasts_s >= needs_s, f"{source.name or 'signal'}: {fault}")

    @torch.no_grad()
    def probabilities(self, rows: torch.Tensor) -> np.ndarray:
        """Return the probabilities (R, targets) of input rows (R, leads, samples)."""
        return self.network(rows.float().to(self.device)).sigmoid().double().cpu().numpy()

    def _scan_all(
        self, source: Source, workers: int | None, progress: Reached = None
    ) -> Iterator[tuple[dict[str, Any], Preprocessed | None]]:
        name, statuses, end_s = source.name or "signal", Counter[str](), 0.0
        for row, window in self._scan(source, None, workers):
            statuses[row["status"]] += 1
            end_s = row["end_s"]
            if progress:
                progress(end_s)
            yield row, window
        report_tail(name, source.duration_s - end_s, self.inputs.window_s)
        warn_if_unjudged(name, statuses)

    def _scan(
        self,
        source: Source,
        starts_s: Sequence[float] | None,
        workers: int | None,
        namer: RhythmNamer | None = None,
    ) -> Iterator[tuple[dict[str, Any], Preprocessed]]:
        self.check(source)
        leads = self.inputs.open_leads(source)
        every, length_s = window_starts(leads, self.inputs)
        starts_s = every if starts_s is None else starts_s
        cleaned = map(self.preprocessor(leads.fs).push, read_windows(leads, starts_s, length_s))
        windows = zip(starts_s, cleaned, strict=True)
        while batch := list(islice(windows, _WINDOWS_A_BATCH)):
            rows = torch.from_numpy(np.concatenate([window.rows for _, window in batch]))
            found = iter(self.probabilities(rows) if len(rows) else ())
            for start_s, window in batch:
                chances = next(found) if window.status == OK else [math.nan] * len(self.targets)
                status = NOT_FINITE if window.status == OK and np.isnan(chances).any() else window.status
                measured = [window.measurements.get(name, math.nan) for name in self.inputs.measurements]
                values = [source.name, start_s, start_s + length_s, *chances, status, *measured]
                yield dict(zip(self.columns, values, strict=True)), window
