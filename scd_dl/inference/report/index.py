"""The sortable index of the pages of many recordings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scd_dl.inference.report.findings import Summary
from scd_dl.inference.report.page import render
from scd_dl.inference.report.wording import percent, risk_text, span

_HEADINGS = (
    "Length",
    "Usable",
    "Heart rate",
    "Ventricular beats",
    "Runs",
    "Pauses",
    "VF",
    "Flagged",
    "Highest risk",
)


@dataclass(frozen=True)
class Entry:
    """One recording of an index.

    Attributes:
        name: What to call it.
        link: The relative address of its page.
        model: The name of the model that scored it.
        summary: Its figures, or None if it could not be scored.
        error: Why it could not.
    """

    name: str
    link: str = ""
    model: str = ""
    summary: Summary | None = None
    error: str = ""


def _cells(found: Summary) -> list[tuple[float | str, str]]:
    """The value by which each cell sorts, empty if it is unknown, and its text."""
    count = "{:,.0f}".format
    columns = [
        (found.duration_s, span),
        (found.usable / found.windows, percent),
        (found.mean_bpm, count),
        (found.ventricular, count),
        (found.runs, count),
        (found.pauses, count),
        (found.fibrillation_s, lambda seconds: span(seconds) if seconds else "none"),
        (found.flagged / found.usable if found.usable else None, percent),
        (found.top_risk, risk_text),
    ]
    return [
        ("", "\N{EN DASH}") if value is None or math.isnan(value) else (value, show(value))
        for value, show in columns
    ]


def render_index(entries: Sequence[Entry]) -> str:
    """Return a page with one line of figures for each recording, and the reasons that any have none."""
    return render(
        "index.html.jinja",
        headings=_HEADINGS,
        scored=[(entry, _cells(entry.summary)) for entry in entries if entry.summary],
        failed=[entry for entry in entries if not entry.summary],
    )
