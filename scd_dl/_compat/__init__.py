"""The names and behaviour of earlier releases, made of today's pieces. Each warns, and names its successor.

The rest of the package comes here only to have an old name looked up.
"""

import warnings
from collections.abc import Callable
from importlib import import_module
from pkgutil import resolve_name
from typing import Any

from scd_dl._compat.names import HEIRS, MOVED, RENAMED, SUCCESSORS


def warn(old: str, new: str, stacklevel: int = 3) -> None:
    warnings.warn(f"{old} is deprecated; use {new}", FutureWarning, stacklevel)


def old_names(module: str) -> Callable[[str], Any]:
    """Return the `__getattr__` of a module, which finds the names that it used to have."""
    short = module.removeprefix("scd_dl.")

    def find(name: str) -> Any:
        if f"{module}.{name}" in MOVED:
            return import_module(f"{module}.{name}")
        heirs = [] if name.startswith("__") else HEIRS.get(short, "").split()
        homes = (f"{heir}.{name}" for heir in heirs if name in vars(import_module(f"scd_dl.{heir}")))
        if not (home := RENAMED.get(f"{short}.{name}") or next(homes, None)):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        warn(f"{module}.{name}", SUCCESSORS.get(home.rpartition(".")[2], f"scd_dl.{home}"))
        return resolve_name(":".join(f"scd_dl.{home}".rsplit(".", 1)))

    return find


class OldMember:
    """A member that a class used to have, as the member itself or the path to it within the package."""

    def __init__(self, name: str, member: Any, successor: str) -> None:
        self.name, self.member, self.successor = name, member, successor

    def __get__(self, instance: Any, owner: type) -> Any:
        member = resolve_name(f"scd_dl.{self.member}") if isinstance(self.member, str) else self.member
        if instance is not None:
            warn(f"{owner.__name__}.{self.name}", self.successor)
        return member.__get__(instance, owner) if hasattr(member, "__get__") else member
