"""Episodes and counts of ectopy, from labelled beats and the state of each second."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from scd_dl.signal.arrest import State
from scd_dl.signal.filters import runs
from scd_dl.signal.labelling import N, V, labelled_second
from scd_dl.signal.tachycardia import TachycardiaDetector

PAUSE_S = 3.0
# Ventricular beats further apart than this are not one run, whatever was missed between them.
_RUN_GAP_S = 1.5
_VT_BEATS, _VT_BPM = 3, 100
_SHORTEST_S, _BRIDGE_S = 2, 2
# The second encoder judges a rhythm by the seconds before it, so what ends this early is taken for noise.
_SETTLING_S = 5
# Each second votes for atrial fibrillation with its log odds, less an offset, up to a limit. A change of
# rhythm has to win this many votes. Noise casts none, and ends an episode if it lasts.
_AF_OFFSET, _AF_VOTE, _AF_CHANGE, _AF_HIDDEN_S = 0.5, 3.0, 15.0, 10


class Episode(NamedTuple):
    """A stretch of `vf` (with flutter), `vt`, `pause`, `noise`, `af` or `tachycardia`."""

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


def _lasting(mask: np.ndarray, bridge_s: float = 0, more_s: float = 0) -> np.ndarray:
    spans = _merged(runs(mask), bridge_s)
    return spans[spans[:, 1] - spans[:, 0] >= _SHORTEST_S + more_s]


def _covered(spans: np.ndarray, count: int) -> np.ndarray:
    mask = np.zeros(count, bool)
    for start, end in spans:
        mask[round(start) : round(end)] = True
    return mask


def readable_beats(times_s: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return (B,) True for the beats in seconds that are neither noise nor ventricular fibrillation."""
    own = states[np.clip(labelled_second(times_s), 0, len(states) - 1)]
    return (own != State.NOISE) & (own != State.VF)


def _atrial_fibrillation(chance: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return (R, 2) the episodes that best explain the `chance` (S,) of each second, by Viterbi's method."""
    chance = chance.astype(float).clip(1e-6, 1 - 1e-6)
    votes = (np.log(chance / (1 - chance)) - _AF_OFFSET).clip(-_AF_VOTE, _AF_VOTE) * (states == State.ECG)
    # With two rhythms, all that the search has to keep is how far one of them is ahead.
    leads = list(
        accumulate(votes.tolist(), lambda lead, vote: min(max(lead, -_AF_CHANGE), _AF_CHANGE) + vote)
    )
    lead = np.array(leads)
    settled = np.flatnonzero(np.append(np.abs(lead[:-1]) > _AF_CHANGE, True))
    fibrillating = lead[settled[np.searchsorted(settled, np.arange(len(lead)))]] > 0
    hidden = runs(states != State.ECG)
    hidden = hidden[hidden[:, 1] - hidden[:, 0] >= _AF_HIDDEN_S]
    return _lasting(fibrillating & ~_covered(hidden, len(states)) & (states != State.VF))


def find_episodes(
    times_s: np.ndarray, kinds: np.ndarray, states: np.ndarray, af: np.ndarray, generation: int = 2
) -> tuple[list[Episode], np.ndarray]:
    """Find the episodes of a recording.

    Args:
        times_s: (B,) beat times.
        kinds: (B,) their kinds.
        states: (S,) the `State` of each second.
        af: (S,) their probabilities of atrial fibrillation.
        generation: That of the encoder. The second adds episodes of `af` and of `tachycardia`, and keeps
            beats in noise from making `vt`.

    Returns:
        The episodes in order of their start, and (B,) True for the beats that lie outside fibrillation.
    """
    count = len(states)
    more_s = 0 if generation == 1 else 1  # Two seconds of movement can look just like fibrillation.
    vf = _lasting(states == State.VF, _BRIDGE_S, more_s)
    if generation > 1:
        vf = vf[(vf[:, 1] > _SETTLING_S) | (vf[:, 1] == count)]
        settling = (np.arange(count) < _SETTLING_S) & (states == State.VF) & ~_covered(vf, count)
        states = np.where(settling, State.NOISE, states)
    in_vf = _covered(vf, count)
    real = ~in_vf[np.clip(times_s.astype(int), 0, count - 1)]
    found = {}
    if generation > 1:
        readable, rate = readable_beats(times_s, states), TachycardiaDetector()
        rate.push(times_s[readable])
        found = {"af": _atrial_fibrillation(af, states), "tachycardia": np.array(rate.spans_s)}
        kinds = np.where(readable, kinds, N)
    times_s, kinds = times_s[real], kinds[real]

    first, stop = ventricular_runs(times_s, kinds).T
    salvos = np.stack([times_s[first], times_s[stop - 1]], 1)
    fast = (stop - first >= _VT_BEATS) & (60 * (stop - first - 1) >= _VT_BPM * (salvos[:, 1] - salvos[:, 0]))
    vt = _merged(np.concatenate([salvos[fast], _lasting((states == State.VT) & ~in_vf, 0, more_s)]), 0.5)

    # A pause runs from the last sign of life to the next, or to where the lead is lost.
    marks = np.sort(np.concatenate([times_s, vf.ravel(), _lasting(states == State.NOISE).ravel(), [count]]))
    long = np.diff(marks) >= PAUSE_S
    gaps = np.stack([marks[:-1][long], marks[1:][long]], 1)
    quiet = [np.mean(states[int(start) + 1 : int(end)] == State.QUIET) >= 0.6 for start, end in gaps]
    pauses = gaps[np.array(quiet, bool)]
    noise = _lasting((states == State.NOISE) & ~in_vf & ~_covered(pauses, count))
    found |= {"vf": vf, "vt": vt, "pause": pauses, "noise": noise}
    return sorted(Episode(float(a), float(b), kind) for kind, spans in found.items() for a, b in spans), real
