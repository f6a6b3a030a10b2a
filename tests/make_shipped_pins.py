"""Write what each shipped model makes of the simulated records to fixtures/shipped.

Run it when a model is added. It never replaces a pin: a shipped model keeps its risks.
"""

import json
from pathlib import Path

import numpy as np

import scd_dl
from scd_dl.files import bundled
from scd_dl.simulation.people import write_wfdb
from scd_dl.simulation.rhythms import simulate_rhythm

PINS = Path(__file__).with_name("fixtures") / "shipped"
RECORDS = {"simulated": PINS.with_name("simulated"), "eventful": PINS / "eventful"}
SHIPPED = sorted(path.parent.name for path in bundled("checkpoints").glob("*/model.json"))
ENCODERS = [name for name in SHIPPED if name.startswith("encoder")]


def eventful():
    """At 128 Hz: two regular minutes, a flat one, three with ectopy, and one that is mostly fibrillation."""
    hearts = [
        simulate_rhythm(120, 128, 0, bpm=115),
        simulate_rhythm(60, 128, 2, bpm=115),
        simulate_rhythm(180, 128, 10, "vf", 130, bpm=115),
    ]
    regular, *ectopic = (signal for signal, _ in hearts)
    return np.concatenate([regular, np.zeros(60 * 128), *ectopic])


def labels(name):
    found = scd_dl.annotate(scd_dl.read(RECORDS["eventful"]), encoder=name, workers=1)
    return {
        "beats_s": list(found.beats.time_s),
        "kinds": "".join(found.beats.kind),
        "episodes": found.episodes[["kind", "start_s", "end_s"]].to_numpy().tolist(),
        "arrests": found.arrests[["kind", "start_s"]].to_numpy().tolist(),
    } | found.beats.filter(like="_ms").mean().round(2).to_dict()


def risks(name):
    model = scd_dl.load(name)
    pins = {"threshold": round(model.threshold, 6)}
    for record, path in RECORDS.items():
        table = model.score(scd_dl.read(path))
        pins[f"{record} risk"] = [None if risk != risk else round(risk, 5) for risk in table.risk]
        pins[f"{record} status"] = list(table.status)
    return pins


if __name__ == "__main__":
    PINS.mkdir(exist_ok=True)
    if not (PINS / "eventful.hea").exists():
        write_wfdb(PINS / "eventful", eventful()[:, None], 128, ("simulated by scd_dl: not a real person",))
    for name in SHIPPED:
        if not (path := PINS / f"{name}.json").exists():
            pins = labels(name) if name in ENCODERS else risks(name)
            lines = ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in pins.items())
            path.write_text(f"{{\n{lines}\n}}\n")
