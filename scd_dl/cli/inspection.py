"""What `inspect` prints."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from scd_dl.data import CohortData, Inputs
from scd_dl.data.cohort import NO_LABEL
from scd_dl.data.encoding import OK, Encoder, count_windows, read_windows
from scd_dl.data.module import SIMULATED_NOTE
from scd_dl.data.naming import split_name
from scd_dl.records import Source
from scd_dl.records.text.table import decode
from scd_dl.signal import Window
from scd_dl.tasks import Experiment


@dataclass(frozen=True, kw_only=True)
class _BeatCount(Inputs):
    """Applies the checks that every method shares, and no others."""

    needs_waveform: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (1,)

    def describe(self, window: Window) -> np.ndarray:
        return np.array([[len(window.beats_s)]])


def is_cohort(path: str) -> bool:
    """Return whether `path` names a cohort, or is a file with two of a cohort's three required columns."""
    if not Path(path).is_file():
        parts = split_name(path) if path.strip("+ ") == path != "" else []
        return any(part.name or (len(parts) > 1 and is_cohort(str(part.path))) for part in parts)
    if Path(path).suffix.lower() not in (".csv", ".tsv", ".txt"):
        return False
    with Path(path).open("rb") as file:
        lines = decode(path, file.read(4096)).lower().splitlines()
    return any(len({"record", "subject", "group"} & set(re.findall(r"\w+", line))) > 1 for line in lines)


def _counts(counts: Counter | dict) -> str:
    return ", ".join(f"{n} {what}" for what, n in counts.items()) or "none"


def _lines(facts: Mapping[str, object]) -> str:
    return "\n".join(f"{name + ':':18}{value}" for name, value in facts.items())


def describe_recording(source: Source, experiment: Experiment | None) -> str:
    inputs = experiment.data["inputs"] if experiment else _BeatCount()
    facts: dict[str, object] = {"recording": source.name, "format": source.format}
    if source.beats_s is None:
        facts |= {"channels": ", ".join(source.channels), "lead": source.lead, "rate": f"{source.fs:g} Hz"}
    else:
        facts["beats"] = f"{len(source.beats_s)}, and no waveform"
    facts["duration"] = f"{source.duration_s:.1f} s ({timedelta(seconds=round(source.duration_s))})"
    if source.onset_s is not None:
        facts["onset"] = f"{source.onset_s:g} s"
    starts_s = range(0, count_windows(source, inputs.window_s) * inputs.window_s, inputs.window_s)
    encoder, statuses, filled, beats = Encoder(inputs, source.fs), Counter[str](), 0, []
    for encoded in map(encoder.push, read_windows(source, starts_s, inputs.window_s)):
        statuses[encoded.status] += 1
        filled += encoded.filled
        beats += list(encoded.rows.ravel()) if experiment is None else []
    facts["usable windows"] = f"{statuses.pop(OK, 0)} of {len(starts_s)}, of {inputs.window_s} s each"
    facts |= {"excluded": _counts(statuses), "filled samples": filled}
    if beats:
        facts["heart rate"] = (
            f"{np.median(beats):.0f} a minute (median), {min(beats):.0f} to {max(beats):.0f}"
        )
    return _lines(facts)


def describe_cohort(name: str, experiment: Experiment | None, base_url: str | None = None) -> str:
    """Return a line for each recording of a cohort, and the totals."""
    if experiment:
        data = experiment.with_data(cohort=name, views=0).make_data()
    else:
        data = CohortData(_BeatCount(), name)
    data.base_url = base_url or data.base_url
    summary, table = data.summary(), data.table[(data.table.label >= 0) | (data.table.group == NO_LABEL)]
    rows = []
    for entry in data.cohort.entries:
        statuses = Counter(
            status.split(": ")[1] if status.startswith("unusable") else status.split(":")[0]
            for status in table.status[table.entry == entry.row]
        )
        onset = "" if entry.onset_s is None else f"{entry.onset_s:g}"
        onset = f"{entry.outcome_days:g} days" if entry.outcome_days else onset
        rows.append((entry.record, entry.subject, entry.group, onset, statuses.pop(OK, 0), _counts(statuses)))
    listing = pd.DataFrame(rows, columns=["record", "subject", "group", "onset_s", "windows", "excluded"])
    facts = {key: _counts(summary[key]) for key in ("subjects", "windows", "excluded")}
    facts["no usable window"] = ", ".join(summary["subjects_without_windows"]) or "none"
    facts["fingerprint"] = summary["fingerprint"]
    return (
        f"{listing.to_string(index=False)}\n\n{_lines(facts)}" + f"\n{SIMULATED_NOTE}" * summary["simulated"]
    )
