"""Does the risk of the same minute change with the recorder?"""

import logging
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import pandas as pd

from scd_dl.cohorts.entry import Entry
from scd_dl.data import CohortData
from scd_dl.data.prepare import with_history
from scd_dl.data.recorder import Change
from scd_dl.errors import require
from scd_dl.evaluation.findings import Finding, verdict
from scd_dl.inference import Model
from scd_dl.inference.scanning import Scan
from scd_dl.outcomes import Onset
from scd_dl.outcomes.bootstrap import rate, show
from scd_dl.outcomes.onset_metrics import flagged
from scd_dl.records import Source
from scd_dl.records.lead_sets import ANY_LEAD

QUESTION = "Does the risk of the same minute change with the recorder?"
WINDOWS_EACH = 4
_SHIFT, _FLIPS = 0.1, 0.2


def check_one_lead(data: CohortData, what: str) -> None:
    """Raise `ScdError` for a model whose recorder cannot be changed, or that has no risk to compare."""
    valid = (
        data.inputs.leads in (None, [ANY_LEAD]) and isinstance(data.declared, Onset) and not data.covariates
    )
    require(valid, f"{what} is for a model of a cohort's groups that reads any one lead, and no covariates")


def scan_windows(model: Model, source: Source, starts_s: list[float]) -> pd.DataFrame:
    """Return `start_s`, `risk` and `status` of these windows, which the model reads with their history."""
    needed = with_history(starts_s, model.inputs)
    rows = pd.DataFrame(model.scan(source, needed), index=needed).loc[[round(s, 6) for s in starts_s]]
    return rows[["risk", "status"]].reset_index(drop=True).assign(start_s=starts_s)


def changed_windows(
    windows: pd.DataFrame,
    entries: Iterable[Entry],
    changes: list[Change],
    measure: Callable[[Source, list[float]], pd.DataFrame],
) -> pd.DataFrame:
    """Return some of `windows` once for each change, with the columns that `measure` gives them anew.

    The middle `WINDOWS_EACH` labelled windows of each subject and class are taken, so that everybody counts
    alike. The column `change` names the change, and is "" for the unchanged windows.
    """
    keys = ["entry", "start_s"]
    windows = windows[windows.label >= 0].drop_duplicates(keys).sort_values(keys)
    own = windows.groupby(["subject", "label"]).start_s
    place = own.cumcount() - (own.transform("size") - WINDOWS_EACH).clip(lower=0) // 2
    by_row, tables = {entry.row: entry for entry in entries}, []
    for row, part in windows[place.between(0, WINDOWS_EACH - 1)].groupby("entry"):
        source = by_row[row].open()
        tables.append(part.assign(change=""))
        for change in changes:
            if changed := change(source, by_row[row].open):
                found = measure(changed, list(part.start_s))
                tables.append(part.assign(**{k: found[k].to_numpy() for k in found}, change=change.name))
    return pd.concat(tables, ignore_index=True)


def recorder_effects(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return, for each change and group, how the risks in a scored table of `changed_windows` moved."""
    before = table[table.change == ""].set_index(["entry", "start_s"]).risk
    table = table[table.change != ""].join(before.rename("before"), on=["entry", "start_s"])
    rows = []
    for name, changed in table.groupby("change", sort=False):
        for (group, label), part in changed.groupby(["group", "label"]):
            both = part[part.risk.notna()]
            was, now = both.before >= both.threshold, flagged(both)
            moves = (both.risk - both.before).abs()
            rows.append(
                {
                    "change": name,
                    "group": group,
                    "label": int(label),
                    "subjects": part.subject.nunique(),
                    "flagged before": float(was.mean()) if len(both) else None,
                    "flagged after": float(now.mean()) if len(both) else None,
                    "shift": rate(both, now.astype(float) - was),
                    "decisions changed": rate(both, now != was),
                    "mean change of risk": float(moves.mean()) if len(both) else None,
                    "made unusable": float(part.risk.isna().mean()),
                }
            )
    return rows


def moved(row: dict[str, Any]) -> bool:
    """Return whether a row of `recorder_effects` shows more than chance and more than a trifle."""
    shift, flips = row["shift"], row["decisions changed"]
    if shift["value"] is None or row["subjects"] < 3:
        return False
    return (abs(shift["value"]) > _SHIFT and shift["low"] * shift["high"] > 0) or flips["low"] > _FLIPS


def describe_effect(row: dict[str, Any]) -> str:
    """Return a row of `recorder_effects` as a sentence."""
    controls = "patients' own control" if row["group"] == "scd" else row["group"]
    whose = "pre-onset" if row["label"] else controls
    return (
        f"With {row['change']}, the share of {whose} windows flagged goes from "
        f"{row['flagged before']:.0%} to {row['flagged after']:.0%}, and "
        f"{show(row['decisions changed'], '.0%')} of those decisions change."
    )


def recorder_finding(table: pd.DataFrame) -> Finding:
    """Return the verdict on a scored table of `changed_windows`."""
    rows = recorder_effects(table)
    judged = [row for row in rows if row["shift"]["value"] is not None and row["subjects"] >= 3]
    if not judged:
        return Finding("unanswered", "No group has 3 subjects with a waveform to change.", None, rows)
    harmful = [row for row in judged if moved(row)]
    worst = max(harmful or judged, key=lambda row: row["decisions changed"]["low"])
    names = ", ".join(dict.fromkeys(row["change"] for row in harmful))
    gist = f"The risk depends on the recorder: {names}" if harmful else "No change surely moves the decisions"
    sentence = f"{gist}. {describe_effect(worst)}"
    changed = table[table.change != ""]
    lost = changed.risk.isna().groupby(changed.change).mean()
    if lost.max() > _SHIFT:
        sentence += f" With {lost.idxmax()}, {lost.max():.0%} of the windows become unusable."
    if (changed.change == "simulated noise").any():
        sentence += " The noise was simulated; `scd-dl download nstdb` fetches real noise."
    return Finding(verdict(harmful), sentence, worst["decisions changed"], rows)


def model_finding(
    model: Model, predictions: pd.DataFrame, entries: Iterable[Entry], changes: list[Change]
) -> Finding:
    """Return the verdict for a finished model, given the windows that it has scored unchanged."""
    # The model has already warned of each recording's invalid samples, and would again for every change.
    logger = logging.getLogger(Scan.__module__)
    muted, logger.disabled = logger.disabled, True
    try:
        return recorder_finding(changed_windows(predictions, entries, changes, partial(scan_windows, model)))
    finally:
        logger.disabled = muted
