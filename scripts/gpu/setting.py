"""What every check is given, and how it compares results."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch import Tensor

from scd_dl.errors import ScdError, require
from scd_dl.records import open_recording
from scd_dl.records.folders import find_recordings
from scd_dl.signal import FS, fill_gaps, resample
from scd_dl.simulation.people import simulate_ecg

_RECORDINGS, _SHORTEST_S, _LONGEST_S = 4, 180, 900
Figures = dict[str, Any]


class Skipped(Exception):
    """A check needs a package that is not installed."""


class Failed(Exception):
    """A check ran, and its result is wrong."""


@dataclass(frozen=True)
class Setting:
    """Where and how the checks run.

    Attributes:
        device: The device under test.
        full: Time large inputs and compile with Inductor. Otherwise inputs are small, and graphs only traced.
        data: A folder of real recordings; None for simulated ones.
    """

    device: torch.device
    full: bool = False
    data: Path | None = None

    @property
    def backend(self) -> str:
        return "inductor" if self.full else "aot_eager"

    def trainer_options(self, precision: str) -> dict[str, Any]:
        """Return the arguments of a Trainer for this precision on the device."""
        if precision == "16-mixed" and self.device.type == "cpu":  # Lightning would use bfloat16 instead.
            return {"plugins": MixedPrecision(precision, "cpu", torch.GradScaler("cpu"))}
        return {"precision": precision}

    def signals(self, rows: int, n: int) -> Tensor:
        """Return float32 stretches (rows, n) of ECG on the CPU, each less its mean."""
        joined = np.concatenate(recordings(self.data))
        starts = np.random.default_rng(0).choice(len(joined) - n, rows, replace=False)
        x = np.lib.stride_tricks.sliding_window_view(joined, n)[starts]
        return torch.from_numpy(x - x.mean(1, keepdims=True)).float()


@cache
def recordings(folder: Path | None) -> list[np.ndarray]:
    """Return some minutes at 128 Hz of a few recordings of a folder, or of simulated people."""
    if folder is None:
        return [simulate_ecg(_LONGEST_S, FS, ill=ill)[0][:, 0] for ill in (False, True)]
    found, paths = [], find_recordings(folder)
    for place in np.random.default_rng(0).permutation(len(paths)):
        with suppress(ScdError):  # Any readable one will do.
            source = open_recording(paths[place])
            if source.fs and source.duration_s >= _SHORTEST_S:
                samples = source.samples(0, min(source.n_samples, round(_LONGEST_S * source.fs)))
                found.append(resample(fill_gaps(samples), source.fs, FS))
        if len(found) == _RECORDINGS:
            break
    require(found, f"{folder}: holds no waveform of {_SHORTEST_S} s or more")
    return found


def expect(condition: Any, fault: str) -> None:
    if not condition:
        raise Failed(fault)


def difference(what: str, found: Any, expected: Any, tolerance: float, absolute: bool = False) -> float:
    """Return the norm of a difference as a share of that of `expected`; or if `absolute`, the largest one.

    Raises:
        Failed: If that is above `tolerance`, if they are NaN in different places, or if they say nothing.
    """
    found, expected = (torch.as_tensor(each).detach().cpu() for each in (found, expected))
    expect(found.shape == expected.shape, f"{what}: shape {tuple(found.shape)}, not {tuple(expected.shape)}")
    known = ~expected.isnan()
    expect(torch.equal(~found.isnan(), known), f"{what}: NaN in other places")
    found, expected = (each[known].to(torch.complex128) for each in (found, expected))
    expect(expected.abs().sum() > 0, f"{what}: nothing but NaN or zeros")
    error = found - expected
    share = float(error.abs().max() if absolute else error.norm() / expected.norm())
    expect(share <= tolerance, f"{what}: differs by {share:.1e}, which is above {tolerance:.0e}")
    return share
