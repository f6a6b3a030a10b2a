"""The files of a PhysioNet database, read from a local copy or downloaded as far as they are needed."""

import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path, PurePosixPath
from urllib.parse import urlsplit
from urllib.request import url2pathname

from tqdm import tqdm

from scd_dl.cohorts.catalogue import Database, find_database
from scd_dl.errors import ScdError, require
from scd_dl.files import cache_root
from scd_dl.records.channels import Lead, waveform_source
from scd_dl.records.faults import reading
from scd_dl.records.formats.wfdb_header import Header, read_header
from scd_dl.records.formats.wfdb_record import header_channels, open_annotations
from scd_dl.records.formats.wfdb_signal import SignalFile, local_file, stored_bytes
from scd_dl.records.remote.mirror import Mirror
from scd_dl.records.source import Source

DEFAULT_URL = "https://physionet.org/files"
_CONNECTIONS = 8
_IN_DATABASE = re.compile(r"(.*/[^/]+/\d+(?:\.\d+)+)/(.+)")


def _mirror(url: str, cache_dir: str | Path | None) -> Mirror:
    # The address is no part of the path: mirrors hold the same files, and the checksums hold them to it.
    return Mirror(url, cache_root(cache_dir).absolute().joinpath("physionet", *url.split("/")[-2:]))


def _address(base_url: str | None) -> str:
    return str(base_url or os.environ.get("SCD_DL_PHYSIONET_URL") or DEFAULT_URL)


def local_root(base_url: str | None = None) -> Path | None:
    """Return the folder that `base_url` or `SCD_DL_PHYSIONET_URL` names, or None if it names a server."""
    address = _address(base_url)
    if address.startswith("file://"):
        return Path(url2pathname(urlsplit(address).path))
    return None if "://" in address else Path(address).expanduser().absolute()


@dataclass(frozen=True)
class Holding:
    """The files of one database, in a local folder or on a server.

    Attributes:
        folder: The local copy, or the folder in the cache that downloads go to.
        files: The path of each file within the database.
        records: The path of each record within the database, without an extension.
        mirror: What downloads the files; None for a local copy.
    """

    folder: Path
    files: frozenset[str]
    records: tuple[str, ...]
    mirror: Mirror | None = None

    def path(self, file: str) -> Path:
        """Return the local path of a whole file, which is downloaded first if need be."""
        if self.mirror:
            return self.mirror.whole(file)
        require(file in self.files, f"{self.folder / file}: no such file")
        return self.folder / file

    def lists(self, record: str) -> bool:
        """Return whether `files` holds all of a record's, as it does unless the checksums leave it out."""
        return not self.mirror or f"{record}.hea" in self.mirror.sums

    def fetch(self, records: Sequence[str]) -> None:
        """Download every file of these records, several at a time."""
        wanted = set(records) if self.mirror else set()
        files = sorted(file for file in self.files if file.rpartition(".")[0] in wanted)

        def fetch_file(file: str) -> None:
            record, _, suffix = file.rpartition(".")
            self.path(file)
            for signal in self.header(record).signals if suffix == "hea" and not self.lists(record) else ():
                self.path((PurePosixPath(file).parent / signal.file).as_posix())

        with ThreadPoolExecutor(_CONNECTIONS) as pool:
            list(tqdm(pool.map(fetch_file, files), "Downloading", len(files), leave=False, delay=0.5))

    def address(self, record: str) -> str:
        """Return the path or URL of a record's header."""
        return f"{self.mirror.url if self.mirror else self.folder}/{record}.hea"

    def header(self, record: str) -> Header:
        """Return a record's header, which is downloaded first if need be."""
        return read_header(self.address(record), self.path(f"{record}.hea"))


def _holding(database: Database, folder: Path, files: set[str], mirror: Mirror | None = None) -> Holding:
    headers = sorted(file.removesuffix(".hea") for file in files if file.endswith(".hea"))
    inside = [name for name in headers if fnmatchcase(name.rpartition("/")[0], database.subfolder)]
    return Holding(folder, frozenset(files), tuple(inside or (n for n in headers if "/" not in n)), mirror)


def local_copy(database: Database, root: Path, itself: bool = False) -> Holding | None:
    """Return the copy of `database` in the folder `root`, or None if there is none.

    A copy may keep PhysioNet's layout or hold the records directly, and it may lack some of them.

    Args:
        database: The database to look for.
        root: A folder that holds a folder for each database.
        itself: Whether `root` may also be the database's own folder.
    """
    places = [database.folder, database.slug or database.name, f"{database.name}/{database.version}"]
    for place in [*places, database.name, *[database.version, ""] * itself]:
        folder = root / place
        paths = [*folder.glob("*"), *folder.glob(f"{database.subfolder or '.'}/*")]
        holding = _holding(database, folder, {path.relative_to(folder).as_posix() for path in paths})
        if holding.records or (database.tables and holding.files >= set(database.tables)):
            return holding
    return None


def _listed_records(mirror: Mirror, folder: str) -> list[str]:
    """The records in WFDB's own list of a folder, which may name further folders."""
    names = mirror.whole(f"{folder}RECORDS").read_text("latin-1").split()
    paths = [folder + name for name in names if re.fullmatch(r"\w[\w-]*(/[\w-]+)*/?", name)]
    return [each for path in paths for each in (_listed_records(mirror, path) if path[-1] == "/" else [path])]


def open_database(
    name: str, base_url: str | None = None, cache_dir: str | Path | None = None, folder: Path | None = None
) -> Holding:
    """Return the files of a database of the catalogue. At most its lists of them are downloaded.

    Args:
        name: The database.
        base_url: A server or a local folder that holds the databases.
        cache_dir: Where downloads are kept.
        folder: A local copy of this database, to be read in place of `base_url`.
    """
    database = find_database(name)
    if root := folder or local_root(base_url):
        if holding := local_copy(database, root, itself=folder is not None):
            return holding
        raise ScdError(f"{root}: holds no records of {name}" if root.is_dir() else f"{root}: no such folder")
    mirror = _mirror(f"{_address(base_url).rstrip('/')}/{database.folder}", cache_dir)
    with reading(str(mirror.folder)):
        holding = _holding(database, mirror.folder, set(mirror.sums), mirror)
        if not holding.records and database.subfolder.startswith("training"):
            # The checksums of a challenge may be absent, or leave out its training set.
            headers = {f"{record}.hea" for record in _listed_records(mirror, "training/")}
            holding = _holding(database, mirror.folder, headers, mirror)
    require(holding.records, f"{mirror.url}: lists no records of {name} in a SHA256SUMS.txt")
    return holding


def _locate(url: str, cache_dir: str | Path | None) -> tuple[Mirror, str]:
    found = _IN_DATABASE.fullmatch(url)
    folder_url, file = found.groups() if found else url.rsplit("/", 1)
    return _mirror(folder_url, cache_dir), file


def file_beside(url: str, cache_dir: str | Path | None, suffix: str) -> Path | None:
    """Return the local copy of another file of the record whose header is at `url`, if it has one."""
    mirror, header = _locate(url, cache_dir)
    file = header.removesuffix(".hea") + suffix
    return mirror.whole(file) if file in mirror.sums else None


def open_remote(
    url: str, cache_dir: str | Path | None, lead: Lead = None, annotator: str | None = None
) -> Source:
    """Open the record whose header is at `url`. Its samples are downloaded when they are first read."""
    mirror, file = _locate(url, cache_dir)
    with reading(url):
        header = read_header(url, mirror.whole(file))
        if annotator:
            beats = mirror.whole(f"{file.removesuffix('.hea')}.{annotator}")
            return open_annotations(url, beats, header, None)

        def signal_file(name: str) -> SignalFile:
            beside = file[: file.rfind("/") + 1] + name
            if (size := stored_bytes(header, name)) is None:
                return local_file(mirror.whole(beside))
            return SignalFile(size, partial(mirror.read, beside))

        channels = header_channels(url, header, signal_file)
        return waveform_source(url, "WFDB", channels, None, lead, header.onset_s)


def download_database(
    name: str, base_url: str | None = None, cache_dir: str | Path | None = None, full: bool = True
) -> Path:
    """Download a database of the catalogue, and return its folder. PTB-XL at 500 Hz comes only if `full`."""
    holding = open_database(name, base_url, cache_dir)
    with reading(str(holding.folder)):
        for table in find_database(name).tables if holding.mirror else ():
            holding.path(table)
        holding.fetch([record for record in holding.records if full or not record.startswith("records500/")])
    return holding.folder
