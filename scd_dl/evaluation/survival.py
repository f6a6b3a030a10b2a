"""The measures of a table of predicted risks and follow-up, whichever model made it."""

from scd_dl.outcomes.survival_metrics import survival_metrics

__all__ = ["survival_metrics"]
