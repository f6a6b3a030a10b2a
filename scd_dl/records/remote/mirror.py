"""A local copy of a folder on a server, filled with whole files or with pieces of them as they are needed."""

import hashlib
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from filelock import FileLock

from scd_dl.errors import ScdError, require
from scd_dl.files import stamp, write_file
from scd_dl.records.remote.download import NotFound, fetch

PIECE_BYTES = 1 << 16
_PIECES_A_REQUEST = 64
_SUMS = "SHA256SUMS.txt"
_SUM_LINE = re.compile(r"^([0-9a-f]{64}) [ *]?(?:\./)?((?:\w[\w.-]*/)*\w[\w.-]*)\r?$", re.MULTILINE)


def _seal(path: Path, content: bytes) -> None:
    """Keep `content` behind its own hash, since the server publishes none for it."""
    write_file(path, hashlib.sha256(content).digest() + content)


def _unseal(path: Path) -> bytes | None:
    """What `_seal` kept, or None if it is absent or damaged."""
    with suppress(FileNotFoundError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


@lru_cache(maxsize=16)
def _parse_sums(path: Path, version: str) -> dict[str, str]:
    """A large database lists tens of thousands of files, and each record that is opened looks there."""
    return {file: value for value, file in _SUM_LINE.findall((_unseal(path) or b"").decode("latin-1"))}


@lru_cache(maxsize=1024)
def _sha256(path: Path, version: str) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Mirror:
    """The folder at `url`, as kept in `folder`.

    Any number of processes may share it: a file or a piece appears under its name only when it is complete.
    A whole file that SHA256SUMS.txt lists is checked, and a damaged file or piece is fetched again.
    """

    url: str
    folder: Path

    @cached_property
    def sums(self) -> dict[str, str]:
        """The SHA-256 of each file that the folder lists, by name. It may list some or none."""
        path = self.folder / ".sums"
        # A folder whose own list of records is here has been found to lack one of checksums.
        if not _parse_sums(path, stamp(path)) and not any(self.folder.glob("*/RECORDS")):
            with suppress(NotFound), self._writing(_SUMS) as work:
                _seal(path, self._download(_SUMS, work).read_bytes())
                shutil.rmtree(work)
        return _parse_sums(path, stamp(path))

    @contextmanager
    def _writing(self, file: str) -> Iterator[Path]:
        """Hold the lock on `file`, and yield the folder for its unfinished parts."""
        work = self.folder / ".parts" / file
        try:
            work.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(work.with_name(f"{work.name}.lock")):
                yield work
        except OSError as error:
            raise ScdError(f"{self.folder / file}: cannot be written: {error.strerror or error}") from error

    def _is_sound(self, file: str, path: Path) -> bool:
        return path.is_file() and (file not in self.sums or _sha256(path, stamp(path)) == self.sums[file])

    def _download(self, file: str, work: Path) -> Path:
        """Complete the copy that an earlier run may have begun, and return its path."""
        work.mkdir(exist_ok=True)
        size = _PIECES_A_REQUEST * PIECE_BYTES
        with (work / "partial").open("ab") as output:
            while True:
                content, is_whole = fetch(f"{self.url}/{file}", output.tell(), size)
                if is_whole:
                    output.truncate(0)
                output.write(content)
                if is_whole or len(content) < size:
                    return work / "partial"

    def whole(self, file: str) -> Path:
        """Return the path of the whole file, which is downloaded unless it is here already."""
        if self._is_sound(file, path := self.folder / file):
            return path
        with self._writing(file) as work:
            if not self._is_sound(file, path):
                if sound := self._is_sound(file, partial := self._download(file, work)):
                    path.parent.mkdir(exist_ok=True, parents=True)
                    partial.replace(path)
                shutil.rmtree(work, ignore_errors=True)
                require(sound, f"{self.url}/{file}: does not match its checksum; run again to fetch it anew")
        return path

    def read(self, file: str, start: int, stop: int) -> bytes:
        """Return bytes `start` to `stop` of a file, downloading only the pieces that are not yet here."""
        if (self.folder / file).is_file():
            with self.whole(file).open("rb") as whole:
                whole.seek(start)
                return whole.read(stop - start)
        numbers = range(start // PIECE_BYTES, -(-stop // PIECE_BYTES))
        work = self.folder / ".parts" / file
        pieces = (_unseal(work / str(n)) or self._fetch_pieces(file, n, numbers.stop) for n in numbers)
        return b"".join(pieces)[start % PIECE_BYTES :][: stop - start]

    def _fetch_pieces(self, file: str, first: int, stop: int) -> bytes:
        """Return piece `first`. Those that are missing after it, up to `stop`, come in the same request."""
        with self._writing(file) as work:
            if _unseal(work / str(first)) is None:
                count = min(stop - first, _PIECES_A_REQUEST)
                count = next((k for k in range(1, count) if (work / str(first + k)).exists()), count)
                content, is_whole = fetch(f"{self.url}/{file}", first * PIECE_BYTES, count * PIECE_BYTES)
                for number, at in enumerate(range(0, len(content), PIECE_BYTES), 0 if is_whole else first):
                    _seal(work / str(number), content[at : at + PIECE_BYTES])
            return _unseal(work / str(first)) or b""
