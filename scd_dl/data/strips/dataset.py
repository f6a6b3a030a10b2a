"""Random strips cut from labelled recordings, with the target of each frame."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch.utils.data import Dataset, DistributedSampler

from scd_dl.cohorts.entry import Entry
from scd_dl.cohorts.provenance import Provenance
from scd_dl.data.strips import changes
from scd_dl.data.strips.corpus import OTHER, UNKNOWN, VF, VT, Labelled
from scd_dl.data.strips.targets import beat_targets
from scd_dl.errors import require
from scd_dl.models.encoder import FRAMES_A_SECOND, SAMPLES_A_FRAME
from scd_dl.records.labels import BEAT_KINDS
from scd_dl.signal import FS
from scd_dl.simulation.shapes import band_noise, between

Strip = dict[str, Any]
SHORT_S, SHORT_STRIPS = 8, 2
_LONGEST_USABLE_PAUSE_S = 4
# The chances of the changes that need marked beats. Any strip may also get another speed.
_CHANGES = {
    "pauses": 0.1,
    "broad": 0.1,
    "qt": 0.1,
    "racing": 0.05,
    "paced": 0.05,
    "spoiled": 0.06,
    "flutter": 0.04,
}
# How often each kind of recording gives a long strip, and how often a short one.
_SHARES = {
    "beats": (0.41, 0.10),
    "episodes": (0.15, 0.08),
    "whole": (0.27, 0.08),
    "resting": (0.0, 0.38),
    "waves": (0.0, 0.18),
    "rhythms": (0.12, 0.13),
    "others": (0.05, 0.05),
}


def _height(x: np.ndarray) -> float:
    """The height of the smaller beats of a strip, or of its fibrillation waves."""
    x = np.pad(x, (0, max(0, 256 - len(x))), mode="edge")  # A strip may be nearly all one pause.
    swings = np.ptp(x[: len(x) // 32 * 32].reshape(-1, 32), axis=1)
    return float(np.quantile(swings[: len(swings) // 8 * 8].reshape(-1, 8).max(1), 0.3)) + 1e-6


def _kinds(recording: Labelled, strip_s: int) -> Iterator[str]:
    """The keys of `_SHARES` that a real recording belongs to."""
    labels, short = recording.labels, recording.signals.shape[1] < strip_s * FS
    if labels.waves_s is not None:
        yield "waves"
    if (recording.rhythm & OTHER == 0).sum() > 10 * FRAMES_A_SECOND:
        yield "episodes"
    if labels.beats_s is not None and not short:
        yield "beats"
    elif recording.whole and not short:
        yield "whole"
    elif short and labels.waves_s is None:
        yield "resting"


def _chances(recordings: Sequence[Labelled]) -> np.ndarray:
    """Cumulative chances, which give each label of a whole strip the square root of its share."""
    keys = [(r.whole.get("af") == 1, r.whole.get("noisy") == 1, len(r.signals) > 1) for r in recordings]
    _, group, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    weights = np.cumsum(counts[group] ** -0.5 * [len(r.signals) ** 0.5 for r in recordings])
    return weights / weights[-1]


class Strips(Dataset):
    """Strip number i is always the same, whichever worker or rank makes it.

    Each is a dict of arrays, in which -1 is unknown. `signal` and `noise` have one value a sample. These have
    one a frame: `beat`, a bump at each beat; `kind`, the class of that beat; `rhythm`, the rhythms that it
    may be, as bits; `usable`; and `af`. These have two, for QRS and QT: `seen`; `durations_ms`; and `waves`,
    the share of the frame that lies within it. `strip_af` and `strip_noisy` hold for the whole strip.

    If there are recordings too short for a strip, such as resting ECGs, `short` holds two strips of 8 s in
    the same form. They are cut from every kind of recording, so that a strip's length says nothing about it.

    Args:
        real: Recordings of people.
        rhythms: Simulated ECG.
        others: Simulated signals that are not ECG.
        noise: (C, N) recorded noise; None for simulated noise.
        strip_s: The length of a strip.
        length: Strips in an epoch.
        seed: Seeds every choice.
        vary: Mix the leads, change the speed, and put in pauses and noise, as training needs.
    """

    provenance: Provenance | None = None
    subjects: Sequence[str] = ()
    entries: Sequence[Entry] = ()

    def __init__(
        self,
        real: Sequence[Labelled],
        rhythms: Sequence[Labelled],
        others: Sequence[Labelled],
        noise: np.ndarray | None,
        strip_s: int,
        length: int,
        seed: int,
        vary: bool,
    ) -> None:
        self.noise, self.strip_s, self.length, self.seed, self.vary = noise, strip_s, length, seed, vary
        self.others = others
        self.pools = defaultdict[str, list[Labelled]](list)
        for recording in real:
            for kind in _kinds(recording, strip_s):
                self.pools[kind].append(recording)
        self.pools |= {name: list(pool) for name, pool in (("rhythms", rhythms), ("others", others)) if pool}
        require(self.pools, "no recording has beats, episodes or targets to learn from")
        self._chances = {name: _chances(pool) for name, pool in self.pools.items()}
        self._shares = np.array([_SHARES[name] for name in self.pools]).T
        self._has_short = "resting" in self.pools or "waves" in self.pools

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Strip:
        rng, (long, short) = np.random.default_rng([self.seed, self.vary, index]), self._shares
        if not long.any():
            return self._draw(short, SHORT_S, rng)
        strip = self._draw(long, self.strip_s, rng)
        if self._has_short:
            strips = [self._draw(short, SHORT_S, rng) for _ in range(SHORT_STRIPS)]
            strip["short"] = {name: np.stack([each[name] for each in strips]) for name in strip}
        return strip

    def _draw(self, shares: np.ndarray, length_s: int, rng: np.random.Generator) -> Strip:
        pool = list(self.pools)[rng.choice(len(shares), p=shares / shares.sum())]
        recording = self.pools[pool][int(np.searchsorted(self._chances[pool], rng.random()))]
        rare = recording.labels.beats_s
        if pool == "episodes":
            rare = np.flatnonzero(recording.rhythm & OTHER == 0) / FRAMES_A_SECOND
        elif rare is not None:
            rare = rare[(recording.labels.kinds == "S") | (recording.labels.kinds == "V")]
        centre_s = rng.choice(rare) if rare is not None and len(rare) and rng.random() < 0.55 else None
        strip = _cut(recording, length_s * FS, centre_s, self.vary, rng)
        if self.vary and self.others and rng.random() < 0.04:  # The lead comes off, or is put on.
            other = _cut(self.others[int(rng.integers(len(self.others)))], length_s * FS, None, True, rng)
            other["signal"] *= between(rng, 0.3, 5)
            edge, first = rng.integers(len(strip["beat"])), rng.random() < 0.5
            for name, values in strip.items():
                at = edge * values.shape[-1] // len(strip["beat"])
                part = slice(0, at) if first else slice(at, None)
                values[..., part] = other[name][..., part]
            recording = self.others[0]
        n = len(strip["signal"])
        strip["noise"] = changes.added_noise(n, self.noise, rng) if self.vary else np.zeros(n, np.float32)
        if self.vary and rng.random() < 0.03:  # The contact gets better or worse.
            at, gain = rng.integers(n), between(rng, 0.3, 4)
            strip["signal"][at:] = strip["signal"][at] + gain * (strip["signal"][at:] - strip["signal"][at])
            strip["noise"][at:] *= min(gain, 1)
        # What is said of a long recording as a whole need not hold for a small part of it.
        whole = recording.whole if recording.signals.shape[1] < 2.6 * n else {}
        if (strip["af"] == 1).any():
            whole = {}
        return strip | {f"strip_{name}": np.int8(whole.get(name, UNKNOWN)) for name in ("af", "noisy")}


def _timeline(
    recording: Labelled, n: int, centre_s: float | None, change: str, rng: np.random.Generator
) -> tuple[int, np.ndarray]:
    """The sample at which a strip starts, and how far the recording moves on with each of its `n` samples."""
    labels, available = recording.labels, recording.signals.shape[1] - 1
    beats = np.empty(0) if labels.beats_s is None else labels.beats_s * FS
    # The few recordings of sick hearts that have rhythm labels alone are varied more.
    slowest = 0.85 if "noisy" in recording.whole else 0.55 if labels.beats_s is None else 0.75
    speed = between(rng, slowest, 1.35) if change != "none" and rng.random() < 0.6 else 1.0
    centre = rng.uniform(0, available) if centre_s is None else centre_s * FS
    if change == "racing":
        near = min(int(np.searchsorted(beats, centre)), len(beats) - 2)
        speed = changes.racing_speed(beats[max(0, near - 20) : near + 20], rng)
    speed = min(1.7 * speed if change == "flutter" else speed, available / n)
    steps, last = np.full(n, speed), available - n * speed
    anywhere = centre_s is None and change != "racing"
    start = int(
        np.clip(rng.uniform(0, last) if anywhere else centre - rng.uniform(0.1, 0.9) * n * speed, 0, last)
    )
    if change == "pauses" or (change == "spoiled" and rng.random() < 0.45):
        changes.put_in_pauses(steps, (beats - start) / speed, rng)
    elif change == "qt":
        steps = changes.broadened(steps, (beats - start + 0.2 * FS) / speed, between(rng, 0.6, 3.5) - 1, 0.1)
    elif change in ("broad", "racing") or (change == "paced" and rng.random() < 0.75):
        extra = rng.uniform(0, speed) if change == "racing" else between(rng, 0.3 + (change == "paced"), 2.5)
        steps = changes.broadened(steps, (beats - start) / speed, extra)
    return start, steps


def _cut(recording: Labelled, n: int, centre_s: float | None, vary: bool, rng: np.random.Generator) -> Strip:
    """A strip of `n` samples, with the targets of its frames."""
    labels = recording.labels
    beats = np.empty(0) if labels.beats_s is None else labels.beats_s * FS
    change = "speed" if vary else "none"
    if vary and len(beats) > 1:
        change = [*_CHANGES, "speed"][np.digitize(rng.random(), np.cumsum(list(_CHANGES.values())))]
    start, steps = _timeline(recording, n, centre_s, change, rng)
    position = start + np.cumsum(steps) - steps[0]
    middles = slice(SAMPLES_A_FRAME // 2, None, SAMPLES_A_FRAME)
    frame = np.minimum(position[middles] // SAMPLES_A_FRAME, len(recording.rhythm) - 1).astype(int)

    signals = recording.signals[:, start : int(position[-1]) + 2]
    across = change == "speed" and len(signals) > 2 and rng.random() < 0.28
    leads = changes.across_the_axis(signals, rng) if across else changes.any_lead(len(signals), vary, rng)
    source = leads @ signals
    if steps.mean() > 1.5:
        source = np.convolve(source, [0.25, 0.5, 0.25], "same")
    signal = np.interp(position - start, np.arange(len(source)), source)
    signal = (signal - signal.mean()) / _height(source)
    usable, rhythm = recording.usable[leads != 0][:, frame].min(0), recording.rhythm[frame]
    if across:  # Now and then nothing but noise is left.
        usable[:] = UNKNOWN
    af = recording.af[frame]

    inside = slice(*np.searchsorted(beats, [position[0], position[-1]]))
    warped, kinds = np.interp(beats[inside], position, np.arange(n)), labels.kinds[inside]
    waves = np.full((len(warped), 3), np.nan)
    if labels.waves_s is not None:
        marks = FS * np.average(labels.waves_s[leads != 0, inside], 0, np.abs(leads[leads != 0]))
        waves = np.where(np.isfinite(marks), np.interp(marks, position, np.arange(n), np.nan, np.nan), marks)
    if vary and len(warped) > 1 and not (rhythm == VF).any() and rng.random() < 0.2:
        gain = changes.scale_t_waves(signal, warped, rng)
        waves[:, 2] = waves[:, 2] if gain >= 0.3 else np.nan if gain else np.inf
    if change == "spoiled" and len(warped) > 1 and (rhythm & OTHER).all():
        changes.spoil_complexes(signal, warped, rng)
        kinds, waves[:] = np.full(len(kinds), "?"), np.nan
    elif change == "flutter" and len(warped) > 3 and (af == 0).all() and (kinds == "N").all():
        signal += changes.flutter_waves(n, warped, rng)
        af, waves[:] = np.ones_like(af), np.nan
    elif change == "paced":
        signal += changes.pacing_spikes(n, warped[(kinds != "V") & (kinds != "S")], rng)
        waves[:] = np.nan
    elif change == "racing":
        rhythm = np.where(rhythm & VF, OTHER | VT | VF, rhythm | VT).astype(np.int8)
        kinds, af = np.full(len(kinds), "?"), np.where(af == 0, 0, UNKNOWN).astype(np.int8)
    if (paused := steps == 0).any():
        signal += paused * between(rng, 0.003, 0.04) * band_noise(rng, n, FS, 0, between(rng, 1, 60))
        still = paused[middles]
        since = np.arange(len(frame)) - np.maximum.accumulate(np.where(still, 0, np.arange(len(frame))))
        usable[since > _LONGEST_USABLE_PAUSE_S * FRAMES_A_SECOND] = UNKNOWN
        rhythm[still], af[still & (af == 1)] = OTHER, UNKNOWN
        rests = np.interp(waves, np.arange(n), np.cumsum(paused))
        waves[np.isfinite(waves[:, 2]) & (rests[:, 2] > rests[:, 0]), 2] = np.nan

    targets = beat_targets(warped, kinds, waves, len(frame))
    targets["beat"][rhythm == VF] = 0
    targets["beat"][~recording.marked[leads != 0][:, frame].all(0)] = UNKNOWN
    if change == "racing":
        targets["beat"][rhythm & VF != 0] = UNKNOWN
    targets["kind"][rhythm == VT] = BEAT_KINDS.index("V")
    targets["seen"][:, usable != 1] = UNKNOWN
    af[(rhythm == VF) | (usable == 0)] = 0
    return {"signal": signal.astype(np.float32), **targets, "rhythm": rhythm, "usable": usable, "af": af}


class FreshStrips(DistributedSampler):
    """Numbers the strips on from epoch to epoch, so that none is seen twice, and shares them among ranks."""

    def __init__(self, strips: Strips, rank: int, ranks: int) -> None:
        super().__init__(strips, ranks, rank, shuffle=False, drop_last=True)
        self.fresh = strips.vary  # Validation strips stay the same, so that epochs can be compared.

    def __iter__(self) -> Iterator[int]:
        return (self.fresh * self.epoch * self.total_size + index for index in super().__iter__())
