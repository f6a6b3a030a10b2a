"""A trained model that scores recordings."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from importlib import import_module
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from scd_dl.data.inputs.base import Inputs
from scd_dl.data.inputs.resnet import LeadInputs
from scd_dl.data.inputs.transfer import TransferInputs
from scd_dl.data.preprocessing import (
    OK,
    Preprocessed,
    Preprocessor,
    count_windows,
    preprocess_windows,
)
from scd_dl.data.pretrained import PretrainedEncoder, load_encoder
from scd_dl.devices import to_device
from scd_dl.errors import ScdError, require
from scd_dl.files import bundled
from scd_dl.inference.annotations import Annotations, Reached, annotate, join_windows
from scd_dl.inference.arrests import RhythmNamer
from scd_dl.inference.building import build, make_task, planned_epochs
from scd_dl.inference.signals import as_source, check_beats
from scd_dl.inference.tails import has_tail, label_tail, report_tail
from scd_dl.models.cox import Cox
from scd_dl.nn.pooling import class_probabilities, pool_rows
from scd_dl.records import Recording, Source
from scd_dl.signal.labelling import Beats, Seconds
from scd_dl.storage.export import find_model, read_model

log = logging.getLogger(__name__)

COLUMNS = ["record", "start_s", "end_s", "risk", "status"]
DEFAULT_MODEL, BEATS_MODEL = "transfer-v2", "rhythm"
NOT_FINITE = "unusable: the model gave no finite risk"
_WINDOWS_A_BATCH = 64
# A shorter window shows too little of the patient's usual beat, so `annotate` labels the recording instead.
_LEAST_CONTEXT_S = 60
Labels = list[tuple[Beats, Seconds]]


class Model:
    """A network with the preprocessing and threshold that it was trained with. Get one from `load`.

    Attributes:
        card: What the model is, and what it was trained on.
        inputs: Its preprocessing settings.
        network: The torch module from input rows to class logits, in evaluation mode.
        name: A shipped model's name, or the name of its file.
    """

    def __init__(self, card: dict[str, Any], inputs: Inputs, task: nn.Module, name: str = "") -> None:
        self.card, self.inputs, self.name = card, inputs, name or card["method"]
        # A user's own task may pool its rows in its own way, so it is kept whole.
        self._task: Any = task if hasattr(task, "pool") else None
        self.network: nn.Module = task if self._task is None else task.get_submodule("network")
        self._hands_on_beats = False

    @property
    def threshold(self) -> float:
        """A window is flagged at or above this risk."""
        return self.card["threshold"]

    @property
    def columns(self) -> list[str]:
        """The columns of `score`."""
        return [*COLUMNS, *self.inputs.measurements]

    @property
    def leads(self) -> list[str | int]:
        """The leads that it reads; empty if it reads any one lead."""
        return self.inputs.leads if isinstance(self.inputs, LeadInputs) else []

    @property
    def device(self) -> torch.device:
        """Where the network runs."""
        return next(chain(self.network.parameters(), self.network.buffers(), [torch.empty(0)])).device

    @property
    def task(self) -> Any:
        """The LightningModule around `network`. Asking for it imports Lightning."""
        if self._task is None:
            import_module("scd_dl.tasks")
            task = make_task(self.card, self.inputs)
            task.network = self.network
            self._task = task.to(self.device).eval()
        return self._task

    @cached_property
    def pretrained(self) -> PretrainedEncoder:
        """The encoder that labels beats and rhythms for this model: its own, or else the default one."""
        return load_encoder(self.inputs.pretrained, self.device)

    @cached_property
    def beats_model(self) -> "Model":
        """The model that scores beat times: this one, or `rhythm` if this is the default model."""
        if not self._hands_on_beats:
            return self
        other = load(BEATS_MODEL, str(self.device))
        message = "beat times are scored by the shipped model `%s`, whose threshold is %.3g"
        log.warning(message, other.name, other.threshold)
        return other

    def for_source(self, source: Source | Recording) -> "Model":
        """Return the model that `score` uses for a recording, whose `threshold` applies to its risks."""
        return self if source.beats_s is None else self.beats_model

    def score(
        self,
        signal: Any,
        fs: float | None = None,
        record: str = "",
        workers: int | None = 1,
        progress: Reached = None,
    ) -> pd.DataFrame:
        """Give each whole window of a recording a risk.

        Args:
            signal: One lead (N,) in any unit, NaN where invalid; or a `Recording` or `Source`. A model
                with `leads` takes (leads, N) millivolts in that order, or what `read_leads` gives.
            fs: Its sampling rate, unless it carries one.
            record: The name to put in the table.
            workers: How many cores may share a long recording; None for all.
            progress: Is called with the time in seconds that scoring has reached.

        Returns:
            One row a window: `record, start_s, end_s, risk, status`, and then the model's measurements. An
            unusable window's risk is NaN. The seconds after the last whole window get a row only if they hold
            an arrest. The table's `attrs` name the `model` and its `threshold`.

        Examples:
            >>> from scd_dl.simulation.people import simulate_ecg
            >>> load().score(simulate_ecg(120, 250)[0][:, 0], 250)[["start_s", "end_s", "status"]]
               start_s  end_s status
            0        0     60     ok
            1       60    120     ok
        """
        source = as_source(signal, fs, record, self.leads)
        model = self.for_source(source)
        return model._table(list(model._scan_all(source, workers, progress)))

    def score_beats(self, beats_s: Sequence[float] | np.ndarray, record: str = "") -> pd.DataFrame:
        """Return what `score` does, from beat times (B,) in seconds."""
        return self.score(Recording(np.empty(0), 0, beats_s=check_beats(beats_s)), record=record)

    def score_and_annotate(
        self, source: Source, workers: int | None = 1, progress: Reached = None
    ) -> tuple[pd.DataFrame, Annotations | None]:
        """Return the table of `score`, and the beats and episodes, which beat times alone do not have.

        The encoder runs once for both. It reads each window on its own, so a beat near the edge of a window
        may be labelled otherwise than by `annotate`.

        Args:
            source: The recording.
            workers: As for `score`.
            progress: Is called with the time in seconds that scoring has reached.
        """
        model, labels = self.for_source(source), Labels()
        table = model._table(list(model._scan_all(source, workers, progress, labels)))
        if source.beats_s is not None:
            return table, None
        if labels:
            return table, join_windows(labels, source, model.pretrained)
        return table, annotate(
            source, encoder=model.pretrained, device=model.device, workers=workers, progress=progress
        )

    def _table(self, rows: Any) -> pd.DataFrame:
        table = pd.DataFrame(rows, columns=self.columns)
        table.attrs = {"model": self.name, "threshold": self.threshold}
        return table

    def scan(
        self, source: Source, starts_s: Sequence[float] | None = None, workers: int | None = 1
    ) -> Iterator[dict[str, Any]]:
        """Yield the rows of `score` one by one, in constant memory, or only those at `starts_s`."""
        model = self.for_source(source)
        if starts_s is None:
            return model._scan_all(source, workers)
        return model._scan(source, starts_s, workers, model.namer())

    def _scan_all(
        self, source: Source, workers: int | None, progress: Reached = None, labels: Labels | None = None
    ) -> Iterator[dict[str, Any]]:
        """The row of every whole window, and then that of an arrest in the tail. Fills `labels` too."""
        name, window_s, namer = source.name or "signal", self.inputs.window_s, self.namer()
        statuses, end_s = Counter[str](), 0
        if count_windows(source, self.inputs.shortest_s):
            starts_s = range(0, max(count_windows(source, window_s), 1) * window_s, window_s)
            for row in self._scan(source, starts_s, workers, namer, labels):
                statuses[row["status"]] += 1
                end_s = row["end_s"]
                if progress:
                    progress(end_s)
                yield row
        arrest = None
        if has_tail(source, end_s):
            found = label_tail(source, end_s, self.pretrained, window_s)
            arrest = namer.name_tail(found[1])
            if labels is not None and (labels or not end_s):  # Unless it would follow unlabelled windows.
                labels.append(found)
        if arrest:
            statuses[arrest] += 1
            row = self.judge(Preprocessed(np.empty(0), arrest), end_s, source.duration_s - end_s)
            yield {"record": source.name, **row}
        else:
            self.check(source)
            report_tail(name, source.duration_s - end_s, window_s)
        warn_if_unjudged(name, statuses)

    def _scan(
        self,
        source: Source,
        starts_s: Sequence[float],
        workers: int | None,
        namer: RhythmNamer,
        labels: Labels | None = None,
    ) -> Iterator[dict[str, Any]]:
        self.check(source)
        window_s: float = self.inputs.window_s
        filled, end_s, encoder = 0, 0.0, None
        if source.fs:
            encoder = self._reader(markers=labels is not None)
        if not self.inputs.encoder and window_s < _LEAST_CONTEXT_S:
            labels = None
        if count_windows(source, window_s):
            windows = preprocess_windows(source, starts_s, self.inputs, workers, encoder)
        else:
            window_s = source.duration_s
            whole = self.inputs.open_leads(source).samples(0, source.n_samples)
            windows = iter(self.preprocessor(source.fs).push_many([whole], window_s))
        for start_s, (window, risk) in zip(starts_s, self._with_risks(windows), strict=True):
            row = {"record": source.name, **self._row(window, risk, start_s, window_s)}
            namer = namer if abs(start_s - end_s) < 1e-3 else self.namer()
            if window.labels:
                row = namer.rename(row, window.labels[1])
            filled, end_s = filled + window.filled, row["end_s"]
            if labels is not None and window.labels:
                labels.append(window.labels)
            yield row
        if filled:
            message = "%s: filled %d invalid samples (%.1f s)"
            log.warning(message, source.name or "signal", filled, filled / source.fs)

    def _reader(self, markers: bool) -> PretrainedEncoder:
        # Any other inputs with an encoder, even a subclass, may read the markers.
        needed = markers or (self.inputs.encoder and type(self.inputs) is not TransferInputs)
        return self.pretrained if needed else self.pretrained.without_markers()

    def preprocessor(self, fs: float, markers: bool = True) -> Preprocessor:
        """Return what turns one recording's windows into this model's input rows.

        Without `markers`, the windows' `labels` may lack atrial fibrillation, QRS and QT.
        """
        return Preprocessor(self.inputs, fs, self._reader(markers) if fs else None)

    def namer(self) -> RhythmNamer:
        """Return what names the arrests in one recording's windows."""
        return RhythmNamer(always=self.inputs.window_s < _LEAST_CONTEXT_S)

    def seconds(self, encoded: Preprocessed, samples: Callable[[], np.ndarray], fs: float) -> Seconds:
        """Return what the pretrained encoder makes of each second of a window, running it only if need be."""
        labels = encoded.labels or self.preprocessor(fs).push(samples()).labels
        assert labels
        return labels[1]

    def check(self, source: Source) -> None:
        """Raise `ScdError` unless this model can score the recording."""
        name, inputs = source.name or "signal", self.for_source(source).inputs
        require(
            source.beats_s is None or not inputs.needs_waveform,
            f"{name}: holds beat times only, and this model needs a waveform",
        )
        inputs.open_leads(source)
        shortest_s = inputs.shortest_s if source.fs else inputs.window_s
        require(
            count_windows(source, shortest_s),
            f"{name}: too short to score: it lasts {source.duration_s:.1f} s, "
            f"and this model needs {shortest_s:g} s",
        )

    def judge(self, encoded: Preprocessed, start_s: float, duration_s: float | None = None) -> dict[str, Any]:
        """Return one window's row of the table."""
        [(_, risk)] = self._with_risks(iter([encoded]))
        return self._row(encoded, risk, start_s, duration_s)

    def _with_risks(self, windows: Iterator[Preprocessed]) -> Iterator[tuple[Preprocessed, float]]:
        # Batches may round differently, so the earlier methods go one by one, as a stream does.
        while batch := list(islice(windows, _WINDOWS_A_BATCH if self.inputs.encoder else 1)):
            usable = [window.rows for window in batch if window.status == OK]
            risks = iter(self._risks(usable) if usable else ())
            yield from ((window, next(risks) if window.status == OK else math.nan) for window in batch)

    @torch.no_grad()
    def _risks(self, windows: list[np.ndarray]) -> list[float]:
        owners = np.repeat(np.arange(len(windows)), [len(rows) for rows in windows])
        rows, owner = (torch.from_numpy(a).to(self.device) for a in (np.concatenate(windows), owners))
        if self._task:
            return self._task.pool(rows.to(self._task.dtype), owner, len(windows))[0].tolist()
        return pool_rows(class_probabilities(self.network(rows.float())), owner, len(windows))[0].tolist()

    def _row(
        self, window: Preprocessed, risk: float, start_s: float, duration_s: float | None
    ) -> dict[str, Any]:
        status = window.status
        if status == OK and not math.isfinite(risk):
            status = NOT_FINITE
        row = {"start_s": start_s, "end_s": start_s + (duration_s or self.inputs.window_s)}
        measured = {name: window.measurements.get(name, math.nan) for name in self.inputs.measurements}
        return row | {"risk": risk, "status": status} | measured


def warn_if_unjudged(name: str, statuses: Counter[str]) -> None:
    if OK not in statuses:
        reasons = ", ".join(f"{status.removeprefix('unusable: ')} ({n})" for status, n in statuses.items())
        log.warning("%s: no window could be judged: %s", name, reasons)


def load(model: str | Path | None = None, device: str = "cpu") -> Model:
    """Open a model. No code in the file is ever run.

    Args:
        model: A checkpoint, an export, or the name of a shipped model: `transfer-v2`, `transfer`, `rhythm` or
            `fusion`. The default is `transfer-v2`, which hands recordings of beat times to `rhythm`.
        device: Where the network runs, such as `cuda`.

    Returns:
        The model, ready to `score`.

    Examples:
        >>> round(load("fusion").threshold, 3)
        0.131
    """
    path = find_model(bundled(f"checkpoints/{DEFAULT_MODEL}") if model is None else model)
    card, weights = read_model(path)
    try:
        inputs, module = build(card, weights)
        done, planned = card["training"]["epochs"], planned_epochs(card, module)
        if not card["training"]["converged"] and done < planned:
            message = "%s: training stopped after %d of %d epochs, so this model's risks may mean nothing"
            log.warning(message, path, done, planned)
    except ScdError as error:
        raise ScdError(f"{path}: {error}") from error
    except (TypeError, ValueError, KeyError, RuntimeError, AttributeError) as error:
        raise ScdError(f"{path}: damaged model: its settings and weights do not fit together") from error
    if card["cohort"].get("simulated"):
        log.warning("%s: trained on SIMULATED data; its risks say nothing about patients", path)
    kind: type[Model] = Model
    if isinstance(getattr(module, "network", module), Cox):
        from scd_dl.inference.survival import SurvivalModel as kind  # These build on this module.
    elif card["model"].get("multilabel") and isinstance(inputs, LeadInputs):
        from scd_dl.inference.batched import TargetModel as kind
    loaded = kind(card, inputs, to_device(module, device).eval(), path.name)
    loaded._hands_on_beats = model is None
    return loaded
