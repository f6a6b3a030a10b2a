"""Cross-validation, outside validation, the audit, and reproductions of the papers."""

from scd_dl.evaluation.audit import audit
from scd_dl.evaluation.crossval import crossval
from scd_dl.evaluation.outside import evaluate
from scd_dl.evaluation.protocols import Protocol
from scd_dl.evaluation.reproduce import reproduce

__all__ = ["Protocol", "audit", "crossval", "evaluate", "reproduce"]
