"""Choosing the episodes and minutes that a page lists, each of which gets a strip."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from scd_dl.inference.report.findings import Findings
from scd_dl.inference.report.wording import plural
from scd_dl.signal.labelling import S, V

# Each kind of episode, gravest first, with its name and how many a page lists. These keep it under 5 MB.
EPISODES = {
    "vf": ("Ventricular fibrillation or flutter", 30),
    "vt": ("Ventricular tachycardia", 80),
    "tachycardia": ("Tachycardia", 12),
    "af": ("Atrial fibrillation or flutter", 8),
    "pause": ("Pause", 40),
    "gap": ("Pause or lost signal", 40),
    "noise": ("Noise", 10),
}
RISKIEST = 8
_ARREST_EPISODE = {"vf": "vf", "vt": "vt", "asystole": "pause"}
# An arrest is declared from about this many seconds of the recording.
_ARREST_S = 6
_SUSTAINED_S = {"vf": 10, "vt": 30}
_ROW_S, _EPISODE_ROWS, _LEAD_IN_S, _WINDOW_SHOWN_S = 10, 3, 4, 60


@dataclass(frozen=True)
class Event:
    """One line of the table.

    Attributes:
        kind: A key of `EPISODES`, or `flagged`, `minute` (risky but not flagged), `rate` or `unusable`.
        title: What it is, for people.
        start_s: When it starts.
        end_s: When it ends.
        shown_s: The start and end of its strip.
        detail: Its measurements, as a phrase.
        risk: The risk of the window in which it starts; NaN if that has none.
        arrest: Whether `Monitor` would report an arrest during it.
    """

    kind: str
    title: str
    start_s: float
    end_s: float
    shown_s: tuple[float, float]
    detail: str
    risk: float
    arrest: bool = False


def choose_events(findings: Findings) -> tuple[list[Event], list[str]]:
    """Return the events, gravest first, and a sentence for each kind of which some are left out."""
    episodes, events, left_out = _with_arrests(findings), [], []
    for kind, (title, most) in EPISODES.items():
        found, order = episodes[episodes.kind == kind], "longest"
        if kind == "tachycardia":
            rates = findings.episode_rates(findings.spans(kind))
            found, order = found.iloc[np.argsort(-rates, kind="stable")], "fastest"
        else:
            found = found.sort_values(["arrest", "length_s"], ascending=False)
        for row in found.head(most).itertuples():
            events.append(_episode(findings, kind, row.start_s, row.end_s, row.arrest))
        if len(found) > most:
            left_out.append(f"{title}: the {order} {most} of {len(found):,} episodes are listed.")
    events += [*_windows(findings), *_extremes(findings)]
    return sorted(events, key=lambda event: event.kind in ("gap", "noise")), left_out


def gravest(events: list[Event]) -> list[Event]:
    """Return the arrests, longest first, and then any other sustained fibrillation or tachycardia."""
    grave = [e for e in events if e.arrest or e.end_s - e.start_s >= _SUSTAINED_S.get(e.kind, math.inf)]
    return sorted(grave, key=lambda event: (not event.arrest, event.start_s - event.end_s))


def _with_arrests(findings: Findings) -> pd.DataFrame:
    """The episodes with their length, and whether each is an arrest. An arrest outside them all is added."""
    episodes = findings.episodes.assign(arrest=False).reset_index(drop=True)
    arrests = [] if findings.annotations is None else findings.annotations.arrests.itertuples()
    for arrest in arrests:
        kind, at = _ARREST_EPISODE[arrest.kind], arrest.start_s
        alike = episodes[episodes.kind.isin(["pause"] if kind == "pause" else ["vf", "vt"])]
        overlap_s = alike.end_s.clip(upper=at + _ARREST_S) - alike.start_s.clip(lower=at)
        if len(alike := alike[overlap_s > 0]):
            episodes.loc[(alike.end_s - alike.start_s).idxmax(), "arrest"] = True
        else:
            end_s = min(at + _ARREST_S, findings.source.duration_s)
            episodes.loc[len(episodes)] = {"start_s": at, "end_s": end_s, "kind": kind, "arrest": True}
    return episodes.assign(length_s=episodes.end_s - episodes.start_s)


def _risk_at(findings: Findings, time_s: float) -> float:
    rows = findings.rows
    at = rows.start_s.searchsorted(time_s, "right") - 1
    return float(rows.risk.iloc[at]) if at >= 0 and time_s < rows.end_s.iloc[at] else math.nan


def _around(findings: Findings, start_s: float, end_s: float) -> tuple[float, float]:
    """Whole rows of paper with the episode in their middle, or with its onset if it is too long for them."""
    if findings.source.beats_s is None:
        length_s = _ROW_S * min(_EPISODE_ROWS, math.ceil((end_s - start_s + _LEAD_IN_S) / _ROW_S))
    else:
        length_s, end_s = _WINDOW_SHOWN_S, min(end_s, start_s + _ROW_S)
    spare_s = length_s - (end_s - start_s)
    first_s = round(start_s - (spare_s / 2 if spare_s >= _LEAD_IN_S else _LEAD_IN_S))
    first_s = max(0, min(first_s, math.ceil(findings.source.duration_s - length_s)))
    return first_s, min(first_s + length_s, findings.source.duration_s)


def _episode(findings: Findings, kind: str, start_s: float, end_s: float, arrest: bool) -> Event:
    beats_s = findings.beats_s[slice(*findings.beats_s.searchsorted([start_s - 0.01, end_s + 0.01]))]
    detail = ""
    if kind == "vt" and len(beats_s) > 2:
        detail = f"{len(beats_s):,} beats at {60 / np.median(np.diff(beats_s)):.0f} bpm"
    elif kind in ("tachycardia", "af"):
        edges_s = np.array([start_s, end_s])
        [bpm], [qrs_ms] = findings.episode_rates(edges_s[None]), findings.medians(findings.qrs_ms, edges_s)
        detail = ", ".join(
            text.format(v) for text, v in (("{:.0f} bpm", bpm), ("QRS {:.0f} ms", qrs_ms)) if v > 0
        )
    elif kind != "gap" and end_s >= findings.source.duration_s - 1:
        detail = "Lasts to the end of the recording"
    shown_s, risk = _around(findings, start_s, end_s), _risk_at(findings, start_s)
    return Event(kind, EPISODES[kind][0], start_s, end_s, shown_s, detail, risk, arrest)


def _measurements(findings: Findings, start_s: float, end_s: float) -> str:
    edges_s = np.array([start_s, end_s])
    kind, noun = (S, "early beat") if findings.annotations is None else (V, "ventricular beat")
    [bpm], [count] = findings.heart_rate(edges_s), findings.count(kind, edges_s)
    return plural(count, noun) if math.isnan(bpm) else f"{bpm:.0f} bpm, {plural(count, noun)}"


def riskiest(findings: Findings) -> pd.DataFrame:
    """Return the rows to list: up to eight flagged ones, and at least three that have a risk.

    After the riskiest four come the peaks of other stretches, so that one bad hour does not hide the rest.
    """
    ranked = findings.rows.dropna(subset="risk").sort_values("risk", ascending=False, kind="stable")
    if findings.summary.flagged <= RISKIEST:
        return ranked.head(max(findings.summary.flagged, 3))
    flagged = ranked.head(findings.summary.flagged)
    starts_s, chosen = flagged.start_s.to_numpy(), np.arange(len(flagged)) < RISKIEST // 2
    while chosen.sum() < RISKIEST:
        far = np.abs(starts_s[:, None] - starts_s[chosen]).min(1) > findings.source.duration_s / 50
        chosen[np.argmax(far if far.any() else ~chosen)] = True
    return flagged[chosen]


def _windows(findings: Findings) -> list[Event]:
    """The riskiest windows, or the first if none has a risk."""
    chosen, model, events = riskiest(findings), findings.model, []
    for row in (chosen if len(chosen) else findings.rows.head(1)).itertuples():
        window = findings.window if row.end_s - row.start_s >= model.inputs.window_s else "recording"
        detail = _measurements(findings, row.start_s, row.end_s)
        if math.isnan(row.risk):
            kind, title, detail = "unusable", f"Unusable {window}", f"No risk given: {reason(row.status)}"
        elif row.risk >= model.threshold:
            kind, title = "flagged", f"Flagged {window}"
        else:
            kind, title = "minute", f"{window.capitalize()} below the threshold"
        shown_s = (row.start_s, min(row.end_s, row.start_s + _WINDOW_SHOWN_S))
        events.append(Event(kind, title, row.start_s, row.end_s, shown_s, detail, row.risk))
    return events


def _extremes(findings: Findings) -> list[Event]:
    rates, events = findings.minute_rates, []
    if len(rates) < 10:
        return []
    for title, start_s in (("Fastest minute", rates.idxmax()), ("Slowest minute", rates.idxmin())):
        shown_s = _around(findings, start_s + 30, start_s + 30)
        detail, risk = _measurements(findings, start_s, start_s + 60), _risk_at(findings, start_s)
        events.append(Event("rate", title, start_s, start_s + 60, shown_s, detail, risk))
    return events


def reason(status: str) -> str:
    """Return why a window is unusable, from its status."""
    return status.removeprefix("unusable: ")
