"""Names that a package offers, but imports only when they are used."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

from scd_dl._compat import old_names


def lazy_names(package: str, *paths: str) -> Callable[[str], Any]:
    """Return the `__getattr__` of a package, for paths within `scd_dl` such as `nn` or `records:read`."""
    homes, old = {path.rpartition(":")[2]: f"scd_dl.{path}" for path in paths}, old_names(package)
    return lambda name: resolve_name(homes[name]) if name in homes else old(name)
