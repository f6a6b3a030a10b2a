"""One recording's page, as a function of what was found in it."""

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from scd_dl import __version__
from scd_dl.inference.report import wording
from scd_dl.inference.report.events import Event, choose_events, gravest, reason
from scd_dl.inference.report.explanation import Explanation
from scd_dl.inference.report.findings import EARLY, Findings
from scd_dl.inference.report.strips import BASELINE_HZ, INVALID, STEPS_A_MM, make_strips
from scd_dl.inference.report.trends import HEIGHT, WIDTH, Trends
from scd_dl.inference.report.wording import percent, plural, risk_text, span
from scd_dl.signal.episodes import PAUSE_S

_PRINTED_OF_A_KIND = 3
_SHORT_NAMES = {"vf": "VF", "vt": "VT", "minute": "highest risk", "rate": "fastest and slowest"}


class Tile(NamedTuple):
    """One figure at the top of the page."""

    label: str
    value: str
    note: str
    stressed: bool = False


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for function in (wording.clock, wording.printable, percent, plural, risk_text, span, reason):
        environment.filters[function.__name__] = function
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.globals["version"] = __version__
    return environment


def render(template: str, **values: Any) -> str:
    """Return a template filled in, with every value escaped."""
    return _environment().get_template(template).render(**values)


def _tiles(findings: Findings) -> list[Tile]:
    found, window = findings.summary, findings.model.window
    if found.duration_s < findings.model.window_s:
        window = "window"
    rate, rates = "\N{EN DASH}", "no readable beats"
    if not math.isnan(found.mean_bpm):
        rate, rates = f"{found.mean_bpm:.0f} bpm", "mean"
        if len(findings.minute_rates) > 1:
            rates = f"{found.slowest_bpm:.0f} to {found.fastest_bpm:.0f} by minute"
    longest = f"longest {span(found.longest_pause_s)}" if found.pauses else f"of {PAUSE_S:g} s or more"
    if found.ventricular is None or not found.beats:
        unknown = "needs a waveform" if found.ventricular is None else "no readable beats"
        ectopy = [Tile(label, "\N{EN DASH}", unknown) for label in ("Ventricular beats", "Ventricular runs")]
    else:
        couplets = plural(found.couplets or 0, "couplet")
        ectopy = [
            Tile(
                "Ventricular beats",
                f"{found.ventricular:,}",
                f"{percent(found.ventricular / found.beats)} of beats",
            ),
            Tile(
                "Ventricular runs",
                f"{found.runs:,}",
                f"longest {found.longest_run} beats, {couplets}" if found.runs else couplets,
            ),
        ]
    pauses = Tile(
        "Pauses or gaps" if findings.annotations is None else "Pauses", f"{found.pauses:,}", longest
    )
    if not found.beats and not found.pauses:
        pauses = Tile("Pauses", "\N{EN DASH}", "no readable beats")
    flagged = Tile("Time flagged", "\N{EN DASH}", "nothing could be judged")
    if found.usable:
        note = (
            f"{percent(found.flagged / found.usable)} of usable time"
            if found.flagged
            else f"highest risk {risk_text(found.top_risk)}"
        )
        flagged = Tile(
            "Time flagged", span(found.flagged_s) if found.flagged else "None", note, found.flagged > 0
        )
    return [
        Tile("Length", span(found.duration_s), plural(found.beats, "beat")),
        Tile(
            "Usable",
            percent(found.usable / found.windows),
            f"{found.usable:,} of {plural(found.windows, window)}",
        ),
        Tile("Heart rate", rate, rates),
        *ectopy,
        pauses,
        flagged,
    ]


def describe(explanation: Explanation | None, risk: float) -> str:
    """Return what a page says about the cause of a flagged window's risk."""
    if explanation is None:
        return "There are too few ordinary beats here to test which seconds raised the risk."
    if explanation.spans_s:
        seconds = sum(end - start for start, end in explanation.spans_s)
        return (
            f"The shaded {seconds:.0f} s raised the risk most. With ordinary beats in their place it falls "
            f"from {risk_text(risk)} to {risk_text(explanation.without_named)}; with as many other seconds "
            f"replaced it is {risk_text(explanation.without_others)}."
        )
    if math.isnan(explanation.without_all):
        return "No seconds stand out as the cause of this risk."
    spread = explanation.without_all < 0.8 * risk
    cause = "it is spread over many beats" if spread else "the rate or the ordinary beats carry most of it"
    return (
        f"No seconds stand out as the cause of this risk: {cause}. With every beat replaced by the most "
        f"ordinary ones here, it is {risk_text(explanation.without_all)}."
    )


def _explained(event: Event, explanations: Mapping[float, Explanation | None]) -> dict[str, Any]:
    if event.kind != "flagged" or event.start_s not in explanations:
        return {"raised": [], "why": ""}
    found = explanations[event.start_s]
    raised = [[event.start_s + time_s for time_s in each] for each in found.spans_s] if found else []
    return {"raised": raised, "why": describe(found, event.risk)}


def render_page(
    findings: Findings, explanations: Mapping[float, Explanation | None] | None = None, index: str = ""
) -> str:
    """Make the page of one recording.

    Args:
        findings: The recording with its risks, beats and episodes.
        explanations: What raised the risk of flagged windows, by their start.
        index: The relative address of an index to link back to.

    Returns:
        HTML that needs no other file and no network.
    """
    events, left_out = choose_events(findings)
    strips, trends = make_strips(findings, events), Trends(findings)
    for number, (event, strip) in enumerate(zip(events, strips, strict=True)):
        rank = sum(each.kind == event.kind for each in events[:number])
        strip |= _explained(event, explanations or {})
        strip |= {"span": [event.start_s, event.end_s], "printed": rank < _PRINTED_OF_A_KIND}
    rows, kinds = findings.rows, [event.kind for event in events]
    return render(
        "page.html.jinja",
        name=Path(findings.source.name).name or "signal",
        source=findings.source,
        model=findings.model,
        summary=findings.summary,
        tiles=_tiles(findings),
        grave=gravest(events),
        events=events,
        kinds=[(kind, _SHORT_NAMES.get(kind, kind), kinds.index(kind) + 1) for kind in dict.fromkeys(kinds)],
        left_out=left_out,
        trends=trends,
        unusable=rows.status[rows.risk.isna()].value_counts().items(),
        index=index,
        view_box=f"0 0 {WIDTH} {HEIGHT}",
        limits={
            "early": EARLY,
            "baseline_hz": BASELINE_HZ,
            "pause_s": PAUSE_S,
            "printed": _PRINTED_OF_A_KIND,
        },
        data={
            "duration": findings.source.duration_s,
            "step": trends.step_s,
            "readings": trends.readings(),
            "stepsAMm": STEPS_A_MM,
            "invalid": INVALID,
            "pause": PAUSE_S,
            "strips": strips,
        },
    )
