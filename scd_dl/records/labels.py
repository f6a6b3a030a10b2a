"""What a database's reference annotations say about a recording: its beats, rhythms and noise."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scd_dl.errors import require
from scd_dl.records.faults import decoding, reading

BEAT_KINDS = ("N", "S", "V")
# The classes of ANSI/AAMI EC57, except that paced and supraventricular escape beats count as N.
_KINDS = {
    **dict.fromkeys("NLRBejn/f", "N"),
    **dict.fromkeys("AaJS", "S"),
    **dict.fromkeys("VEr", "V"),
    "F": "F",
    "Q": "?",
}
_RHYTHMS = {"VF": "vf", "VFIB": "vf", "VFL": "vf", "VT": "vt", "ASYS": "asystole", "NOISE": "unknown"}


class Span(NamedTuple):
    """A labelled stretch of time.

    Attributes:
        kind: `vf` (with flutter), `vt`, `asystole`, `noisy` (but readable), `unreadable`, `not ecg`,
            `unmarked` (its beats are not marked), or `unknown`.
        lead: The channel that it holds for; None for all.
    """

    start_s: float
    end_s: float
    kind: str
    lead: int | None = None


@dataclass(frozen=True, eq=False)
class Labels:
    """The reference labels of one recording.

    Attributes:
        beats_s: (B,) beat times; None if the database marks rhythms only.
        kinds: (B,) `N`, `S`, `V`, `F` for a fusion of N and V, or `?` for a beat whose kind is not known.
        spans: Episodes and noise. Time outside them is readable ECG with no ventricular tachyarrhythmia.
        af_s: (R, 2) the start and end of each episode of atrial fibrillation or flutter; None if the
            database does not mark them.
        waves_s: (L, B, 3) in each lead, the start and end of each QRS complex and the end of its T wave. They
            are NaN where they are not marked, and infinite where there is no wave to mark.
    """

    beats_s: np.ndarray | None
    kinds: np.ndarray
    spans: tuple[Span, ...] = ()
    af_s: np.ndarray | None = None
    waves_s: np.ndarray | None = None

    def between(self, start_s: float, end_s: float) -> "Labels":
        """Return the labels of an excerpt, with times from its start."""
        beats_s = np.empty(0) if self.beats_s is None else self.beats_s
        kept = slice(*beats_s.searchsorted([start_s, end_s]))
        spans = (
            Span(max(0, a - start_s), max(0, b - start_s), kind, lead) for a, b, kind, lead in self.spans
        )
        return Labels(
            None if self.beats_s is None else beats_s[kept] - start_s,
            self.kinds[kept],
            tuple(spans),
            None if self.af_s is None else (self.af_s - start_s).clip(0),
            None if self.waves_s is None else self.waves_s[:, kept] - start_s,
        )


def read_marks(path: str | Path) -> Any:
    """Return every mark of a WFDB annotation file, as a `wfdb.Annotation`."""
    import wfdb

    path = Path(path).absolute()
    require(path.is_file(), f"{path}: no such annotation file")
    with reading(str(path)), decoding(str(path), "a WFDB annotation file"):
        return wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])


def _atrial_fibrillation(marks: Any, times_s: np.ndarray, duration_s: float) -> np.ndarray | None:
    """Only a file that names the rhythm from its start says that the rest is something else."""
    changes = np.flatnonzero(np.array(marks.symbol) == "+")
    if not len(changes) or times_s[changes[0]] > 2:
        return None
    spans = np.stack([times_s[changes], np.append(times_s[changes[1:]], duration_s)], 1)
    return spans[[marks.aux_note[i].strip("(\0 ") in ("AFIB", "AFL", "AF") for i in changes]]


def read_labels(path: str | Path, fs: float, duration_s: float, typed: bool = True) -> Labels:
    """Read a WFDB annotation file, such as `100.atr`.

    Args:
        path: The annotation file.
        fs: The rate of its record.
        duration_s: The record's length, where an episode that is never closed ends.
        typed: False for a database that marks every beat `N`, whatever it is.

    Returns:
        Its beats, episodes and noise.
    """
    marks = read_marks(path)
    times_s = marks.sample / (marks.fs or fs)
    is_beat = np.isin(marks.symbol, list(_KINDS))
    kinds = np.array([_KINDS[s] if typed else "?" for s in np.array(marks.symbol)[is_beat]], "U1")
    spans: list[Span] = []
    # Rhythm notes, flutter brackets and each lead's noise marks open and close independently.
    current: dict[str | int, Span] = {}

    def change(track: str | int, time_s: float, kind: str | None) -> None:
        if track in current:
            spans.append(current.pop(track)._replace(end_s=time_s))
        if kind:
            current[track] = Span(time_s, duration_s, kind, track if isinstance(track, int) else None)

    for i in np.flatnonzero(~is_beat):
        symbol, time_s, bits = marks.symbol[i], float(times_s[i]), int(marks.subtype[i])
        if symbol == "+":
            change("rhythm", time_s, _RHYTHMS.get(marks.aux_note[i].strip("(\0 ")))
        elif symbol in "[]":
            change("brackets", time_s, "vf" if symbol == "[" else None)
            change("rhythm", time_s, None)
        elif symbol == "~":
            for lead in range(4):
                noise = "unreadable" if bits >> 4 + lead & 1 else "noisy" if bits >> lead & 1 else None
                change(lead, time_s, noise)
    af_s = _atrial_fibrillation(marks, times_s, duration_s)
    return Labels(times_s[is_beat] if is_beat.any() else None, kinds, (*spans, *current.values()), af_s)


def read_waves(paths: Sequence[str | Path], fs: float, duration_s: float) -> Labels:
    """Read a WFDB annotation file for each lead that marks waves as `(N)(t)`, such as `1.ii` of ludb.

    Returns:
        The beats that at least half of the leads mark, of unknown kind, and their waves. The stretches
        before the first and after the last are `unmarked`.
    """
    found = []
    for lead, marks in enumerate(map(read_marks, paths)):
        times_s = marks.sample / (marks.fs or fs)
        for wave in re.finditer(r"\(N\)(\(t\))?", "".join(marks.symbol)):
            start, peak, end = times_s[wave.start() : wave.start() + 3]
            found.append((peak, lead, start, end, times_s[wave.end() - 1] if wave[1] else np.nan))
    rows = np.array(sorted(found)).reshape(-1, 5)
    beats = np.split(rows, np.flatnonzero(np.diff(rows[:, 0]) > 0.12) + 1)
    beats = [beat for beat in beats if 2 * len(beat) >= len(paths)]
    require(beats, f"{paths[0]}: marks no QRS complex with its start and its end")
    waves_s = np.full((len(paths), len(beats), 3), np.nan)
    for i, beat in enumerate(beats):
        waves_s[beat[:, 1].astype(int), i] = beat[:, 2:]
    beats_s = np.array([np.median(beat[:, 0]) for beat in beats])
    ends = (Span(0, max(0, beats_s[0] - 0.2), "unmarked"), Span(beats_s[-1] + 0.25, duration_s, "unmarked"))
    return Labels(beats_s, np.full(len(beats), "?"), ends, waves_s=waves_s)
