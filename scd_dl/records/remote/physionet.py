"""The PhysioNet databases of the papers, downloaded as far as they are needed."""

import os
import re
from functools import partial
from pathlib import Path

from tqdm import tqdm

from scd_dl.errors import require
from scd_dl.files import cache_root
from scd_dl.records.channels import Lead, waveform_source
from scd_dl.records.faults import reading
from scd_dl.records.formats.wfdb_header import read_header
from scd_dl.records.formats.wfdb_record import header_channels, open_annotations
from scd_dl.records.formats.wfdb_signal import SignalFile, stored_bytes
from scd_dl.records.remote.mirror import Mirror
from scd_dl.records.source import Source

DEFAULT_URL = "https://physionet.org/files"
DATABASES = {"sddb": "1.0.0", "nsrdb": "1.0.0"}
_RECORD_FILE = re.compile(r"[\w-]+\.(hea|dat|atr|ari)")


def _mirror(url: str, cache_dir: str | Path | None) -> Mirror:
    # The address is no part of the path: mirrors hold the same files, and the checksums hold them to it.
    return Mirror(url, cache_root(cache_dir).absolute().joinpath("physionet", *url.split("/")[-2:]))


def _database(name: str, base_url: str | None, cache_dir: str | Path | None) -> Mirror:
    require(
        name in DATABASES, f"{name}: is not a database that can be downloaded; use {' or '.join(DATABASES)}"
    )
    base_url = base_url or os.environ.get("SCD_DL_PHYSIONET_URL") or DEFAULT_URL
    return _mirror(f"{base_url.rstrip('/')}/{name}/{DATABASES[name]}", cache_dir)


def list_records(
    name: str, base_url: str | None = None, cache_dir: str | Path | None = None
) -> dict[str, float | None]:
    """The URL of each header in a database, with the onset of fibrillation that it gives, if any."""
    mirror = _database(name, base_url, cache_dir)
    with reading(str(mirror.folder)):
        files = sorted(file for file in mirror.sums if file.endswith(".hea"))
        return {
            f"{mirror.url}/{file}": read_header(f"{mirror.url}/{file}", mirror.whole(file)).onset_s
            for file in tqdm(files, f"{name} headers", leave=False, unit="file", delay=0.5)
        }


def open_remote(
    url: str, cache_dir: str | Path | None, lead: Lead = None, annotator: str | None = None
) -> Source:
    """Open the record whose header is at `url`. Its samples are downloaded when they are first read."""
    folder_url, _, file = url.rpartition("/")
    mirror = _mirror(folder_url, cache_dir)
    with reading(url):
        header = read_header(url, mirror.whole(file))
        if annotator:
            return open_annotations(url, mirror.whole(f"{Path(file).stem}.{annotator}"), header, None)

        def signal_file(name: str) -> SignalFile:
            size = stored_bytes(url, header, name)
            return SignalFile(size, partial(mirror.read, name, size))

        return waveform_source(
            url, "WFDB", header_channels(url, header, signal_file), None, lead, header.onset_s
        )


def download_database(name: str, base_url: str | None = None, cache_dir: str | Path | None = None) -> Path:
    """Download the whole files of `sddb` or `nsrdb`, check them, and return the folder that holds them."""
    mirror = _database(name, base_url, cache_dir)
    with reading(str(mirror.folder)):
        files = sorted(filter(_RECORD_FILE.fullmatch, mirror.sums))
        for file in tqdm(files, name, leave=False, unit="file", delay=0.5):
            mirror.whole(file)
    return mirror.folder
