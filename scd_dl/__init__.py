"""Train, audit and run models that predict sudden cardiac death from ECG.

This is research software, not a medical device.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from scd_dl._compat.modules import MovedModules
from scd_dl.errors import ScdError

if TYPE_CHECKING:
    from scd_dl import nn
    from scd_dl.data.pretrained import load_encoder
    from scd_dl.inference import Monitor, annotate, load
    from scd_dl.records import Recording, read

__version__ = "0.2.0"
__all__ = ["Monitor", "Recording", "ScdError", "annotate", "load", "load_encoder", "nn", "read"]

_HOMES = {
    "annotate": "inference",
    "load_encoder": "data.pretrained",
    "Monitor": "inference",
    "load": "inference",
    "Recording": "records",
    "read": "records",
}

sys.meta_path.insert(0, MovedModules())


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, which `scd-dl --help` and `scd_dl.read` should not pay.
    if name == "nn":
        return import_module("scd_dl.nn")
    if name in _HOMES:
        return getattr(import_module(f"scd_dl.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'scd_dl' has no attribute {name!r}")
