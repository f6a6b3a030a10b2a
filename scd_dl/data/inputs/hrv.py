"""The heart-rate-variability features of Dorostghol et al. (2024)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import torch

from scd_dl.data.inputs.base import NO_HISTORY, Inputs
from scd_dl.errors import require
from scd_dl.models.hrv import COMPONENT_PAIRS, HRV_FEATURES
from scd_dl.nn import (
    lcd,
    sample_entropy,
    surrogate_transfer_entropy,
    teager_amplitude_frequency,
    teager_energy,
    transfer_entropy,
)
from scd_dl.signal import Unusable, Window
from scd_dl.signal.rhythm import intervals, irregular

RR_FS = 2.0


@dataclass(frozen=True, kw_only=True)
class HRVInputs(Inputs):
    """One row of `HRV_FEATURES` a segment: its own features, then their change from the segment before.

    Args:
        window_s: Length of a segment in seconds.
        ectopic: Keep all RR intervals, or interpolate across those over 20 % from their local median.
        max_gap_s: A segment with more time than this in gaps between beats is unusable; less is interpolated.
        estimator: Estimator of transfer entropy: by regression, by counts in bins, or by nearest neighbours.
        bins: The number of bins of the binned estimator.
        tolerance: The tolerance of sample entropy, in standard deviations.
        surrogates: Take the estimator's bias off each transfer entropy, as the mean of this many surrogates.
    """

    window_s: int = 300
    ectopic: Literal["keep", "interpolate"] = "keep"
    max_gap_s: float = 30.0
    estimator: Literal["gaussian", "binned", "knn"] = "binned"
    bins: int = 4
    tolerance: float = 0.2
    surrogates: int = 0

    needs_waveform: ClassVar[bool] = False
    multilead: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        known = self.ectopic in ("keep", "interpolate")
        require(known, f"unknown handling of ectopic beats {self.ectopic!r}")
        require(2 <= self.bins <= 32, f"bins must be 2 to 32, not {self.bins}")
        require(0 <= self.surrogates <= 199, f"surrogates must be 0 to 199, not {self.surrogates}")

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(HRV_FEATURES),)

    @property
    def history(self) -> int:
        return 1

    def rr_series(self, window: Window) -> np.ndarray:
        """RR intervals in seconds, sampled at 2 Hz."""
        times_s, rr_s = intervals(window.beats_s)
        if window.duration_s - rr_s.sum() > self.max_gap_s:
            raise Unusable("gap")
        keep = ~irregular(rr_s) if self.ectopic == "interpolate" else np.ones(len(rr_s), bool)
        if keep.sum() < 4:
            raise Unusable("too few regular beats")
        times_s, rr_s = times_s[keep], rr_s[keep]
        grid = np.arange(round(window.duration_s * RR_FS)) / RR_FS
        # A cubic spline would overshoot wildly across gaps and around ectopic beats.
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(times_s, rr_s)(grid.clip(times_s[0], times_s[-1]))

    def decompose(self, window: Window) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the RR series (N,) and its four components (4, N), the fastest first."""
        # Rounded to a microsecond, so that a paced rhythm is constant and not rounding noise.
        series = torch.from_numpy(self.rr_series(window).round(6))
        return series, lcd(series, 4)[0]

    def describe(self, window: Window) -> np.ndarray:
        series, components = self.decompose(window)
        amplitude, frequency = teager_amplitude_frequency(components, RR_FS)
        flow = transfer_entropy(amplitude[:, None], amplitude, self.estimator, bins=self.bins)
        if self.surrogates:
            flow -= surrogate_transfer_entropy(
                amplitude[:, None], amplitude, self.surrogates, estimator=self.estimator, bins=self.bins
            ).mean(0)
        features = [
            sample_entropy(teager_energy(components), 2, self.tolerance),
            flow[tuple(zip(*COMPONENT_PAIRS, strict=True))],
            (amplitude.median(1).values + 1e-4).log(),
            frequency.mean(1),
            series.mean()[None],
        ]
        return torch.cat(features).numpy()

    def relate(self, current: np.ndarray, past: Sequence[np.ndarray | None]) -> np.ndarray:
        if not past or past[-1] is None:
            raise Unusable(NO_HISTORY)
        return np.concatenate([current, current - past[-1]])[None]
