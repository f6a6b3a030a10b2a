"""The answer to one of the audit's questions."""

from dataclasses import dataclass, field
from typing import Any

from scd_dl.outcomes import Section
from scd_dl.outcomes.bootstrap import Estimate


@dataclass(frozen=True)
class Finding:
    """The answer to one question.

    Attributes:
        verdict: `concern`, `no concern`, or `unanswered` if the cohort cannot tell.
        sentence: The answer in plain words.
        figure: The number behind it, with its 95 % interval.
        details: Further figures, as rows of a table.
    """

    verdict: str
    sentence: str
    figure: Estimate | None = None
    details: list[dict[str, Any]] = field(default_factory=list)

    def section(self, question: str) -> Section:
        style = f"finding {self.verdict.replace(' ', '-')}"
        return Section(
            f"{question} [{self.verdict}]", [self.sentence], self.details, folded="Figures", style=style
        )


def verdict(concern: object) -> str:
    """Return `concern` if the argument is true, and else `no concern`."""
    return "concern" if concern else "no concern"
