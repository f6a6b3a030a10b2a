"""A trained model that scores recordings."""

import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from scd_dl.data import Inputs
from scd_dl.data.encoding import OK, Encoded, count_windows, encode_windows
from scd_dl.errors import ScdError, require
from scd_dl.files import bundled
from scd_dl.inference.storage import read_model
from scd_dl.records import Recording, Source, limits
from scd_dl.registry import lookup
from scd_dl.signal.beats import rough_bpm
from scd_dl.tasks import Task

log = logging.getLogger(__name__)

COLUMNS = ["record", "start_s", "end_s", "risk", "status"]
_POSSIBLE_BPM = (25, 260)


class Model:
    """A network with the preprocessing and threshold that it was trained with. Get one from `load`.

    Attributes:
        card: What the model is, and what it was trained on.
        inputs: Its preprocessing settings.
        task: The LightningModule, in evaluation mode.
    """

    def __init__(self, card: dict[str, Any], inputs: Inputs, task: Task) -> None:
        self.card, self.inputs, self.task = card, inputs, task

    @property
    def threshold(self) -> float:
        """A window is flagged at or above this risk."""
        return self.card["threshold"]

    def score(
        self, signal: Any, fs: float | None = None, record: str = "", workers: int | None = 1
    ) -> pd.DataFrame:
        """One row a whole window: `record, start_s, end_s, risk, status`. An unusable window's risk is NaN.

        Args:
            signal: One lead (N,) in any unit, NaN where invalid; or a `Recording` or `Source`.
            fs: Its sampling rate, unless it carries one.
            record: The name to put in the table.
            workers: Processes that share a long recording, on Linux; None for one a core.
        """
        return pd.DataFrame(self.scan(as_source(signal, fs, record), workers=workers), columns=COLUMNS)

    def score_beats(self, beats_s: Sequence[float] | np.ndarray, record: str = "") -> pd.DataFrame:
        """As `score`, from beat times (B,) in seconds."""
        return self.score(Recording(np.empty(0), 0, beats_s=check_beats(beats_s)), record=record)

    def scan(
        self, source: Source, starts_s: Sequence[float] | None = None, workers: int | None = 1
    ) -> Iterator[dict[str, Any]]:
        """The rows of `score` one by one, in constant memory; by default for every whole window."""
        self.check(source)
        window_s, filled = self.inputs.window_s, 0
        if starts_s is None:
            starts_s = range(0, count_windows(source, window_s) * window_s, window_s)
        windows = encode_windows(source, starts_s, self.inputs, workers)
        for start_s, encoded in zip(starts_s, windows, strict=True):
            filled += encoded.filled
            yield {"record": source.name, **self.judge(encoded, start_s)}
        if filled:
            log.warning(
                "%s: filled %d invalid samples (%.1f s)", source.name or "signal", filled, filled / source.fs
            )

    def check(self, source: Source) -> None:
        """Raise unless this model can score the recording."""
        name, window_s = source.name or "signal", self.inputs.window_s
        require(
            source.beats_s is None or not self.inputs.needs_waveform,
            f"{name}: holds beat times only, and this model needs a waveform",
        )
        require(
            count_windows(source, window_s),
            f"{name}: too short to score: it lasts {source.duration_s:.1f} s, "
            f"and this model needs {window_s} s",
        )

    def judge(self, encoded: Encoded, start_s: float) -> dict[str, Any]:
        """One window's row of the table. Windows go one at a time, so a stream and a file agree exactly."""
        risk, status = math.nan, encoded.status
        if status == OK:
            rows = torch.from_numpy(encoded.rows).to(self.task.device)
            with torch.no_grad():
                risk = float(self.task.pool(rows, rows.new_zeros(len(rows), dtype=torch.long), 1)[0])
            status = OK if math.isfinite(risk) else "unusable: the model gave no finite risk"
        return {"start_s": start_s, "end_s": start_s + self.inputs.window_s, "risk": risk, "status": status}


def check_rate(fs: float | None) -> float:
    if fs is None:
        raise ScdError("the sampling rate is not known; give it as `fs` or --fs")
    limits.check_rate("signal", fs)
    return float(fs)


def check_samples(signal: Any) -> np.ndarray:
    samples = np.asarray(signal)
    if samples.ndim == 2 and 1 in samples.shape:
        samples = samples.ravel()
    require(
        samples.ndim == 1 and samples.dtype.kind in "fiu",
        f"give one lead as real numbers of shape (N,), not {samples.dtype} of shape {samples.shape}",
    )
    return samples


def check_beats(beats_s: Any, after_s: float = 0.0) -> np.ndarray:
    beats = check_samples(beats_s).astype(np.float64)
    ordered = np.isfinite(beats).all() and (np.diff(beats, prepend=after_s) >= 0).all()
    require(ordered, "beat times must be finite, increasing seconds from the start of the recording")
    limits.check_duration("beat times", beats.max(initial=0))
    return beats


def as_source(signal: Any, fs: float | None = None, name: str = "") -> Source:
    if isinstance(signal, Source):
        return signal
    if isinstance(signal, Recording):
        name = name or signal.name
        if signal.beats_s is not None:
            return Source(name, "beats", 0, 0, lambda start, stop: np.empty(0), beats_s=signal.beats_s)
        signal, fs = signal.signal, signal.fs
    samples = check_samples(signal)
    return Source(name, "array", check_rate(fs), len(samples), lambda start, stop: samples[start:stop])


def warn_of_wrong_rate(source: Source) -> None:
    """For a rate that the user gave: warn if the heart could not beat as it then seems to."""
    if source.beats_s is None:
        bpm = rough_bpm(source.samples(0, min(source.n_samples, 1 << 17)), source.fs)
        if bpm is not None and not _POSSIBLE_BPM[0] <= bpm <= _POSSIBLE_BPM[1]:
            message = "%s: at %g Hz the heart rate would be an impossible %.0f a minute; is --fs right?"
            log.warning(message, source.name, source.fs, bpm)


def load(model: str | Path | None = None, device: str = "cpu") -> Model:
    """Open a checkpoint or an export; by default the shipped model. No code in the file is ever run."""
    path = bundled("checkpoints/fusion") if model is None else Path(model)
    card, weights = read_model(path)
    try:
        inputs = Inputs.from_json(card["inputs"])
        method = lookup(Task, card["method"])
        # Loading must not disturb the caller's random numbers.
        with torch.random.fork_rng([]):
            task = method(input_shape=list(inputs.shape), classes=card["classes"], **card["model"])
        task.network.load_state_dict(weights)
        task.epochs_done, task.converged = card["training"]["epochs"], card["training"]["converged"]
        task.warn_if_unfinished()
    except ScdError as error:
        raise ScdError(f"{path}: {error}") from error
    except (TypeError, ValueError, KeyError, RuntimeError, AttributeError) as error:
        raise ScdError(f"{path}: damaged model: its settings and weights do not fit together") from error
    task.threshold.fill_(card["threshold"])
    if card["cohort"].get("simulated"):
        log.warning("%s: trained on SIMULATED data; its risks say nothing about patients", path)
    try:
        return Model(card, inputs, task.to(device).eval())
    except (RuntimeError, AssertionError) as error:
        raise ScdError(f"device {device!r} cannot be used: {str(error).splitlines()[0]}") from error
