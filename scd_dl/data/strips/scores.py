"""Scoring and drawing the encoder's labels against the targets of a batch of strips."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from scd_dl.data.strips.corpus import VF
from scd_dl.outcomes.figures import CONTROL_COLOUR, RISK_COLOUR, panels
from scd_dl.records.labels import BEAT_KINDS, Labels
from scd_dl.signal import FS
from scd_dl.signal.beat_scores import count_beats, f1
from scd_dl.signal.labelling import FRAME_S, Beats, V, pick_beats

STRIP_METRICS = ("beat_f1", "v_f1", "vf_f1", "usable_f1")
MARKER_METRICS = ("af_f1", "qrs_error_ms", "qt_error_ms")
_SHOWN_S = 12
_KINDS = np.array([*BEAT_KINDS, "?"])


def _true_beats(strips: Mapping[str, np.ndarray], i: int, shape: tuple[int, ...]) -> Beats:
    beats = pick_beats(np.broadcast_to(strips["beat"][i].clip(0), shape))
    return Beats(beats.times_s, strips["kind"][i, beats.frames].astype(int), beats.frames)


def count_strips(labels: np.ndarray, strips: Mapping[str, np.ndarray]) -> Counter[str]:
    """Return the hits and totals behind `strip_metrics`, for probabilities (B, C, T) and their strips."""
    counts = Counter[str]()

    def add(name: str, found: np.ndarray, true: np.ndarray) -> None:
        sums = {"match": found & true, "found": found, "true": true}
        counts.update({f"{name} {what}": int(frames.sum()) for what, frames in sums.items()})

    for i, own in enumerate(labels):
        found, true = pick_beats(own), _true_beats(strips, i, own.shape)
        found = found[strips["beat"][i, found.frames] >= 0]
        beats = pd.DataFrame({"time_s": found.times_s, "kind": _KINDS[found.kinds]})
        counts += count_beats(beats, Labels(true.times_s, _KINDS[true.kinds]))
    rhythm, usable = strips["rhythm"].astype(int), strips["usable"]
    known = (rhythm == VF) | (rhythm & VF == 0)
    add("vf", labels[:, 6][known] > 0.5, rhythm[known] == VF)
    add("usable", labels[:, 7][usable >= 0] > 0.5, usable[usable >= 0] == 1)
    if labels.shape[1] > 8:
        af = np.where(strips["strip_af"][:, None] >= 0, strips["strip_af"][:, None], strips["af"])
        add("af", labels[:, 8][af >= 0] > 0.5, af[af >= 0] == 1)
        for row, name in enumerate(MARKER_METRICS[1:]):
            true_ms = strips["durations_ms"][:, row]
            errors_ms = np.abs(labels[:, 11 + row] - true_ms)[true_ms > 0]
            counts.update({name: round(errors_ms.sum()), f"{name} frames": len(errors_ms)})
    return counts


def strip_metrics(counts: Counter[str]) -> dict[str, float]:
    """Return the F1 of all beats, of V beats, and of VF and usable frames; and any `MARKER_METRICS`."""
    kinds = ("", "V", "vf", "usable")
    found = {name: f1(counts, kind) for name, kind in zip(STRIP_METRICS, kinds, strict=True)}
    found |= {"af_f1": f1(counts, "af")} if counts["af true"] else {}
    return found | {name: counts[name] / n for name in MARKER_METRICS[1:] if (n := counts[f"{name} frames"])}


def strips_figure(labels: np.ndarray, strips: Mapping[str, np.ndarray]) -> Figure:
    """Draw up to four strips, with the labels above each and the predictions below."""
    interest = (strips["kind"] > 0).mean(1) + 0.1 * (strips["rhythm"] == VF).any(1)
    chosen = np.argsort(-interest, kind="stable")[np.unique(np.linspace(0, len(labels) - 1, 4).astype(int))]
    figure, axes = panels(len(chosen), 1, (11, 1.9), sharex=True)
    frames_s = (np.arange(labels.shape[2]) + 0.5) * FRAME_S
    for [axis], i in zip(axes, chosen, strict=True):
        signal = strips["signal"][i, : _SHOWN_S * FS]
        signal = (signal - signal.min()) / (np.ptp(signal) or 1)
        axis.plot(np.arange(len(signal)) / FS, signal, c="k", lw=0.7)
        true = _true_beats(strips, i, labels[i].shape)
        rows = (
            (1.2, true, strips["rhythm"][i] == VF, strips["usable"][i] == 0),
            (-0.2, pick_beats(labels[i]), labels[i, 6] > 0.5, labels[i, 7] < 0.5),
        )
        for y, beats, vf, noise in rows:
            for mask, colour, name in ((vf, RISK_COLOUR, "VF"), (noise, "grey", "unusable")):
                label = name if y > 0 and i == chosen[0] else None
                band = y - 0.1, y + 0.1
                axis.fill_between(frames_s, *band, mask, color=colour, alpha=0.4, lw=0, label=label)
            for time_s, kind in zip(beats.times_s, beats.kinds, strict=True):
                colour = RISK_COLOUR if kind == V else CONTROL_COLOUR
                axis.text(time_s, y, _KINDS[kind], c=colour, ha="center", va="center", clip_on=True)
        axis.set(xlim=(0, len(signal) / FS), ylim=(-0.35, 1.35))
        axis.set_yticks([-0.2, 1.2], ["predicted", "label"])
    axes[-1, 0].set_xlabel("seconds")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure
