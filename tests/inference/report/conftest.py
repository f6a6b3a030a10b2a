import numpy as np
import pandas as pd
import pytest
from torch import nn

from scd_dl.data import ImageInputs
from scd_dl.inference import Annotations, Model
from scd_dl.inference.report.findings import Findings
from scd_dl.outcomes import Onset
from scd_dl.records import Source
from scd_dl.storage.card import Card


@pytest.fixture(scope="session")
def made_up():
    """Findings with known answers: a 1 mV spike on each beat, by default one a second, and a risk of 0.1."""

    def made_up(minutes=20, beats_s=None, kinds=(), episodes=(), arrests=(), risks=(), **source):
        beats_s = np.arange(0.5, 60 * minutes) if beats_s is None else np.asarray(beats_s)
        fs, scale, reads = source.pop("fs", 250), source.pop("scale", 1), source.pop("reads", [])

        def samples(start, stop):
            reads.append(stop - start)
            near = beats_s[slice(*beats_s.searchsorted([start / fs - 1, stop / fs + 1]))]
            lag_s = np.arange(start, stop)[:, None] / fs - near
            return scale * np.exp(-0.5 * (lag_s / 0.012) ** 2).sum(1)

        beats = pd.DataFrame({"time_s": beats_s, "kind": "N"})
        for time_s, kind in dict(kinds).items():
            beats.loc[beats_s.searchsorted(time_s - 1e-6), "kind"] = kind
        rows = pd.DataFrame({"start_s": 60 * np.arange(minutes), "risk": 0.1, "status": "ok"})
        rows["end_s"] = rows.start_s + 60
        for minute, risk in dict(risks).items():
            rows.loc[minute, ["risk", "status"]] = risk, "unusable: flat" if np.isnan(risk) else "ok"
        annotations = Annotations(
            beats,
            pd.DataFrame(episodes, columns=["start_s", "end_s", "kind"]).astype(
                {"start_s": float, "end_s": float}
            ),
            60.0 * minutes,
            pd.DataFrame(arrests, columns=["start_s", "kind"]),
        )
        source = {"name": "holter.edf", "lead": "II", "calibrated": True} | source
        opened = Source(format="test", fs=fs, n_samples=int(60 * minutes * fs), samples=samples, **source)
        model = Model(Card(method="", model={}, classes=[]), ImageInputs(), nn.Identity(), Onset(), "test")
        return Findings(opened, rows, annotations, model)

    return made_up


@pytest.fixture(scope="session")
def eventful(made_up):
    """Twenty minutes with one of everything."""
    beats_s = np.arange(0.5, 1200)
    beats_s = beats_s[((beats_s < 301) | (beats_s > 304)) & ((beats_s < 1000) | (beats_s > 1050))]
    beats_s = np.sort([*beats_s, 101.0, 102.0])
    ventricular = [50.5, 70.5, 71.5, 100.5, 101.0, 101.5, 102.0]
    return made_up(
        beats_s=beats_s,
        kinds=dict.fromkeys(ventricular, "V") | {200.5: "S"},
        episodes=[(100.5, 102, "vt"), (300.5, 304.5, "pause"), (720, 780, "noise"), (1000, 1050, "vf")],
        arrests=[(1001, "vf")],
        risks={1: 0.9, 8: 0.5, 12: np.nan, 17: np.nan},
        name="<img src=x onerror=document.title='run'>{{7*7}}.edf",
        lead="</script><script>document.title='run'</script>",
    )
