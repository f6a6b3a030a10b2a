"""Naming the rhythm of a window that has no risk because it holds an arrest."""

from typing import Any

import numpy as np

from scd_dl.data.inputs.base import NO_HISTORY
from scd_dl.data.preprocessing import OK
from scd_dl.signal.arrest import ArrestDetector, Change, State
from scd_dl.signal.gate import ARRESTS, arrest_in
from scd_dl.signal.labelling import Seconds

READABLE = (OK, f"unusable: {NO_HISTORY}")
ARREST_STATUSES = tuple(f"unusable: {name}" for name in ARRESTS.values())
_LEAST_S = 6


class RhythmNamer:
    """Follows a recording's unusable windows, and the window before them.

    One window alone cannot tell long asystole from a lead that never had a heart under it.

    Args:
        always: Follow usable windows too, as they are too short to show an arrest on their own.
    """

    def __init__(self, always: bool = False) -> None:
        self._always = always
        self._detector = ArrestDetector()
        self._before: Seconds | None = None

    def rename(self, row: dict[str, Any], seconds: Seconds) -> dict[str, Any]:
        """Return the next window's row with its final status."""
        status = self._status(row["status"], seconds)
        if status == row["status"]:
            return row
        kept = ("record", "start_s", "end_s")
        return {name: value if name in kept else np.nan for name, value in row.items()} | {"status": status}

    def name_tail(self, seconds: Seconds) -> str | None:
        """Return a status for the seconds after the last window, if they hold an arrest of any length."""
        kinds = {change.kind for change in self._follow(seconds)[1]}
        return next(
            (f"unusable: {ARRESTS[kind]}" for kind in ("vf", "asystole", "vt") if kind in kinds), None
        )

    def _status(self, status: str, seconds: Seconds) -> str:
        # A window that lies wholly within an asystole may pass the gate on its atrial waves alone.
        if status in READABLE and not self._always and self._detector.kind != "asystole":
            self._detector, self._before = ArrestDetector(), seconds
            return status
        reason = arrest_in(*self._follow(seconds))
        return f"unusable: {reason}" if reason else status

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
