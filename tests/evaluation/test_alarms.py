"""Warnings and false alarms, on risks whose right counts can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from scd_dl.evaluation.alarms import alarm_figures, describe_alarms

NONE = pd.DataFrame({"status": pd.Series(dtype=str)})


def minutes(count, risk, **columns):
    start_s = 60.0 * np.arange(count)
    usual = {"subject": "p", "group": "control", "record": "r", "minutes_to_onset": np.nan, "label": 0}
    table = pd.DataFrame({"start_s": start_s, "end_s": start_s + 60, "risk": risk})
    return table.assign(repeat=0, threshold=0.5, **usual | columns)


def values(table):
    return {k: v["value"] if isinstance(v, dict) else v for k, v in alarm_figures(table, NONE, 30).items()}


def test_alarm_figures_by_hand():
    patient = pd.DataFrame(
        {"subject": "p", "group": "scd", "minutes_to_onset": np.arange(780, 0, -1.0), "risk": 0.0}
    )
    patient.loc[patient.minutes_to_onset.between(300, 309) | (patient.minutes_to_onset <= 12), "risk"] = 1.0
    missed = patient.assign(subject="q", risk=0.0)
    table = pd.concat([patient, missed]).assign(repeat=0, record="r", threshold=0.5, start_s=0, end_s=60)
    loose_lead = (
        table.tail(30).assign(subject="r", status="unusable: flat").drop(columns=["risk", "threshold"])
    )
    found = {k: v["value"] for k, v in alarm_figures(table, loose_lead, 30).items() if isinstance(v, dict)}
    assert found == pytest.approx(
        {"warned": 1 / 3, "median_lead_min": 10, "false_alarms_per_day": 1, "time_in_false_alarm": 11 / 1440}
    )


@pytest.mark.parametrize(("from_min", "warned", "false_alarms"), [(100, 0, 1), (45, 1, 0), (10, 1, 0)])
def test_an_alarm_is_false_or_a_warning_but_never_both(from_min, warned, false_alarms):
    left = np.arange(780, 0, -1.0)
    found = values(minutes(780, 1.0 * (left <= from_min), group="scd", minutes_to_onset=left))
    assert (found["warned"], found["false_alarms_per_day"] / 2) == (warned, false_alarms)


def test_short_excerpts_give_a_share_of_time_and_no_rate():
    excerpts = pd.concat([minutes(15, 1.0, record=f"r{i}") for i in range(96)])
    found, day = values(excerpts), minutes(1440, 1.0, subject="q")
    assert found["false_alarms_per_day"] is None and found["time_in_false_alarm"] == pytest.approx(14 / 15)
    assert "No stretch lasts" in describe_alarms(alarm_figures(excerpts, NONE, 30))
    mixed = values(pd.concat([excerpts, day]))
    assert values(day)["false_alarms_per_day"] == mixed["false_alarms_per_day"] == 1
    assert (mixed["hours_watched"], mixed["hours_for_rate"]) == pytest.approx((48, 24))


def test_each_event_of_a_patient_is_watched_and_distant_outcomes_are_not():
    before = {"group": "scd", "label": 1, "minutes_to_onset": np.arange(10, 0, -1.0)}
    events = [minutes(10, 1.0, event="first", **before), minutes(10, 0.0, event="second", **before)]
    found = values(pd.concat([*events, minutes(600, 1.0, subject="q", group="scd", label=1, event="")]))
    assert (found["patients"], found["warned"], found["hours_watched"]) == (1, 0.5, 0)
