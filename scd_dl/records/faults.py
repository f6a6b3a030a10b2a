"""Turning the failures of the disk and of other people's parsers into messages."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from scd_dl.errors import ScdError


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Report a failure of the file system, or of memory, against the file `name`."""
    try:
        yield
    except OSError as error:
        raise ScdError(f"{name}: cannot be read: {error.strerror or type(error).__name__}") from error
    except MemoryError:
        raise ScdError(f"{name}: is too large for the memory that is free") from None


def optional(name: str, module: str, extra: str) -> Any:
    """Return a module that only an extra of the package installs, and that the file `name` needs."""
    try:
        return import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise ScdError(f"{name}: reading it needs {library}; run `pip install 'scd-dl[{extra}]'`") from None


@contextmanager
def decoding(name: str, what: str) -> Iterator[None]:
    """Wrap a call into a library's parser, which may fail in any way on a damaged file.

    Its own messages and warnings are dropped, since they can quote a patient's name from the header.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (ScdError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        raise ScdError(f"{name}: is damaged, or is not {what} ({type(error).__name__})") from None
