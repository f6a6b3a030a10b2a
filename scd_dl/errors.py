"""The error raised for anything that a user can put right, and lists for messages."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
IMPORT_HINT = "If the class is your own, name its module with --import MODULE; in Python, import that first"


class ScdError(ValueError):
    """Bad input, settings or surroundings. The message names the file and the cause."""


def require(condition: object, message: str) -> None:
    """Raise `ScdError` unless `condition` holds."""
    if not condition:
        raise ScdError(message)


@contextmanager
def blaming(name: object) -> Iterator[None]:
    """Put the name of a file in front of the message of any `ScdError` that is raised meanwhile."""
    try:
        yield
    except ScdError as error:
        raise ScdError(f"{name}: {error}") from error


def listed(items: Sequence[str], separator: str = ", ", most: int = 40) -> str:
    """Return items for a message, with a count in place of those that would make it too long.

    Examples:
        >>> listed(["a", "b", "c"], most=2)
        'a, b, and 1 more'
    """
    return separator.join([*items[:most], *[f"and {len(items) - most:,} more"] * (len(items) > most)])


def counted(counts: Mapping[str, int]) -> str:
    """Return counts for a message, such as `3 scd, 4 healthy`."""
    return ", ".join(f"{n} {what}" for what, n in counts.items()) or "none"


def choose(known: Mapping[str, T], name: str, what: str) -> T:
    """Return `known[name]`, or raise an `ScdError` that lists the names."""
    if name not in known:
        raise ScdError(f"unknown {what} {name!r}; known are {', '.join(sorted(known))}. {IMPORT_HINT}")
    return known[name]
