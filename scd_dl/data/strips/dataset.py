"""Random strips cut from labelled recordings, with the target of each frame."""

from collections.abc import Iterator, Sequence

import numpy as np
from torch.utils.data import Dataset, DistributedSampler

from scd_dl.data.strips.corpus import OTHER, UNKNOWN, VF, VT, Labelled
from scd_dl.models.encoder import BEAT_WIDTH_S, FRAMES_A_SECOND, SAMPLES_A_FRAME
from scd_dl.records.labels import BEAT_KINDS
from scd_dl.signal import FS
from scd_dl.simulation.shapes import band_noise, between

Strip = dict[str, np.ndarray]
_LONGEST_USABLE_PAUSE_S = 4


def _height(x: np.ndarray) -> float:
    """The height of the smaller beats of a strip, or of its fibrillation waves."""
    x = np.pad(x, (0, max(0, 256 - len(x))), mode="edge")  # A strip may be nearly all one pause.
    swings = np.ptp(x[: len(x) // 32 * 32].reshape(-1, 32), axis=1)
    return float(np.quantile(swings[: len(swings) // 8 * 8].reshape(-1, 8).max(1), 0.3)) + 1e-6


class Strips(Dataset):
    """Strip number i is always the same, whichever worker or rank makes it.

    Each is a dict of arrays. `signal` and `noise` have one value a sample, and the others one a frame:
    `beat`, a bump at each beat, or -1 where beats are not marked; `kind`, the class of the nearest beat, or
    -1; `rhythm`, the rhythms that it may be, as bits; and `usable`, 1, 0 or -1.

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

    provenance: dict | None = None
    subjects: Sequence[str] = ()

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
        with_beats = [r for r in real if r.labels.beats_s is not None]
        with_episodes = [r for r in real if (r.rhythm & OTHER == 0).sum() > 10 * FRAMES_A_SECOND]
        pools = [(with_beats, 0.58), (with_episodes, 0.18), (rhythms, 0.18), (others, 0.06)]
        self.pools = [pool for pool, _ in pools if pool]
        self.shares = np.array([share for pool, share in pools if pool])
        self.episodes = with_episodes

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Strip:
        rng = np.random.default_rng([self.seed, self.vary, index])
        pool = self.pools[rng.choice(len(self.pools), p=self.shares / self.shares.sum())]
        recording = pool[int(rng.integers(len(pool)))]
        rare = recording.labels.beats_s
        if pool is self.episodes:
            rare = np.flatnonzero(recording.rhythm & OTHER == 0) / FRAMES_A_SECOND
        elif rare is not None:
            rare = rare[np.isin(recording.labels.kinds, ("S", "V"))]
        centre_s = rng.choice(rare) if rare is not None and len(rare) and rng.random() < 0.55 else None
        strip = self._cut(recording, centre_s, rng)
        if self.vary and self.others and rng.random() < 0.05:  # The lead comes off, or is put on.
            other = self._cut(self.others[int(rng.integers(len(self.others)))], None, rng)
            other["signal"] *= between(rng, 0.3, 5)
            edge, first = rng.integers(len(strip["beat"])), rng.random() < 0.5
            for name, values in strip.items():
                at = edge * len(values) // len(strip["beat"])
                part = slice(0, at) if first else slice(at, None)
                values[part] = other[name][part]
        strip["noise"] = self._noise(rng) if self.vary else np.zeros_like(strip["signal"])
        return strip

    def _cut(self, recording: Labelled, centre_s: float | None, rng: np.random.Generator) -> Strip:
        n, available = self.strip_s * FS, recording.signals.shape[1] - 1
        # The few recordings of sick hearts that have rhythm labels alone are varied more.
        slowest = 0.55 if recording.labels.beats_s is None else 0.75
        speed = between(rng, slowest, 1.35) if self.vary and rng.random() < 0.6 else 1.0
        steps = np.full(n, min(speed, available / n))
        last = available - n * steps[0]
        start = (
            rng.uniform(0, last) if centre_s is None else centre_s * FS - rng.uniform(0.1, 0.9) * n * speed
        )
        start = int(np.clip(start, 0, last))
        beats = np.empty(0) if recording.labels.beats_s is None else recording.labels.beats_s * FS
        change = rng.random() if self.vary and len(beats) > 1 else 1
        if change < 0.12:
            _put_in_pauses(steps, (beats - start) / steps[0], rng)
        elif change < 0.24:
            steps = _broadened(steps, (beats - start) / steps[0], between(rng, 0.3, 2.5))
        position = start + np.cumsum(steps) - steps[0]

        frame = np.minimum(position[SAMPLES_A_FRAME // 2 :: SAMPLES_A_FRAME], available) // SAMPLES_A_FRAME
        frame = frame.astype(int)
        leads = np.eye(len(recording.signals))[rng.integers(len(recording.signals))]
        if self.vary and rng.random() < 0.4:  # A sum of leads is the lead along another axis.
            leads = rng.standard_normal(len(leads))
        source = leads @ recording.signals[:, start : int(position[-1]) + 2]
        signal = np.interp(position - start, np.arange(len(source)), source)
        signal = (signal - signal.mean()) / _height(source)
        usable, rhythm = recording.usable[leads != 0][:, frame].min(0), recording.rhythm[frame]
        paused = steps == 0
        if paused.any():
            signal += paused * between(rng, 0.003, 0.04) * band_noise(rng, n, FS, 0, between(rng, 1, 60))
            still = paused[SAMPLES_A_FRAME // 2 :: SAMPLES_A_FRAME]
            since = np.arange(len(frame)) - np.maximum.accumulate(np.where(still, 0, np.arange(len(frame))))
            usable[since > _LONGEST_USABLE_PAUSE_S * FRAMES_A_SECOND] = UNKNOWN
            rhythm[still] = OTHER

        inside = slice(*np.searchsorted(beats, [position[0], position[-1]]))
        warped = np.interp(beats[inside], position, np.arange(n))
        beat, kind = _beat_targets(warped, recording.labels.kinds[inside], len(frame))
        beat[rhythm == VF] = 0
        beat[~recording.marked[leads != 0][:, frame].all(0)] = UNKNOWN
        kind[rhythm == VT] = BEAT_KINDS.index("V")
        targets = {"beat": beat, "kind": kind, "rhythm": rhythm, "usable": usable}
        return {"signal": signal.astype(np.float32), **targets}

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        n = self.strip_s * FS
        if rng.random() < 0.45:
            return np.zeros(n, np.float32)
        if self.noise is None:
            noise = band_noise(rng, n, FS, 0.3, between(rng, 1, 40))
        else:
            channel = self.noise[rng.integers(len(self.noise))]
            position = rng.integers(len(channel)) + np.arange(n) * between(rng, 0.7, 2)
            low = position.astype(int) % (len(channel) - 1)
            noise = channel[low] + position % 1 * (channel[low + 1] - channel[low])
            noise -= noise.mean()
        if rng.random() < 0.5:  # In bursts, as when the patient moves.
            noise *= np.clip(2 * band_noise(rng, n, FS, 0, 0.15), 0, 1.5)
        level = between(rng, 0.5, 4) if rng.random() < 0.08 else between(rng, 0.02, 0.35)
        return (level * noise).astype(np.float32)


def _put_in_pauses(steps: np.ndarray, beats: np.ndarray, rng: np.random.Generator) -> None:
    """Stop time between T and P waves: once for long, or after every beat, which slows the heart."""
    rests = (beats[:-1] + 0.7 * np.diff(beats))[np.diff(beats) > 0.55 * FS]
    rests = rests[(rests > 1) & (rests < len(steps))].astype(int)
    if not len(rests):
        return
    pause_s = between(rng, 0.3, 2)
    if rng.random() < 0.5:
        rests, pause_s = rng.choice(rests, 1), between(rng, 1, 25)
    delay = 0
    for rest in rests:
        length = int(pause_s * rng.uniform(0.95, 1.05) * FS)
        steps[rest + delay : rest + delay + length] = 0
        delay += length


def _broadened(steps: np.ndarray, beats: np.ndarray, extra: float) -> np.ndarray:
    """Slow time around each beat and hurry it between them, as a bundle branch block broadens the QRS."""
    samples = np.arange(len(steps) + 1)
    nearest = beats[np.searchsorted((beats[1:] + beats[:-1]) / 2, samples)]
    warped = np.cumsum(1 + extra * np.exp(-0.5 * ((samples - nearest) / (0.06 * FS)) ** 2))
    return steps * np.diff(np.interp(np.linspace(warped[0], warped[-1], len(samples)), warped, samples))


def _beat_targets(beats: np.ndarray, kinds: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The bump (T,) of beats given in samples, and the class (T,) of the frames under each bump."""
    if not len(beats):
        return np.zeros(count, np.float32), np.full(count, UNKNOWN, np.int8)
    centres = SAMPLES_A_FRAME * np.arange(count) + (SAMPLES_A_FRAME - 1) / 2
    nearest = np.searchsorted((beats[1:] + beats[:-1]) / 2, centres)
    bump = np.exp(-0.5 * ((centres - beats[nearest]) / (BEAT_WIDTH_S * FS)) ** 2)
    classes = np.select([kinds == kind for kind in BEAT_KINDS], range(len(BEAT_KINDS)), UNKNOWN)
    return bump.astype(np.float32), np.where(bump > 0.2, classes[nearest], UNKNOWN).astype(np.int8)


class FreshStrips(DistributedSampler):
    """Numbers the strips on from epoch to epoch, so that none is seen twice, and shares them among ranks."""

    def __init__(self, strips: Strips, rank: int, ranks: int) -> None:
        super().__init__(strips, ranks, rank, shuffle=False, drop_last=True)
        self.fresh = strips.vary  # Validation strips stay the same, so that epochs can be compared.

    def __iter__(self) -> Iterator[int]:
        return (self.fresh * self.epoch * self.total_size + index for index in super().__iter__())
