"""Using a trained model: export, scoring, annotating and live monitoring."""

from scd_dl.inference.annotations import Annotations, annotate
from scd_dl.inference.export import export
from scd_dl.inference.model import Model, load
from scd_dl.inference.monitor import Alarm, Monitor

__all__ = ["Alarm", "Annotations", "Model", "Monitor", "annotate", "export", "load"]
