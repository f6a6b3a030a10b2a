"""The beats and episodes of a whole recording."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from scd_dl.data.pretrained import PretrainedEncoder, load_encoder
from scd_dl.errors import require
from scd_dl.inference.annotator import Annotator, Labelled
from scd_dl.inference.partial_window import has_partial_window, label_partial_window
from scd_dl.inference.signals import as_source
from scd_dl.records import Source
from scd_dl.records.labels import BEAT_KINDS
from scd_dl.signal.arrest import ArrestDetector
from scd_dl.signal.episodes import Episode, find_episodes, readable_beats, ventricular_runs
from scd_dl.signal.labelling import Beats, S, Seconds, V

DURATIONS = ["qrs_ms", "qt_ms"]
ProgressCallback = Callable[[float], object] | None
SHORTEST_S = 2
_READ_S = 600
_SAME_BEAT_S, _SAME_BEAT_V2_S = 0.2, 0.15


@dataclass(frozen=True, eq=False)
class Annotations:
    """What the encoder found in a recording. These are a model's labels, for research only.

    The first encoder gives no `qrs_ms`, `qt_ms`, `af` or `tachycardia`.

    A `vf` that is over within the first 5 s is listed as `noise`, since it is mostly the electrodes being
    touched. An `af` episode is the best fit to every second's probability, given a cost for each change of
    rhythm, so one of under about 10 s is found only at either end of a recording. QT is not seen where the T
    wave is under a fortieth of the QRS complex, or above about 180 beats a minute.

    Attributes:
        beats: One row a heartbeat: `time_s`, and `kind`, which is `N` (normal, with bundle branch block and
            paced beats), `S` (supraventricular ectopic) or `V` (ventricular ectopic). Then `qrs_ms` and
            `qt_ms`, which are NaN where a wave cannot be seen.
        episodes: `start_s`, `end_s` and `kind`, which is `vf` (ventricular fibrillation or flutter), `vt`
            (three or more ventricular beats at 100 a minute or more), `af` (atrial fibrillation or flutter),
            `tachycardia` (over 150 a minute for 8 s), `pause` (3 s or more) or `noise`. They may overlap.
        duration_s: The length of the recording.
        arrests: `start_s` and `kind` (`vf`, `vt` or `asystole`) of each arrest that `Monitor` would report.
    """

    beats: pd.DataFrame
    episodes: pd.DataFrame
    duration_s: float
    arrests: pd.DataFrame

    @property
    def onset_s(self) -> float | None:
        """A proposal for a cohort's `onset_s`: the start of the first ventricular arrest, if there is one."""
        return next(iter(self.arrests.start_s[self.arrests.kind != "asystole"].round(1)), None)

    def summary(self) -> dict[str, str]:
        """Return the counts of beats, ectopy and episodes, in words."""
        kinds = self.beats.kind.map(BEAT_KINDS.index).to_numpy(int)
        lengths = np.diff(ventricular_runs(self.beats.time_s.to_numpy(), kinds))
        seconds = (self.episodes.end_s - self.episodes.start_s).groupby(self.episodes.kind)
        episodes = ", ".join(f"{len(spans)} {kind} ({spans.sum():.0f} s)" for kind, spans in seconds)
        medians = self.beats.filter(DURATIONS).median().dropna()
        durations = ", ".join(f"{name[:-3].upper()} {value:.0f} ms" for name, value in medians.items())
        return {
            "beats": f"{len(kinds)} ({np.sum(kinds == S)} supraventricular, "
            f"{np.sum(kinds == V)} ventricular)",
            "ventricular runs": f"{np.sum(lengths == 2)} couplets, {np.sum(lengths > 2)} longer"
            + f" (up to {lengths.max(initial=0)} beats)" * int((lengths > 2).any()),
            "episodes": episodes or "none",
        } | ({"median beat": durations} if durations else {})

    @classmethod
    def gather(cls, parts: Iterable[Labelled], duration_s: float, second_s: float = 1.0) -> "Annotations":
        """Join the consecutive seconds of one recording."""
        parts = list(parts)
        times_s = np.concatenate([part.beats.times_s for part in parts])
        kinds = np.concatenate([part.beats.kinds for part in parts])
        states = np.concatenate([part.states for part in parts])
        af, generation = np.concatenate([part.af for part in parts]), parts[0].generation
        episodes, real = find_episodes(times_s, kinds, states, af, generation)
        real &= (times_s >= 0) & (times_s * second_s < duration_s)
        beats = {"time_s": (times_s[real] * second_s).round(3), "kind": np.array(BEAT_KINDS)[kinds[real]]}
        if generation > 1:
            durations_ms = np.concatenate([np.asarray(part.beats.durations_ms, float) for part in parts])
            durations_ms[~readable_beats(times_s, states)] = np.nan
            beats |= zip(DURATIONS, (durations_ms[real] * second_s).round().T, strict=True)
        table = pd.DataFrame(episodes, columns=Episode._fields).astype({"start_s": float, "end_s": float})
        table[["start_s", "end_s"]] = (table[["start_s", "end_s"]] * second_s).clip(0, duration_s).round(3)
        arrests = [(c.onset * second_s, c.kind) for part in parts for c in part.changes if c.is_arrest]
        return cls(pd.DataFrame(beats), table, duration_s, pd.DataFrame(arrests, columns=["start_s", "kind"]))


def annotate(
    signal: Any,
    fs: float | None = None,
    encoder: PretrainedEncoder | str | Path | None = None,
    device: str | torch.device = "cpu",
    workers: int | None = None,
    progress: ProgressCallback = None,
) -> Annotations:
    """Find the beats and the episodes of one lead, of any rate and length.

    Args:
        signal: Samples (N,) in any unit, NaN where invalid; or a `Recording`, or a `Source`, which is read
            ten minutes at a time.
        fs: The sampling rate, unless the signal carries one.
        encoder: An encoder's checkpoint or export, or `encoder`; by default `encoder-v2`.
        device: Where the encoder runs.
        workers: How many cores may share a long recording; by default all.
        progress: Is called with the time in seconds that reading has reached.

    Returns:
        The beats with their kinds, and the episodes.

    Examples:
        >>> from scd_dl.simulation.rhythms import simulate_rhythm
        >>> signal, _ = simulate_rhythm(60, 250, event="vf", onset_s=40)
        >>> annotate(signal, 250).episodes.kind.iloc[-1]
        'vf'
    """
    source = as_source(signal, fs)
    name, duration_s = source.name or "signal", source.duration_s
    require(source.beats_s is None, f"{name}: holds beat times only, and annotating needs a waveform")
    require(duration_s >= SHORTEST_S, f"{name}: too short to annotate: it lasts {duration_s:.1f} s")
    annotator = Annotator(load_encoder(encoder, device), source.fs)
    step = int(_READ_S * source.fs)
    starts = range(0, source.n_samples, step)

    def read(start: int) -> np.ndarray:
        stop = min(start + step, source.n_samples)
        if progress:
            progress(stop / source.fs)
        return source.samples(start, stop)

    parts = annotator.run(map(read, starts), len(starts), workers)
    return Annotations.gather(parts, duration_s, annotator.second_s)


def join_windows(
    labels: Sequence[tuple[Beats, Seconds]], source: Source, encoder: PretrainedEncoder
) -> Annotations:
    """Return a recording's annotations from those of its consecutive windows, and label the seconds left."""
    windows, done_s = list(labels), sum(len(seconds.dead) for _, seconds in labels)
    if has_partial_window(source, done_s):
        windows.append(label_partial_window(source, done_s, encoder))
    detector, parts, start_s, last_s = ArrestDetector(), [], 0, -1.0
    for beats, seconds in windows:
        beats = replace(beats, times_s=beats.times_s + start_s)
        # A beat on the edge is seen from both sides.
        beats = beats[beats.times_s > last_s + (_SAME_BEAT_S if seconds.generation == 1 else _SAME_BEAT_V2_S)]
        parts.append(Labelled(beats, *detector.push(seconds), seconds.af, seconds.generation))
        start_s, last_s = start_s + len(seconds.dead), beats.times_s.max(initial=last_s)
    return Annotations.gather(parts, source.duration_s)
