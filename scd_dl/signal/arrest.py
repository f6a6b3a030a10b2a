"""Following a recording second by second, to tell an arrest from a loose lead."""

from collections import deque
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from scd_dl.signal.labelling import Seconds

# An arrest is declared when this many seconds in a row average at least `_SURE` of VT and VF together.
_CONFIRM_S, _SURE = 6, 0.8
# Slower ventricular rhythms usually keep up a pulse.
_FAST_VT_BPM = 150
# Runs of tachycardia often end by themselves, so it must also have lasted this long without a break.
_VT_S = 7
_PAUSE_S, _ASYSTOLE_S = 4, 6
# A second with no beat is quiet if its swing is below this share of the patient's last complexes.
_QUIET = 0.4
# An electrode that loses contact moves the baseline by at least this share of them, and then falls quiet.
_JUMP = 0.7
# After a pause, waves below this share are atrial. The memory fades, in case the gain was turned down.
_ATRIAL, _ROBUST_ATRIAL, _FORGETTING = 0.25, 1 / 3, 0.995
# With the second encoder, the patient's complexes are the median of the last so many seconds in which it was
# sure of them. They are unknown until there have been a few since any long noise, so a jolt cannot pass for
# them, and a shorter pause is enough to trust their size.
_HEARD_S, _FEWEST_HEARD_S, _FORGOTTEN_S, _ROBUST_PAUSE_S = 9, 4, 4, 2
# It is more wary of fibrillation, so less confirms an arrest; but plain noise cannot begin one.
_ROBUST_SURE, _PLAIN_NOISE = 0.7, 0.2
_RECOVERY_S = 8
_DEAD_S, _LOST_S = 10, 60
_FOLLOWED = ("vt", "vf", "usable", "beats", "swing", "level", "dead", "hum")


class State(IntEnum):
    """What one second shows."""

    ECG = 0
    VT = 1
    VF = 2
    QUIET = 3  # A live lead, and no beat since the last readable ECG.
    NOISE = 4


class Change(NamedTuple):
    """The start of an arrest, a change in its rhythm, or its end.

    Attributes:
        second: The second at whose end it became known.
        kind: `vf`, `vt` or `asystole`; or, at the end, `recovered` or `signal lost`.
        onset: The second in which it began.
    """

    second: int
    kind: str
    onset: int

    @property
    def is_arrest(self) -> bool:
        return self.kind in ("vf", "vt", "asystole")


class ArrestDetector:
    """Declares an arrest after six seconds of fibrillation, fast ventricular tachycardia or asystole.

    Asystole is a lead that falls quiet straight after readable ECG and still carries a living patient's
    small noise. A loose lead is constant, invalid or loud, or begins with an artefact.

    Attributes:
        kind: The rhythm of the arrest that is under way, or None.
    """

    def __init__(self) -> None:
        self.kind: str | None = None
        self._second = 0
        self._recent: deque[tuple[float, float, int]] = deque([(0.0, 0.0, 0)] * _CONFIRM_S, _CONFIRM_S)
        self._height = self._hum = 0.0
        self._heard: deque[float] = deque(maxlen=_HEARD_S)
        self._robust = False
        self._levels: deque[float] = deque(maxlen=4)
        # Lengths of the present runs of seconds.
        self._quiet = self._noise = self._dead = self._organised = self._ventricular = self._beatless = 0

    @property
    def suspicious(self) -> bool:
        """Whether an arrest is under way, or the last seconds may be the start of one."""
        recent = sum(vt + vf for vt, vf, _ in list(self._recent)[-3:])
        return self.kind is not None or recent > 0.5 or self._quiet > 1

    @property
    def calm_s(self) -> int:
        """How many of the next seconds cannot hold a `Change`, whatever they show."""
        if self.kind:
            return 0
        chances = [vt + vf for vt, vf, _ in self._recent]
        # The margin covers rounding, and the lower threshold serves both encoders.
        enough = _CONFIRM_S * min(_SURE, _ROBUST_SURE) - 0.01
        ventricular = next(more for more in range(1, _CONFIRM_S + 1) if sum(chances[more:]) + more >= enough)
        return max(0, min(ventricular, _ASYSTOLE_S - self._quiet) - 1)

    def push(self, seconds: Seconds) -> tuple[np.ndarray, list[Change]]:
        """Take the next seconds, and return the `State` of each and what changed in them."""
        states, changes, self._robust = [], [], seconds.generation > 1
        columns = [getattr(seconds, name).tolist() for name in _FOLLOWED]
        for vt, vf, usable, beats, swing, level, dead, hum in zip(*columns, strict=True):
            self._levels.append(level)
            # A loose electrode picks up hum, which must not pass for silence once it is filtered out.
            new_hum = 0.0 if beats and usable > 0.5 else hum - 2 * self._hum
            self._hum += 0.2 * (hum - self._hum) * (beats > 0 and usable > _SURE)
            state = self._classify(vt, vf, usable, beats, max(swing, new_hum), dead)
            self._count(state, beats, dead)
            self._recent.append((0.0, 0.0, 0) if dead else (vt, vf, beats))
            if (self.kind or self._ventricular or self._quiet >= _ASYSTOLE_S) and (change := self._decide()):
                changes.append(change)
            # Fibrillation does not stop because chest compressions or a shock hide it.
            hidden = self.kind == "vf" and state in (State.VT, State.NOISE) and not dead
            states.append(State.VF if hidden else state)
            self._second += 1
        return np.array(states, np.int8), changes

    def _classify(self, vt: float, vf: float, usable: float, beats: int, swing: float, dead: bool) -> State:
        small = swing < (_ROBUST_ATRIAL if self._robust else _ATRIAL) * self._height
        if self._quiet >= _PAUSE_S and not dead and small:
            # The encoder adapts to the size of the signal, and would soon take the atria for the ventricles.
            self._height *= _FORGETTING
            return State.QUIET
        noise = self._robust and usable < _PLAIN_NOISE and not self.kind
        if not dead and vt + vf > 0.5 and not noise:
            self._remember(swing, 0.1, usable)
            return State.VF if vf >= vt else State.VT
        atrial = self._robust and self._quiet >= _ROBUST_PAUSE_S and small
        if not dead and beats and usable > 0.5 and not atrial:
            # The limit keeps one artefact from making later beats look like silence.
            self._remember(swing if self._robust else min(swing, 2 * self._height or swing), 0.3, usable)
            return State.ECG
        # A digitiser can make a second or two of true asystole look dead.
        connected = not dead or (self._quiet > 0 and self._dead < 2)
        if connected and swing < _QUIET * self._height and (self._noise < 2 or self.kind):
            jumped = 0 < self._quiet < 3 and max(self._levels) - min(self._levels) > _JUMP * self._height
            if self.kind or not jumped:
                return State.QUIET
            self._noise = 2  # It stays noise until a heartbeat comes.
        readable = usable > 0.5 and not dead and self._noise < 2 and self._quiet <= 2
        return State.ECG if readable else State.NOISE

    def _remember(self, swing: float, weight: float, usable: float) -> None:
        if not self._robust:
            self._height += weight * (swing - self._height)
        elif usable > _SURE:
            self._heard.append(swing)
            if len(self._heard) >= _FEWEST_HEARD_S:
                self._height = sorted(self._heard)[(len(self._heard) - 1) // 2]

    def _count(self, state: State, beats: int, dead: bool) -> None:
        self._beatless = 0 if beats and state == State.ECG else self._beatless + 1
        self._quiet = self._quiet + 1 if state == State.QUIET else 0
        self._noise = self._noise + 1 if state == State.NOISE else 0
        if self._robust and self._noise == _FORGOTTEN_S and not self.kind:
            self._height, self._heard = 0.0, deque(maxlen=_HEARD_S)
        self._dead = self._dead + 1 if dead else 0
        self._ventricular = self._ventricular + 1 if state in (State.VT, State.VF) else 0
        self._organised = self._organised + 1 if self._beatless < 3 and not self._ventricular else 0

    def _decide(self) -> Change | None:
        vt, vf, beats = (sum(column) / _CONFIRM_S for column in zip(*self._recent, strict=True))
        kind, length = self.kind, _CONFIRM_S
        if vt + vf >= (_ROBUST_SURE if self._robust else _SURE) and self._quiet < _ASYSTOLE_S:
            fast = 60 * beats >= _FAST_VT_BPM or vf > 0.25
            if vf >= vt:
                kind = "vf"
            elif self.kind != "vf" and self._ventricular >= _VT_S and fast:
                kind = "vt"
            length = _CONFIRM_S if self.kind else max(length, self._ventricular)
        elif self._quiet >= _ASYSTOLE_S:
            kind, length = "asystole", self._quiet
        elif self.kind and self._organised >= _RECOVERY_S:
            kind, length = "recovered", self._organised
        elif self.kind and (self._dead >= _DEAD_S or self._noise >= _LOST_S):
            kind, length = "signal lost", max(self._dead, self._noise)
        if kind is None or kind == self.kind:
            return None
        change = Change(self._second, kind, max(0, self._second + 1 - length))
        self.kind = kind if change.is_arrest else None
        return change


def follow_alone(seconds: Seconds) -> tuple[np.ndarray, list[Change]]:
    """Return the arrests of a stretch with no past, and states that are right wherever they are not `ECG`."""
    beating = seconds.beats > 0
    plain = (seconds.usable > 0.5) & (seconds.vt + seconds.vf <= 0.5) & ~seconds.dead
    if plain.all() and (beating[1:] | beating[:-1]).all():  # Most minutes, which need no loop in Python.
        return np.full(len(plain), State.ECG, np.int8), []
    return ArrestDetector().push(seconds)
