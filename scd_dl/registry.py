"""Finding a class by the name that a model file gives, without importing anything on the file's word."""

from collections.abc import Mapping
from typing import Any, TypeVar

from scd_dl.errors import ScdError

T = TypeVar("T")

# Every task class enters itself here, so that scoring can find a user's own without importing Lightning.
TASKS: dict[str, Any] = {}


def subclasses(base: type[T]) -> dict[str, type[T]]:
    """Every descendant of `base` that has been imported, by name."""
    found: dict[str, type[T]] = {}
    for child in base.__subclasses__():
        found |= {child.__name__: child, **subclasses(child)}
    return found


def lookup(base: type[T], name: str) -> type[T]:
    """Return the descendant of `base` that has this name."""
    return choose(subclasses(base), name, base.__name__.lower())


def choose(known: Mapping[str, T], name: str, what: str) -> T:
    """Return `known[name]`, or raise an `ScdError` that lists the names."""
    if name not in known:
        raise ScdError(
            f"unknown {what} {name!r}; known are {', '.join(sorted(known))}. "
            "If it is your own, import its module first"
        )
    return known[name]
