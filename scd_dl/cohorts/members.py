"""Who was in a cohort, in a form that a model's card can carry, and who of them is in another cohort."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from scd_dl.cohorts.cohort import Entry
from scd_dl.cohorts.identities import home_database, names_of
from scd_dl.errors import listed
from scd_dl.files import digest

# The cards of format 1 list no members. The shipped `fusion` model is known by its cohort's fingerprint.
_RELEASED_SOURCES = {"597fd46ef12b36fabdb7309b": ("sddb", "vfdb", "qtdb", "edb", "nsrdb", "chfdb")}


def _marks(entry: Entry) -> set[str]:
    # A private subject's name is left out even as a hash, since short names can be found by trying them.
    return {digest(value)[:12] for value in (*names_of(entry.person), entry.fingerprint) if value}


def membership(entries: Iterable[Entry]) -> dict[str, Any]:
    """Return `sources`, with a count of subjects, and `members`, hashes of recordings and public people."""
    entries = list(entries)
    counts = Counter(source for source, _ in {(e.source, e.subject) for e in entries} if source)
    return {
        "sources": dict(sorted(counts.items())),
        "members": sorted({mark for entry in entries for mark in _marks(entry)}),
    }


@dataclass(frozen=True)
class Overlap:
    """What a model's training cohorts have in common with the cohort that it is tested on.

    Attributes:
        subjects: The subjects who were in training, or who cannot be told from those who were.
        sources: The sources that both have, whether or not they share people.
        checked: False if the card says too little about its cohort for any comparison.
    """

    subjects: list[str]
    sources: list[str]
    checked: bool


def _training_cohorts(card: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for holder in (card, card.get("encoder")):
        if isinstance(holder, dict) and isinstance(holder.get("cohort"), dict):
            yield holder["cohort"]
    yield from card.get("pretraining", ())


def _without_recordings(card: dict[str, Any], entries: list[Entry], name: str) -> set[str]:
    """Who was in a cohort of covariates alone: by the names in a checkpoint, or else by the cohort's own."""
    if split := card.get("split"):
        return {entry.subject for entry in entries} & {*split["train"], *split["val"]}
    return {entry.subject for entry in entries if card["cohort"]["name"] == name and entry.split != "test"}


def training_overlap(card: dict[str, Any], entries: Iterable[Entry], name: str = "") -> Overlap:
    """Return who among `entries` was in the cohort of a model, or in one that it was pretrained on.

    People are matched by their recordings' samples and by their identity in a public database. Where a
    card lists no members, everybody from one of its sources counts, or else everybody in a cohort of the
    same `name`.
    """
    entries, subjects, sources, checked = list(entries), set(), set(), True
    for cohort in _training_cohorts(card):
        if cohort.get("members") == [] and cohort is card["cohort"]:
            subjects |= _without_recordings(card, entries, name)
            checked &= bool(card.get("split"))
            continue
        trained = set(cohort.get("sources") or _RELEASED_SOURCES.get(cohort.get("fingerprint", ""), ()))
        members = set(cohort.get("members") or ())
        same_name = not members and not trained and bool(name) and cohort.get("name") == name
        checked &= bool(members or trained)
        for entry in entries:
            shared = {entry.source, home_database(entry.person)} & trained
            sources |= shared
            if _marks(entry) & members if members else shared or same_name:
                subjects.add(entry.subject)
    return Overlap(sorted(subjects), sorted(sources), checked)


def pretraining_warning(card: dict[str, Any], held_out: Iterable[Entry]) -> str:
    """Return what to say if the model that a fit starts from may have been trained on these people."""
    if not (seen := training_overlap(card, held_out).subjects):
        return ""
    return (
        f"{len(seen)} held-out people ({listed(seen, most=3)}) were in the cohort of the `init` model, "
        "so the results on them may flatter."
    )
