"""Finding a class by the name that a model file gives, without importing anything on the file's word."""

from typing import TypeVar

from scd_dl.errors import ScdError

T = TypeVar("T")


def subclasses(base: type[T]) -> dict[str, type[T]]:
    """Every descendant of `base` that has been imported, by name."""
    found: dict[str, type[T]] = {}
    for child in base.__subclasses__():
        found |= {child.__name__: child, **subclasses(child)}
    return found


def lookup(base: type[T], name: str) -> type[T]:
    known = subclasses(base)
    if name not in known:
        raise ScdError(
            f"unknown {base.__name__.lower()} {name!r}; known are {', '.join(sorted(known))}. "
            "If it is your own, import its module first"
        )
    return known[name]
