"""What every reader gives: a `Source` that reads spans on demand, and a `Recording` held in memory."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Recording:
    """One lead of ECG, several from `read_leads`, or beat times alone.

    Attributes:
        signal: (N,) or (leads, N) millivolts, NaN where invalid. Empty if the file holds only beats.
        fs: Samples a second; 0 if the file holds only beats.
        name: The path as it was given.
        lead: The name of the lead that was read, or of each, with commas between them.
        beats_s: (B,) increasing beat times, if the file holds beats in place of a waveform.
        onset_s: Onset of ventricular fibrillation, if the file states one.
    """

    signal: np.ndarray
    fs: float
    name: str = ""
    lead: str = ""
    beats_s: np.ndarray | None = None
    onset_s: float | None = None


@dataclass(frozen=True, eq=False)
class Source:
    """An opened recording whose samples are read only when asked for.

    Attributes:
        name: The path as it was given.
        format: The file format, for people.
        fs: Samples a second of the chosen lead; 0 if the file holds only beats.
        n_samples: Samples of the chosen lead that are really there.
        samples: `samples(start, stop)` gives (stop - start,) millivolts, NaN where invalid,
            for 0 <= start <= stop <= n_samples.
        lead: The name of the chosen lead.
        lead_index: Its position among the file's channels; opening with `lead=lead_index` gives it again.
        channels: The names of all channels.
        ecg_leads: The positions of the channels that hold ECG.
        beats_s: (B,) increasing beat times, if the file holds beats in place of a waveform.
        onset_s: Onset of ventricular fibrillation, if the file states one.
        calibrated: Whether the file states a gain and a voltage, so that the samples really are millivolts.
        open_lead: Gives another lead of the same file, by its name or position; None if there is no file.
    """

    name: str
    format: str
    fs: float
    n_samples: int
    samples: Callable[[int, int], np.ndarray]
    lead: str = ""
    lead_index: int = 0
    channels: tuple[str, ...] = ()
    ecg_leads: tuple[int, ...] = ()
    beats_s: np.ndarray | None = None
    onset_s: float | None = None
    calibrated: bool = False
    # Its repr would show every channel's own name, which may be a person's.
    open_lead: Callable[[str | int], "Source"] | None = field(default=None, repr=False)

    @property
    def duration_s(self) -> float:
        """The length in seconds, or the time of the last beat."""
        if self.beats_s is not None:
            return float(self.beats_s[-1]) if len(self.beats_s) else 0.0
        return self.n_samples / self.fs

    def load(self) -> Recording:
        """Read all the samples, and return them as a `Recording`."""
        signal = self.samples(0, self.n_samples)
        return Recording(signal, self.fs, self.name, self.lead, self.beats_s, self.onset_s)
