"""Using a trained model: export, scoring and live monitoring."""

from scd_dl.inference.export import export
from scd_dl.inference.model import Model, load
from scd_dl.inference.monitor import Alarm, Monitor

__all__ = ["Alarm", "Model", "Monitor", "export", "load"]
