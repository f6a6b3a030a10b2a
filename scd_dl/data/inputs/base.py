"""What a method takes from a window. These settings travel with the model."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from scd_dl.data.pretrained import PretrainedEncoder, load_encoder
from scd_dl.data.transforms import rerecord
from scd_dl.errors import require
from scd_dl.records import Source
from scd_dl.registry import INPUTS, choose
from scd_dl.signal import FS, Window, clean_window

NO_HISTORY = "too little usable history"


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """Turns a window into rows that a network classifies: one image, many beats, one feature vector.

    A subclass defines `shape` and `describe`, which raises `Unusable` for a window that it cannot judge.
    `history` and `relate` compare a window with earlier ones, and `open_leads` and `clean_samples` read other
    leads or clean them otherwise.

    Args:
        window_s: Length of a window in seconds.
        band_hz: If given, keep only this band of the waveform.
        encoder: A pretrained encoder, whose beats and quality gate then replace the hand-made ones:
            `encoder-v2`, `encoder`, a checkpoint or an export. `describe` is then given a `LabelledWindow`.

    Attributes:
        needs_waveform: False if beat times are enough.
        measurements: The columns that `measure` adds to each row of `score`.
        row_dtype: The precision that rows are rounded to, in the cache and in scoring alike.
    """

    window_s: int = 60
    band_hz: tuple[float, float] | None = None
    encoder: str | None = None

    needs_waveform: ClassVar[bool] = True
    measurements: ClassVar[tuple[str, ...]] = ()
    row_dtype: ClassVar[type[np.floating]] = np.float32

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        INPUTS[cls.__name__] = cls

    def __post_init__(self) -> None:
        require(10 <= self.window_s <= 3600, f"window_s must be 10 to 3600, not {self.window_s}")
        self._check_band(FS)

    def _check_band(self, fs: float) -> None:
        if self.band_hz is not None:
            low, high = self.band_hz
            require(
                0 <= low < high <= fs / 2, f"band_hz must rise within 0 to {fs / 2:g}, not {self.band_hz}"
            )
            object.__setattr__(self, "band_hz", (float(low), float(high)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row."""
        raise NotImplementedError

    @property
    def history(self) -> int:
        """How many earlier windows `relate` looks at."""
        return 0

    @property
    def shortest_s(self) -> float:
        """The shortest recording that can be scored. One that is shorter than a window gets a single row."""
        return self.window_s

    @cached_property
    def pretrained(self) -> PretrainedEncoder | None:
        """The encoder that `encoder` names, loaded on first use."""
        return None if self.encoder is None else load_encoder(self.encoder)

    def open_leads(self, source: Source) -> Source:
        """Return what windows are cut from: by default the one lead that the recording was opened at."""
        return source

    def clean_samples(self, raw: np.ndarray, fs: float, duration_s: float) -> Window:
        """Return the window of these samples, unless an `encoder` makes it. May raise `Unusable`."""
        return clean_window(raw, fs=fs, duration_s=duration_s, band_hz=self.band_hz)

    def augment(self, samples: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
        """Return a window's samples as another recorder might have given them, for the training `views`."""
        return rerecord(samples, fs, rng)

    def measure(self, window: Window) -> dict[str, float]:
        """Return the value of each of `measurements` in a usable window."""
        return {}

    def describe(self, window: Window) -> np.ndarray:
        """What can be said of this window alone. May raise `Unusable`."""
        raise NotImplementedError

    def relate(self, current: np.ndarray, past: Sequence[np.ndarray | None]) -> np.ndarray:
        """The rows (R, *shape), given descriptions of earlier windows: oldest first, None where unusable."""
        return current

    def to_json(self) -> dict[str, Any]:
        """Return the class name and the settings, in which an encoder goes by the hash of its weights."""
        settings = json.loads(json.dumps(asdict(self)))
        if self.pretrained is None:
            del settings["encoder"]
        else:
            settings["encoder"] = self.pretrained.digest
        return {"name": type(self).__name__, "settings": settings}

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "Inputs":
        return choose(INPUTS, saved["name"], "inputs")(**saved["settings"])
