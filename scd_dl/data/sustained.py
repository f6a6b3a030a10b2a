"""Finding the pre-onset windows that lie in a sustained ventricular rhythm, and so show the event itself."""

import numpy as np

from scd_dl.data.labelling import read_with_encoder
from scd_dl.data.preprocessing import first_sample
from scd_dl.data.pretrained import arrest_encoder
from scd_dl.records import Source
from scd_dl.signal.arrest import State, follow_alone
from scd_dl.signal.gate import SUSTAINED_VT_S

SUSTAINED = "unusable: sustained ventricular rhythm"
# A rhythm is sustained even if a few of its seconds are misread, and a window must hold more than its edge.
_MISREAD_S, _LEAST_S = 3, 3


def in_sustained_rhythm(source: Source, start_s: float, window_s: float) -> bool:
    """Return whether a window holds part of a ventricular rhythm, at any rate, that lasts 30 s.

    The seconds around a window count, those after the onset too. Beat times cannot show such a rhythm.
    """
    if not source.fs:
        return False
    before_s = min(SUSTAINED_VT_S, int(start_s))
    first_s = start_s - before_s
    length_s = min(before_s + window_s + SUSTAINED_VT_S, source.duration_s - first_s)
    stop = min(first_sample(first_s + length_s, source.fs), source.n_samples)
    samples = source.samples(first_sample(first_s, source.fs), stop)
    [reading] = read_with_encoder([samples], source.fs, length_s, arrest_encoder())
    ventricular = np.isin(follow_alone(reading.seconds)[0], (State.VT, State.VF))
    stretch = np.ones(SUSTAINED_VT_S)
    ends = np.convolve(ventricular, stretch) >= SUSTAINED_VT_S - _MISREAD_S
    sustained = ventricular & (np.convolve(ends, stretch, "valid") > 0)
    return bool(sustained[before_s : before_s + round(window_s)].sum() >= _LEAST_S)
