"""Files packed with gzip, bzip2 or xz, which are unpacked to a temporary folder."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from scd_dl.records import limits
from scd_dl.records.faults import decoding
from scd_dl.records.source import Source

PACKERS = {b"\x1f\x8b\x08": "gzip", b"BZh91AY&SY": "bz2", b"\xfd7zXZ\0": "lzma"}
_BYTES_A_READ = 1 << 22


class _Copy:
    """Lives for as long as an unpacked file is needed."""


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked worker must leave the file to its parent.
        shutil.rmtree(folder, ignore_errors=True)


def open_packed(name: str, path: Path, packer: str, open_file: Callable[[Path], Source]) -> Source:
    """Unpack `path` with the module `packer`, and return what `open_file` makes of its content.

    The unpacked copy is removed when the source is no longer used.
    """
    folder, size = tempfile.mkdtemp(prefix="scd-dl-"), 0

    remove = weakref.finalize(copy := _Copy(), _remove, folder, os.getpid())
    try:
        inner = Path(folder) / f"content{Path(path.stem).suffix}"
        with path.open("rb") as packed, import_module(packer).open(packed) as file, inner.open("wb") as out:
            while True:
                with decoding(name, f"a whole {packer} file"):
                    block = file.read(_BYTES_A_READ)
                if not block:
                    break
                limits.check_packing(name, size := size + len(block), packed.tell())
                limits.check_loaded_size(name, size)
                out.write(block)
        source = open_file(inner)
    except BaseException:
        remove()
        raise
    return _keeping(copy, source)


def _keeping(copy: object, source: Source) -> Source:
    """`source`, whose leads all keep `copy` from being collected."""

    def samples(start: int, stop: int, _: object = copy) -> np.ndarray:
        return source.samples(start, stop)

    if (open_lead := source.open_lead) is None:
        return source  # Beat times have all been read.
    return replace(source, samples=samples, open_lead=lambda lead: _keeping(copy, open_lead(lead)))
