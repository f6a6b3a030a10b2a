"""Refusing words and codes that would be misread: survival as a death, or a missing value as a number."""

import difflib
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np

from scd_dl.cohorts.entry import CENSORED, EVENT
from scd_dl.cohorts.twins import FollowUp

MOST_CAUSES = 20
_SUDDEN = re.compile(r"sudden|arrest|\b(scd+|sca|sd|sads|ohca|vf)(\b|_)|ventricular fib|pl.tzlich|s.bit")
_ARRHYTHMIC = re.compile(r"arr?h?ythm|\bvt\b|ventricular tach")
_NEGATED = re.compile(r"\b(non|not?\b|without)")
_SURVIVAL = re.compile(
    r"alive|\bliv(e|ed|ing)\b|surviv|\bcens|\blost\b|\bloss to|ltfu|follow.?up|withdr|drop.?out|emigr|moved"
    r"|event.?free|study|ongoing|complete|healthy|\bno\b|\bnot (dead|deceased)"
)
# Alone, these do not say whether somebody died, or of what.
_CODES = {"0", "1", "none", "yes", "y", "n", "true", "false", "event", "unknown", "control", "well", "ok"}
_FEWEST, _LONGER_P, _AS_LONG = 10, 0.01, 0.9
# A code lies so many widths of the other values' range away from them. A column may have a few.
_FAR, _MOST_CODES = 1.5, 3


def may_mean_sudden_death(word: str) -> bool:
    """Return whether a group or an outcome, in lower case, may be another name for `scd`.

    Examples:
        >>> [may_mean_sudden_death(word) for word in ("sudden death", "non-sudden death", "ckd")]
        [True, False, False]
    """
    word = word.replace("_", " ")
    misspelt = any(difflib.get_close_matches(part, ["sudden"], 1, 0.8) for part in word.split())
    return bool(misspelt or word in ("sdc", "csd") or _SUDDEN.search(word)) and not _NEGATED.search(word)


def _doubt(cause: str) -> str:
    word = cause.replace("_", " ")
    if may_mean_sudden_death(word) or (_ARRHYTHMIC.search(word) and not _NEGATED.search(word)):
        return "may mean sudden death"
    if _SURVIVAL.search(word) or difflib.get_close_matches(word, [CENSORED, "alive"], 1, 0.85):
        return "may mean survival"
    return "may mean survival or sudden death" if word in _CODES else ""


def _followed_like_survivors(cause: str, people: Sequence[FollowUp]) -> bool:
    from scipy.stats import mannwhitneyu

    own = [each.days for each in people if each.outcome == cause]
    censored = [each.days for each in people if each.outcome == CENSORED]
    dead = [each.days for each in people if each.outcome not in (cause, CENSORED)]
    if 2 * len(own) < len(censored) or not dead:
        return False
    if (
        len(censored) >= _FEWEST
        and len(own) < 2 * len(censored)
        and np.median(own) < _AS_LONG * np.median(censored)
    ):
        return False
    return bool(mannwhitneyu(own, dead, alternative="greater").pvalue < _LONGER_P)


def outcome_doubts(people: Sequence[FollowUp], declared: Callable[[str], bool]) -> Iterator[str]:
    """Yield each cause of death that may mean something else. The user vouches for `declared` ones."""
    causes = Counter(each.outcome for each in people if each.outcome not in (EVENT, CENSORED))
    if len(causes) > MOST_CAUSES:
        yield (
            f"its {len(causes)} competing causes are past the limit of {MOST_CAUSES}; join the rare ones, in "
            "the file or with --data.outcomes"
        )
        return
    doubts = {cause: _doubt(cause) for cause in causes}
    for cause, _ in causes.most_common(1):
        if not (doubts[cause] or declared(cause)) and _followed_like_survivors(cause, people):
            doubts[cause] = "may mean survival, since it is common and its people are followed longest"
    for cause, doubt in doubts.items():
        if doubt:
            meant = EVENT if doubt == "may mean sudden death" else CENSORED
            yield (
                f"outcome {cause!r} ({causes[cause]} people) would be a cause of death, but {doubt}; "
                f'say what it is, as in --data.outcomes "{{{cause}: {meant}}}" or "{{{cause}: other-death}}"'
            )


def missing_codes(values: Sequence[float]) -> list[float]:
    """Return the values that seem to stand for a missing one.

    Such a value is far from all the others, and is repeated or all nines; or it is the one negative value.

    Examples:
        >>> missing_codes([*range(20, 60), 999, 999]), missing_codes([*range(20, 60), 99, 99])
        ([999.0], [])
    """
    levels, counts = np.unique(np.array(values, float), return_counts=True)
    nines = np.array([bool(re.fullmatch(r"-?99+(\.9+)?", f"{level:.12g}")) for level in levels], bool)
    codes = np.zeros(len(levels), bool)
    for below, above in product(range(_MOST_CODES + 1), repeat=2):
        rest = levels[below : len(levels) - above]
        if len(rest) > max(1, below + above):
            far = np.maximum(rest[0] - levels, levels - rest[-1]) > _FAR * np.ptp(rest)
            codes |= far & (far.sum() == below + above)
    if len(levels) > 5 and levels[0] <= -1 and levels[1] >= 0 and levels[0] % 1 == 0:
        codes[0] = True
    return levels[codes & ((counts > 1) | nines)].tolist()
