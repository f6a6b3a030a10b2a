"""A trained model that scores recordings."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from importlib import import_module
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from scd_dl.cohorts.schema import Schema
from scd_dl.data.inputs.base import Inputs
from scd_dl.data.inputs.transfer import TransferInputs
from scd_dl.data.prepare import UNREADABLE
from scd_dl.data.preprocessing import OK, Preprocessed, Preprocessor, count_windows
from scd_dl.data.pretrained import PretrainedEncoder, load_encoder
from scd_dl.errors import ScdError, blaming, require
from scd_dl.files import bundled
from scd_dl.inference.annotations import Annotations, ProgressCallback, annotate, join_windows
from scd_dl.inference.building import build, make_task
from scd_dl.inference.people import NOT_FINITE, aggregate, read_covariates
from scd_dl.inference.scanning import Row, Scan
from scd_dl.inference.signals import as_source, check_beats, many_ecgs
from scd_dl.models.embedding import embed
from scd_dl.nn.devices import to_device
from scd_dl.outcomes import Outcome
from scd_dl.outcomes.covariates import COVARIATE_PREFIX
from scd_dl.records import Recording, Source
from scd_dl.records.lead_sets import at_lead
from scd_dl.signal.labelling import Seconds
from scd_dl.storage.card import Card
from scd_dl.storage.export import find_model, read_model

log = logging.getLogger(__name__)

DEFAULT_MODEL, BEATS_MODEL = "transfer-v2", "rhythm"


class Model:
    """A network with the preprocessing and the outcome that it was trained with. Get one from `load`.

    Attributes:
        card: What the model is, and what it was trained on.
        inputs: Its preprocessing settings.
        network: The torch module from input rows to outputs, in evaluation mode.
        outcome: What it predicts.
        name: A shipped model's name, or the name of its file.
    """

    def __init__(self, card: Card, inputs: Inputs, task: Any, outcome: Outcome, name: str = "") -> None:
        self.card, self.inputs, self.outcome, self.name = card, inputs, outcome, name or card.method
        # A user's own task may pool its rows in its own way, so it is kept whole.
        self._task: Any = task if hasattr(task, "pool") else None
        self.network: nn.Module = task if self._task is None else task.network
        self.hands_on_beats = False

    @property
    def threshold(self) -> float:
        """A window is flagged at or above this risk."""
        return self.card.threshold

    @property
    def columns(self) -> list[str]:
        """The columns of `score`."""
        return self.outcome.score_columns(self.inputs.measurements)

    @property
    def leads(self) -> list[str | int]:
        """The leads that it reads; empty if it reads any one lead."""
        return list(self.inputs.leads or ())

    @property
    def usual_lead(self) -> str | None:
        """The lead that its training cohort named for every recording, if there was one."""
        return self.card.cohort.get("lead")

    @property
    def covariates(self) -> list[str]:
        """The names of those that it needs."""
        return self.outcome.covariates

    @property
    def horizon_days(self) -> float:
        """The risk of a model of follow-up is that of sudden death within so many days."""
        return self.outcome.settings()["horizon_days"]

    @property
    def hazard_ratios(self) -> pd.DataFrame:
        """Those of the covariates of a model of follow-up, for each cause, with 95 % intervals."""
        return self.outcome.get_submodule("cox").hazard_ratios()  # type: ignore[operator]

    @property
    def reads_recordings(self) -> bool:
        return math.prod(self.inputs.shape) > 0

    @property
    def follows_risk(self) -> bool:
        """Whether it gives each window of any one lead a risk, and needs nothing else."""
        return (
            self.columns[1:4] == ["start_s", "end_s", "risk"] and len(self.leads) < 2 and not self.covariates
        )

    @property
    def device(self) -> torch.device:
        """Where the network runs."""
        return next(
            chain(self.network.parameters(), self.network.buffers(), self.outcome.buffers(), [torch.empty(0)])
        ).device

    @property
    def task(self) -> Any:
        """The LightningModule around `network`. Asking for it imports Lightning."""
        if self._task is None:
            import_module("scd_dl.tasks")
            task = make_task(self.card, self.inputs)
            task.network, task.outcome = self.network, self.outcome
            self._task = task.to(self.device).eval()
        return self._task

    @cached_property
    def pretrained(self) -> PretrainedEncoder:
        """The encoder that labels beats and rhythms for this model: its own, or else the default one."""
        return load_encoder(self.inputs.pretrained, self.device)

    @cached_property
    def beats_model(self) -> "Model":
        """The model that scores beat times: this one, or `rhythm` if this is the default model."""
        if not self.hands_on_beats:
            return self
        other = load(BEATS_MODEL, str(self.device))
        message = "beat times are scored by the shipped model `%s`, whose threshold is %.3g"
        log.warning(message, other.name, other.threshold)
        return other

    def for_source(self, source: Source | Recording) -> "Model":
        """Return the model that `score` uses for a recording, whose `threshold` applies to its risks."""
        return self if source.beats_s is None else self.beats_model

    def at_usual_lead(self, source: Source) -> Source:
        """Return an opened recording at `usual_lead`, if the model has one and the recording holds it."""
        return at_lead(source, self.usual_lead)

    def score(
        self,
        signal: Any = None,
        fs: float | None = None,
        record: str = "",
        workers: int | None = 1,
        progress: ProgressCallback = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Predict the outcome from each whole window of a recording.

        Args:
            signal: One lead (N,) in any unit, NaN where invalid; or a `Recording` or `Source`. A model with
                `leads` takes (leads, N) millivolts in that order, or what `read_leads` gives. Many ECGs are
                (ECGs, leads, N) or a list, and are numbered unless they have names. A Cox model takes none.
            fs: Its sampling rate, unless it carries one.
            record: The name to put in the table, or for many ECGs ahead of their numbers.
            workers: How many cores may share a long recording; None for all.
            progress: Is called with the time in seconds that scoring has reached.
            covariates: The value of each of the model's `covariates`; for many ECGs, one or a list. None
                or NaN has it imputed, which `imputed` then says.

        Returns:
            One row a window: `record, start_s, end_s`, the predictions, `status`, and then the model's
            measurements. The predictions are `risk`, or for targets `p_A` and `pred_B`, and are NaN in an
            unusable window. The seconds after the last whole window get a row only if they hold an arrest.
            A model of follow-up gives one row for the person, whose `windows` counts those that it pooled.
            The table's `attrs` name the `model` and its `threshold`.

        Examples:
            >>> from scd_dl.simulation.people import simulate_ecg
            >>> load().score(simulate_ecg(120, 250)[0][:, 0], 250)[["start_s", "end_s", "status"]]
               start_s  end_s status
            0        0     60     ok
            1       60    120     ok
        """
        require(isinstance(record, str | Path), "record takes one name, also for many ECGs")
        ecgs = many_ecgs(signal, self.leads)
        with blaming(self.name):
            people = read_covariates(self.covariates, covariates, len(ecgs) or 1)
            fault = "needs a recording" if signal is None else "reads covariates alone, and no recording"
            require((signal is not None) == self.reads_recordings, fault)
        if not ecgs:
            return self._score(signal, fs, record, people[0], workers, progress)
        names = [getattr(ecg, "name", "") or f"{record}{i}" for i, ecg in enumerate(ecgs)]
        tables = list(map(self._score, ecgs, repeat(fs), names, people))
        mixed = any(table.attrs != tables[0].attrs for table in tables)
        require(not mixed, "waveforms and beat times are scored by two models; give each kind apart")
        return pd.concat(tables, ignore_index=True)

    def _score(
        self,
        signal: Any,
        fs: float | None,
        record: str,
        person: Row,
        workers: int | None = 1,
        progress: ProgressCallback = None,
    ) -> pd.DataFrame:
        if signal is None:
            return self._aggregate([self._without_windows(person, record, record)], record or self.name)
        model = self.for_source(source := as_source(signal, fs, record, self.leads))
        scan = Scan(model, source, workers, person)
        if self.outcome.per_person:
            return self._aggregate([row | {"subject": source.name} for row in scan.sample()], scan.name)
        rows = list(scan.whole(progress))
        return self._aggregate(rows, scan.name) if person else model._table(rows)

    def score_beats(self, beats_s: Sequence[float] | np.ndarray, record: str = "") -> pd.DataFrame:
        """Return what `score` does, from beat times (B,) in seconds."""
        return self.score(Recording(np.empty(0), 0, beats_s=check_beats(beats_s)), record=record)

    def score_cohort(self, path: str | Path, missing: list[float | str] | None = None) -> pd.DataFrame:
        """Return what `score` does for a cohort file that has the `covariates`. It needs no outcomes.

        A recording gives as many windows as in training, spread over its length. `missing` are the file's
        codes for a missing covariate.
        """
        from scd_dl.cohorts.cohort import read_cohort

        kinds, rows = (self.reads_recordings, self.outcome.per_person), []
        schema = Schema((), tuple(self.covariates), tuple(missing or ()), *kinds)
        for entry in read_cohort(path, schema=schema).entries:
            person = {
                COVARIATE_PREFIX + name: cell
                for name, cell in zip(self.covariates, entry.covariates, strict=True)
            }
            blank = self._without_windows(person, entry.subject, entry.record)
            try:
                found = [blank]
                if entry.path:
                    source = entry.open() if entry.lead else self.at_usual_lead(entry.open())
                    found = Scan(self, source, 1, person).sample(entry)
            except ScdError as error:
                log.error("%s: row %d: %s", path, entry.row, error)
                found = [blank | {"status": UNREADABLE}]
            rows += [row | {"subject": entry.subject, "record": entry.record} for row in found]
        return self._aggregate(rows, str(path))

    def embed(self, signal: Any, fs: float | None = None) -> np.ndarray:
        """Return the features (windows, features) that the network's last layer reads; NaN where unusable.

        The signal is as for `score`. The features of a window's beats are averaged.
        """
        if ecgs := many_ecgs(signal, self.leads):
            return np.concatenate([self.embed(ecg, fs) for ecg in ecgs])
        scan = Scan(self, as_source(signal, fs, "", self.leads))
        found, blank = [], np.zeros((1, *self.inputs.shape), np.float32)
        for window in scan.windows(scan.starts()):
            features = embed(self.network, self._tensor(window.rows if len(window.rows) else blank))
            found.append(features.mean(0).cpu().numpy() * (1 if window.status == OK else math.nan))
        return np.stack(found)

    def score_and_annotate(
        self, source: Source, workers: int | None = 1, progress: ProgressCallback = None
    ) -> tuple[pd.DataFrame, Annotations | None]:
        """Return the table of `score`, and the beats and episodes, which beat times alone do not have.

        The encoder runs once for both. It reads each window on its own, so a beat near the edge of a window
        may be labelled otherwise than by `annotate`.

        Args:
            source: The recording.
            workers: As for `score`.
            progress: Is called with the time in seconds that scoring has reached.
        """
        scan = Scan(model := self.for_source(source), source, workers, annotate=True)
        table = model._table(list(scan.whole(progress)))
        if source.beats_s is not None:
            return table, None
        if scan.labels:
            return table, join_windows(scan.labels, source, model.pretrained)
        return table, annotate(
            source, encoder=model.pretrained, device=model.device, workers=workers, progress=progress
        )

    def scan(
        self, source: Source, starts_s: Sequence[float] | None = None, workers: int | None = 1
    ) -> Iterator[Row]:
        """Yield the rows of `score` one by one, in constant memory, or only those at `starts_s`."""
        scan = Scan(self.for_source(source), source, workers)
        return scan.whole() if starts_s is None else scan.rows(starts_s)

    def _table(self, rows: Any) -> pd.DataFrame:
        table = pd.DataFrame(rows, columns=self.columns)
        table.attrs = {"model": self.name, "threshold": self.threshold}
        return table

    def _aggregate(self, rows: list[Row], name: str) -> pd.DataFrame:
        return self._table(aggregate(self.outcome, pd.DataFrame(rows), name))

    def _without_windows(self, person: Row, subject: str, record: str) -> Row:
        blank = dict.fromkeys(self.outcome.of_windows, math.nan)
        return person | blank | {"subject": subject, "record": record, "status": OK}

    def preprocessor(self, fs: float, markers: bool = True) -> Preprocessor:
        """Return what turns one recording's windows into this model's input rows.

        Without `markers`, the windows' `labels` may lack atrial fibrillation, QRS and QT.
        """
        if not fs:
            return Preprocessor(self.inputs, fs)
        # Any other inputs with an encoder, even a subclass, may read the markers.
        needed = markers or (self.inputs.encoder and type(self.inputs) is not TransferInputs)
        return Preprocessor(self.inputs, fs, self.pretrained if needed else self.pretrained.without_markers())

    def seconds(self, encoded: Preprocessed, samples: Callable[[], np.ndarray], fs: float) -> Seconds:
        """Return what the pretrained encoder makes of each second of a window, running it only if need be."""
        labels = encoded.labels or self.preprocessor(fs).push(samples()).labels
        assert labels
        return labels[1]

    def check(self, source: Source) -> None:
        """Raise `ScdError` unless this model can score the recording."""
        name, model = source.name or "signal", self.for_source(source)
        fault = "holds beat times only, and this model needs a waveform"
        require(source.beats_s is None or not model.inputs.needs_waveform, f"{name}: {fault}")
        model.inputs.open_leads(source)
        shortest_s = model.inputs.shortest_s if source.fs else model.inputs.window_s
        fault = (
            f"too short to score: it lasts {source.duration_s:.1f} s, and this model needs {shortest_s:g} s"
        )
        require(count_windows(source, shortest_s), f"{name}: {fault}")

    def judge(self, encoded: Preprocessed, start_s: float, duration_s: float | None = None) -> Row:
        """Return one window's row of the table."""
        return self.predict_windows([encoded], [start_s], duration_s or self.inputs.window_s, {})[0]

    def _tensor(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(rows).to(self.device, self._task.dtype if self._task else torch.float32)

    @torch.no_grad()
    def predict(
        self, rows: Tensor, window: Tensor, people: pd.DataFrame | Sequence[Row]
    ) -> dict[str, np.ndarray]:
        """Return the outcome's columns for input rows, given their windows and the covariates of those."""
        self.outcome.require_predictions(self.name)
        if self._task:
            values, votes = self._task.pool(rows, window, len(people))
        else:
            values, votes = self.outcome.pool(self.outcome.activate(self.network(rows)), window, len(people))
        codes = self.outcome.codes(pd.DataFrame(people)) if self.covariates else None
        return self.outcome.predict(values, votes, codes, self.threshold)

    def predict_windows(
        self, windows: Sequence[Preprocessed], starts_s: Iterable[float], length_s: float, person: Row
    ) -> list[Row]:
        """Return the table's row for each of one person's windows."""
        names, rows = self.outcome.of_windows, []
        found: Iterator[Sequence[float]] = iter(())
        if usable := [window.rows for window in windows if window.status == OK]:
            require(
                len(person) == len(self.covariates), f"{self.name}: needs covariates, which `score` takes"
            )
            x = self._tensor(np.concatenate(usable))
            owners = torch.from_numpy(np.repeat(np.arange(len(usable)), list(map(len, usable))))
            columns = self.predict(x, owners.to(self.device), [person] * len(usable))
            found = zip(*(columns[name].tolist() for name in names), strict=True)
        for window, start_s in zip(windows, starts_s, strict=True):
            values = next(found) if window.status == OK else [math.nan] * len(names)
            status = NOT_FINITE if window.status == OK and not np.isfinite(values).all() else window.status
            row = {"start_s": start_s, "end_s": round(start_s + length_s, 6)}
            row |= zip(names, values, strict=True)
            measured = {name: window.measurements.get(name, math.nan) for name in self.inputs.measurements}
            rows.append(row | {"status": status} | measured | person)
        return rows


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
        inputs, module, outcome = build(card, weights)
        if fault := card.training.unfinished:
            log.warning("%s: %s", path, fault)
    except ScdError as error:
        raise ScdError(f"{path}: {error}") from error
    except (TypeError, ValueError, KeyError, RuntimeError, AttributeError) as error:
        raise ScdError(f"{path}: damaged model: its settings and weights do not fit together") from error
    if card.simulated:
        log.warning("%s: trained on SIMULATED data; its risks say nothing about patients", path)
    loaded = Model(card, inputs, to_device(module, device).eval(), to_device(outcome, device), path.name)
    loaded.hands_on_beats = model is None
    return loaded
