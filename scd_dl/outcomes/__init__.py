"""What a model predicts. Each kind of outcome owns its columns, loss, predictions, metrics and figures."""

from scd_dl.outcomes.base import Outcome, Section
from scd_dl.outcomes.onset import Onset
from scd_dl.outcomes.targets import Targets
from scd_dl.outcomes.time_to_event import TimeToEvent
from scd_dl.outcomes.unlabelled import Unlabelled

__all__ = ["Onset", "Outcome", "Section", "Targets", "TimeToEvent", "Unlabelled"]
