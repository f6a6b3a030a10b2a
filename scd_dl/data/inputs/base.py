"""What a method takes from a window. These settings travel with the model."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from scd_dl.data.pretrained import PretrainedEncoder, load_encoder
from scd_dl.data.transforms import rerecord
from scd_dl.errors import choose, require
from scd_dl.records import Source
from scd_dl.records.lead_sets import ANY_LEAD, stack_leads
from scd_dl.records.leads import standard_lead
from scd_dl.signal import FS, Window, clean_window
from scd_dl.signal.leads import lead_window

NO_HISTORY = "too little usable history"
INPUTS: dict[str, type["Inputs"]] = {}


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """Turns a window into rows that a network classifies: one image, many beats, one feature vector.

    A subclass defines `shape` and `describe`, which raises `Unusable` for a window that it cannot judge.
    `history` and `relate` compare a window with earlier ones, and `open_leads` and `clean_samples` read other
    leads or clean them otherwise.

    Args:
        window_s: Length of a window in seconds: by default 60, or 10 with `leads` and no `history`.
        band_hz: If given, keep only this band of the waveform.
        encoder: A pretrained encoder, whose beats and quality gate then replace the hand-made ones:
            `encoder-v2`, `encoder`, a checkpoint or an export. `describe` is then given a `LabelledWindow`.
        leads: Names in any case or spelling, or positions; by default any one lead. A recording may then fall
            short of `window_s` by a tenth. With several leads, a window's waveform is (leads, samples).
        gate: What decides whether a window is usable: the `rules` of `clean_window`, the rules for `leads` in
            millivolts that `LeadInputs` lists but with no bad lead allowed, or the `encoder`. By default the
            other settings decide.
        strict: With the gate `leads`, also refuse a window in which the first shipped encoder finds no ECG.

    Attributes:
        needs_waveform: False if beat times are enough.
        multilead: False if it reads one lead only, whatever its gain.
        measurements: The columns that `measure` adds to each row of `score`.
        row_dtype: The precision that rows are rounded to, in the cache and in scoring alike.
    """

    window_s: int = None  # type: ignore[assignment]
    band_hz: tuple[float, float] | None = None
    encoder: str | None = None
    leads: list[str | int] | None = field(default=None, hash=False)
    gate: Literal["rules", "leads", "encoder"] = None  # type: ignore[assignment]
    strict: bool = False

    needs_waveform: ClassVar[bool] = True
    multilead: ClassVar[bool] = True
    measurements: ClassVar[tuple[str, ...]] = ()
    row_dtype: ClassVar[type[np.floating]] = np.float32

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        INPUTS[cls.__name__] = cls

    def __post_init__(self) -> None:
        if self.window_s is None:
            object.__setattr__(self, "window_s", 10 if self.leads and not self.history else 60)
        require(10 <= self.window_s <= 3600, f"window_s must be 10 to 3600, not {self.window_s}")
        self._check_band(FS)
        self._check_leads()

    def _check_leads(self) -> None:
        """Give the leads their standard names, and choose the gate."""
        name, given = type(self).__name__, self.leads
        leads = [standard_lead(str(x)) or (int(x) if str(x).isdecimal() else x) for x in given or ()]
        distinct = given is None or 0 < len(set(leads)) == len(leads)
        require(distinct, f"leads must name one or more, each once, not {given}")
        require(
            self.multilead or len(leads) < 2, f"{name} reads one lead, not {len(leads)}: name one, or none"
        )
        require(not self.encoder or len(leads) < 2, f"{name} takes no encoder with several leads")
        gates = ["leads"] * bool(leads and self.multilead) + ["rules"] * (len(leads) < 2)
        gates = ["encoder"] if self.encoder else gates
        require(self.gate in (None, *gates), f"gate must be {' or '.join(gates)} here, not {self.gate}")
        object.__setattr__(self, "leads", leads or None)
        object.__setattr__(self, "gate", self.gate or gates[0])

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
    def lead_shape(self) -> tuple[int, ...]:
        """(leads,) if windows keep the sign and the millivolts of named leads, and otherwise ()."""
        return (len(self.leads),) if self.leads and self.gate == "leads" else ()

    @property
    def reads_opened_lead(self) -> bool:
        """Whether it matters at which lead a recording was opened."""
        return not self.leads or ANY_LEAD in self.leads

    @property
    def history(self) -> int:
        """How many earlier windows `relate` looks at."""
        return 0

    @property
    def shortest_s(self) -> float:
        """The shortest recording that can be scored. One that is shorter than a window gets a single row."""
        return 0.9 * self.window_s if self.leads else self.window_s

    @cached_property
    def pretrained(self) -> PretrainedEncoder | None:
        """The encoder that `encoder` names, loaded on first use."""
        return None if self.encoder is None else load_encoder(self.encoder)

    def open_leads(self, source: Source) -> Source:
        """Return what windows are cut from: the `leads`, or the one that the recording was opened at."""
        return stack_leads(source, self.leads) if self.leads else source

    def clean_samples(self, raw: np.ndarray, fs: float, duration_s: float) -> Window:
        """Return the window of these samples, unless an `encoder` makes it. May raise `Unusable`."""
        if self.gate == "leads":
            return lead_window(np.atleast_2d(raw), fs, duration_s, self.window_s * FS, self.band_hz)
        return clean_window(raw.ravel(), fs=fs, duration_s=duration_s, band_hz=self.band_hz)

    def augment(self, samples: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
        """Return a window's samples as another recorder might have given them, for the training `views`."""
        return np.apply_along_axis(rerecord, -1, samples, fs, rng, calibrated=bool(self.leads))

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
