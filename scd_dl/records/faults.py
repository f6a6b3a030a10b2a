"""Turning the failures of the disk and of other people's parsers into messages."""

import faulthandler
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from scd_dl.errors import ScdError

_LONGEST_STEP_S = 2.0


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


def survives(steps: Iterator[None]) -> bool:
    """Return whether a child process gets through `steps` without crashing or spinning in a library's C code.

    An exception counts as getting through, and so does anything on a system that cannot fork.
    """
    if not hasattr(os, "fork"):
        return True
    if not (child := os.fork()):
        try:
            faulthandler.disable()
            signal.signal(signal.SIGPROF, signal.SIG_DFL)
            while True:
                signal.setitimer(signal.ITIMER_PROF, _LONGEST_STEP_S)
                next(steps)
        finally:
            os._exit(0)
    with suppress(ChildProcessError):  # The program may have chosen to ignore its children.
        return os.waitpid(child, 0)[1] == 0
    return True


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
