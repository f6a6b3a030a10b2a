"""The inputs of the rhythm model: heart rate, its rise, and recent ectopy, from beat times alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from scd_dl.data.inputs.base import NO_HISTORY, Inputs
from scd_dl.errors import require
from scd_dl.signal import Unusable, Window
from scd_dl.signal.repair import mended_intervals, usual_rr

_RESTING_BPM = 80
_SHORT_RR_S = 0.45
# About one beat a minute: fewer than that are as good as none.
_SHARE_FLOOR = 0.01


@dataclass(frozen=True, kw_only=True)
class RhythmInputs(Inputs):
    """One row a window of six numbers, each of which rises with risk. `names` lists them.

    The first window of a recording is unusable. Every later one that holds heartbeats gets a row, from as
    much of the past as is usable. Neither the time since the start nor the amount of past is in the row.

    They are the log heart rate; its part above 80 a minute; its rise over the span; its rise within the
    window; and the log shares of the span's intervals that are premature and that are under 0.45 s.

    A detector's faults would pass for ectopy, so the intervals are mended first. A mark within 0.15 s of the
    last is dropped, two intervals that add up to a usual one are joined, and a multiple of the usual one is
    divided, unless the beats around them show ectopy. A window is unusable if over a third of it lies in gaps
    of over 3 s, or if over a quarter of its intervals need mending.

    Args:
        span: Windows over which the past is averaged, the current one included.

    Examples:
        >>> inputs, steady = RhythmInputs(), Window(60, np.arange(0, 60, 0.5))
        >>> row = inputs.relate(inputs.describe(steady), [None])
        >>> round(60 * float(np.exp(row[0, inputs.names.index("rate")])))
        120
    """

    span: int = 15

    needs_waveform: ClassVar[bool] = False
    multilead: ClassVar[bool] = False
    measurements: ClassVar[tuple[str, ...]] = ("heart_rate",)
    names: ClassVar[tuple[str, ...]] = (
        "rate",
        "rate above 80 a minute",
        "rise over the span",
        "rise within the window",
        "premature beats",
        "short intervals",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(2 <= self.span <= 1440, f"span must be 2 to 1440 windows, not {self.span}")

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    @property
    def history(self) -> int:
        return self.span - 1

    def measure(self, window: Window) -> dict[str, float]:
        """Return the mean heart rate in beats a minute, with missed and extra beats mended."""
        return {"heart_rate": round(60 / float(mended_intervals(window.beats_s).mean()), 1)}

    def describe(self, window: Window) -> np.ndarray:
        """Return the window's log rate in Hz, its rise, and its shares of premature and short intervals."""
        rr_s = mended_intervals(window.beats_s)
        usual, half = usual_rr(rr_s), len(rr_s) // 2
        ratio = rr_s / usual
        # Breathing also shortens an interval by 15 %, but is not followed by so abrupt a pause.
        premature = (ratio[:-1] < 0.85) & (ratio[1:] > 1.05) & (rr_s[1:] > 1.25 * rr_s[:-1])
        rise = np.log(usual[:half].mean() / usual[half:].mean())
        return np.array([-np.log(rr_s.mean()), rise, premature.mean(), np.mean(rr_s < _SHORT_RR_S)])

    def relate(self, current: np.ndarray, past: Sequence[np.ndarray | None]) -> np.ndarray:
        if not past:
            raise Unusable(NO_HISTORY)
        rate, rise = current[:2]
        recent = np.mean([current, *(window for window in past if window is not None)], axis=0)
        above = max(0.0, rate - np.log(_RESTING_BPM / 60))
        return np.array([[rate, above, rate - recent[0], rise, *np.log(recent[2:] + _SHARE_FLOOR)]])
