"""Beat times from MIT-format annotation files.

`wfdb.rdann` walks a file one annotation at a time in Python, which is slow on a day of beats.
"""

import logging
import re
from pathlib import Path

import numpy as np

from scd_dl.errors import require
from scd_dl.records import limits

log = logging.getLogger(__name__)

# N L R a V F J A S E j / Q, then B e n f r. Learning marks (?) and flutter waves (!) are not beats.
_BEAT_CODES = [*range(1, 14), 25, 34, 35, 38, 41]
_SKIP, _AUX = 59, 63
_RESOLUTION = re.compile(rb"## time resolution: (\d{1,9}\.?\d{0,20})")


def is_annotation_file(path: Path) -> bool:
    """Return whether the file is whole 16-bit words and ends with the end mark."""
    if not path.is_file() or (size := path.stat().st_size) < 2 or size % 2:
        return False
    with path.open("rb") as file:
        file.seek(size - 2)
        return file.read(2) == b"\0\0"


def read_beats(name: str, path: Path) -> tuple[np.ndarray, float | None]:
    """Return the increasing sample numbers (B,) of the beats, and their rate if the file states one."""
    limits.LOADED_BYTES.check(name, path.stat().st_size)
    content = path.read_bytes()
    words = np.frombuffer(content, "<u2", len(content) // 2)
    codes = words >> 10
    steps = np.where(codes < _SKIP, words & 1023, 0).astype(np.int64)

    # Only skips and notes carry further words, which may look like anything, so only they need a loop.
    payload, free = np.zeros(len(words), bool), 0
    carriers = np.flatnonzero((codes == _SKIP) | (codes == _AUX))
    for at, word in zip(carriers.tolist(), words[carriers].tolist(), strict=True):
        if at < free:
            continue
        skip = word >> 10 == _SKIP
        free = at + 1 + (2 if skip else ((word & 255) + 1) // 2)
        payload[at + 1 : free] = True
        if skip:
            high, low = content[2 * at + 2 : 2 * at + 4], content[2 * at + 4 : 2 * at + 6]
            steps[at] = int.from_bytes(low + high, "little", signed=True)

    words, codes, steps = words[~payload], codes[~payload], steps[~payload]
    ends = np.flatnonzero(words == 0)
    end = ends[0] if len(ends) else len(words)
    sound = not words[end:].any() and not ((codes > 49) & (codes < _SKIP)).any()
    require(sound, f"{name}: {path.name} is damaged, or is not a WFDB annotation file")
    if not len(ends):
        log.warning(f"{name}: {path.name} is cut short, as it has no end mark; reading what is there")
    samples = np.sort(np.cumsum(steps[:end])[np.isin(codes[:end], _BEAT_CODES)])
    # A beat may be marked once on each lead.
    samples = samples[(np.diff(samples, prepend=-1) > 0) & (samples >= 0)]
    resolution = _RESOLUTION.search(content[:256])
    return samples, (float(resolution[1]) or None) if resolution else None
