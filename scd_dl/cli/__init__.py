"""The `scd-dl` and `lightning` commands. Nothing heavy is imported until a command needs it."""

import atexit
import gc
import io
import logging
import os
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Sequence

from scd_dl.cli.parser import TRAINER_COMMANDS, add_import, make_parser
from scd_dl.errors import ScdError
from scd_dl.files import import_own


class _Messages(logging.Handler):
    """Notes and warnings go to standard error, which leaves standard output to results."""

    def emit(self, record: logging.LogRecord) -> None:
        if os.environ.get("LOCAL_RANK", "0") == "0":
            prefix = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
            if os.name == "posix" and "tqdm" in sys.modules and sys.stderr.isatty():
                prefix = "\r\x1b[K" + prefix  # Wipes a progress bar off the line.
            print(prefix + record.getMessage(), file=sys.stderr, flush=True)


_MESSAGES = _Messages()


def _run(argv: list[str]) -> int:
    early = add_import(ArgumentParser("scd-dl", add_help=False, allow_abbrev=False))
    own, argv = early.parse_known_args(argv)
    for module in own.modules:
        import_own(module)
    if argv and argv[0] in TRAINER_COMMANDS:
        from scd_dl.cli.trainer import run_trainer

        run_trainer(argv)
        return 0
    parser = make_parser()
    args, overrides = parser.parse_known_args(argv)
    if overrides and not args.takes_overrides:
        parser.error(f"unrecognized arguments: {' '.join(overrides)}")
    if args.command == "score" and not (args.recordings or args.covariates or args.model):
        parser.error("score: the following arguments are required: RECORDING")
    if args.takes_overrides:
        args.config, *later = args.config or ["sae"]
        args.overrides = [f"--config={name}" for name in later] + overrides
    from scd_dl.cli import commands

    return getattr(commands, args.command)(args) or 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    gc.set_threshold(100_000)  # Importing torch makes a million lasting objects, not worth searching.
    atexit.register(gc.freeze)
    bytes(30 << 20)  # Once it has freed so large a block, glibc reuses a batch's memory for the next.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A console may lack the letters of a name.
            stream.reconfigure(errors="backslashreplace")
    log = logging.getLogger("scd_dl")
    log.addHandler(_MESSAGES)
    log.setLevel(logging.INFO)
    warnings.filterwarnings("ignore", ".*LeafSpec.*")
    try:
        status = _run(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
    except BrokenPipeError:
        _drop_output()
        return 0
    except KeyboardInterrupt:
        return 130
    except ScdError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except OSError as error:
        if error.filename is None and sys.stdout is sys.__stdout__:
            _drop_output()
        print(f"error: {error.filename or 'cannot write output'}: {error.strerror or error}", file=sys.stderr)
        return 1
    except Exception as error:
        # By name, because importing Lightning here would slow every command down.
        if type(error).__name__ != "MisconfigurationException":
            raise
        print(f"error: trainer settings: {error}", file=sys.stderr)
        return 1
    finally:
        log.removeHandler(_MESSAGES)
    return status


def _drop_output() -> None:
    """Python flushes standard output at exit, and would report the same failure again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
