"""Finding a class by the name that a model file gives. Only the user, never a file, causes an import."""

import sys
import traceback
from collections.abc import Mapping
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import Any, TypeVar

from scd_dl.errors import ScdError

T = TypeVar("T")

# Every task and inputs class enters itself here, so that scoring finds a user's own without Lightning.
TASKS: dict[str, Any] = {}
INPUTS: dict[str, Any] = {}
# The user's own modules, each with the folder to look in first, which worker processes import too.
OWN_MODULES: dict[str, str] = {}
IMPORT_HINT = "If the class is your own, name its module with --import MODULE; in Python, import that first"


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


def choose(known: Mapping[str, T], name: str, what: str) -> T:
    """Return `known[name]`, or raise an `ScdError` that lists the names."""
    if name not in known:
        raise ScdError(f"unknown {what} {name!r}; known are {', '.join(sorted(known))}. {IMPORT_HINT}")
    return known[name]
