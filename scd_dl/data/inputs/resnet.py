"""The inputs of a network that reads several leads, at a rate of its own and in millivolts."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from scd_dl.data.inputs.base import Inputs
from scd_dl.errors import require
from scd_dl.records.leads import STANDARD_LEADS
from scd_dl.signal import Window
from scd_dl.signal.leads import clean_leads


@dataclass(frozen=True, kw_only=True)
class LeadInputs(Inputs):
    """One row a window: its leads (leads, samples) in millivolts, with zeros in place of a bad one.

    A lead is bad if over a tenth of it is invalid, if it spans under 0.02 or over 30 mV, or if it stands
    still for three quarters of the window. A window is unusable if it holds an arrest, if any lead seems to
    be in another unit, if over half of its leads are bad, or if it has neither sharp peaks that resemble each
    other nor a shape other than a sine that repeats every 0.25 to 2 s.

    Args:
        window_s: Length of a window in seconds. A recording may fall short of it by a tenth.
        band_hz: If given, keep only this band.
        leads: Names in any case or spelling, or positions. `any` is the lead that other methods would read.
        fs: The rate to resample to.

    Examples:
        >>> inputs = LeadInputs(leads=["avr", "v1"], fs=400, window_s=10.24)
        >>> inputs.leads, inputs.shape
        (['aVR', 'V1'], (2, 4096))
    """

    window_s: float = 10  # type: ignore[assignment]
    leads: list[str | int] = field(default_factory=lambda: list(STANDARD_LEADS), hash=False)
    fs: float = 100

    measurements: ClassVar[tuple[str, ...]] = ("bad_leads",)
    # It halves the cache, and rounds a sample of 2 mV by at most 1 uV.
    row_dtype: ClassVar[type[np.floating]] = np.float16

    def __post_init__(self) -> None:
        require(4 <= self.window_s <= 600, f"window_s must be 4 to 600, not {self.window_s}")
        require(50 <= self.fs <= 2000, f"fs must be 50 to 2000, not {self.fs}")
        self._check_leads()
        require(self.gate == "leads", "LeadInputs has a gate of its own, and takes no encoder")
        for name in ("window_s", "fs"):  # So that 10 and 10.0 are the same setting.
            object.__setattr__(self, name, int(value) if (value := getattr(self, name)) % 1 == 0 else value)
        self._check_band(self.fs)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.leads), round(self.window_s * self.fs)

    def clean_samples(self, raw: np.ndarray, fs: float, duration_s: float) -> Window:
        leads = clean_leads(np.atleast_2d(raw), fs, self.fs, self.shape[1], self.band_hz)
        return Window(duration_s, np.empty(0), leads)

    def measure(self, window: Window) -> dict[str, float]:
        return {"bad_leads": int((~window.waveform.any(1)).sum())}

    def describe(self, window: Window) -> np.ndarray:
        return window.waveform[None]
