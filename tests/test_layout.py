"""Each folder imports only from those above it, and no module imports itself through others."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import scd_dl

PACKAGE = Path(scd_dl.__file__).parent
ORDER = [
    *("errors", "files", "records", "nn", "signal", "simulation", "cohorts", "outcomes", "models"),
    *("storage", "data", "inference", "tasks", "training", "evaluation", "cli"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("__")
}


def imported(path):
    """Every module of the package that a file imports, even within a function."""
    for node in ast.walk(ast.parse(path.read_text())):
        for alias in node.names if isinstance(node, ast.ImportFrom) else ():
            yield next(
                (name for name in (f"{node.module}.{alias.name}", node.module) if name in MODULES), None
            )


IMPORTS = {name: set(imported(path)) - {None, name} for name, path in MODULES.items()}


def test_a_folder_imports_only_from_those_above_it():
    place = {name: ORDER.index(name.split(".")[1]) for name in MODULES}
    assert [(name, other) for name in IMPORTS for other in IMPORTS[name] if place[other] > place[name]] == []


def test_there_is_no_circle_of_imports():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(MODULES) > 200
