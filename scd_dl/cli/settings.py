"""Flags that hold lists and mappings, which are read as a config's values are."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any, get_type_hints

from scd_dl.errors import ScdError


def typed_flags(args: Namespace, taker: Any, names: Iterable[str]) -> dict[str, Any]:
    """Return those of these flags that were given, with the types that a class or a function takes."""
    given = {name: value for name in names if (value := getattr(args, name)) is not None}
    if not given:
        return {}
    from jsonargparse import ArgumentError, ArgumentParser

    parser, types = ArgumentParser(exit_on_error=False), get_type_hints(taker)
    for name in given:
        parser.add_argument(f"--{name}", type=types[name])
    try:
        parsed = parser.parse_args([f"--{name}={value}" for name, value in given.items()])
    except (ArgumentError, RecursionError) as error:
        raise ScdError(f"settings: {error}") from error
    return {name: parsed[name] for name in given}
