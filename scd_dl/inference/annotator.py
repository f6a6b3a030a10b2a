"""Labelling a stream of any length with the encoder, in constant memory."""

import math
from collections.abc import Iterable, Iterator
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scd_dl.data.parallel import in_threads
from scd_dl.data.pretrained import PretrainedEncoder
from scd_dl.models.encoder import AHEAD_S, FRAMES_A_SECOND, PAST_S
from scd_dl.signal.arrest import ArrestDetector, Change
from scd_dl.signal.filters import resample, resampling_ratio
from scd_dl.signal.labelling import Beats, Seconds, beats_and_seconds, dead_seconds, hold_gaps
from scd_dl.signal.window import FS

_BLOCK_S = 600
# A second's labels depend on the encoder's features of this many seconds before it.
_BEATS_PAST_S, _MARKERS_PAST_S = 2, 5
# The resampling filter reaches this many samples to either side, at the lower of the two rates.
_FILTER_REACH = 72


@dataclass(frozen=True, eq=False)
class Labelled:
    """Some consecutive seconds of a stream. Times count from its start, in `Annotator.second_s`.

    Attributes:
        beats: Their beats.
        states: The `State` of each second.
        changes: Arrests that began, changed or ended in them.
        af, generation: As in `Seconds`.
    """

    beats: Beats
    states: np.ndarray
    changes: list[Change]
    af: np.ndarray
    generation: int


class _Block(NamedTuple):
    """Samples from number `first` on, the seconds to label in them, and the second at which they end."""

    raw: np.ndarray
    first: int
    start_s: int
    stop_s: int
    ahead_s: int


class Annotator:
    """Labels each second as soon as the samples that it depends on have arrived.

    A second depends only on the samples near it, so the result is the same for any size of chunk.

    Args:
        encoder: The pretrained encoder.
        fs: The rate of the samples.

    Attributes:
        second_s: The true length of one of its seconds. It differs from 1 by at most 0.05 %, and only where
            the rate is no simple ratio to 128 Hz.
        detector: Follows arrests.
    """

    def __init__(self, encoder: PretrainedEncoder, fs: float) -> None:
        self.encoder, self.fs, self.detector = encoder, fs, ArrestDetector()
        self._down, self._up = resampling_ratio(fs, FS)
        self.second_s = FS * self._down / self._up / fs
        self._margin = math.ceil(_FILTER_REACH * max(1, fs / FS))
        self._chunks: list[np.ndarray] = []
        self._first = self._received = self._done_s = 0
        self._zero: float | None = None
        self._last = 0.0
        self._shapes: np.ndarray | None = None

    def _sample(self, second: int) -> int:
        return -(-second * FS * self._down // self._up)

    def samples_for(self, second: int) -> int:
        """Return how many samples it takes to label this second."""
        return self._sample(second + 1 + AHEAD_S) + self._margin

    def known_at_s(self, second: int) -> float:
        """The time in the stream at which this second is labelled."""
        return self.samples_for(second) / self.fs

    def suspects_arrest(self) -> bool:
        """Return whether an arrest is under way or may be starting, going by every sample so far."""
        ahead = copy(self)
        ahead.detector = deepcopy(self.detector)
        ahead.finish()
        return self.detector.suspicious or ahead.detector.suspicious

    def feed(self, samples: np.ndarray) -> list[Labelled]:
        """Take the next samples (n,), and return the seconds that they complete."""
        return [self._label(block) for block in self._cut(samples)]

    def finish(self) -> list[Labelled]:
        """Label the last seconds, whose future will not come."""
        return [self._label(block) for block in self._cut_last()]

    def run(self, chunks: Iterable[np.ndarray], count: int, workers: int | None = 1) -> Iterator[Labelled]:
        """Yield what `feed` and `finish` give for about `count` chunks, with the encoder on several cores."""

        def blocks() -> Iterator[_Block]:
            for chunk in chunks:
                yield from self._cut(chunk)
            yield from self._cut_last()

        return (self._follow(*read[:2]) for read in in_threads(self._read, blocks(), workers, count))

    def _cut(self, samples: np.ndarray) -> list[_Block]:
        samples = np.asarray(samples, np.float64)
        if self._zero is None and np.isfinite(samples).any():
            # Single precision could not hold small beats on top of a large offset.
            self._zero = samples[np.isfinite(samples).argmax()]
        if len(samples):
            self._chunks.append(hold_gaps(samples - (self._zero or 0.0), self._last))
            self._last = self._chunks[-1][-1]
            self._received += len(samples)
        seconds = (self._received - self._margin) * self._up // (FS * self._down)
        return self._blocks(seconds - AHEAD_S, seconds)

    def _cut_last(self) -> list[_Block]:
        seconds = -(-self._received * self._up // (FS * self._down))
        return self._blocks(seconds, seconds)

    def _blocks(self, until_s: int, available_s: int) -> list[_Block]:
        if until_s <= self._done_s:
            return []
        raw, blocks = np.concatenate(self._chunks), []
        if (missing := self._sample(available_s) - self._received) > 0:
            raw = np.pad(raw, (0, missing), mode="edge")
        while self._done_s < until_s:
            stop_s = min(until_s, self._done_s + _BLOCK_S)
            blocks.append(_Block(raw, self._first, self._done_s, stop_s, min(stop_s + AHEAD_S, available_s)))
            self._done_s = stop_s
        keep = self._period(self._done_s - PAST_S) * self._down
        self._chunks, self._first = [raw[keep - self._first :].copy()], keep
        return blocks

    def _period(self, second: int) -> int:
        """The last instant, well before this second, on which both the samples and their resampling fall."""
        return max(0, (self._sample(second) - self._margin) // self._down)

    def _label(self, block: _Block) -> Labelled:
        """Label the next block of a stream, and keep the encoder's first layer for the one after it."""
        beats, seconds, shapes = self._read(block, self._shapes)
        shapes = shapes if self._shapes is None else np.concatenate([self._shapes, shapes], 1)
        self._shapes = shapes[:, -PAST_S * FRAMES_A_SECOND :].copy()
        return self._follow(beats, seconds)

    def _read(self, block: _Block, known: np.ndarray | None = None) -> tuple[Beats, Seconds, np.ndarray]:
        raw, first, start_s, stop_s, ahead_s = block
        past_s = max(0, start_s - PAST_S)
        period = self._period(past_s)
        piece = raw[period * self._down - first : self._sample(ahead_s) + self._margin - first]
        offset = period * self._up
        signal = resample(piece, self.fs, FS, ahead_s * FS - offset)[past_s * FS - offset :]
        from_s = max(0, start_s - (_MARKERS_PAST_S if self.encoder.markers else _BEATS_PAST_S))
        outputs = self.encoder.run(signal[None], from_s - past_s, known)
        edges = -(-np.arange(from_s, ahead_s + 1) * FS * self._down // self._up) - first
        dead, signal = dead_seconds(raw, edges), signal[(from_s - past_s) * FS :]
        beats, seconds = beats_and_seconds(
            outputs.probabilities[0], outputs.signals[0], dead, signal, self.encoder.generation
        )
        own = slice(start_s - from_s, stop_s - from_s)
        low, high = own.start * FRAMES_A_SECOND, own.stop * FRAMES_A_SECOND
        beats = beats[(beats.frames >= low) & (beats.frames < high)]
        return replace(beats, times_s=beats.times_s + from_s), seconds[own], outputs.shapes[:, low:high]

    def _follow(self, beats: Beats, seconds: Seconds) -> Labelled:
        return Labelled(beats, *self.detector.push(seconds), seconds.af, seconds.generation)
