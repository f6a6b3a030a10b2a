"""What the monitor's alarm would have done on out-of-fold risks."""

from typing import Any

import numpy as np
import pandas as pd

from scd_dl.cohorts.entry import NO_LABEL
from scd_dl.inference import Alarm
from scd_dl.outcomes.bootstrap import RESAMPLES, estimate, rate, show
from scd_dl.outcomes.onset_metrics import unusable, with_blocks

# An alarm raised longer than this before onset is false, however long it goes on sounding.
FAR_MIN = 60
# Each stretch can raise an alarm afresh, so a count from short ones measures how the data were cut.
RATE_STRETCH_H = 6


def _replay(part: pd.DataFrame, threshold: float | None, horizon_min: float) -> dict[str, Any]:
    """One timeline's windows through an `Alarm`, which starts afresh after each hole in the recordings."""
    window_s = float(part.end_s.iloc[0] - part.start_s.iloc[0])
    times_s = (-60 * part.minutes_to_onset).fillna(part.start_s).to_numpy()
    part, times_s = part.iloc[np.argsort(times_s)], np.sort(times_s)
    stretch = np.cumsum(np.diff(times_s, prepend=times_s[0]) > 2.5 * window_s)
    level = np.nan_to_num(part.threshold.max(), nan=1.0) if threshold is None else threshold
    minutes, risks = part.minutes_to_onset.fillna(np.inf).to_numpy(), part.risk.to_numpy()
    early = minutes > max(FAR_MIN, horizon_min)
    raised, sounding, timely = np.zeros((3, len(part)), bool)
    for windows in np.split(np.arange(len(part)), np.flatnonzero(np.diff(stretch)) + 1):
        alarm, false = Alarm(level), False
        for i in windows:
            raised[i] = alarm.update(risks[i]) == "alarm"
            false = early[i] if raised[i] else false
            sounding[i], timely[i] = alarm.raised, alarm.raised and not false
    near, far = minutes <= horizon_min, early & np.isfinite(risks)
    rated = far & (np.bincount(stretch, far) * window_s >= 3600 * RATE_STRETCH_H)[stretch]
    warnings = minutes[near & timely] - window_s / 60
    return {
        "watched": near.any(),
        "warned": len(warnings) > 0,
        "lead_min": warnings.max(initial=0),
        "false_alarms": (rated & raised).sum(),
        "rated_days": rated.sum() * window_s / 86400,
        "far_days": far.sum() * window_s / 86400,
        "sounding_days": (far & sounding).sum() * window_s / 86400,
    }


def _timelines(predictions: pd.DataFrame, excluded: pd.DataFrame) -> pd.DataFrame:
    """The windows to replay. A timeline leads up to one event, or is one recording without any."""
    repeats = [unusable(excluded).assign(repeat=repeat) for repeat in predictions.repeat.unique()]
    table = with_blocks(pd.concat([predictions, *repeats], ignore_index=True))
    timed = table.minutes_to_onset.notna()
    event = table.event.fillna("").astype(str) if "event" in table else ""
    table["timeline"] = ("record " + table.record.astype(str)).mask(timed, "event " + event)
    # Without a label, or with an outcome months away, an alarm is neither false nor a warning.
    unknown = (table.group == NO_LABEL) | (~timed & (table.get("label", 0) == 1))
    repeated = timed & table.duplicated(["repeat", "subject", "timeline", "minutes_to_onset"])
    return table[~unknown & ~repeated]


def alarm_figures(
    predictions: pd.DataFrame, excluded: pd.DataFrame, horizon_min: float, threshold: float | None = None
) -> dict[str, Any]:
    """Return warnings and false alarms at `threshold`, or at each fold's own.

    Each alarm counts once. It is false if it is raised with no event ahead, or over an hour before one.
    Otherwise it is a warning if it sounds within the horizon, and the lead time runs from the first such
    moment. `false_alarms_per_day` comes only from the `hours_for_rate` that lie in unbroken stretches of
    `RATE_STRETCH_H` hours, and has no value if there are none. `time_in_false_alarm` is the share of all
    `hours_watched`.

    The unusable windows among `excluded` are replayed too, so a patient whose last minutes
    cannot be judged counts as not warned.
    """
    keys = ["subject", "group", "block", "repeat", "timeline"]
    lines = pd.DataFrame(
        dict(zip(keys, key, strict=True)) | _replay(part, threshold, horizon_min)
        for key, part in _timelines(predictions, excluded).groupby(keys)
    )
    if lines.empty:
        figures = ("warned", "median_lead_min", "false_alarms_per_day", "time_in_false_alarm")
        counts = {"threshold": threshold, "patients": 0, "hours_watched": 0.0, "hours_for_rate": 0.0}
        return counts | dict.fromkeys(figures, estimate(np.array([np.nan])))
    watched = lines[lines.watched]
    leads = watched[watched.warned].groupby("subject").lead_min.mean().to_numpy()
    draws = np.random.default_rng(0).choice(leads, (RESAMPLES, len(leads)))
    hours = 24 * lines.groupby(["subject", "timeline"])[["far_days", "rated_days"]].mean().sum()
    rated = lines[lines.rated_days > 0]
    return {
        "threshold": threshold,
        "patients": watched.subject.nunique(),
        "warned": rate(watched, watched.warned),
        "median_lead_min": estimate(np.median([leads, *draws], axis=1) if len(leads) else np.array([np.nan])),
        "hours_watched": float(hours.far_days),
        "hours_for_rate": float(hours.rated_days),
        "false_alarms_per_day": rate(rated, rated.false_alarms, rated.rated_days),
        "time_in_false_alarm": rate(lines, lines.sounding_days, lines.far_days),
    }


def describe_alarms(found: dict[str, Any]) -> str:
    """Return the result of `alarm_figures` in sentences; "" if there was nothing to watch."""
    sentences = []
    if found["patients"]:
        lead = f", with a median lead of {show(found['median_lead_min'], '.0f')} minutes"
        sentences.append(
            f"At its own threshold the alarm warns {show(found['warned'], '.0%')} of {found['patients']} "
            f"patients{lead if found['warned']['value'] else ''}."
        )
    if found["hours_watched"]:
        sentences.append(
            f"In {found['hours_watched']:.1f} hours far from any arrest it sounds "
            f"{show(found['time_in_false_alarm'], '.0%')} of the time."
        )
        sentences.append(
            f"In the {found['hours_for_rate']:.0f} hours of long recordings it is raised "
            f"{show(found['false_alarms_per_day'], '.1f')} times a day."
            if found["hours_for_rate"]
            else f"No stretch lasts the {RATE_STRETCH_H} hours that a rate of false alarms needs."
        )
    return " ".join(sentences)
