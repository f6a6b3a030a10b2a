"""Train, audit and run models that predict sudden cardiac death from ECG.

This is research software, not a medical device.
"""

from typing import TYPE_CHECKING

import lazy_loader

from scd_dl.errors import ScdError

if TYPE_CHECKING:
    from scd_dl import nn
    from scd_dl.data.pretrained import load_encoder
    from scd_dl.inference import Monitor, annotate, load
    from scd_dl.records import Recording, read, read_leads

__version__ = "0.3.0"
__all__ = ["Monitor", "Recording", "ScdError", "annotate", "load", "load_encoder", "nn", "read", "read_leads"]
# Importing torch takes seconds, which `scd-dl --help` and `scd_dl.read` should not pay.
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    ["nn"],
    {
        "data.pretrained": ["load_encoder"],
        "inference": ["Monitor", "annotate", "load"],
        "records": ["Recording", "read", "read_leads"],
    },
)
