"""Keeps the import paths of earlier releases working after a module has moved."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_RECORDS = {
    "formats": (
        "arrays",
        "edf",
        "ishne",
        "matlab",
        "wfdb_beats",
        "wfdb_header",
        "wfdb_record",
        "wfdb_signal",
    ),
    "text": ("cohort_file", "headings", "layout", "numbers", "stamps", "stream", "table"),
    "remote": ("download", "mirror", "physionet"),
}
MOVED = {
    f"scd_dl.records.{name}": f"scd_dl.records.{folder}.{name}"
    for folder, names in _RECORDS.items()
    for name in names
} | {"scd_dl.inference.storage": "scd_dl.storage", "scd_dl.tasks.figures": "scd_dl.figures"}


class MovedModules:
    """An import hook that answers an old name with the module itself, so that both names share one state."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
