"""The card: the JSON that checkpoints and exports both carry, which is enough to rebuild the model.

Format 2 differs from format 1 in three ways. A checkpoint's card holds its `split`. A model that stands on
an encoder carries that encoder's card and weights. The packaged methods use automatic optimisation, which
changes the training state of a checkpoint (see `scd_dl.storage.checkpoint`).
"""

from pathlib import Path
from typing import Any

from scd_dl.errors import require

CARD_KEY = "scd_dl"
FORMAT_VERSION = 2
_FIELDS = {"method": str, "model": dict, "inputs": dict, "classes": list, "cohort": dict, "training": dict}
_NAMING = ("names", "held_out", "subjects_without_windows")


def check_card(card: Any, path: str | Path) -> dict[str, Any]:
    """Return `card` if this release can read it, and raise `ScdError` otherwise."""
    version = card.get("format_version") if isinstance(card, dict) else None
    require(isinstance(version, int) and version >= 1, f"{path}: not an scd_dl model")
    require(
        card["format_version"] <= FORMAT_VERSION,
        f"{path}: has format version {version}, newer than this release's {FORMAT_VERSION}; upgrade scd-dl",
    )
    for name, kind in _FIELDS.items():
        require(isinstance(card.get(name), kind), f"{path}: damaged model: its card has no valid {name!r}")
    threshold = card.get("threshold")
    valid = isinstance(threshold, int | float) and 0 <= threshold <= 1
    require(valid, f"{path}: damaged model: bad threshold")
    return card


def _without(cohort: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {name: value for name, value in cohort.items() if name not in keys}


def named_cohort(card: dict[str, Any]) -> dict[str, Any]:
    """Return a card's cohort, with the `names` of those whom the model has met if it is a checkpoint's.

    Release 0.3 counted the test people among the `members` of a risk model, so those are named as `held_out`.
    """
    cohort = _without(card["cohort"], "subjects_without_windows")
    if split := card.get("split"):
        cohort["names"] = sorted({*cohort.get("names", ()), *split["train"], *split["val"]})
        cohort.setdefault("held_out", split["test"] if card.get("inputs") else [])
    return cohort


def public_card(card: dict[str, Any]) -> dict[str, Any]:
    """Return the card without any path or subject's name, since an export is made to be passed on."""
    cohort = _without(card["cohort"], *_NAMING)
    data = {k: Path(v).name if isinstance(v, str) else v for k, v in card.get("data", {}).items()}
    data |= {"cohort": cohort["name"]} if data else {}
    public = _without(card, "split") | {"cohort": cohort, "data": data}
    if "encoder" in card:
        public["encoder"] = public_card(card["encoder"])
    if "pretraining" in card:
        public["pretraining"] = [_without(earlier, *_NAMING) for earlier in card["pretraining"]]
    return public
