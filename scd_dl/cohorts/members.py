"""The guard against leaks: whom a model has met, in a form that its card can carry, and who is new to it."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from scd_dl.cohorts.catalogue import CATALOGUE
from scd_dl.cohorts.entry import Entry
from scd_dl.cohorts.identities import home_database, names_of, spelling
from scd_dl.cohorts.provenance import Provenance
from scd_dl.cohorts.splits import with_block_mates
from scd_dl.cohorts.twins import people_with_rows, row_mark, without_recordings
from scd_dl.errors import listed, require
from scd_dl.files import digest
from scd_dl.records.leads import fold

log = logging.getLogger(__name__)

MET = "met in training or pretraining"
_NO_NAMES = (
    "An export holds no names, so it could not be checked whether these are other recordings or later visits "
    "of people whom the model has met. A checkpoint of it allows that check."
)
# The cards of format 1 list no members. The shipped `fusion` model is known by its cohort's fingerprint.
_RELEASED_SOURCES = {"597fd46ef12b36fabdb7309b": ("sddb", "vfdb", "qtdb", "edb", "nsrdb", "chfdb")}
# These take only beat times and the gate from an encoder. Any other inputs may read its features.
_WITHOUT_FEATURES = {
    f"{name}Inputs" for name in ("Beat", "Fusion", "HRV", "Image", "Rhythm", "Trend", "Waveform")
}
# A row's hash is cut so short that one in 2^12 of all rows fits some hash by chance, and guesses mislead.
_SPARE_BITS = 12


@lru_cache(1 << 20)
def _mark(value: str) -> str:
    return digest(value)[:12]


def _marks(entry: Entry) -> set[str]:
    # A private subject's name is left out even as a hash, since short names can be found by trying them.
    return {_mark(value) for value in (*names_of(entry.person), entry.fingerprint) if value}


def membership(entries: Iterable[Entry]) -> dict[str, Any]:
    """Return the count of subjects in each of the `sources`, and hashes by which to know them again.

    `members` are those of recordings and public people, and `rows` those of people without a recording.
    """
    entries = list(entries)
    counts = Counter(source for source, _ in {(e.source, e.subject) for e in entries})
    found: dict[str, Any] = {
        "sources": dict(sorted(counts.items())),
        "members": sorted({mark for entry in entries for mark in _marks(entry)}),
    }
    if rows := without_recordings(entries):
        digits = math.ceil((math.log2(len(rows)) + _SPARE_BITS) / 4)
        found["rows"] = sorted({row_mark(row)[:digits] for row in rows.values()})
    return found


@dataclass(frozen=True)
class Overlap:
    """What a model's training cohorts have in common with the cohort that it is tested on.

    Attributes:
        subjects: The subjects whom it has met, or who cannot be told from those whom it has.
        sources: The sources that both have, whether or not they share people.
        checked: False if the card says too little about its cohort for any comparison.
        names_checked: False if somebody could be known only by their name, and the card holds no names.
    """

    subjects: list[str]
    sources: list[str]
    checked: bool
    names_checked: bool = True

    @property
    def doubts(self) -> list[str]:
        """What could not be checked, for a report."""
        if not self.checked:
            return ["The model's card does not say who was in its training, so that could not be checked."]
        return [] if self.names_checked else [_NO_NAMES]


def _training_cohorts(card: Provenance) -> Iterator[dict[str, Any]]:
    if card.cohort:
        yield card.named_cohort
    if card.encoder and card.inputs.get("name") not in _WITHOUT_FEATURES:
        yield card.encoder.cohort
    yield from card.pretraining


def _sources(cohort: dict[str, Any]) -> set[str]:
    return set(map(fold, cohort.get("sources") or _RELEASED_SOURCES.get(cohort.get("fingerprint", ""), ())))


def _may_share_names(entry: Entry, sources: set[str]) -> bool:
    """Two sources may give one name to two people. One that is not stated could be any."""
    return not (entry.source and sources) or bool({"", fold(entry.source)} & sources)


def _needs_names(entry: Entry, sources: set[str]) -> bool:
    """Whether only a name could show that this is another recording of somebody from these sources."""
    public = bool(sources) and sources <= {*CATALOGUE, "edb"}
    return not entry.person and _may_share_names(entry, sources) and bool(entry.source or not public)


def _met(cohort: dict[str, Any], entries: Sequence[Entry], same: bool) -> set[str]:
    sources, members = _sources(cohort), set(cohort.get("members", ()))
    names = {spelling(each) for name in cohort.get("names", ()) for each in names_of(name)}
    met = {e.subject for e in entries if spelling(e.subject) in names and _may_share_names(e, sources)}
    met |= {entry.subject for entry in entries if _marks(entry) & members} - {*cohort.get("held_out", ())}
    if "rows" in cohort:
        return met | people_with_rows(without_recordings(entries), cohort["rows"], met)
    if members or names:
        return met
    if sources and "members" not in cohort:
        return {e.subject for e in entries if {fold(e.source), home_database(e.person)} & sources}
    return {entry.subject for entry in entries if same and entry.split != "test"}


def training_overlap(
    card: Provenance, entries: Iterable[Entry], name: str = "", fingerprint: str = ""
) -> Overlap:
    """Return who among `entries` was met by a model, by its `init` model, or by the encoder of its features.

    A person is known by their samples, their public identity, their name within their source or, if they have
    no recording, their row. Whoever shares a block with them counts too. Where a card lists nobody, everybody
    from its sources counts, or else everybody in a cohort with the same `name` or `fingerprint`.
    """
    entries, subjects, shared, checked, names_checked = list(entries), set(), set(), True, True
    for cohort in _training_cohorts(card):
        same = name == cohort.get("name") or fingerprint == cohort.get("fingerprint")
        subjects |= _met(cohort, entries, same)
        sources = _sources(cohort)
        shared |= {
            s for e in entries for s in (e.source, home_database(e.person)) if s and fold(s) in sources
        }
        if cohort.get("simulated") and not sources:  # An encoder that met nobody.
            continue
        listing = any(cohort.get(key) for key in ("members", "rows", "names"))
        checked &= listing or bool(sources and "members" not in cohort)
        if not cohort.get("names"):
            names_checked &= not any(_needs_names(e, sources) for e in entries if e.subject not in subjects)
    blocks = {entry.subject: entry.block for entry in entries if entry.block}
    return Overlap(with_block_mates(subjects, blocks), sorted(shared), checked, names_checked)


def unseen_among(subjects: Iterable[str], overlap: Overlap, cohort: str) -> list[str]:
    """Return the subjects whom a model may be tested on, and raise `ScdError` if there are none."""
    subjects = set(subjects)
    unseen = sorted(subjects.difference(overlap.subjects))
    require(
        unseen,
        f"{cohort}: nobody is left to test, since the model, its encoder or its `init` model has met "
        "every subject; give it other people, or use --protocol split if it kept to the column split",
    )
    return unseen


def require_unseen(subjects: Iterable[str], overlap: Overlap) -> None:
    """Raise `ScdError` if a model has met any of these subjects. Every test passes through here."""
    seen = sorted(set(subjects).intersection(overlap.subjects))
    require(
        not seen,
        f"the test data holds {listed(seen, most=3)}, whom the model was trained or validated on; "
        "give the trainer the data module, which then leaves such subjects out",
    )


def left_to_test(
    card: Provenance, entries: Sequence[Entry], subjects: Iterable[str], *cohort: str
) -> list[str]:
    """Return `unseen_among` some subjects, and log any doubt. `cohort` is its name and fingerprint."""
    overlap = training_overlap(card, entries, *cohort)
    for doubt in overlap.doubts:
        log.warning("%s", doubt)
    unseen = unseen_among(subjects, overlap, cohort[0])
    log.info("%s: testing on %d people whom the model has not met", cohort[0], len(unseen))
    return unseen
