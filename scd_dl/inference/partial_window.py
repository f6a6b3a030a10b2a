"""The seconds after a recording's last whole window, which get no risk but may hold an arrest."""

import logging
from dataclasses import replace

from scd_dl.data.labelling import read_with_encoder
from scd_dl.data.preprocessing import first_sample
from scd_dl.data.pretrained import PretrainedEncoder
from scd_dl.models.encoder import PAST_S
from scd_dl.records import Source
from scd_dl.signal.labelling import Beats, Seconds

log = logging.getLogger(__name__)


def has_partial_window(source: Source, start_s: float) -> bool:
    """Return whether a waveform goes on after `start_s` for a second, the least that can be labelled."""
    return bool(source.fs) and source.duration_s >= start_s + 1


def label_partial_window(
    source: Source, start_s: float, encoder: PretrainedEncoder, window_s: float = PAST_S
) -> tuple[Beats, Seconds]:
    """Label a recording that `has_partial_window` from `start_s` to its end.

    The seconds before that show the patient's usual beat. At most a window of them is read, as a stream keeps
    no more.
    """
    past_s = int(min(start_s, window_s, PAST_S))
    samples = source.samples(first_sample(start_s - past_s, source.fs), source.n_samples)
    [rest] = read_with_encoder([samples], source.fs, source.duration_s - start_s + past_s, encoder)
    beats = rest.beats[rest.beats.times_s >= past_s]
    return replace(beats, times_s=beats.times_s - past_s), rest.seconds[past_s:]


def report_partial_window(name: str, length_s: float, window_s: float) -> None:
    """Log how many seconds of a recording come after its last row."""
    if (shown_s := round(length_s, 1)) > 0:
        log.info("%s: the last %g s are not scored, since a window takes %g s", name, shown_s, window_s)
