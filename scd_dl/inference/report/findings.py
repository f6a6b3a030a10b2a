"""What is known about one scored recording, and the figures at the top of its page."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from scd_dl.inference.annotations import Annotations
from scd_dl.inference.model import Model
from scd_dl.records import Source
from scd_dl.signal.episodes import PAUSE_S, ventricular_runs
from scd_dl.signal.labelling import N, S, V

# An interval is early when it is shorter than this share of the median of the intervals around it.
EARLY = 0.8


class Summary:
    """The headline figures of a recording. A figure that cannot be known is NaN or None.

    Attributes:
        duration_s: Its length.
        windows: How many windows were judged.
        usable: How many of them got a risk.
        flagged: How many of those reached the threshold.
        flagged_s: Their total length.
        top_risk: The highest risk.
        beats: How many beats there are.
        mean_bpm: The mean heart rate outside noise, pauses and fibrillation.
        slowest_bpm: The rate of the slowest minute.
        fastest_bpm: The rate of the fastest minute.
        ventricular: How many beats are ventricular.
        supraventricular: How many are supraventricular ectopic beats.
        couplets: How many runs have exactly two ventricular beats.
        runs: How many have three or more, at any rate.
        longest_run: The beats in the longest of those.
        pauses: How many pauses there are; in beat times alone, how many gaps.
        longest_pause_s: The length of the longest.
        fibrillation_s: The time spent in ventricular fibrillation or flutter.
        af_burden: The share of the readable time that is atrial fibrillation or flutter.
        tachycardia_bpm: The rate of the fastest episode of tachycardia.
        qrs_ms: The median QRS duration of the normal beats.
        qtc_ms: The median of their QT, corrected by Fridericia's formula.
    """

    def __init__(self, findings: "Findings") -> None:
        rows, labelled = findings.rows, findings.annotations is not None
        flagged = rows[rows.risk >= findings.model.threshold]
        runs = np.diff(ventricular_runs(findings.beats_s, findings.kinds)).ravel()
        pauses = np.diff(findings.spans("pause", "gap")).ravel()
        whole = np.array([0, math.inf])
        self.duration_s = findings.source.duration_s
        self.windows = len(rows)
        self.usable = int(rows.risk.notna().sum())
        self.flagged = len(flagged)
        self.flagged_s = float((flagged.end_s - flagged.start_s).sum())
        self.top_risk = float(rows.risk.max())
        self.beats = len(findings.beats_s)
        self.mean_bpm = float(findings.heart_rate(whole)[0])
        self.slowest_bpm = float(findings.minute_rates.min())
        self.fastest_bpm = float(findings.minute_rates.max())
        self.ventricular = int((findings.kinds == V).sum()) if labelled else None
        self.supraventricular = int((findings.kinds == S).sum()) if labelled else None
        self.couplets = int((runs == 2).sum()) if labelled else None
        self.runs = int((runs > 2).sum()) if labelled else None
        self.longest_run = int(runs[runs > 2].max(initial=0)) if labelled else None
        self.pauses = len(pauses)
        self.longest_pause_s = float(pauses.max(initial=0))
        self.fibrillation_s = float(np.diff(findings.spans("vf")).sum()) if labelled else None
        self.af_burden = self.tachycardia_bpm = self.qrs_ms = self.qtc_ms = math.nan
        if findings.has_markers:
            self.af_burden = findings.af_burden()
            rates = findings.episode_rates(findings.spans("tachycardia"))
            self.tachycardia_bpm = float(pd.Series(rates).max())
            self.qrs_ms, self.qtc_ms = (float(findings.medians(ms, whole)[0]) for ms in findings.usual_ms)


@dataclass(frozen=True, eq=False)
class Findings:
    """Everything that a page is made from.

    Attributes:
        source: The recording. Only the stretches that the page shows are read.
        rows: Its windows, as `Model.score` returns them.
        annotations: Its beats and episodes, or None if it holds beat times only.
        model: The model that gave the risks.
    """

    source: Source
    rows: pd.DataFrame
    annotations: Annotations | None
    model: Model

    @property
    def window(self) -> str:
        """What to call one window."""
        return "minute" if self.model.inputs.window_s == 60 else "window"

    @cached_property
    def beats_s(self) -> np.ndarray:
        """(B,) the time of each beat."""
        if self.annotations is None:
            return np.asarray(self.source.beats_s, float)
        return self.annotations.beats.time_s.to_numpy(float)

    @cached_property
    def kinds(self) -> np.ndarray:
        """(B,) `N`, `S` or `V`, as 0, 1 or 2. In beat times alone, `S` stands for any early beat."""
        if self.annotations is None:
            intervals = pd.Series(np.diff(self.beats_s, prepend=np.nan))
            return np.where(intervals < EARLY * intervals.rolling(11, 1, center=True).median(), S, N)
        kind = self.annotations.beats.kind
        return np.select([(kind == "V").to_numpy(bool), (kind == "S").to_numpy(bool)], [V, S], N)

    @cached_property
    def episodes(self) -> pd.DataFrame:
        """`start_s`, `end_s` and `kind`. Beat times cannot tell a pause from lost signal: theirs is `gap`."""
        if self.annotations is not None:
            return self.annotations.episodes
        before = np.flatnonzero(np.diff(self.beats_s) >= PAUSE_S)
        starts, ends = self.beats_s[before], self.beats_s[before + 1]
        return pd.DataFrame({"start_s": starts, "end_s": ends, "kind": "gap"})

    def spans(self, *kinds: str) -> np.ndarray:
        """Return (E, 2) the start and end of the episodes of these kinds."""
        return self.episodes.loc[self.episodes.kind.isin(kinds), ["start_s", "end_s"]].to_numpy(float)

    @cached_property
    def _intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """The end and length of each interval that is no pause, and touches no noise or fibrillation."""
        starts, ends = self.beats_s[:-1], self.beats_s[1:]
        opened, closed = np.sort(self.spans("noise", "vf"), axis=0).T
        clear = opened.searchsorted(ends) == closed.searchsorted(starts, "right")
        kept = clear & (ends - starts < PAUSE_S) & (ends > starts)
        return ends[kept], (ends - starts)[kept]

    def heart_rate(self, edges_s: np.ndarray, least_s: float = 0.0) -> np.ndarray:
        """Return the beats a minute between each pair of edges; NaN with under `least_s` of intervals."""
        ends, lengths = self._intervals
        at = ends.searchsorted(edges_s)
        seconds = np.diff(np.append(0, np.cumsum(lengths))[at])
        return 60 * np.diff(at) / np.where(seconds > least_s, seconds, np.nan)

    def episode_rates(self, spans_s: np.ndarray) -> np.ndarray:
        """Return (E,) the beats a minute within each of these spans (E, 2), which are in order."""
        # An episode may start on a beat, and the interval that ends there is not its own.
        return self.heart_rate(spans_s.ravel() + 0.01)[::2]

    @cached_property
    def minute_rates(self) -> pd.Series:
        """The heart rate of each whole minute that is at least half readable, indexed by its start."""
        edges_s = np.arange(0, self.source.duration_s + 1e-6, 60)
        return pd.Series(self.heart_rate(edges_s, 30), edges_s[:-1]).dropna()

    def count(self, kind: int, edges_s: np.ndarray) -> np.ndarray:
        """Return how many beats of this kind lie between each pair of edges."""
        return np.diff(self.beats_s[self.kinds == kind].searchsorted(edges_s))

    @property
    def has_markers(self) -> bool:
        """Whether the encoder looked for atrial fibrillation, tachycardia, QRS and QT."""
        return self.annotations is not None and "qrs_ms" in self.annotations.beats

    @cached_property
    def qrs_ms(self) -> np.ndarray:
        """(B,) each beat's QRS duration; NaN where it is not known."""
        assert self.annotations is not None
        return self.annotations.beats.reindex(columns=["qrs_ms"]).qrs_ms.to_numpy(float)

    @cached_property
    def usual_ms(self) -> tuple[np.ndarray, np.ndarray]:
        """(B,) the QRS of normal beats, and their QTc, from the mean of the last 8 intervals."""
        assert self.annotations is not None
        ends, lengths = self._intervals
        rr_s = pd.Series(lengths, ends).rolling(8, 1).mean().reindex(self.beats_s).to_numpy()
        qtc_ms = self.annotations.beats.qt_ms.to_numpy(float) / np.cbrt(rr_s)
        return np.where(self.kinds == N, self.qrs_ms, np.nan), np.where(self.kinds == N, qtc_ms, np.nan)

    def medians(self, values: np.ndarray, edges_s: np.ndarray) -> np.ndarray:
        """Return the median of the beats' `values` (B,) between each pair of edges; NaN if none has one."""
        at = self.beats_s.searchsorted(edges_s)
        known = (values[a:b][np.isfinite(values[a:b])] for a, b in pairwise(at))
        return np.array([np.median(own) if len(own) else math.nan for own in known])

    def af_burden(self) -> float:
        """Return the share of the readable time that is atrial fibrillation or flutter."""
        seconds = np.arange(math.ceil(self.source.duration_s)) + 0.5
        af, hidden = (
            np.subtract(*(edges.searchsorted(seconds) for edges in np.sort(self.spans(*kinds), axis=0).T)) > 0
            for kinds in (["af"], ["noise", "vf"])
        )
        return float(af[~hidden].mean()) if len(self._intervals[0]) and not hidden.all() else math.nan

    @cached_property
    def summary(self) -> Summary:
        """The headline figures."""
        return Summary(self)
