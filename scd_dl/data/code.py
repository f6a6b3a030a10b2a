"""A digest of the code behind a class, so that nothing cached outlives an edit of it.

It covers the modules that define the class and its bases, and what those import from this package or from
the user's own files. Comments and docstrings do not count, and neither do installed libraries.
"""

import ast
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from scd_dl.files import digest

_PACKAGE = "scd_dl"
# These either play no part in a fit, or act through the windows, which keys hold by their content.
_UNRELATED = tuple(
    f"{_PACKAGE}.{name}."
    for name in (
        *("records", "cli", "evaluation", "errors", "files", "tables", "moved"),
        *(f"data.{name}" for name in ("cohort", "databases", "naming", "people", "members", "recorder")),
    )
)
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))


def _file(module: str) -> Path | None:
    file = getattr(sys.modules.get(module), "__file__", None)
    if file is None and module.startswith(f"{_PACKAGE}."):  # It may be imported only inside a function.
        stem = Path(__file__).parents[2].joinpath(*module.split("."))
        file = next((str(p) for p in (stem.with_suffix(".py"), stem / "__init__.py") if p.is_file()), None)
    return Path(file) if file and file.endswith(".py") and Path(file).is_file() else None


def _is_library(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module in sys.builtin_module_names or file.startswith(_LIBRARIES) or "site-packages" in file


@cache
def _parse(module: str, file: Path, stamp: object) -> tuple[str, dict[str, tuple[str, str]]]:
    """The digest of a module's syntax, and the (module, name) that each of its imports stands for."""
    try:
        tree = ast.parse(file.read_bytes())
    except SyntaxError:  # The file is being edited, and is not what runs.
        return digest(repr(stamp)), {}
    package = module if file.name == "__init__.py" else module.rpartition(".")[0]
    imports: dict[str, tuple[str, str]] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            node.body = node.body[1:]
        elif isinstance(node, ast.Import):
            imports |= {alias.name: (alias.name, "") for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                imports[f"*{origin}" if alias.name == "*" else alias.asname or alias.name] = (
                    origin,
                    alias.name,
                )
    return digest(ast.dump(tree)), imports


def _read(module: str) -> tuple[str, dict[str, tuple[str, str]]]:
    if (file := _file(module)) is None:
        return "", {}
    # The package is read once, as it is imported once. A user's module may be edited and reloaded.
    ours = module.partition(".")[0] == _PACKAGE
    return _parse(module, file, None if ours else (file.stat().st_mtime_ns, file.stat().st_size))


def _home(module: str, name: str) -> str:
    """The module that defines `name`, past any package that only hands it on."""
    if name and _file(f"{module}.{name}"):
        return f"{module}.{name}"
    file = _file(module)
    handed_on = _read(module)[1].get(name) if file and file.name == "__init__.py" else None
    return _home(*handed_on) if handed_on and handed_on != (module, name) else module


def _running(value: Any, seen: set[int]) -> Iterator[object]:
    """The bytecode and constants of a user's class as it runs, which is all that a notebook has."""
    value = getattr(value, "__func__", value.fget if isinstance(value, property) else value)
    if isinstance(value, bool | int | float | str | bytes):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _running(item, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _running(value.co_consts, seen)
    elif isinstance(value, type | FunctionType) and id(value) not in seen:
        seen.add(id(value))
        if value.__module__.partition(".")[0] == _PACKAGE or _is_library(value.__module__):
            return
        if isinstance(value, type):
            members = [v for name, v in vars(value).items() if callable(v) or not name.startswith("__")]
            yield from _running([*value.__bases__, *members], seen)
        else:
            value = inspect.unwrap(value)
            # Lists and other containers are skipped, because a running program may be filling them.
            used = [value.__globals__.get(name) for name in value.__code__.co_names]
            used = [item for item in used if not isinstance(item, list)]
            yield from _running([value.__code__, value.__defaults__, *used], seen)


def code_digest(*roots: type | FunctionType) -> str:
    """Return a hash that changes whenever the code of these classes or functions, or code they use, does.

    Examples:
        >>> from scd_dl.data import HRVInputs, ImageInputs
        >>> code_digest(ImageInputs) == code_digest(ImageInputs) != code_digest(HRVInputs)
        True
    """
    own = {_PACKAGE, *(root.__module__.partition(".")[0] for root in roots)}

    def followed(module: str) -> bool:
        related = module != _PACKAGE and not f"{module}.".startswith(_UNRELATED)
        return related and (module.partition(".")[0] in own or not _is_library(module))

    waiting = [base.__module__ for root in roots for base in getattr(root, "__mro__", [root])]
    found: dict[str, str] = {}
    while waiting:
        if (module := waiting.pop()) not in found and followed(module):
            found[module], imports = _read(module)
            waiting += [
                _home(origin, name)
                for origin, name in imports.values()
                if origin == _PACKAGE or followed(origin)
            ]
    return digest([sorted(filter(None, found.values())), repr(list(_running(roots, set())))])
