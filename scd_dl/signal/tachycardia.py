"""Following the heart rate beat by beat, to find where it stays fast."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

LIMIT_BPM, SUSTAINED_S = 150, 8
# The rate is that of so many intervals, and may be slower for so long within one episode.
_INTERVALS, _BRIDGE_S = 8, 2
_SHORT_S = 60 / LIMIT_BPM


class RateChange(NamedTuple):
    """The beat at which a tachycardia became known, with its rate so far; or its end, with no rate."""

    time_s: float
    bpm: float | None


class TachycardiaDetector:
    """Finds where the rate stays above 150 a minute for 8 s, whatever the shape of the beats.

    Attributes:
        spans_s: The start and end of each episode so far. The last one may still grow.
    """

    def __init__(self) -> None:
        self.spans_s: list[list[float]] = []
        self._earlier_s = np.full(_INTERVALS, -np.inf)
        self._start_s = self._end_s = -np.inf
        self._beats, self._under_way = 0, False

    def calm_until_s(self, now_s: float) -> float:
        """Return a time before which nothing can change, if the beats before `now_s` have all been pushed."""
        if self._under_way:
            return self._end_s + _BRIDGE_S
        if now_s <= self._end_s + _BRIDGE_S:
            return self._start_s + SUSTAINED_S
        # A new episode starts at a short interval among the eight before its first fast beat.
        times_s = self._earlier_s[self._earlier_s > now_s - _INTERVALS * _SHORT_S].tolist()
        starts_s = (a for a, b in pairwise([*times_s, now_s]) if b - a < _SHORT_S)
        return next(starts_s, now_s) + SUSTAINED_S

    def push(self, beats_s: np.ndarray) -> list[RateChange]:
        """Take the times (B,) of the next beats, and return what changed at them."""
        times_s, changes = np.concatenate([self._earlier_s, beats_s]), []
        self._earlier_s = times_s[-_INTERVALS:]
        fast = beats_s - times_s[:-_INTERVALS] < _INTERVALS * _SHORT_S
        for i, time_s in enumerate(beats_s.tolist()):
            lapsed = time_s > self._end_s + _BRIDGE_S
            if lapsed and self._under_way:
                self._under_way = False
                changes.append(RateChange(time_s, None))
            self._beats += 1
            if not fast[i] or time_s - times_s[i + _INTERVALS - 1] >= _SHORT_S:
                continue
            if lapsed:
                first = int(np.argmax(np.diff(times_s[i : i + _INTERVALS + 1]) < _SHORT_S))
                self._start_s, self._beats = float(times_s[i + first]), _INTERVALS - first
            self._end_s, length_s = time_s, time_s - self._start_s
            if self._under_way:
                self.spans_s[-1][1] = time_s
            elif SUSTAINED_S <= length_s < self._beats * _SHORT_S:
                self._under_way = True
                self.spans_s.append([self._start_s, time_s])
                changes.append(RateChange(time_s, 60 * self._beats / length_s))
        return changes
