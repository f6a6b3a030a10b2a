"""Add a checkpoint, an export and their risks for each method to fixtures/format-N, leads-N or follow-up-N.

Run it once for each new format version. It never replaces a fixture: those stand for files that users hold.
"""

import json
import shutil
import tempfile
from pathlib import Path

from support import ENCODER, FOLLOW_UP, FRONT_ENDS, METHODS, PERSON, QUICK

import scd_dl
from scd_dl.cli.trainer import run_trainer
from scd_dl.inference import export
from scd_dl.simulation.people import simulate_ecg, write_wfdb
from scd_dl.simulation.resting import simulate_resting, write_leads
from scd_dl.storage.migration import FORMAT_VERSION

FIXTURES = Path(__file__).with_name("fixtures")
RUNS = {name: [f"--config={name}", *QUICK[name]] for name in METHODS}
RUNS["sae"] += ["--data.inputs.size=8", "--model.hidden=[8,4]"]
RUNS["endtoend"] += ["--model.channels=2", "--model.width=8", "--model.n_atoms=4", "--model.max_atoms=2"]
RUNS |= {head: [*RUNS["csscht"], f"--model.head={head}", "--model.max_beats=60"] for head in ("knn", "lm")}
RUNS["fourier"] = [*RUNS["hrv"], "--model.head=fourier"]
RUNS |= {name: [*RUNS[name], "--model.head=svm"] for name in ("csscht", "hrv")}
# A card does not spell out the defaults of its front end, so each of those is pinned too.
SMALL = ["--config=resnet", "--data.inputs.leads=[II,V2]", "--model.width=4", "--model.members=1"]
LEAD_RUNS = {name: [*SMALL, f"--model.front_end={name}", "--trainer.max_epochs=10"] for name in FRONT_ENDS}
# The shipped encoder is large, so a narrow one stands in for it.
NARROW = ["--config=encoder", *ENCODER, "--model.epochs=40", "--data.strips=64", "--trainer.logger=false"]


def store(folder, flags):
    with tempfile.TemporaryDirectory() as scratch:
        checkpoint = run_trainer(["fit", *flags, f"--out={scratch}"]).run.checkpoint
        export(checkpoint, folder, with_samples=True)
        shutil.copy(checkpoint, folder)
    return scd_dl.load(folder)


if __name__ == "__main__":
    FIXTURES.mkdir(exist_ok=True)
    if not (FIXTURES / "simulated.hea").exists():
        signal = simulate_ecg(900, 200, seed=99, change_from_s=600)[0][:, :1]
        write_wfdb(FIXTURES / "simulated", signal, 200, ("simulated by scd_dl: not a real person",))
    if not (FIXTURES / "resting.hea").exists():
        write_leads(
            FIXTURES / "resting", simulate_resting(10, 250, 99, ["wide_qrs"])[[1, 7]], 250, ["II", "V2"]
        )
    for name, flags in RUNS.items():
        if not (folder := FIXTURES / f"format-{FORMAT_VERSION}" / name).exists():
            risks = store(folder, flags).score(scd_dl.read(FIXTURES / "simulated")).risk.round(6)
            (folder / "risks.json").write_text(json.dumps([None if r != r else r for r in risks]) + "\n")
    for name, flags in LEAD_RUNS.items():
        if not (folder := FIXTURES / f"leads-{FORMAT_VERSION}" / name).exists():
            scores = store(folder, flags).score(scd_dl.read_leads(FIXTURES / "resting", ["II", "V2"]))
            (folder / "risks.json").write_text(scores.filter(regex="^p_").iloc[0].round(6).to_json() + "\n")
            if name != "none":
                (folder / "last.ckpt").unlink()
    for name, flags in FOLLOW_UP.items():
        if not (folder := FIXTURES / f"follow-up-{FORMAT_VERSION}" / name).exists():
            with tempfile.TemporaryDirectory() as scratch:
                if name == "encoder":
                    flags = [
                        *flags,
                        f"--model.init={run_trainer(['fit', *NARROW, f'--out={scratch}']).run.checkpoint}",
                    ]
                model = store(folder, flags)
            risk = model.score(
                scd_dl.read(FIXTURES / "resting") if model.leads else None, covariates=PERSON
            ).risk[0]
            (folder / "risks.json").write_text(f"[{risk:.6f}]\n")
