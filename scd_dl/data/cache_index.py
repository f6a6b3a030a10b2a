"""Remembering what was found in each recording, for as long as none of the files behind it changes.

A file is taken to be unchanged while its size and times are, so a second run reads no sample. Each shard's
notes are written as a page when it ends, so an interrupted run loses little, and runs can share a folder.
"""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from tqdm import tqdm

from scd_dl.cohorts.entry import Entry
from scd_dl.data.parallel import in_processes
from scd_dl.errors import listed
from scd_dl.files import digest, stamp, write_file
from scd_dl.records.parts import files_of

log = logging.getLogger(__name__)


@dataclass
class Note:
    """What a job made of one recording.

    Attributes:
        files: The stamp of each file that the result depends on.
        warnings: What the readers said, which every run repeats.
        result: Anything that JSON can hold.
        lasting: False if the next run should try again, as after a fault.
    """

    files: dict[str, str]
    warnings: list[str] = field(default_factory=list)
    result: Any = None
    lasting: bool = True

    def depend_on(self, *paths: str | Path) -> None:
        self.files |= {str(path): stamp(path) for path in paths}


@contextmanager
def overheard(logger: str, heard: list[str]) -> Iterator[None]:
    """Add to `heard` the warnings that this logger, or one below it, is given meanwhile."""
    listener = logging.Handler(logging.WARNING)
    listener.emit = lambda record: heard.append(record.getMessage())  # type: ignore[method-assign]
    logging.getLogger(logger).addHandler(listener)
    try:
        yield
    finally:
        logging.getLogger(logger).removeHandler(listener)


@contextmanager
def noting(entry: Entry) -> Iterator[Note]:
    """Yield the note of a recording that is about to be read. A published database's files never change."""
    note, readers = Note({}), logging.getLogger("scd_dl.records")
    note.depend_on(*([] if entry.cache_dir else files_of(entry.path, entry.annotator)))
    readers.propagate = False
    try:
        with overheard(readers.name, note.warnings):
            yield note
    finally:
        readers.propagate = True


def _recall(folder: Path, keys: set[str]) -> dict[str, Note]:
    now, found = cache(stamp), dict[str, Note]()
    for page in sorted(folder.glob("[!.]*.json")):
        with suppress(OSError, ValueError, TypeError, AttributeError):  # A damaged page is work to do again.
            seal, _, content = page.read_text().partition("\n")
            for key, (files, *rest) in json.loads(content).items() if seal == digest(content) else ():
                if key in keys and all(now(path) == then for path, then in files.items()):
                    found[key] = Note({}, *rest)
    return found


def _write_page(folder: Path, notes: dict[str, Note]) -> None:
    if kept := {key: [note.files, note.warnings, note.result] for key, note in notes.items() if note.lasting}:
        content = json.dumps(kept)
        write_file(folder / f"{digest(list(kept))}.json", f"{digest(content)}\n{content}")


def remembered(
    job: Callable[[list[Entry]], list[Note]],
    entries: Sequence[Entry],
    key_of: Callable[[Entry], object],
    folder: Path,
    workers: int | None,
    title: str,
    at_once: int = 1,
) -> list[Any]:
    """Return the result of `job` for each entry, running it only where `folder` has no note that still holds.

    Args:
        job: Must be picklable.
        entries: The recordings.
        key_of: Gives the fields of an entry that the result depends on.
        folder: Its name must tell the job and its settings from all others.
        workers: As for `in_processes`.
        title: Of the progress bar.
        at_once: How many entries the job is given at a time.
    """
    keys = [repr(key_of(entry)) for entry in entries]
    notes = _recall(folder, set(keys))
    left = list({key: entry for key, entry in zip(keys, entries, strict=True) if key not in notes}.items())
    shards = [dict(left[first : first + at_once]) for first in range(0, len(left), at_once)]
    done = in_processes(job, [list(shard.values()) for shard in shards], workers)
    options: dict[str, Any] = {"leave": False, "unit": "record", "delay": 1, "disable": None}
    with tqdm(desc=title, total=len(notes) + len(left), initial=len(notes), **options) as progress:
        for new, shard in zip(done, shards, strict=True):
            page = dict(zip(shard, new, strict=True))
            _write_page(folder, page)
            notes |= page
            progress.update(len(shard))
    if warnings := list(dict.fromkeys(text for key in keys for text in notes[key].warnings)):
        log.warning("%s", listed(warnings, "\n  "))
    return [notes[key].result for key in keys]
