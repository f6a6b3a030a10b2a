"""The one path from a recording to a method's input, shared by training, scoring and monitoring."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from scd_dl.data.inputs import Inputs
from scd_dl.data.parallel import FORKS, in_order
from scd_dl.records import Source
from scd_dl.signal import Unusable, beat_window, clean_window

OK = "ok"
_SAMPLES_A_READ = 1 << 18
_WINDOWS_A_JOB = 16


def first_sample(time_s: float, fs: float) -> int:
    """The first sample at or after `time_s`. A window that ends at onset thus stops short of it.

    Times are good to a microsecond.
    """
    return math.ceil((time_s - 1e-6) * fs)


def count_windows(source: Source, window_s: float) -> int:
    """How many whole windows fit from the start of the recording."""
    if source.beats_s is not None:
        return int(source.duration_s // window_s)
    count = int(source.duration_s // window_s) + 1
    return count if first_sample(count * window_s, source.fs) <= source.n_samples else count - 1


def read_windows(source: Source, starts_s: Sequence[float], window_s: float) -> Iterator[np.ndarray]:
    """The samples of each window, or its beats timed from its start. Neighbours are read together."""
    if source.beats_s is not None:
        for start_s in starts_s:
            first, last = np.searchsorted(source.beats_s, [start_s, start_s + window_s])
            yield source.beats_s[first:last] - start_s
        return
    spans = [(first_sample(s, source.fs), first_sample(s + window_s, source.fs)) for s in starts_s]
    first = 0
    for i, (_, stop) in enumerate(spans):
        begin = spans[first][0]
        if i + 1 == len(spans) or abs(spans[i + 1][0] - stop) > 1 or stop - begin >= _SAMPLES_A_READ:
            block = source.samples(begin, min(stop, source.n_samples))
            yield from (block[a - begin : b - begin] for a, b in spans[first : i + 1])
            first = i + 1


@dataclass(frozen=True, eq=False)
class Encoded:
    """One window as a method sees it.

    Attributes:
        rows: (R, *shape) float32; R is 0 if the window is unusable.
        status: `ok` or `unusable: <reason>`.
        filled: Invalid samples that were filled in.
    """

    rows: np.ndarray
    status: str
    filled: int = 0


class Encoder:
    """Encodes the consecutive windows of one recording, remembering as many as the method looks back on.

    Args:
        inputs: The method's input settings.
        fs: The rate of the samples that will be pushed, or 0 if beat times will be.
    """

    def __init__(self, inputs: Inputs, fs: float) -> None:
        self.inputs = inputs
        self.fs = fs
        self.past: deque[np.ndarray | None] = deque(maxlen=inputs.history)

    def push(self, raw: np.ndarray) -> Encoded:
        inputs, described = self.inputs, None
        try:
            if self.fs:
                window = clean_window(raw, self.fs, inputs.window_s, inputs.band_hz)
            else:
                window = beat_window(raw, inputs.window_s)
            described = inputs.describe(window)
            rows = inputs.relate(described, self.past).astype(np.float32)
            if not np.isfinite(rows).all():
                raise Unusable("features are not finite")
        except Unusable as reason:
            return Encoded(np.empty((0, *inputs.shape), np.float32), f"unusable: {reason}")
        finally:
            self.past.append(described)
        return Encoded(rows, OK, int((~np.isfinite(raw)).sum()))


def encode_windows(
    source: Source, starts_s: Sequence[float], inputs: Inputs, workers: int | None = 1
) -> Iterator[Encoded]:
    """What one `Encoder` makes of these windows in turn, with stretches shared among `workers` processes."""
    # Each stretch first repeats the windows that it looks back on, so it has to be much longer than they are.
    step = max(_WINDOWS_A_JOB, 16 * inputs.history)

    def stretch(first: int) -> list[Encoded]:
        encoder, lead_in = Encoder(inputs, source.fs), min(first, inputs.history)
        windows = read_windows(source, starts_s[first - lead_in : first + step], inputs.window_s)
        return [encoder.push(raw) for raw in windows][lead_in:]

    for encoded in in_order(stretch, range(0, len(starts_s), step), workers if FORKS else 1):
        yield from encoded
