"""The inputs of the trend model: a patient's recent rhythm against their own past."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from scd_dl.data.inputs.base import NO_HISTORY, Inputs
from scd_dl.errors import require
from scd_dl.signal import Unusable, Window
from scd_dl.signal.rhythm import RHYTHM_FEATURES, rhythm_features


@dataclass(frozen=True, kw_only=True)
class TrendInputs(Inputs):
    """For each span, the mean of each rhythm feature over it, less that feature's mean over the baseline.

    Both means end with the current window and skip unusable ones. The time since the recording began is
    not in the row.

    Args:
        spans: Lengths of the recent spans, in windows.
        baseline: Length of the baseline in windows; a younger recording gives what it has.
        least: A window is unusable until the baseline holds this many usable ones.
    """

    spans: tuple[int, ...] = (5, 15, 30, 60)
    baseline: int = 720
    least: int = 10

    needs_waveform: ClassVar[bool] = False
    multilead: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "spans", tuple(self.spans))
        lengths = (*self.spans, self.least)
        valid = self.spans and 0 < min(lengths) <= max(lengths) <= self.baseline
        require(valid, "spans and least must be from 1 to baseline")

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    @property
    def names(self) -> list[str]:
        return [f"{feature}, last {span}" for span in self.spans for feature in RHYTHM_FEATURES]

    @property
    def history(self) -> int:
        return self.baseline - 1

    def describe(self, window: Window) -> np.ndarray:
        return rhythm_features(window.beats_s)

    def relate(self, current: np.ndarray, past: Sequence[np.ndarray | None]) -> np.ndarray:
        newest_first = [current, *reversed(past)]
        ages = [age for age, features in enumerate(newest_first) if features is not None]
        if len(ages) < self.least:
            raise Unusable(NO_HISTORY)
        values = np.array([newest_first[age] for age in ages])
        recent = [values[:count].mean(0) for count in np.searchsorted(ages, self.spans)]
        return (np.array(recent) - values.mean(0)).reshape(1, -1)
