"""Scoring a stream as it arrives, with alarms."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from scd_dl.data.arrests import ARREST_STATUSES, READABLE, ArrestLabeller
from scd_dl.data.preprocessing import Preprocessed, first_sample
from scd_dl.errors import require
from scd_dl.inference.annotator import Annotator, Labelled
from scd_dl.inference.model import Model, load
from scd_dl.inference.partial_window import has_partial_window, label_partial_window, report_partial_window
from scd_dl.inference.signals import check_beats, check_rate, check_samples
from scd_dl.records import Source
from scd_dl.signal.episodes import readable_beats
from scd_dl.signal.labelling import FRAME_S, labelled_second
from scd_dl.signal.tachycardia import TachycardiaDetector

_ONE_RISK = "a monitor follows one lead's risk, and this model needs or predicts something else; use score"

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
        shortest = min(self.raise_after, self.clear_after)
        require(shortest >= 1, "raise_after and clear_after must be at least 1")
        require(0 < self.clear_ratio <= 1, "clear_ratio must be above 0 and at most 1")

    def update(self, risk: float) -> str | None:
        """Take the next window's risk, NaN if it has none; return `alarm`, `clear` or None."""
        towards = risk < self.clear_ratio * self.threshold if self.raised else risk >= self.threshold
        self._streak = self._streak + 1 if towards else 0
        if self._streak < (self.clear_after if self.raised else self.raise_after):
            return None
        self.raised, self._streak = not self.raised, 0
        return "alarm" if self.raised else "clear"


def _window_event(row: dict[str, Any]) -> Event:
    return {"event": "window", **{name: None if v != v else v for name, v in row.items()}}


class Monitor:
    """Scores a stream fed in chunks of any size, with the risks that `Model.score` gives the whole.

    On a waveform it also reports an `arrest` within seconds, whichever model gives the risks, and a
    `tachycardia`, unless the model stands on the first encoder. It holds at most two windows of samples. It
    is research software, and no substitute for a bedside monitor.

    Args:
        model: A `Model`, or what `load` takes; by default the shipped one.
        fs: The sampling rate; 0 if the chunks are beat times in seconds.
        alarm: By default, an `Alarm` at the model's threshold.

    Examples:
        >>> from scd_dl.simulation.rhythms import simulate_rhythm
        >>> signal, _ = simulate_rhythm(50, 250, event="vf", onset_s=30)
        >>> [event["event"] for event in Monitor(fs=250).feed(signal)]
        ['arrest']
    """

    def __init__(
        self, model: Model | str | Path | None = None, fs: float | None = None, alarm: Alarm | None = None
    ) -> None:
        model = model if isinstance(model, Model) else load(model)
        require(model.follows_risk and model.inputs.window_s % 1 == 0, f"{model.name}: {_ONE_RISK}")
        self.model = model.beats_model if fs == 0 else model
        needs_waveform = self.model.inputs.needs_waveform
        require(fs != 0 or not needs_waveform, "this model needs a waveform, not beat times")
        self.fs = 0 if fs == 0 else check_rate(fs)
        self.alarm = alarm or Alarm(self.model.threshold)
        self._preprocessor, self._labeller = (
            self.model.preprocessor(self.fs, markers=False),
            ArrestLabeller(self.model.inputs.window_s),
        )
        self._annotator = Annotator(self.model.pretrained.without_markers(), self.fs) if self.fs else None
        self._rate, self._labelled_s = TachycardiaDetector(), 0
        self._unlabelled: list[np.ndarray] = []
        self._start_s = self._due = 0
        self._pending: list[np.ndarray] = []
        self._last_window = np.empty(0)
        self._received = 0
        self._last_beat_s = 0.0
        self._lost = self._arrest_in_window = False

    def feed(self, chunk: Any) -> list[Event]:
        """Take the next samples (n,), and return the events that they complete, in order of time."""
        chunk = np.atleast_1d(chunk)
        values = check_samples(chunk) if self.fs else check_beats(chunk, self._last_beat_s)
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
            if self._annotator:
                self._unlabelled.append(self._pending[-1])
                if complete or self._received >= self._due:
                    events += self._label(self._annotator)
            values = values[wanted:]
            if complete:
                events += self._close_window(self.model.inputs.window_s)
        return events

    def finish(self) -> list[Event]:
        """End the stream, and return what its last seconds hold, and the one window of a short recording."""
        inputs = self.model.inputs
        if not self._annotator:
            report_partial_window("stream", self._last_beat_s - self._start_s, inputs.window_s)
            return []
        events = self._label(self._annotator) + self._rhythm_events(self._annotator, self._annotator.finish())
        if self._start_s == 0 and self._received >= first_sample(inputs.shortest_s, self.fs):
            return events + self._close_window(self._received / self.fs)
        held = np.concatenate([self._last_window, *self._pending])
        first = self._received - len(held)
        source = Source("", "stream", self.fs, self._received, lambda a, b: held[a - first : b - first])
        start_s, rest_s = self._start_s, source.duration_s - self._start_s
        if has_partial_window(source, start_s):
            _, seconds = label_partial_window(source, start_s, self._annotator.encoder, inputs.window_s)
            if arrest := self._labeller.label_partial(seconds):
                row = self.model.judge(Preprocessed(np.empty(0), arrest), start_s, rest_s)
                self._start_s = row["end_s"]
                return [*events, _window_event(row)]
        report_partial_window("stream", rest_s, inputs.window_s)
        return events

    def _label(self, annotator: Annotator) -> list[Event]:
        """Label the samples that have waited, and let the next ones wait for as long as no event can be due.

        An arrest takes seconds to confirm, and the encoder labels five seconds nearly as fast as one.
        """
        samples, self._unlabelled = np.concatenate([np.empty(0), *self._unlabelled]), []
        events = self._rhythm_events(annotator, annotator.feed(samples))
        # A beat's time may lie a little before the second that holds its frame.
        rate_s = labelled_second(self._rate.calm_until_s(self._labelled_s - FRAME_S))
        self._due = annotator.samples_for(min(self._labelled_s + annotator.detector.calm_s, int(rate_s)))
        return events

    def _rhythm_events(self, annotator: Annotator, parts: list[Labelled]) -> list[Event]:
        found: list[tuple[int, str, Event]] = []
        for part in parts:
            for change in part.changes:
                name = "arrest" if change.is_arrest else "arrest_over"
                found.append((change.second, name, {"kind": change.kind}))
                self._arrest_in_window = True
            if part.generation > 1:
                times_s = part.beats.times_s
                for time_s, bpm in self._rate.push(
                    times_s[readable_beats(times_s - self._labelled_s, part.states)]
                ):
                    rate = {"heart_rate": round(bpm / annotator.second_s, 1)} if bpm else {}
                    found.append(
                        (labelled_second(time_s), "tachycardia" if bpm else "tachycardia_over", rate)
                    )
            self._labelled_s += len(part.states)
        now_s = self._received / self.fs
        return [
            {"event": name, "time_s": round(min(annotator.known_at_s(second), now_s), 2), **more}
            for second, name, more in sorted(found, key=lambda each: each[0])
        ]

    def _arrest_is_possible(self) -> bool:
        return self._arrest_in_window or (self._annotator is not None and self._annotator.suspects_arrest())

    def _close_window(self, duration_s: float) -> list[Event]:
        raw, self._pending = np.concatenate(self._pending), []
        self._last_window = raw
        [window] = self._preprocessor.push_many([raw if self.fs else raw - self._start_s], duration_s)
        row = self.model.judge(self._labeller.label(window, self._start_s), self._start_s, duration_s)
        self._start_s, risk, status = row["end_s"], row["risk"], row["status"]
        events = [_window_event(row)]
        lost = status not in (*READABLE, *ARREST_STATUSES)
        if lost and not self._lost and self._annotator and self._annotator.suspects_arrest():
            lost = False
        if lost != self._lost:
            name = "signal_lost" if lost else "signal_restored"
            events.append({"event": name, "time_s": row["end_s"], "status": status})
        self._lost = lost
        # A low risk during an arrest, or at what may be its start, is no reason to clear the alarm.
        doubtful = self.alarm.raised and risk < self.alarm.threshold and self._arrest_is_possible()
        if change := self.alarm.update(math.nan if doubtful else risk):
            events.append({"event": change, "time_s": row["end_s"], "risk": risk})
        self._arrest_in_window = False
        return events
