"""What `inspect` prints."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from scd_dl.cohorts.cohort import MissingOnsets
from scd_dl.cohorts.entry import NO_LABEL
from scd_dl.cohorts.loading import split_name
from scd_dl.cohorts.public import packaged_cohorts
from scd_dl.data import Inputs
from scd_dl.data.preprocessing import OK, count_windows, preprocess_windows
from scd_dl.data.pretrained import DEFAULT_ENCODER
from scd_dl.errors import ScdError, counted, listed
from scd_dl.inference.annotations import SHORTEST_S, Annotations, annotate, join_windows
from scd_dl.records import Source
from scd_dl.records.text.cohort_file import is_cohort_file
from scd_dl.signal import Window

if TYPE_CHECKING:
    from scd_dl.data import CohortData
    from scd_dl.training.experiment import Experiment

_EPISODES_SHOWN = 8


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
    """Return whether `path` names a cohort, or is a file with two of a cohort's usual columns."""
    if not Path(path).is_file():
        if path in packaged_cohorts():
            return not Path(f"{path}.hea").is_file()
        parts = split_name(path) if path.strip("+ ") == path != "" else []
        return any(part.name or (len(parts) > 1 and is_cohort(str(part.path))) for part in parts)
    is_text = Path(path).suffix.lower() in (".csv", ".tsv", ".txt")
    return is_text and is_cohort_file(Path(path), ("record", "subject", "group", "outcome"))


def _lines(facts: Mapping[str, object]) -> str:
    return "\n".join(f"{name + ':':17} {value}" for name, value in facts.items())


def describe_recording(source: Source, experiment: "Experiment | None") -> str:
    """Return what a recording holds, which of its windows are usable, and its ectopy and episodes."""
    inputs = (
        experiment.data["inputs"]
        if experiment
        else _BeatCount(encoder=DEFAULT_ENCODER if source.fs else None)
    )
    facts: dict[str, object] = {"recording": source.name, "format": source.format}
    if source.beats_s is None:
        facts |= {"channels": ", ".join(source.channels), "lead": source.lead, "rate": f"{source.fs:g} Hz"}
    else:
        facts["beats"] = f"{len(source.beats_s)}, and no waveform"
    facts["duration"] = f"{source.duration_s:.1f} s ({timedelta(seconds=round(source.duration_s))})"
    if source.onset_s is not None:
        facts["onset"] = f"{source.onset_s:g} s"
    starts_s = [k * inputs.window_s for k in range(count_windows(source, inputs.window_s))]
    statuses, filled, beats, labels = Counter[str](), 0, [], []
    for window in preprocess_windows(source, starts_s, inputs, None):
        statuses[window.status] += 1
        filled += window.filled
        beats += list(window.rows.ravel()) if experiment is None else []
        labels += [window.labels] if window.labels else []
    facts["usable windows"] = f"{statuses.pop(OK, 0)} of {len(starts_s)}, of {inputs.window_s} s each"
    if tail_s := round(source.duration_s - len(starts_s) * inputs.window_s, 1):
        facts["left over"] = f"the last {tail_s:g} s, which fill no window"
    facts |= {"excluded": counted(statuses), "filled samples": filled}
    if beats:
        median = np.median(beats)
        facts["heart rate"] = f"{median:.0f} a minute (median), {min(beats):.0f} to {max(beats):.0f}"
    if source.fs and source.duration_s >= SHORTEST_S:
        encoder = inputs.pretrained
        found = join_windows(labels, source, encoder) if encoder and labels else annotate(source)
        facts |= found.summary()
        lasting = found.episodes.assign(s=found.episodes.end_s - found.episodes.start_s)
        for row in lasting[lasting.kind != "noise"].nlargest(_EPISODES_SHOWN, "s").sort_index().itertuples():
            facts[f"  at {row.start_s:.1f} s"] = f"{row.kind}, {row.s:.1f} s"
        if source.onset_s is None and found.onset_s is not None:
            facts["proposed onset"] = _proposal(found)
        facts["note"] = "beats and episodes are model-labelled, for research only"
    return _lines(facts)


def _proposal(found: Annotations) -> str:
    if found.onset_s is None:
        return "none, since no ventricular arrest was found"
    return f"{found.onset_s:g} s; look at the ECG there before you use it as onset_s"


def _read_or_propose(data: "CohortData") -> None:
    """Open a cohort. If it is refused for want of onsets, add a proposal for each to the error."""
    try:
        _ = data.cohort
    except MissingOnsets as error:
        waveforms = [(e.record, source) for e in error.entries if (source := e.open()).fs]
        lines = [f"proposed onset of {record}: {_proposal(annotate(source))}" for record, source in waveforms]
        raise ScdError("\n  ".join([str(error), *lines])) from error


def describe_cohort(name: str, experiment: "Experiment | None", base_url: str | None = None) -> str:
    """Return a line for each recording of a cohort, and the totals."""
    from scd_dl.data.datamodule import SIMULATED_NOTE, CohortData

    if experiment:
        data = experiment.with_data(cohort=name, views=0).make_data()
    else:
        data = CohortData(_BeatCount(), name)
    data.base_url = base_url or data.base_url
    _read_or_propose(data)
    summary, table, rows = data.summary(), data.table, []
    table = table[(table.label >= 0) | (table.group == NO_LABEL)]
    of_entry = table.groupby("entry").status.agg(list).to_dict()
    for entry in data.cohort.entries:
        statuses = Counter(
            status.split(": ")[1] if status.startswith("unusable") else status.split(":")[0]
            for status in of_entry.get(entry.row, ())
        )
        onset = "" if entry.onset_s is None else f"{entry.onset_s:g}"
        onset = f"{entry.outcome_days:g} days" if entry.outcome_days else onset
        rows.append((entry.record, entry.subject, entry.group, onset, statuses.pop(OK, 0), counted(statuses)))
    listing = pd.DataFrame(rows, columns=["record", "subject", "group", "onset_s", "windows", "excluded"])
    if columns := data.schema.columns:
        unused = ["group", "onset_s"] * bool(data.schema.labels) + ["record", "windows", "excluded"] * (
            not data.schema.recordings
        )
        cells = pd.DataFrame([e.labels + e.covariates for e in data.cohort.entries], columns=list(columns))
        listing = pd.concat([listing.drop(columns=unused), cells.convert_dtypes()], axis=1)
    facts = {key: counted(summary[key]) for key in ("subjects", "windows", "excluded")}
    facts |= {f"target {name}": counted(counts) for name, counts in summary.get("targets", {}).items()}
    facts |= {"missing": counted(summary["missing"])} if "missing" in summary else {}
    facts["no usable window"] = listed(summary["subjects_without_windows"]) or "none"
    facts["fingerprint"] = summary["fingerprint"]
    note = f"\n{SIMULATED_NOTE}" if summary["simulated"] else ""
    return f"{listing.to_string(index=False)}\n\n{_lines(facts)}{note}"
