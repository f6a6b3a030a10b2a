"""The names and behaviour of earlier releases, made of today's pieces. Each warns, and names its successor.

The rest of the package comes here only to have an old name looked up.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from scd_dl._compat.names import DIVIDED, HEIRS, MOVED, RENAMED, SUCCESSORS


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


class MovedModules:
    """Answers the old name of a module with the module itself, so that both names share one state."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        known = name in MOVED or name in DIVIDED
        return ModuleSpec(name, self, is_package=name in DIVIDED) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name, short = module.__name__, module.__name__.removeprefix("scd_dl.")
        if name in MOVED:
            warn(name, MOVED[name])
            sys.modules[name] = import_module(MOVED[name])
            return
        names = [key for heir in HEIRS[short].split() for key in vars(import_module(f"scd_dl.{heir}"))]
        names += [old.removeprefix(f"{short}.") for old in RENAMED if old.startswith(f"{short}.")]
        vars(module).update(__getattr__=old_names(name), __all__=[key for key in names if key[0] != "_"])
