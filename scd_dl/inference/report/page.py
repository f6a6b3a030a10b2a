"""One recording's page, as a function of what was found in it."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from scd_dl import __version__
from scd_dl.inference.report.events import Event, choose_events, gravest, reason
from scd_dl.inference.report.explanation import Explanation
from scd_dl.inference.report.findings import EARLY, Findings
from scd_dl.inference.report.strips import BASELINE_HZ, INVALID, STEPS_A_MM, make_strips
from scd_dl.inference.report.trends import HEIGHT, WIDTH, Trends
from scd_dl.inference.report.wording import DASH, clock, percent, plural, printable, risk_text, span
from scd_dl.signal.episodes import PAUSE_S
from scd_dl.signal.tachycardia import LIMIT_BPM, SUSTAINED_S

_PRINTED_A_KIND = 3
_SHORT_NAMES = {"vf": "VF", "vt": "VT", "af": "AF", "minute": "highest risk", "rate": "fastest and slowest"}

_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters |= {f.__name__: f for f in (clock, printable, percent, plural, risk_text, span, reason)}
_ENVIRONMENT.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
_ENVIRONMENT.globals["version"] = __version__


class Tile(NamedTuple):
    """One figure at the top of the page."""

    label: str
    value: str
    note: str
    stressed: bool = False


def render(template: str, **values: Any) -> str:
    """Return a template filled in, with every value escaped."""
    return _ENVIRONMENT.get_template(template).render(**values)


def _tiles(findings: Findings) -> Iterator[Tile]:
    found, model = findings.summary, findings.model
    yield Tile("Length", span(found.duration_s), plural(found.beats, "beat"))
    windows = plural(found.windows, "window" if found.duration_s < model.inputs.window_s else findings.window)
    yield Tile("Usable", percent(found.usable / found.windows), f"{found.usable:,} of {windows}")

    if math.isnan(found.mean_bpm):
        yield Tile("Heart rate", DASH, "no readable beats")
    else:
        rates = f"{found.slowest_bpm:.0f} to {found.fastest_bpm:.0f} by minute"
        note = rates if len(findings.minute_rates) > 1 else "mean"
        yield Tile("Heart rate", f"{found.mean_bpm:.0f} bpm", note)

    if found.ventricular is None or not found.beats:
        unknown = "needs a waveform" if found.ventricular is None else "no readable beats"
        yield Tile("Ventricular beats", DASH, unknown)
        yield Tile("Ventricular runs", DASH, unknown)
    else:
        share = percent(found.ventricular / found.beats)
        yield Tile("Ventricular beats", f"{found.ventricular:,}", f"{share} of beats")
        longest = f"longest {found.longest_run} beats, " if found.runs else ""
        yield Tile("Ventricular runs", f"{found.runs:,}", longest + plural(found.couplets or 0, "couplet"))

    if not found.beats and not found.pauses:
        yield Tile("Pauses", DASH, "no readable beats")
    else:
        note = f"longest {span(found.longest_pause_s)}" if found.pauses else f"of {PAUSE_S:g} s or more"
        yield Tile("Pauses or gaps" if findings.annotations is None else "Pauses", f"{found.pauses:,}", note)

    if not found.usable:
        yield Tile("Time flagged", DASH, "nothing could be judged")
    elif not found.flagged:
        yield Tile("Time flagged", "None", f"highest risk {risk_text(found.top_risk)}")
    else:
        share = percent(found.flagged / found.usable)
        yield Tile("Time flagged", span(found.flagged_s), f"{share} of usable time", stressed=True)


def _marker_tiles(findings: Findings) -> Iterator[Tile]:
    found, af, fast = findings.summary, len(findings.spans("af")), len(findings.spans("tachycardia"))
    if math.isnan(found.af_burden):
        yield from (Tile(label, DASH, "no readable beats") for label in ("AF burden", "Tachycardia"))
    else:
        yield Tile("AF burden", percent(found.af_burden), f"of readable time, {plural(af, 'episode')}")
        note = (
            f"fastest {found.tachycardia_bpm:.0f} bpm"
            if found.tachycardia_bpm > 0
            else f"over {LIMIT_BPM} bpm"
        )
        yield Tile("Tachycardia", plural(fast, "episode"), note)
    for label, value, note in (("QRS", found.qrs_ms, ""), ("QTc", found.qtc_ms, ", by Fridericia's formula")):
        unseen = math.isnan(value)
        yield (
            Tile(label, DASH, "cannot be measured")
            if unseen
            else Tile(label, f"{value:.0f} ms", f"median{note}")
        )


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
        strip |= {"span": [event.start_s, event.end_s], "printed": rank < _PRINTED_A_KIND}
    rows, kinds = findings.rows, [event.kind for event in events]
    return render(
        "page.html.jinja",
        name=Path(findings.source.name).name or "signal",
        source=findings.source,
        model=findings.model,
        window=findings.window,
        summary=findings.summary,
        tiles=_tiles(findings),
        marker_tiles=list(_marker_tiles(findings)) if findings.has_markers else [],
        grave=gravest(events),
        events=events,
        kinds=[(kind, _SHORT_NAMES.get(kind, kind), kinds.index(kind) + 1) for kind in dict.fromkeys(kinds)],
        left_out=left_out,
        trends=trends,
        unusable=rows.status[rows.risk.isna()].value_counts().items(),
        unscored_s=findings.source.duration_s - rows.end_s.max(),
        index=index,
        view_box=f"0 0 {WIDTH} {HEIGHT}",
        limits={
            "early": EARLY,
            "baseline_hz": BASELINE_HZ,
            "pause_s": PAUSE_S,
            "printed": _PRINTED_A_KIND,
            "bpm": LIMIT_BPM,
            "fast_s": SUSTAINED_S,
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
