"""The whole path, through the same code as the separate commands."""

from pathlib import Path

import pandas as pd

from scd_dl.cli.trainer import run_trainer
from scd_dl.data.datamodule import SIMULATED_NOTE
from scd_dl.errors import require
from scd_dl.evaluation.protocols import quiet_lightning
from scd_dl.inference import export, load
from scd_dl.inference.plot import plot_scores
from scd_dl.inference.report import write_report
from scd_dl.training.experiment import Experiment


def run_demo(config: str, cohort: str, out: Path, overrides: list[str]) -> None:
    # This refuses a config that trains no risk model.
    experiment = Experiment.load(config, [flag for flag in overrides if flag.startswith("--config=")])
    outcome = experiment.make_data().declared
    outcome.require_windows(f"{config}: has no demo, since that")
    require(not outcome.covariates, f"{config}: has no demo with covariates; `scd-dl crossval` takes them")
    print(f"1/4 Training {config} on {cohort}", flush=True)
    flags = ["--config", config, "--data.cohort", cohort, "--out", str(out), *overrides]
    with quiet_lightning():
        cli = run_trainer(["fit", *flags, "--trainer.devices=1"])
        data, run = cli.datamodule, cli.run
        print(f"\n2/4 Testing on {len(data.split.test)} held-out subjects", flush=True)
        [scores] = cli.trainer.test(cli.model, data, verbose=False)
    for name, value in scores.items():
        if name.startswith("test/"):
            print(f"    {name.removeprefix('test/'):12} {value:.3g}")

    if cli.model.holds_training_data:
        exported = run.checkpoint
        print("\n3/4 Not exported, since this model holds training samples", flush=True)
    else:
        exported = export(run.checkpoint, run.folder / "export")
        print(f"\n3/4 Exported to {exported}", flush=True)

    test = data.part("test")
    record = test.groupby("record").label.sum().idxmax()
    [entry, *_] = (entry for entry in data.cohort.entries if entry.record == record)
    model, source = load(exported), entry.open()
    starts_s, window_s = test.start_s[test.record == record], model.inputs.window_s
    count = round((starts_s.max() - starts_s.min()) / window_s) + model.inputs.history
    grid = [s for k in range(count, -1, -1) if (s := starts_s.max() - k * window_s) >= 0]
    table = pd.DataFrame(model.scan(source, grid)).assign(record=record)
    print(f"\n4/4 Scoring {record}, of a held-out subject; the last windows:")
    print(table.tail().round(3).to_string(index=False))
    plot_scores(model, source, table, run.logs / "pictures" / "score.png")

    page = run.logs / "report.html"
    write_report(model, source, page)

    print(f"\nPictures: {run.logs / 'pictures'}")
    print(f"Logs:     tensorboard --logdir {run.root / 'lightning_logs'}")
    print(f"Next:     scd-dl score YOUR-RECORDING --model {exported}")
    caveat = "One split of few subjects is noisy; `scd-dl crossval` gives intervals."
    print(SIMULATED_NOTE if data.cohort.simulated else caveat)
    print(f"Open this report in a browser: {page}")
