"""A recording as another recorder would have made it: narrower, slower, noisier, or from another lead.

Each `Change` turns a `Source` into another that any model can score, with the same times:

    for change in recorder_changes():
        if changed := change(source):
            model.score(changed)
"""

import math
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import torch

from scd_dl.cohorts.catalogue import CATALOGUE, NOISE
from scd_dl.cohorts.physionet import local_copy, local_root
from scd_dl.data.transforms import filtered, low_pass_gain, qrs_height, with_dropout, with_pop
from scd_dl.files import cache_root
from scd_dl.records import Source, open_recording, read
from scd_dl.signal.filters import band_limit, fill_gaps, resample

LOW_PASS_HZ = (40, 30, 20)
LOWER_RATE_HZ = 100
NOISE_SHARE = 0.1
"""The standard deviation of added noise, as a share of the QRS height."""
_BLOCK_S, _MARGIN_S = 60, 2
_NOISE_RECORDS = ("bw", "em", "ma")

Effect = Callable[[np.ndarray, float, np.random.Generator], np.ndarray]
"""From finite samples (N,), their rate and random numbers to the changed samples."""
Reopen = Callable[[int], Source]


@dataclass(frozen=True)
class Change:
    """One way in which recorders differ.

    Attributes:
        name: What the change is, in words for a report.
        effect: What it does to the samples; None takes another lead.
        below_hz: It applies only to recordings whose rate is above this.
        fs: The rate that the effect gives, if that is a new one.
    """

    name: str
    effect: Effect | None = None
    below_hz: float = 0.0
    fs: float | None = None

    def __call__(self, source: Source, reopen: Reopen | None = None) -> Source | None:
        """Return the changed recording, or None if this change cannot be made to it.

        Samples are changed as they are read, and are the same however the reads are divided.

        Args:
            source: The recording.
            reopen: Opens it at another lead. By default it is opened again by its name.
        """
        if source.beats_s is not None or source.fs <= self.below_hz:
            return None
        if self.effect is None:
            others = [lead for lead in source.ecg_leads if lead != source.lead_index]
            return (reopen or partial(open_recording, source.name, None))(others[0]) if others else None
        fs = self.fs or source.fs
        block = lru_cache(maxsize=2)(partial(_changed_block, source, self.effect, fs))
        size = math.ceil(_BLOCK_S * fs)

        def samples(start: int, stop: int) -> np.ndarray:
            blocks = [block(first, size) for first in range(start // size * size, stop, size)]
            return np.concatenate([np.empty(0), *blocks])[start % size :][: stop - start]

        return replace(source, fs=fs, n_samples=math.ceil(source.n_samples * fs / source.fs), samples=samples)


def _changed_block(source: Source, effect: Effect, fs: float, first: int, size: int) -> np.ndarray:
    """Samples `first` to `first + size` at the new rate `fs`. Margins keep a filter's edges out of them."""
    ratio, margin = source.fs / fs, round(_MARGIN_S * fs)
    before = min(first, margin)
    start = min(round((first - before) * ratio), source.n_samples - 1)
    raw = source.samples(start, min(round((first + size + margin) * ratio), source.n_samples))
    x = fill_gaps(np.asarray(raw, np.float64))
    changed = effect(x, source.fs, np.random.default_rng(zlib.crc32(x.tobytes())))
    at = np.minimum(np.arange(before, before + size), len(changed) - 1)
    return np.where(np.isfinite(raw)[np.minimum((at * ratio).astype(int), len(raw) - 1)], changed[at], np.nan)


def _low_pass(x: np.ndarray, fs: float, rng: np.random.Generator, hz: float) -> np.ndarray:
    """A digital Butterworth filter of order 4, run forwards and backwards."""
    ratio = np.tan(np.pi * np.fft.rfftfreq(len(x))) / np.tan(np.pi * hz / fs)
    smooth, line = filtered(torch.from_numpy(x), low_pass_gain(torch.from_numpy(ratio), 4) ** 2)
    return (smooth + line).numpy()


def _lower_rate(x: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    return resample(x, fs, LOWER_RATE_HZ, math.ceil(len(x) * LOWER_RATE_HZ / fs))


def _pops(x: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Three steps a minute, of two to five QRS heights, that decay in 0.3 s."""
    height = qrs_height(x, fs)
    for at in rng.integers(len(x), size=3):
        x = with_pop(x, fs, at, rng.choice([-1, 1]) * rng.uniform(2, 5) * height, 0.3)
    return x


def _dropouts(x: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Three stretches a minute, of half a second, in which the last value is held."""
    for at in rng.integers(len(x), size=3):
        x = with_dropout(x, fs, at, 0.5)
    return x


def _noise(
    x: np.ndarray, fs: float, rng: np.random.Generator, tracks: list[tuple[np.ndarray, float]]
) -> np.ndarray:
    """Equal parts of baseline wander, electrode motion and muscle noise: real if there are `tracks`."""
    parts = []
    for track, rate in tracks:
        piece = track.take(rng.integers(len(track)) + np.arange(math.ceil(len(x) * rate / fs)), mode="wrap")
        parts.append(resample(piece, rate, fs, len(x)))
    if not tracks:
        parts = [band_limit(rng.standard_normal(len(x)), fs, *band) for band in ((0, 0.7), (1, 10), (5, 100))]
    noise = np.sum([(part - part.mean()) / (part.std() or 1) for part in parts], axis=0)
    return x + NOISE_SHARE * qrs_height(x, fs) * noise / (noise.std() or 1)


def find_noise(
    base_url: str | None = None, cache_dir: str | Path | None = None, near: Iterable[str] = ()
) -> Path | None:
    """Return a folder with the noise records of nstdb, or None. Nothing is downloaded.

    It is looked for in the local folder that `base_url` names, in the cache, and beside the recordings
    whose paths are `near`, up to three folders above them.
    """
    beside = {folder for path in near if "://" not in path for folder in Path(path).parents[:3]}
    for root in filter(None, [local_root(base_url), cache_root(cache_dir) / "physionet", *sorted(beside)]):
        copy = local_copy(CATALOGUE[NOISE], root)
        if copy and {f"{name}.{kind}" for name in _NOISE_RECORDS for kind in ("hea", "dat")} <= copy.files:
            return copy.folder
    return None


def recorder_changes(noise: Path | None = None) -> list[Change]:
    """Return the standard changes.

    They are a low-pass at 40, 30 and 20 Hz; resampling to 100 Hz; three electrode pops a minute; three
    dropouts of half a second; baseline wander, electrode motion and muscle noise at a tenth of the QRS
    height; and the next ECG lead.

    Args:
        noise: A folder from `find_noise`. Without one the noise is simulated, and its name says so.

    Examples:
        >>> [change.name for change in recorder_changes()][2:5]
        ['low-pass at 20 Hz', 'sampled at 100 Hz', 'electrode pops']
    """
    records = [read(noise / name, lead=0) for name in _NOISE_RECORDS] if noise else []
    tracks = [(fill_gaps(record.signal), record.fs) for record in records]
    return [
        *(Change(f"low-pass at {hz} Hz", partial(_low_pass, hz=hz), 2 * hz) for hz in LOW_PASS_HZ),
        Change(f"sampled at {LOWER_RATE_HZ} Hz", _lower_rate, LOWER_RATE_HZ, LOWER_RATE_HZ),
        Change("electrode pops", _pops),
        Change("dropouts", _dropouts),
        Change("real noise (nstdb)" if noise else "simulated noise", partial(_noise, tracks=tracks)),
        Change("another lead"),
    ]
