"""Naming the rhythm of a window that has no risk because it holds an arrest."""

from collections.abc import Callable

import numpy as np

from scd_dl.data.encoding import OK
from scd_dl.data.inputs import NO_HISTORY
from scd_dl.signal.arrest import ArrestDetector, Change, State
from scd_dl.signal.gate import ARRESTS, arrest_in
from scd_dl.signal.labelling import Seconds

READABLE = (OK, f"unusable: {NO_HISTORY}")
ARREST_STATUSES = tuple(f"unusable: {name}" for name in ARRESTS.values())
_LEAST_S = 6


class RhythmNamer:
    """Follows a recording's unusable windows, and the window before them.

    One window alone cannot tell long asystole from a lead that never had a heart under it.
    """

    def __init__(self) -> None:
        self._detector = ArrestDetector()
        self._before: Callable[[], Seconds] | None = None

    def name(self, status: str, seconds: Callable[[], Seconds]) -> str:
        """Return the status of the next window, whose `seconds` are worked out only if they are needed."""
        if status in READABLE:
            self._before = seconds
            return status
        if self._before:
            self._detector = ArrestDetector()
            self._detector.push(self._before())
            self._before = None
        under_way = self._detector.kind
        states, changes = self._detector.push(seconds())
        if under_way and np.isin(states[:_LEAST_S], (State.VT, State.VF, State.QUIET)).all():
            changes.append(Change(0, under_way, 0))
        reason = arrest_in(states, changes)
        return f"unusable: {reason}" if reason else status
