"""Comparing the encoder's beats and episodes with a database's reference labels."""

from collections import Counter

import numpy as np
import pandas as pd

from scd_dl.records.labels import Labels
from scd_dl.signal.labelling import match_beats


def count_beats(beats: pd.DataFrame, labels: Labels) -> Counter[str]:
    """Count the beats that were `found`, that are `true`, and that `match`; and the same for each kind.

    The counts are those of ANSI/AAMI EC57 and its program `bxb`. A fusion beat that is called V is neither
    right nor wrong, but one that is called S is a false S. An unclassifiable beat may be called anything.

    They depart from the standard in four ways:

    - Paced beats are N, so one that is called S or V is a false one. `bxb` takes them as unclassifiable.
    - Atrial and junctional escape beats are N, since they are not premature. `bxb` takes them as S.
    - The first five minutes count. `bxb` leaves them out as time to learn.
    - Beats that are found in an episode of flutter or fibrillation count. `bxb` leaves them out.

    Args:
        beats: `time_s` and `kind`, as `annotate` gives them.
        labels: The reference.

    Returns:
        Counts such as `match` and `V match`, which can be added over recordings and given to `f1`.
    """
    assert labels.beats_s is not None
    kinds = beats.kind.to_numpy()
    found, true = match_beats(beats.time_s.to_numpy(), labels.beats_s)
    counts = Counter(found=len(beats), true=len(labels.beats_s), match=len(found))
    for kind, forgiven in (("S", ["?"]), ("V", ["?", "F"])):
        called = labels.kinds[true][kinds[found] == kind]
        counts[f"{kind} found"] = int((kinds == kind).sum() - np.isin(called, forgiven).sum())
        counts[f"{kind} true"] = int((labels.kinds == kind).sum())
        counts[f"{kind} match"] = int((called == kind).sum())
    return counts


def f1(counts: Counter[str], kind: str = "") -> float:
    """The F1 score of all beats, or of one `kind`, from `count_beats`."""
    match, found, true = (counts[f"{kind} {name}".strip()] for name in ("match", "found", "true"))
    return 2 * match / (found + true) if found + true else float("nan")
