"""Files packed with gzip, bzip2 or xz, which are unpacked to a temporary folder."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from scd_dl.records import limits
from scd_dl.records.faults import decoding
from scd_dl.records.source import Source

PACKERS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz"}
_BYTES_A_READ = 1 << 22


def open_packed(name: str, path: Path, open_file: Callable[[Path], Source]) -> Source:
    """Return what `open_file` makes of the content of `path`. The copy lasts as long as the source does."""
    from fsspec.compression import compr

    folder, packer = TemporaryDirectory(prefix="scd-dl-"), PACKERS[path.suffix.lower()]
    inner = Path(folder.name, f"content{Path(path.stem).suffix}")
    try:
        with path.open("rb") as packed, compr[packer](packed) as file, inner.open("wb") as out:
            while True:
                with decoding(name, f"a whole {packer} file"):
                    if not (block := file.read(_BYTES_A_READ)):
                        break
                limits.check_packing(name, out.tell() + len(block), packed.tell())
                limits.LOADED_BYTES.check(name, out.tell() + len(block))
                out.write(block)
        return _keeping(folder, open_file(inner))
    except BaseException:
        folder.cleanup()
        raise


def _keeping(folder: TemporaryDirectory, source: Source) -> Source:
    """`source`, whose leads all keep `folder` from being collected."""

    def samples(start: int, stop: int, _: object = folder) -> np.ndarray:
        return source.samples(start, stop)

    if (open_lead := source.open_lead) is None:
        return source  # Beat times have all been read.
    return replace(source, samples=samples, open_lead=lambda lead: _keeping(folder, open_lead(lead)))
