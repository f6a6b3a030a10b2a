"""The import hook that answers for modules that have moved or been divided."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

from scd_dl._compat import old_names, warn
from scd_dl._compat.names import DIVIDED, HEIRS, MOVED, RENAMED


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
