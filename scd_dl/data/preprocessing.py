"""The one path from a recording to a method's input, shared by training, scoring and monitoring."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from scd_dl.data.gates import GATES
from scd_dl.data.inputs.base import Inputs
from scd_dl.data.labelling import Reading, read_telling_leads
from scd_dl.data.parallel import in_processes, in_threads
from scd_dl.data.pretrained import PretrainedEncoder, arrest_encoder
from scd_dl.records import Source
from scd_dl.signal import Unusable, beat_window
from scd_dl.signal.labelling import Beats, Seconds
from scd_dl.signal.window import OK as OK

_SAMPLES_A_READ = 1 << 18
_WINDOWS_A_JOB, _SECONDS_A_BATCH = 16, 960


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


def window_starts(
    source: Source, inputs: Inputs, start_s: float = 0, end_s: float = math.inf, minutes: int | None = None
) -> tuple[list[float], float]:
    """The starts of the whole windows in a span of a waveform, and their length.

    A span that is shorter than a window gives one window of its own length, if the inputs allow that.
    With `minutes`, at most that much is taken, spread evenly over the span.
    """
    length_s = min(end_s, source.duration_s) - start_s
    if count := max(0, int((length_s + 1e-6) // inputs.window_s)):
        taken = min(count, max(1, int(60 * minutes // inputs.window_s)) if minutes else count)
        places = ((2 * k + 1) * count // (2 * taken) for k in range(taken))
        return [round(start_s + k * inputs.window_s, 6) for k in places], inputs.window_s
    return ([start_s], length_s) if length_s >= inputs.shortest_s else ([], inputs.window_s)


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
            yield from (block[..., a - begin : b - begin] for a, b in spans[first : i + 1])
            first = i + 1


@dataclass(frozen=True, eq=False)
class Preprocessed:
    """One window as a method sees it.

    Attributes:
        rows: (R, *shape) of the inputs' `row_dtype`; R is 0 if the window is unusable.
        status: `ok` or `unusable: <reason>`.
        filled: Invalid samples that were filled in.
        measurements: The plain measurements of a usable window, if the method makes any.
        labels: Its beats and its seconds, usable or not, if an encoder read it.
    """

    rows: np.ndarray
    status: str
    filled: int = 0
    measurements: dict[str, float] = field(default_factory=dict)
    labels: tuple[Beats, Seconds] | None = None


class Preprocessor:
    """Preprocesses the consecutive windows of one recording, remembering as many as the method looks back on.

    A waveform that holds an arrest is unusable, whatever the method's own gate makes of it.

    Args:
        inputs: The method's input settings.
        fs: The rate of the samples that will be pushed, or 0 if beat times will be.
        pretrained: The encoder that reads the windows; by default the inputs' own, or else `arrest_encoder`.
        vetted: The windows are known to hold no arrest, so only inputs with an encoder need one run.
    """

    def __init__(
        self, inputs: Inputs, fs: float, pretrained: PretrainedEncoder | None = None, vetted: bool = False
    ) -> None:
        self.inputs, self.fs, self.pretrained = inputs, fs, pretrained or inputs.pretrained
        if fs and not (self.pretrained or vetted):
            self.pretrained = arrest_encoder()
        self.past: deque[np.ndarray | None] = deque(maxlen=inputs.history)

    def push(self, raw: np.ndarray) -> Preprocessed:
        """Preprocess the next window, from its samples or from its beats timed from its start."""
        return self.push_many([raw])[0]

    def push_many(self, raws: Sequence[np.ndarray], duration_s: float | None = None) -> list[Preprocessed]:
        """Preprocess the next windows, which a pretrained encoder reads as one batch.

        Args:
            raws: The samples or beats of each.
            duration_s: Their length, if it is not the method's own.
        """
        duration_s = duration_s or self.inputs.window_s
        if not self.fs or self.pretrained is None:
            return [self._preprocess(raw, duration_s, None) for raw in raws]
        readings = read_telling_leads(raws, self.fs, duration_s, self.pretrained)
        return [
            self._preprocess(raw, duration_s, reading) for raw, reading in zip(raws, readings, strict=True)
        ]

    def _preprocess(self, raw: np.ndarray, duration_s: float, reading: Reading | None) -> Preprocessed:
        inputs, gate, described = self.inputs, GATES[self.inputs.gate], None
        labels = (reading.beats, reading.seconds) if reading else None
        try:
            window = (
                gate(inputs, raw, self.fs, duration_s, reading) if self.fs else beat_window(raw, duration_s)
            )
            described = inputs.describe(window)
            rows = inputs.relate(described, self.past).astype(inputs.row_dtype)
            if not np.isfinite(rows).all():
                raise Unusable("features are not finite")
        except Unusable as reason:
            no_rows = np.empty((0, *inputs.shape), inputs.row_dtype)
            return Preprocessed(no_rows, f"unusable: {reason}", labels=labels)
        finally:
            self.past.append(described)
        return Preprocessed(rows, OK, int((~np.isfinite(raw)).sum()), inputs.measure(window), labels)


def _preprocess_stretch(
    new_preprocessor: Callable[[], Preprocessor], stretch: tuple[list[np.ndarray], int]
) -> list[Preprocessed]:
    (raws, lead_in), preprocessor = stretch, new_preprocessor()
    size = math.ceil(_SECONDS_A_BATCH / preprocessor.inputs.window_s)
    batches = (raws[first : first + size] for first in range(0, len(raws), size))
    return [window for batch in batches for window in preprocessor.push_many(batch)][lead_in:]


def preprocess_windows(
    source: Source,
    starts_s: Sequence[float],
    inputs: Inputs,
    workers: int | None = 1,
    pretrained: PretrainedEncoder | None = None,
) -> Iterator[Preprocessed]:
    """Yield what one `Preprocessor` makes of these windows in turn, with stretches shared among `workers`."""
    # Each stretch first repeats the windows that it looks back on, so it has to be much longer than they are.
    step = max(_WINDOWS_A_JOB, 16 * inputs.history)
    firsts, source = range(0, len(starts_s), step), inputs.open_leads(source)

    def stretch(first: int) -> tuple[list[np.ndarray], int]:
        lead_in = min(first, inputs.history)
        return list(read_windows(source, starts_s[first - lead_in : first + step], inputs.window_s)), lead_in

    job = partial(_preprocess_stretch, partial(Preprocessor, inputs, source.fs, pretrained))
    if source.fs:  # A network spends its time outside Python, so threads can share it.
        stretches = in_threads(job, map(stretch, firsts), workers, len(firsts))
    else:
        stretches = in_processes(job, list(map(stretch, firsts)), workers)
    for windows in stretches:
        yield from windows
