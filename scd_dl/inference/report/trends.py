"""Risk, heart rate, ectopy, QRS, QT and quality on one time axis, as SVG paths."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.inference.report.events import reason
from scd_dl.inference.report.findings import Findings
from scd_dl.inference.report.wording import clock, plural, risk_text, span
from scd_dl.signal.filters import runs
from scd_dl.signal.labelling import S, V

WIDTH, HEIGHT = 1000, 100
_HOUR, _DAY = 3600, 86_400
_STEPS_S = (2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, _HOUR, 2 * _HOUR, 6 * _HOUR, _DAY)
_TICKS_S = (2, 5, 10, 30, 60, 120, 300, 600, 1800, *(n * _HOUR for n in (1, 2, 3, 6, 12, 24, 48)), 7 * _DAY)
_MOST_STEPS, _MOST_TICKS = 300, 10
# The title of each duration, the value from which it counts as markedly long, and the least range to show.
_DURATIONS = {"QRS": ("QRS, ms", 120, 60, 140), "QTc": ("QTc by Fridericia's formula, ms", 500, 360, 520)}


@dataclass(frozen=True)
class Lane:
    """One chart, drawn in a box of `WIDTH` by `HEIGHT` with its origin at the top left.

    Attributes:
        key: Its CSS class.
        title: Its name.
        legend: The CSS class and meaning of each of its marks.
        paths: The SVG path of each CSS class.
        ticks: The labels of its scale, with their distance from the top.
    """

    key: str
    title: str
    legend: list[tuple[str, str]]
    paths: dict[str, str]
    ticks: list[tuple[float, str]]


def _step(choices: tuple[int, ...], duration_s: float, most: int) -> int:
    return next((step for step in choices if duration_s / step <= most), math.ceil(duration_s / most))


def _boxes(left: np.ndarray, right: np.ndarray, top: Any, bottom: Any = HEIGHT) -> str:
    corners = zip(*np.broadcast_arrays(left, right, top, bottom), strict=True)
    return "".join(f"M{a:.1f} {c:.1f}H{b:.1f}V{d:.1f}H{a:.1f}Z" for a, b, c, d in corners if c < d)


def _line(x: np.ndarray, y: np.ndarray) -> str:
    """A line that breaks where `y` is NaN. A lone point shows as a dot."""
    pieces = (zip(x[a:b], y[a:b], strict=True) for a, b in runs(np.isfinite(y)))
    return "".join("M" + "L".join(f"{u:.1f} {v:.1f}" for u, v in piece) + "h0" for piece in pieces)


class Trends:
    """The charts of a recording, in at most 300 steps whatever its length.

    Attributes:
        step_s: The length of a step.
    """

    def __init__(self, findings: Findings) -> None:
        self.findings, self.duration_s = findings, findings.source.duration_s
        self.step_s = max(_step(_STEPS_S, self.duration_s, _MOST_STEPS), 5 if self.duration_s > 120 else 2)
        count = math.ceil(self.duration_s / self.step_s)
        self._edges_s = np.append(np.arange(count) * self.step_s, self.duration_s + 1e-6)
        self._x = self._across(self._edges_s)
        self._bpm = findings.heart_rate(self._edges_s, self.step_s / 10)
        self._ectopy = findings.count(V, self._edges_s), findings.count(S, self._edges_s)
        usual_ms = zip(("QRS", "QTc"), findings.usual_ms, strict=True) if findings.has_markers else ()
        self._durations = {name: findings.medians(values, self._edges_s) for name, values in usual_ms}
        # Windows shorter than a step are pooled. The highest risk among them is kept, so that none is hidden.
        rows = findings.rows
        self._risks = rows.groupby(rows.start_s // self.step_s).agg(
            start_s=("start_s", "min"),
            end_s=("end_s", "max"),
            top=("risk", "max"),
            typical=("risk", "median"),
            status=("status", "first"),
        )
        self._pooled = len(self._risks) < len(rows)

    def _across(self, times_s: Any) -> np.ndarray:
        return np.asarray(times_s, float) * WIDTH / self.duration_s

    def lanes(self) -> list[Lane]:
        """Return the charts, from top to bottom."""
        return [
            self._risk(),
            self._rate(),
            self._ectopic(),
            *map(self._duration, self._durations),
            self._quality(),
        ]

    def _risk(self) -> Lane:
        risks, threshold = self._risks, self.findings.model.threshold
        needed = np.nanmax([1.25 * threshold, risks.top.max()])
        ceiling = next((each for each in (0.02, 0.05, 0.1, 0.2, 0.5) if needed <= each), 1)
        left, right = self._across(risks.start_s), self._across(risks.end_s)
        if len(risks) <= 100:
            left, right = left + 0.6, right - 0.6
        top = np.minimum(HEIGHT * (1 - risks.top.to_numpy() / ceiling), HEIGHT - 1.5)
        flagged, level = (risks.top >= threshold).to_numpy(), HEIGHT * (1 - threshold / ceiling)
        paths = {
            "low": _boxes(left[~flagged], right[~flagged], top[~flagged]),
            "flagged": _boxes(left[flagged], right[flagged], top[flagged]),
            "threshold": f"M0 {level:.1f}H{WIDTH}",
        }
        legend = [("flagged", "flagged"), ("low", "not flagged")]
        legend.append(("threshold", f"threshold {risk_text(threshold)}"))
        if self._pooled:
            paths["line"] = _line((left + right) / 2, HEIGHT * (1 - risks.typical.to_numpy() / ceiling))
            legend.append(("line", "median"))
        title = f"Highest risk in each {span(self.step_s)}" if self._pooled else "Risk"
        return Lane("risk", title, legend, paths, [(0, f"{ceiling:g}"), (HEIGHT, "0")])

    def _rate(self) -> Lane:
        minutes, steps = self.findings.minute_rates, range(len(self._bpm))
        ranges = minutes.groupby(minutes.index // self.step_s).agg(["min", "max"]).reindex(steps)
        known = pd.concat([pd.Series(self._bpm), minutes]).dropna()
        low, high = (known.min(), known.max()) if len(known) else (60, 100)
        low, high = 20 * math.floor(low / 20 - 0.1), 20 * math.ceil(high / 20 + 0.1)

        def down(bpm: Any) -> np.ndarray:
            return HEIGHT * (high - np.asarray(bpm, float)) / (high - low)

        paths, legend = {}, [("line", f"mean of {span(self.step_s)}")]
        if len(af_s := self.findings.spans("af")):
            paths["af"] = _boxes(self._x[:-1], self._x[1:], HEIGHT * (1 - self._covered(af_s)))
            legend.append(("af", "share in AF"))
        if self.step_s > 60:
            paths["range"] = _boxes(self._x[:-1], self._x[1:], down(ranges["max"]), down(ranges["min"]))
            legend.append(("range", "slowest to fastest minute"))
        paths["line"] = _line((self._x[:-1] + self._x[1:]) / 2, down(self._bpm))
        ticks = [(0.0, str(high)), (HEIGHT / 2, str((low + high) // 2)), (HEIGHT, str(low))]
        return Lane("rate", "Heart rate, bpm", legend, paths, ticks)

    def _ectopic(self) -> Lane:
        ventricular, other = self._ectopy
        ceiling = max(4, int((ventricular + other).max()))
        middle, top = (HEIGHT * (1 - count / ceiling) for count in (ventricular, ventricular + other))
        left, right = self._x[:-1], self._x[1:]
        paths = {"V": _boxes(left, right, middle), "S": _boxes(left, right, top, middle)}
        if self.findings.annotations is None:
            title, legend = "Early beats", []
        else:
            title, legend = "Ectopic beats", [("V", "ventricular"), ("S", "supraventricular")]
        ticks = [(0.0, f"{ceiling:,}"), (HEIGHT, "0")]
        return Lane("ectopy", f"{title} in each {span(self.step_s)}", legend, paths, ticks)

    def _duration(self, name: str) -> Lane:
        values, (title, limit, low, high) = self._durations[name], _DURATIONS[name]
        low = 20 * math.floor(np.nanmin([low, *values]) / 20)
        high = 20 * math.ceil(np.nanmax([high, *values]) / 20)
        level = HEIGHT * (high - limit) / (high - low)
        line = _line((self._x[:-1] + self._x[1:]) / 2, HEIGHT * (high - values) / (high - low))
        legend = [("line", f"median of normal beats in {span(self.step_s)}"), ("threshold", f"{limit} ms")]
        paths = {"threshold": f"M0 {level:.1f}H{WIDTH}", "line": line}
        return Lane("duration", title, legend, paths, [(0.0, str(high)), (HEIGHT, str(low))])

    def _covered(self, spans_s: np.ndarray) -> np.ndarray:
        """The share of each step that lies in these spans (E, 2), which are in order and do not overlap."""
        if not len(spans_s):
            return np.zeros(len(self._bpm))
        lengths = np.diff(spans_s).ravel()
        so_far = np.stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)], 1)
        return np.diff(np.interp(self._edges_s, spans_s.ravel(), so_far.ravel())) / np.diff(self._edges_s)

    def _quality(self) -> Lane:
        rows, left, right = self.findings.rows, self._x[:-1], self._x[1:]
        spans_s, usable = rows[["start_s", "end_s"]].to_numpy(float), rows.risk.notna().to_numpy()
        good, bad = self._covered(spans_s[usable]), self._covered(spans_s[~usable])
        noise, upper = self._covered(self.findings.spans("noise", "gap")), 0.6 * HEIGHT
        paths = {
            "usable": _boxes(left, right, upper * (1 - good), upper),
            "unusable": _boxes(left, right, upper * (1 - good - bad), upper * (1 - good)),
            "noise": _boxes(left, right, HEIGHT - (HEIGHT - upper) * np.sqrt(noise.clip(0))),
        }
        lost = "no beats" if self.findings.annotations is None else "noise"
        legend = [("usable", "usable"), ("unusable", "unusable, so no risk"), ("noise", lost)]
        return Lane("quality", "Quality", legend, paths, [])

    def ticks(self) -> list[tuple[float, str]]:
        """Return the labels of the time axis, each with its position from 0 to 100."""
        step_s = _step(_TICKS_S, self.duration_s, _MOST_TICKS)
        units = ((_DAY, "d"), (_HOUR, "h"), (60, "min"), (1, "s"))
        unit_s, unit = next(each for each in units if step_s % each[0] == 0)
        times_s = range(0, int(self.duration_s) + 1, step_s)
        return [(100 * time_s / self.duration_s, f"{time_s // unit_s} {unit}") for time_s in times_s]

    def readings(self) -> list[str]:
        """Return the values of each step as a line of text, which the page shows under the pointer."""
        risks, lines = list(self._risks.itertuples()), []
        labelled = self.findings.annotations is not None
        holding = self._risks.start_s.searchsorted(self._edges_s[1:] - 1e-3) - 1
        steps = zip(self._edges_s[:-1], holding, self._bpm, *self._ectopy, strict=True)
        for step, (start_s, at, bpm, ventricular, other) in enumerate(steps):
            if at < 0 or risks[at].end_s <= start_s:
                risk = "not scored"
            elif math.isnan(risks[at].top):
                risk = f"no risk: {reason(risks[at].status)}"
            else:
                risk = f"risk {'up to ' if self._pooled else ''}{risk_text(risks[at].top)}"
            beats = f"{ventricular} V, {other} S" if labelled else plural(other, "early beat")
            rate = [] if math.isnan(bpm) else [f"{bpm:.0f} bpm"]
            durations = [f"{name} {ms[step]:.0f}" for name, ms in self._durations.items() if ms[step] > 0]
            lines.append(" · ".join([clock(start_s), risk, *rate, beats, *durations]))
        return lines
