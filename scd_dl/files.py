"""Where files live, and writing them so that a reader never meets half of one."""

import glob
import hashlib
import json
import os
import re
import shutil
import sys
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import Any

from scd_dl.errors import ScdError, require

# The user's own modules, each with the folder to look in first, which worker processes import too.
OWN_MODULES: dict[str, str] = {}


def cache_root(override: str | Path | None = None) -> Path:
    """The folder for downloads, simulated cohorts and prepared windows."""
    if chosen := override or os.environ.get("SCD_DL_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "scd_dl"


def bundled(name: str) -> Path:
    """A top-level path of the project, such as `configs`, in a wheel or in a checkout."""
    package = Path(__file__).parent
    inside = package / "_bundled" / name
    return inside if inside.exists() else package.parent / name


def local_path(path: str | Path) -> Path:
    """Return a path on this machine. A URL is refused, since it would become a folder named like `s3:`."""
    require(not re.match(r"\w{2,}:/", str(path)), f"{path}: must be a local path; only `fit` writes to a URL")
    return Path(path)


def as_path(path: str | Path) -> Path:
    """Return a local path, or for an fsspec URL such as `s3://bucket/run` an object that behaves as one."""
    if "://" not in str(path):
        return local_path(path)
    from upath import UPath

    try:
        remote: Any = UPath(str(path))
        if remote.protocol in ("file", "local"):
            return Path(remote.path)
        store, bucket = remote.fs, remote.drive
    except (ImportError, ValueError) as error:
        raise ScdError(f"{path}: cannot be reached: {error}") from error
    # Making a folder in an object store would make its bucket too.
    require(not bucket or store.exists(bucket), f"{path}: there is no bucket {bucket} that can be reached")
    return remote


def is_local(path: Path) -> bool:
    return "://" not in str(path)


def digest(value: Any) -> str:
    """A short, stable hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def stamp(path: str | Path) -> str:
    """What changes whenever a file is written or replaced, found without reading it; "" if it is absent."""
    try:
        found = os.stat(path)  # noqa: PTH116 (making a Path would take longer than this)
    except (OSError, ValueError):
        return ""
    return f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`; what is made there then takes its place in one step."""
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if is_local(path):
            partial.replace(path)
        else:
            path.fs.mv(partial.path, path.path, recursive=partial.is_dir())  # type: ignore[attr-defined]
    except ConnectionError:
        raise
    except OSError as error:
        raise ScdError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        _remove(partial)


def made_once(folder: Path, make: Callable[[Path], None]) -> Path:
    """Return `folder`, after `make` has filled it if it was absent. Several processes may ask at once."""
    from filelock import FileLock

    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            with atomic(folder) as partial:
                partial.mkdir()
                make(partial)
    return folder


def _remove(path: Path) -> None:
    if is_local(path):
        shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def sweep(path: Path) -> None:
    """Remove what killed writers of `path` left behind. Only for a path that nobody else is writing."""
    for partial in path.parent.glob(f".partial-????????-{glob.escape(path.name)}"):
        _remove(partial)


def write_file(path: Path, content: str | bytes) -> None:
    """Write text (as UTF-8) or bytes atomically."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with atomic(path) as partial:
        partial.write_bytes(data)


def write_json(path: Path, value: Any) -> None:
    """Write strict, indented JSON atomically."""
    write_file(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def import_own(name: str, folder: str = ".") -> None:
    """Import a user's module, by its name or the path of its file, looking in `folder` first."""
    if name.endswith(".py"):
        name, folder = Path(name).stem, str(Path(name).parent)
    if (folder := str(Path(folder).absolute())) not in sys.path:
        sys.path.insert(0, folder)
    invalidate_caches()
    try:
        import_module(name)
    except Exception as error:  # It is the user's code, and may fail in any way.
        own = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"]
        place = f"{own[0].filename}, line {own[0].lineno}: " if own else ""
        raise ScdError(f"--import {name}: {place}{type(error).__name__}: {error}") from error
    OWN_MODULES[name] = folder
