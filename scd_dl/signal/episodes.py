"""Episodes and counts of ectopy, from labelled beats and the state of each second."""

from typing import NamedTuple

import numpy as np

from scd_dl.signal.arrest import State
from scd_dl.signal.filters import runs
from scd_dl.signal.labelling import V

PAUSE_S = 3.0
# Ventricular beats further apart than this are not one run, whatever was missed between them.
_RUN_GAP_S = 1.5
_VT_BEATS, _VT_BPM = 3, 100
_SHORTEST_S, _BRIDGE_S = 2, 2


class Episode(NamedTuple):
    """A stretch of `vf` (with flutter), `vt`, `pause` or `noise`."""

    start_s: float
    end_s: float
    kind: str


def ventricular_runs(times_s: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """(R, 2) the first beat and the beat after the last of each run of two or more ventricular beats."""
    linked = (kinds[1:] == V) & (kinds[:-1] == V) & (np.diff(times_s) <= _RUN_GAP_S)
    return runs(linked) + np.array([0, 1]) if len(linked) else np.empty((0, 2), int)


def _merged(spans: np.ndarray, bridge_s: float) -> np.ndarray:
    """Spans (R, 2) in order, with those that overlap or nearly touch made one."""
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    if not len(spans):
        return spans
    first = np.flatnonzero(np.append(True, spans[1:, 0] > np.maximum.accumulate(spans[:-1, 1]) + bridge_s))
    return np.stack([spans[first, 0], np.maximum.reduceat(spans[:, 1], first)], 1)


def _lasting(mask: np.ndarray, bridge_s: float = 0) -> np.ndarray:
    spans = _merged(runs(mask), bridge_s)
    return spans[spans[:, 1] - spans[:, 0] >= _SHORTEST_S]


def _covered(spans: np.ndarray, count: int) -> np.ndarray:
    mask = np.zeros(count, bool)
    for start, end in spans:
        mask[round(start) : round(end)] = True
    return mask


def find_episodes(
    times_s: np.ndarray, kinds: np.ndarray, states: np.ndarray
) -> tuple[list[Episode], np.ndarray]:
    """Find the episodes of a recording.

    Args:
        times_s: (B,) beat times.
        kinds: (B,) their kinds.
        states: (S,) the `State` of each second.

    Returns:
        The episodes in order of their start, and (B,) True for the beats that lie outside fibrillation.
    """
    count = len(states)
    vf = _lasting(states == State.VF, _BRIDGE_S)
    in_vf = _covered(vf, count)
    real = ~in_vf[np.clip(times_s.astype(int), 0, count - 1)]
    times_s, kinds = times_s[real], kinds[real]

    first, stop = ventricular_runs(times_s, kinds).T
    salvos = np.stack([times_s[first], times_s[stop - 1]], 1)
    fast = (stop - first >= _VT_BEATS) & (60 * (stop - first - 1) >= _VT_BPM * (salvos[:, 1] - salvos[:, 0]))
    vt = _merged(np.concatenate([salvos[fast], _lasting((states == State.VT) & ~in_vf)]), 0.5)

    # A pause runs from the last sign of life to the next, or to where the lead is lost.
    marks = np.sort(np.concatenate([times_s, vf.ravel(), _lasting(states == State.NOISE).ravel(), [count]]))
    long = np.diff(marks) >= PAUSE_S
    gaps = np.stack([marks[:-1][long], marks[1:][long]], 1)
    quiet = [np.mean(states[int(start) + 1 : int(end)] == State.QUIET) >= 0.6 for start, end in gaps]
    pauses = gaps[np.array(quiet, bool)]
    noise = _lasting((states == State.NOISE) & ~in_vf & ~_covered(pauses, count))
    found = {"vf": vf, "vt": vt, "pause": pauses, "noise": noise}
    return sorted(Episode(float(a), float(b), kind) for kind, spans in found.items() for a, b in spans), real
