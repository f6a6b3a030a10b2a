"""Writing what was made from a recording, without replacing another recording's files or the user's."""

import hashlib
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from scd_dl.errors import ScdError, require
from scd_dl.files import atomic, cache_root, digest, local_path, write_file
from scd_dl.records import Source

_SAMPLES = 4096


def origin_of(source: Source) -> str:
    """Return what tells a recording from any other: its path and how it begins."""
    start = source.samples(0, min(source.n_samples, _SAMPLES)) if source.beats_s is None else source.beats_s
    return digest([str(Path(source.name).absolute()), hashlib.sha256(start.tobytes()).hexdigest()])


def _receipt(path: Path, origin: str, content: bytes) -> Path:
    """A file in the cache, which exists if this content was once written to this path from this origin."""
    return (
        cache_root() / "written" / digest([str(path.resolve()), origin, hashlib.sha256(content).hexdigest()])
    )


def write_outputs(contents: Mapping[Path, str | bytes], origin: str, overwrite: bool = False) -> None:
    """Write all of these files, or none.

    Unless `overwrite`, a file is replaced only by the same content, or if it was written from the same
    `origin` and has not been edited since.
    """
    files = {
        local_path(path): content.encode(errors="backslashreplace") if isinstance(content, str) else content
        for path, content in contents.items()
    }
    for path, content in files.items():
        if path.is_file() and not overwrite and (held := path.read_bytes()) != content:
            require(
                _receipt(path, origin, held).exists(),
                f"{path}: exists, and was edited or made from something else; write elsewhere, "
                "or give --overwrite",
            )
    with ExitStack() as stack:
        for path, content in files.items():
            stack.enter_context(atomic(path)).write_bytes(content)
    for path, content in files.items():
        with suppress(ScdError):  # Without a cache, the next run asks for --overwrite.
            write_file(_receipt(path, origin, content), b"")
