"""A hash of the code behind a class, so that nothing cached outlives an edit of it."""

import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from scd_dl.files import digest

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))


def code_digest(*roots: type | FunctionType) -> str:
    """Return a hash of every source file of this package, and of the user's too if a root is theirs.

    The user's files are those beside the root's own, and any other imported file that is not a library's.
    Their classes also count as they run, because a notebook has no file, and a file may change after import.

    Examples:
        >>> from scd_dl.data import HRVInputs, ImageInputs
        >>> code_digest(ImageInputs) == code_digest(ImageInputs) != code_digest(HRVInputs)
        True
    """
    own = [root for root in roots if not root.__module__.startswith("scd_dl.")]
    files = {file for root in own for file in _files_beside(root.__module__)}
    files |= {file for name in list(sys.modules) if (file := _own_file(name))} if own else set()
    names = [root.__qualname__ for root in roots]
    return digest([names, _package_hash(), _hash(files), repr(list(_running(own, set())))])


def _hash(files: Iterable[Path]) -> str:
    return digest(sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files if file.is_file()))


@cache
def _package_hash() -> str:
    return _hash(_PACKAGE.rglob("*.py"))


def _file(module: str) -> str:
    return getattr(sys.modules.get(module), "__dict__", {}).get("__file__") or ""


def _is_library(module: str) -> bool:
    if module.partition(".")[0] == "scd_dl" or module in sys.builtin_module_names:
        return True
    return _file(module).startswith(_LIBRARIES) or "site-packages" in _file(module)


def _own_file(module: str) -> Path | None:
    return Path(_file(module)) if _file(module).endswith(".py") and not _is_library(module) else None


def _files_beside(module: str) -> Iterable[Path]:
    """All of the module's package, or else the files in its folder, which it may not have imported yet."""
    top = Path(_file(module.partition(".")[0]) or _file(module))
    return top.parent.glob("**/*.py" if top.name == "__init__.py" else "*.py") if top.suffix == ".py" else ()


def _running(value: Any, seen: set[int]) -> Iterator[object]:
    """The bytecode and constants of a user's classes, and of the functions of theirs that those use."""
    value = getattr(value, "__func__", value.fget if isinstance(value, property) else value)
    if isinstance(value, bool | int | float | str | bytes):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _running(item, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _running(value.co_consts, seen)
    elif isinstance(value, type | FunctionType) and not (id(value) in seen or _is_library(value.__module__)):
        seen.add(id(value))
        if isinstance(value, type):
            members = [v for name, v in vars(value).items() if callable(v) or not name.startswith("__")]
            yield from _running([*value.__bases__, *members], seen)
        else:
            value = inspect.unwrap(value)
            # Lists and other containers are skipped, because a running program may be filling them.
            used = [value.__globals__.get(name) for name in value.__code__.co_names]
            used = [item for item in used if not isinstance(item, list)]
            yield from _running([value.__code__, value.__defaults__, *used], seen)
