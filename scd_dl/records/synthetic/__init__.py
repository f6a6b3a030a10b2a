"""Short simulated strips with exact labels, of rhythms and signals that the open databases lack."""

from scd_dl.records.synthetic.other import NOT_ECG, simulate_not_ecg
from scd_dl.records.synthetic.rhythms import EVENTS, simulate_rhythm

__all__ = ["EVENTS", "NOT_ECG", "simulate_not_ecg", "simulate_rhythm"]
