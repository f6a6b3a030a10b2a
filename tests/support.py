"""Quick settings for the tests, and ways to run the command."""

import gc
import os
import re
import subprocess
import sys
from pathlib import Path

from scripts.gpu.runs import ENCODER, FEW, FOLLOW_UP, FRONT_ENDS, PERSON, QUICK, RESNET, TARGETS  # noqa: F401

# Each full collection walks the million objects of torch and Lightning.
gc.set_threshold(50_000)

# One config of each method.
METHODS = ["sae", "sparse", "csscht", "endtoend", "hrv", "fusion", "trend", "rhythm", "transfer"]
QUIET = {"accelerator": "cpu"} | dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)
COMMAND = [sys.executable, "-m", "scd_dl"]
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def blocks(page):
    """The language and the text of each block of code on a page of the manual."""
    return re.findall(
        r"```(\w[^\n]*)\n(.*?)```", (Path(__file__).parents[1] / "docs" / page).read_text(), re.DOTALL
    )


def example(page, language, number=0):
    return [code for kind, code in blocks(page) if kind == language][number]


def script_environment():
    """For a script of the tests that runs in a process of its own, and imports this module."""
    paths = [*map(str, Path(__file__).parents[:2]), os.environ.get("PYTHONPATH")]
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}


def run_process(*args, prelude=None, **options):
    """The command in a process of its own, after the Python statements in `prelude`."""
    command = COMMAND
    if prelude:
        command = [sys.executable, "-c", f"{prelude}\nfrom scd_dl.cli import main\nraise SystemExit(main())"]
    return subprocess.run([*command, *map(str, args)], capture_output=True, text=True, timeout=300, **options)
