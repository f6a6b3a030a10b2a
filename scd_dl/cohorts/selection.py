"""Which windows of a cohort are used, and with what label."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scd_dl.cohorts.entry import EVENT, NO_LABEL, Entry
from scd_dl.errors import require
from scd_dl.records.leads import fold

UNLABELLED = -1
_STRETCH_TRIES = 6


@dataclass(frozen=True)
class Selection:
    """Which windows to take. "Minute m" is the window that starts m minutes before onset.

    Args:
        horizon_min: Windows that start at most this long before onset are pre-onset.
        minutes: If given, only the windows that start at these minutes are.
        class_per_minute: Make each of `minutes` a class of its own.
        baseline_min: If given, a patient's own windows that start within this range of minutes are controls.
        context_min: Also score, but never train on, patients' other windows up to this long before onset.
        controls: The groups that serve as controls; by default everybody without an arrest.
        control_minutes: Length of the random stretch taken from each control recording; null for all of it.
        stretch_seed: Seeds the choice of those stretches.
        lead_s: No window ends less than this many seconds before the onset.
    """

    horizon_min: int = 30
    minutes: list[int] | None = None
    class_per_minute: bool = False
    baseline_min: tuple[int, int] | None = None
    context_min: int = 0
    controls: list[str] | None = None
    control_minutes: int | None = 30
    stretch_seed: int = 0
    lead_s: float = 0.0

    def __post_init__(self) -> None:
        require(self.horizon_min > 0, "horizon_min must be positive")
        require(self.control_minutes is None or self.control_minutes > 0, "control_minutes must be positive")
        require(self.minutes or not self.class_per_minute, "class_per_minute needs minutes")
        require(self.stretch_seed >= 0, "stretch_seed must not be negative")
        require(0 <= self.lead_s < math.inf, f"lead_s must be 0 or more seconds, not {self.lead_s}")
        reach_s = 60 * (max(self.minutes) if self.minutes else self.horizon_min)
        require(self.lead_s < reach_s, f"lead_s {self.lead_s:g} leaves no window in the last {reach_s} s")
        object.__setattr__(self, "lead_s", float(self.lead_s))

    @property
    def classes(self) -> list[str]:
        """The names of the classes, with the controls first."""
        if self.class_per_minute:
            return ["control", *(f"minute {m}" for m in self.minutes or ())]
        return ["control", "pre-onset"]

    def target(self, minute: float) -> int | None:
        """Return the class of the window that starts `minute` before onset.

        It is `UNLABELLED` if the window is only to be scored, and None if it is not wanted.
        """
        if minute in self.minutes if self.minutes else minute <= self.horizon_min:
            return 1 + (self.minutes.index(int(minute)) if self.minutes and self.class_per_minute else 0)
        if self.baseline_min and self.baseline_min[0] <= minute <= self.baseline_min[1]:
            return 0
        return UNLABELLED if minute <= self.context_min else None

    def entries(self, entries: Sequence[Entry], cohort: str = "the cohort") -> list[Entry]:
        """Return the recordings that `controls` keeps, with all that precede an event or have no label.

        Raises:
            ScdError: If `controls` names a group that is not among the cohort's controls.
        """
        if self.controls is None:
            return list(entries)
        wanted = {fold(group) for group in self.controls}
        present = {entry.group for entry in entries} - {EVENT, NO_LABEL}
        require(
            wanted <= present,
            f"{cohort}: selection.controls names {', '.join(sorted(wanted - present))}, "
            f"but its control groups are {', '.join(sorted(present)) or 'none'}",
        )
        return [entry for entry in entries if entry.group not in present - wanted]

    def before_onset(
        self, onset_s: float, duration_s: float, window_s: int, clear_s: float = 0.0
    ) -> dict[float, int]:
        """Return the start and class of each wanted window that lies whole in the file.

        Windows are counted back from `lead_s` before the onset, or from `clear_s` if that is longer. With
        `minutes` they keep their places, and those that end too late are dropped.

        Examples:
            >>> Selection(horizon_min=3, lead_s=30).before_onset(600, 600, 60)
            {450.0: 1, 510.0: 1}
        """
        lead_s = max(self.lead_s, clear_s)
        shift_s = 0.0 if self.minutes else lead_s
        last_s = onset_s - shift_s
        nearest = math.ceil(max(last_s - duration_s, lead_s - shift_s) / window_s - 1e-9) + 1
        steps = range(int(last_s // window_s), nearest - 1, -1)
        targets = {last_s - k * window_s: self.target((k * window_s + shift_s) / 60) for k in steps}
        return {start_s: target for start_s, target in targets.items() if target is not None}

    def control_stretches(self, subject: str, n_windows: int, window_s: int, history: int) -> list[range]:
        """Return random runs of window numbers, to be tried in turn until one holds heartbeats."""
        wanted = (
            n_windows if self.control_minutes is None else max(1, int(self.control_minutes * 60 // window_s))
        )
        if wanted >= n_windows:
            return [range(n_windows)]
        rng = np.random.default_rng([self.stretch_seed, zlib.crc32(subject.encode())])
        last = n_windows - wanted
        firsts = rng.integers(min(history, last), last + 1, _STRETCH_TRIES)
        return [range(first, first + wanted) for first in firsts]
