"""Trained models that read windows in batches, such as one with targets."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch

from scd_dl.data.preprocessing import OK, read_windows, window_starts
from scd_dl.errors import require
from scd_dl.inference.annotations import Reached
from scd_dl.inference.arrests import RhythmNamer
from scd_dl.inference.model import NOT_FINITE, Labels, Model, warn_if_unjudged
from scd_dl.inference.tails import report_tail
from scd_dl.metrics import CHANCE
from scd_dl.records import Source

_WINDOWS_A_BATCH = 16


class BatchModel(Model):
    """Gives each window the values that `outputs` names."""

    @property
    def outputs(self) -> list[str]:
        raise NotImplementedError

    def _outputs(self, rows: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError

    @torch.no_grad()
    def infer(self, rows: torch.Tensor) -> np.ndarray:
        """Return the values (R, outputs) of input rows (R, leads, samples)."""
        return self._outputs(rows.float().to(self.device)).double().cpu().numpy()

    def conclude(self, windows: pd.DataFrame, judged: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Return a table of results from the `outputs` of some windows, and the names of their columns."""
        return windows.join(judged), list(judged)

    def check(self, source: Source) -> None:
        lasts_s, needs_s = self.inputs.open_leads(source).duration_s, self.inputs.shortest_s
        fault = f"too short to score: it lasts {lasts_s:.1f} s, and this model needs {needs_s:g} s"
        require(lasts_s >= needs_s, f"{source.name or 'signal'}: {fault}")

    def _scan_all(
        self, source: Source, workers: int | None, progress: Reached = None, labels: Labels | None = None
    ) -> Iterator[dict[str, Any]]:
        name, statuses, end_s = source.name or "signal", Counter[str](), 0.0
        for row in self._scan(source, None, workers):
            statuses[row["status"]] += 1
            end_s = row["end_s"]
            if progress:
                progress(end_s)
            yield row
        report_tail(name, source.duration_s - end_s, self.inputs.window_s)
        warn_if_unjudged(name, statuses)

    def _scan(
        self,
        source: Source,
        starts_s: Sequence[float] | None,
        workers: int | None,
        namer: RhythmNamer | None = None,
        labels: Labels | None = None,
    ) -> Iterator[dict[str, Any]]:
        self.check(source)
        every, length_s = window_starts(self.inputs.open_leads(source), self.inputs)
        return self._judge(source, every if starts_s is None else starts_s, length_s)

    def _judge(self, source: Source, starts_s: Sequence[float], length_s: float) -> Iterator[dict[str, Any]]:
        leads = self.inputs.open_leads(source)
        preprocessor = self.preprocessor(leads.fs, markers=False)
        raws = zip(starts_s, read_windows(leads, starts_s, length_s), strict=True)
        namer, end_s = self.namer(), 0.0
        columns = ["record", "start_s", "end_s", *self.outputs, "status", *self.inputs.measurements]
        while batch := dict(islice(raws, _WINDOWS_A_BATCH)):
            windows = preprocessor.push_many(list(batch.values()))
            rows = torch.from_numpy(np.concatenate([window.rows for window in windows]))
            found = iter(self.infer(rows) if len(rows) else ())
            for start_s, window in zip(batch, windows, strict=True):
                own = next(found) if window.status == OK else [math.nan] * len(self.outputs)
                status = NOT_FINITE if window.status == OK and np.isnan(own).any() else window.status
                measured = [window.measurements.get(name, math.nan) for name in self.inputs.measurements]
                values = [source.name, start_s, start_s + length_s, *own, status, *measured]
                namer = namer if abs(start_s - end_s) < 1e-3 else self.namer()
                end_s = start_s + length_s
                assert window.labels
                yield namer.rename(dict(zip(columns, values, strict=True)), window.labels[1])


class TargetModel(BatchModel):
    """A model with `targets`. Its table has a column `p_A` for each target A, and no `risk`."""

    @property
    def targets(self) -> list[str]:
        return self.card["classes"]

    @property
    def outputs(self) -> list[str]:
        return [CHANCE + name for name in self.targets]

    @property
    def columns(self) -> list[str]:
        return ["record", "start_s", "end_s", *self.outputs, "status", *self.inputs.measurements]

    def _outputs(self, rows: torch.Tensor) -> torch.Tensor:
        return self.network(rows).sigmoid()
