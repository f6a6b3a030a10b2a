"""What a database's reference annotations say about a recording: its beats, rhythms and noise."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scd_dl.errors import require
from scd_dl.records.faults import reading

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
        kind: `vf` (with flutter), `vt`, `asystole`, `noisy` (but readable), `unreadable`, `not ecg`, or
            `unknown`.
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
    """

    beats_s: np.ndarray | None
    kinds: np.ndarray
    spans: tuple[Span, ...] = ()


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
    import wfdb

    path = Path(path).absolute()
    require(path.is_file(), f"{path}: no such annotation file")
    with reading(str(path)):
        marks = wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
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
    return Labels(times_s[is_beat] if is_beat.any() else None, kinds, (*spans, *current.values()))
