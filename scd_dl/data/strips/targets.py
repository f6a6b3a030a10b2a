"""The targets that a strip's beats and waves give each of its frames. Times are in samples."""

import numpy as np

from scd_dl.data.strips.corpus import UNKNOWN
from scd_dl.models.encoder import SAMPLES_A_FRAME
from scd_dl.records.labels import BEAT_KINDS
from scd_dl.signal import FS
from scd_dl.signal.labelling import BEAT_WIDTH_S

# At a shorter interval than this, the next beat hides the end of the T wave.
_SHORTEST_RR_S = 0.33


def beat_targets(
    beats: np.ndarray, kinds: np.ndarray, waves: np.ndarray, count: int
) -> dict[str, np.ndarray]:
    """Return `beat`, `kind`, `seen`, `durations_ms` and `waves`, as `Strips` describes them.

    Args:
        beats: (B,) their places.
        kinds: (B,) their letters.
        waves: (B, 3) as in `Labels.waves_s`.
        count: The number of frames.
    """
    if not len(beats):  # One beat far outside the strip gives every frame the targets of none.
        beats, kinds, waves = np.array([-10.0 * FS]), np.array(["?"]), np.full((1, 3), np.nan)
    starts = SAMPLES_A_FRAME * np.arange(count) - 0.5
    centres = starts + SAMPLES_A_FRAME / 2
    nearest = np.searchsorted((beats[1:] + beats[:-1]) / 2, centres)
    bump = np.exp(-0.5 * ((centres - beats[nearest]) / (BEAT_WIDTH_S * FS)) ** 2)
    classes = np.select([kinds == kind for kind in BEAT_KINDS], range(len(BEAT_KINDS)), UNKNOWN)

    lengths = (waves[:, 1:] - waves[:, :1]).T
    lengths[1, np.append(np.diff(beats) < _SHORTEST_RR_S * FS, False)] = np.inf
    for row, reach_s in enumerate((0.05, 0.3)):  # The ends of the strip cut waves off.
        lengths[row, (beats < 0.05 * FS) | (beats > SAMPLES_A_FRAME * count - reach_s * FS)] = np.inf
    seen = np.select([np.isfinite(lengths), np.isinf(lengths)], [1, 0], [[1], [UNKNOWN]])
    durations_ms = np.where(np.isfinite(lengths), lengths * 1000 / FS, UNKNOWN)

    shares = np.full((2, count), UNKNOWN, np.float32)
    for row, length in enumerate(lengths):
        if (known := np.isfinite(length)).any():
            first = waves[known, :1]
            inside = np.minimum(starts + SAMPLES_A_FRAME, first + length[known, None]) - np.maximum(
                starts, first
            )
            owner = np.searchsorted(beats, centres + 0.15 * FS) - 1
            marked = (owner >= 0) & known[owner] & (centres < beats[owner] + 0.7 * FS)
            shares[row, marked] = (inside.clip(0).sum(0) / SAMPLES_A_FRAME).clip(0, 1)[marked]

    def at_beats(values: np.ndarray, dtype: type) -> np.ndarray:
        return np.where(bump > 0.2, values[..., nearest], UNKNOWN).astype(dtype)

    return {
        "beat": bump.astype(np.float32),
        "kind": at_beats(classes, np.int8),
        "seen": at_beats(seen, np.int8),
        "durations_ms": at_beats(durations_ms, np.float32),
        "waves": shares,
    }
