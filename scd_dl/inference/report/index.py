"""The sortable index of the pages of many recordings."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from scd_dl.inference.report.findings import Summary
from scd_dl.inference.report.page import render
from scd_dl.inference.report.wording import DASH, percent, risk_text, span


@dataclass(frozen=True)
class Entry:
    """One recording of an index.

    Attributes:
        name: What to call it.
        link: The relative address of its page.
        model: The name of the model that scored it.
        summary: Its figures, or None if it could not be scored.
        error: Why it could not.
        cells: In place of `summary`, the value to sort by and the text under each heading.
    """

    name: str
    link: str = ""
    model: str = ""
    summary: Summary | None = None
    error: str = ""
    cells: dict[str, tuple[float | str, str]] | None = None


_count = "{:,.0f}".format
# For each heading, the value by which its column sorts, and how that value is shown.
_COLUMNS: dict[str, tuple[Callable[[Summary], float | None], Callable[[float], str]]] = {
    "Length": (lambda found: found.duration_s, span),
    "Usable": (lambda found: found.usable / found.windows, percent),
    "Heart rate": (lambda found: found.mean_bpm, _count),
    "Ventricular beats": (lambda found: found.ventricular, _count),
    "Runs": (lambda found: found.runs, _count),
    "Pauses": (lambda found: found.pauses, _count),
    "VF": (lambda found: found.fibrillation_s, lambda seconds: span(seconds) if seconds else "none"),
    "AF": (lambda found: found.af_burden, percent),
    "QTc": (lambda found: found.qtc_ms, _count),
    "Flagged": (lambda found: found.flagged / found.usable if found.usable else None, percent),
    "Highest risk": (lambda found: found.top_risk, risk_text),
}


def _cells(found: Summary) -> Iterator[tuple[float | str, str]]:
    """The value by which each cell sorts, empty if it is unknown, and its text."""
    for read, show in _COLUMNS.values():
        value = read(found)
        yield ("", DASH) if value is None or math.isnan(value) else (value, show(value))


def render_index(entries: Sequence[Entry]) -> str:
    """Return a page with one line of figures for each recording, and the reasons that any have none."""
    own = next((entry.cells for entry in entries if entry.cells), None)
    scored = [(entry, _cells(entry.summary)) for entry in entries if entry.summary]
    return render(
        "index.html.jinja",
        headings=list(own or _COLUMNS),
        of_leads=bool(own),
        scored=[*scored, *((entry, entry.cells.values()) for entry in entries if entry.cells)],
        failed=[entry for entry in entries if not (entry.summary or entry.cells)],
    )
