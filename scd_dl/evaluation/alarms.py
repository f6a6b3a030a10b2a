"""What the monitor's alarm would have done on out-of-fold risks."""

from typing import Any

import numpy as np
import pandas as pd

from scd_dl.evaluation.metrics import RESAMPLES, estimate, rate
from scd_dl.inference import Alarm

# An alarm raised longer than this before onset is false; between it and the horizon it is neither.
FAR_MIN = 60


def _replay(part: pd.DataFrame, threshold: float | None, horizon_min: float) -> dict[str, Any]:
    """One subject's windows through an `Alarm`, which starts afresh after each hole in the recordings."""
    window_s = float(part.end_s.iloc[0] - part.start_s.iloc[0])
    patient = part.minutes_to_onset.notna().all()
    part = (
        part.sort_values("minutes_to_onset", ascending=False)
        if patient
        else part.sort_values(["record", "start_s"])
    )
    times_s = (-60 * part.minutes_to_onset if patient else part.start_s).to_numpy()
    holes = np.abs(np.diff(times_s, prepend=-np.inf) - window_s) > 1.5 * window_s
    level = np.nan_to_num(part.threshold.max(), nan=1.0) if threshold is None else threshold
    raised, sounding = [], []
    for risks in np.split(part.risk.to_numpy(), np.flatnonzero(holes)[1:]):
        alarm = Alarm(level)
        for risk in risks:
            raised.append(alarm.update(risk) == "alarm")
            sounding.append(alarm.raised)
    minutes = part.minutes_to_onset.fillna(np.inf).to_numpy()
    near, far = minutes <= horizon_min, (minutes > FAR_MIN) & part.risk.notna().to_numpy()
    warnings = minutes[near & sounding] - window_s / 60
    return {
        "watched": near.any(),
        "warned": len(warnings) > 0,
        "lead_min": warnings.max(initial=0),
        "false_alarms": (far & raised).sum(),
        "far_days": far.sum() * window_s / 86400,
        "sounding_days": (far & sounding).sum() * window_s / 86400,
    }


def alarm_figures(
    predictions: pd.DataFrame, excluded: pd.DataFrame, horizon_min: float, threshold: float | None = None
) -> dict[str, Any]:
    """Warnings and false alarms at `threshold`, or at each fold's own.

    A patient is warned if the alarm sounds at some time within the horizon, and the lead time runs from the
    first such moment. An alarm that never clears is one false alarm, so the share of time that it sounds
    stands beside their number.

    The unusable windows among `excluded` are replayed too, so a patient whose last minutes
    cannot be judged counts as not warned.
    """
    unusable = excluded[excluded.status.str.startswith("unusable")]
    repeats = [unusable.assign(repeat=repeat) for repeat in predictions.repeat.unique()]
    table = pd.concat([predictions, *repeats], ignore_index=True)
    table = table[
        ~(table.duplicated(["repeat", "subject", "minutes_to_onset"]) & table.minutes_to_onset.notna())
    ]
    subjects = pd.DataFrame(
        {"subject": subject, "group": group, **_replay(part, threshold, horizon_min)}
        for (subject, group, _), part in table.groupby(["subject", "group", "repeat"])
    )
    watched = subjects[subjects.watched]
    leads = watched[watched.warned].groupby("subject").lead_min.mean().to_numpy()
    draws = np.random.default_rng(0).choice(leads, (RESAMPLES, len(leads))) if len(leads) else None
    return {
        "threshold": threshold,
        "patients": watched.subject.nunique(),
        "warned": rate(watched, watched.warned),
        "median_lead_min": estimate(
            np.array([np.nan]) if draws is None else np.median([leads, *draws], axis=1)
        ),
        "hours_watched": float(24 * subjects.groupby("subject").far_days.mean().sum()),
        "false_alarms_per_day": rate(subjects, subjects.false_alarms, subjects.far_days),
        "time_in_false_alarm": rate(subjects, subjects.sounding_days, subjects.far_days),
    }
