"""Naming the rhythm of a window that has no risk because it holds an arrest."""

from dataclasses import replace

import numpy as np

from scd_dl.data.inputs.base import NO_HISTORY
from scd_dl.data.preprocessing import OK, Preprocessed
from scd_dl.signal.arrest import ArrestDetector, Change, State
from scd_dl.signal.gate import ARRESTS, arrest_in
from scd_dl.signal.labelling import Seconds

READABLE = (OK, f"unusable: {NO_HISTORY}")
ARREST_STATUSES = tuple(f"unusable: {name}" for name in ARRESTS.values())
_LEAST_S = 6
# A shorter window shows too little of an arrest, or of the patient's usual beat.
LEAST_CONTEXT_S = 60


class ArrestLabeller:
    """Marks the windows of one recording that lie in an arrest which began before them.

    One window alone cannot tell long asystole from a lead that never had a heart under it. Long windows are
    followed only from the last usable one on, and short ones always.
    """

    def __init__(self, window_s: float) -> None:
        self._window_s, self._end_s = window_s, -np.inf
        self._detector = ArrestDetector()
        self._before: Seconds | None = None

    def label(self, window: Preprocessed, start_s: float) -> Preprocessed:
        """Return the next window with its final status."""
        follows, self._end_s = abs(start_s - self._end_s) < 1e-3, start_s + self._window_s
        if not window.labels:
            return window
        # A window that lies wholly within an asystole may pass the gate on its atrial waves alone.
        calm = window.status in READABLE and self._window_s >= LEAST_CONTEXT_S
        if not follows or (calm and self._detector.kind != "asystole"):
            self._detector, self._before = ArrestDetector(), window.labels[1]
        elif reason := arrest_in(*self._follow(window.labels[1])):
            return replace(window, rows=window.rows[:0], status=f"unusable: {reason}", measurements={})
        return window

    def label_partial(self, seconds: Seconds) -> str | None:
        """Return a status for the seconds after the last window, if they hold an arrest of any length."""
        kinds = {change.kind for change in self._follow(seconds)[1]}
        return next(
            (f"unusable: {ARRESTS[kind]}" for kind in ("vf", "asystole", "vt") if kind in kinds), None
        )

    def _follow(self, seconds: Seconds) -> tuple[np.ndarray, list[Change]]:
        """The states of the next seconds, and their changes, with an arrest that lasts into them."""
        if self._before:
            self._detector.push(self._before)
            self._before = None
        under_way = self._detector.kind
        states, changes = self._detector.push(seconds)
        if under_way and np.isin(states[:_LEAST_S], (State.VT, State.VF, State.QUIET)).all():
            changes.append(Change(0, under_way, 0))
        return states, changes
