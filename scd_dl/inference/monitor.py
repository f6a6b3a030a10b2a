"""Scoring a stream as it arrives, with alarms."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from scd_dl.data.encoding import OK, Encoder, first_sample
from scd_dl.data.inputs import NO_HISTORY
from scd_dl.errors import require
from scd_dl.inference.model import Model, check_beats, check_rate, check_samples, load

Event = dict[str, Any]


@dataclass
class Alarm:
    """An alarm with hysteresis. An unusable window breaks a streak, and never clears the alarm.

    Attributes:
        threshold: Risks at or above this count towards raising it.
        raise_after: So many in a row raise it.
        clear_after: So many low risks in a row clear it.
        clear_ratio: A risk is low when below this share of the threshold.
    """

    threshold: float
    raise_after: int = 2
    clear_after: int = 3
    clear_ratio: float = 0.8
    raised: bool = field(default=False, init=False)
    _streak: int = field(default=0, init=False, repr=False)

    def __post_init__(self) -> None:
        require(0 <= self.threshold <= 1, f"the threshold must be from 0 to 1, not {self.threshold}")
        require(
            min(self.raise_after, self.clear_after) >= 1, "raise_after and clear_after must be at least 1"
        )
        require(0 < self.clear_ratio <= 1, "clear_ratio must be above 0 and at most 1")

    def update(self, risk: float) -> str | None:
        """Take the next window's risk, NaN if it has none; return `alarm`, `clear` or None."""
        towards = risk < self.clear_ratio * self.threshold if self.raised else risk >= self.threshold
        self._streak = self._streak + 1 if towards else 0
        if self._streak < (self.clear_after if self.raised else self.raise_after):
            return None
        self.raised, self._streak = not self.raised, 0
        return "alarm" if self.raised else "clear"


class Monitor:
    """Scores a stream fed in chunks of any size, with the risks that `Model.score` gives the whole.

    It holds at most one window of samples.

    Args:
        model: A `Model` or its path; by default the shipped one.
        fs: The sampling rate; 0 if the chunks are beat times in seconds.
        alarm: By default, an `Alarm` at the model's threshold.
    """

    def __init__(
        self, model: Model | str | Path | None = None, fs: float | None = None, alarm: Alarm | None = None
    ) -> None:
        self.model = model if isinstance(model, Model) else load(model)
        require(
            fs != 0 or not self.model.inputs.needs_waveform, "this model needs a waveform, not beat times"
        )
        self.fs = 0 if fs == 0 else check_rate(fs)
        self.alarm = alarm or Alarm(self.model.threshold)
        self._encoder = Encoder(self.model.inputs, self.fs)
        self._start_s = 0
        self._pending: list[np.ndarray] = []
        self._received = 0
        self._last_beat_s = 0.0
        self._lost = False

    def feed(self, chunk: Any) -> list[Event]:
        """Take the next samples (n,), and return the events of every window that they complete."""
        values = (
            check_samples(np.atleast_1d(chunk))
            if self.fs
            else check_beats(np.atleast_1d(chunk), self._last_beat_s)
        )
        events = []
        while len(values):
            end_s = self._start_s + self.model.inputs.window_s
            if self.fs:
                wanted = first_sample(end_s, self.fs) - self._received
                complete = wanted <= len(values)
                self._received += min(wanted, len(values))
            else:
                wanted = int(np.searchsorted(values, end_s))
                complete, self._last_beat_s = wanted < len(values), values[-1]
            # A copy, because the caller may reuse its buffer.
            self._pending.append(values[:wanted].copy())
            values = values[wanted:]
            if complete:
                events += self._close_window()
        return events

    def _close_window(self) -> list[Event]:
        raw, self._pending = np.concatenate(self._pending), []
        row = self.model.judge(self._encoder.push(raw if self.fs else raw - self._start_s), self._start_s)
        self._start_s, risk, status = row["end_s"], row["risk"], row["status"]
        events = [{"event": "window", **row, "risk": None if math.isnan(risk) else risk}]
        lost = status not in (OK, f"unusable: {NO_HISTORY}")
        if lost != self._lost:
            events.append(
                {
                    "event": "signal_lost" if lost else "signal_restored",
                    "time_s": row["end_s"],
                    "status": status,
                }
            )
        self._lost = lost
        if change := self.alarm.update(risk):
            events.append({"event": change, "time_s": row["end_s"], "risk": risk})
        return events
