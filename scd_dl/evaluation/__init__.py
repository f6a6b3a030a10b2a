"""Cross-validation, the audit, and reproductions of the papers."""

from scd_dl.evaluation.audit import audit
from scd_dl.evaluation.crossval import crossval
from scd_dl.evaluation.protocols import Protocol

__all__ = ["Protocol", "audit", "crossval"]
