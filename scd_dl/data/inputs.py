"""What a method takes from a window. These settings travel with the model."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Literal

import numpy as np
import torch

from scd_dl.data.augment import rerecord
from scd_dl.data.encoders import PretrainedEncoder, load_encoder
from scd_dl.errors import require
from scd_dl.nn import BandImage
from scd_dl.registry import lookup
from scd_dl.signal import FS, Unusable, Window, band_limit, cut_beats, cut_intervals, denoise
from scd_dl.signal.beats import unit_rows
from scd_dl.signal.window import LONGEST_RR_S

NO_HISTORY = "too little usable history"


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """Turns a window into rows that a network classifies: one image, many beats, one feature vector.

    Args:
        window_s: Length of a window in seconds.
        band_hz: If given, keep only this band of the waveform.
        encoder: A pretrained encoder, whose beats and quality gate then replace the hand-made ones: `encoder`
            for the shipped one, or a checkpoint or an export. `describe` is then given a `LabelledWindow`.

    Attributes:
        needs_waveform: False if beat times are enough.
        measurements: The columns that `measure` adds to each row of `score`.
    """

    window_s: int = 60
    band_hz: tuple[float, float] | None = None
    encoder: str | None = None

    needs_waveform: ClassVar[bool] = True
    measurements: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        require(10 <= self.window_s <= 3600, f"window_s must be 10 to 3600, not {self.window_s}")
        if self.band_hz is not None:
            low, high = self.band_hz
            require(0 <= low < high <= FS / 2, f"band_hz must rise within 0 to 64, not {self.band_hz}")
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
        return lookup(Inputs, saved["name"])(**saved["settings"])


band_image = lru_cache(maxsize=4)(BandImage)


@dataclass(frozen=True, kw_only=True)
class ImageInputs(Inputs):
    """One grey image of the window's MODWPT bands.

    Args:
        kind: The paper's grey of the turbo colour map, or log band energy.
        size: Pixels a side.
        wavelet: Any orthogonal wavelet.
        level: Depth of the packet tree, which has 2**level bands.
        align: Move each band back by its own delay, so that an event is one vertical line.
        limits: Where a turbo image's colour map ends: at the extremes of the `window`, `symmetric` about
            zero, or at the extremes of each `band`.
    """

    kind: Literal["turbo", "log_energy"] = "log_energy"
    size: int = 128
    wavelet: str = "db44"
    level: int = 5
    align: bool = False
    limits: Literal["window", "symmetric", "band"] = "window"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(4 <= self.size <= 1024, f"size must be 4 to 1024, not {self.size}")
        require(1 <= self.level <= 8, f"level must be 1 to 8, not {self.level}")
        self.transform()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size)

    def transform(self) -> BandImage:
        return band_image(self.kind, self.size, self.wavelet, self.level, self.align, self.limits)

    def describe(self, window: Window) -> np.ndarray:
        signal = window.waveform / window.waveform.std()
        with torch.no_grad():
            return self.transform()(torch.from_numpy(signal).float()[None]).numpy()


@dataclass(frozen=True, kw_only=True)
class WaveformInputs(Inputs):
    """One row a window: its samples at 128 Hz, scaled so that its beats are about 1 high.

    A network that takes these does its own transform, on the device that trains it.

    Examples:
        >>> WaveformInputs(window_s=10).shape
        (1280,)
    """

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.window_s * FS,)

    def describe(self, window: Window) -> np.ndarray:
        signal = window.waveform
        height = np.quantile(np.abs(band_limit(signal, FS, 1, 40)), 0.995)
        return signal[None] / height


@dataclass(frozen=True, kw_only=True)
class BeatInputs(Inputs):
    """One row a heartbeat.

    Args:
        cut: `interval` stretches each R-to-R interval to `length`; `centred` takes `length` samples around R.
        length: Samples a beat.
        before: Samples ahead of R in a centred beat.
        wavelet: Denoise with this wavelet first.
        upright: Invert a lead whose QRS complexes point down.
        normalise: `unit` is zero mean and unit norm; `norm` keeps the mean; `range` scales to 0..1.
    """

    cut: Literal["interval", "centred"] = "centred"
    length: int = 128
    before: int = 48
    wavelet: str | None = None
    upright: bool = True
    normalise: Literal["unit", "norm", "range"] = "unit"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(8 <= self.length <= 1024, f"length must be 8 to 1024, not {self.length}")
        require(
            self.cut == "interval" or 0 <= self.before < self.length,
            f"before must be from 0 to below length ({self.length}), not {self.before}",
        )
        if self.wavelet is not None:
            import pywt

            require(self.wavelet in pywt.wavelist(kind="discrete"), f"unknown wavelet {self.wavelet!r}")

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.length,)

    def describe(self, window: Window) -> np.ndarray:
        signal = window.upright() if self.upright else window.waveform
        if self.wavelet:
            signal = denoise(signal, FS, self.wavelet)
        if self.cut == "interval":
            beats = cut_intervals(signal, window.beats_s * FS, self.length, LONGEST_RR_S * FS)
        else:
            beats = cut_beats(signal, window.beats_s * FS, self.before, self.length)
        beats = beats[np.ptp(beats, axis=1) > 0]
        if not len(beats):
            raise Unusable("no heartbeat")
        if self.normalise == "range":
            return (beats - beats.min(1, keepdims=True)) / np.ptp(beats, axis=1, keepdims=True)
        if self.normalise == "norm":
            return beats / np.linalg.norm(beats, axis=1, keepdims=True)
        return unit_rows(beats)
