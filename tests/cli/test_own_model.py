"""A researcher's own method, through every command."""

import io
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import LOOPBACK, blocks, example, run_process

from scd_dl.storage.checkpoint import read_checkpoint

# Unlike `python -m`, the installed command does not look for modules in the current folder.
ISOLATED = os.environ | LOOPBACK | {"PYTHONSAFEPATH": "1"}
# Each command gets a process that knows nothing of the others, without importing torch again for each.
EACH_IN_A_FORK = """
import gc, json, os, sys
gc.set_threshold(50_000)
import scd_dl.cli.commands, scd_dl.cli.trainer, scd_dl.evaluation
for name, args in json.loads(sys.argv[1]).items():
    if not os.fork():
        sys.stdout, sys.stderr = open(f"{name}.out", "w"), open(f"{name}.err", "w")
        print("status", scd_dl.cli.main(args), file=sys.stderr, flush=True)
        os._exit(0)
    os.wait()
"""


@pytest.fixture
def study(tmp_path, monkeypatch, cohort, recording):
    """A folder with the files that the manual's example names."""
    monkeypatch.chdir(tmp_path)
    table = pd.read_csv(cohort)
    table.assign(record=[cohort.with_name(name) for name in table.record]).to_csv("cohort.csv", index=False)
    shutil.copy(recording.with_suffix(".dat"), ".")
    shutil.copy(recording, "holter.hea")
    Path("heartrate.py").write_text(example("extending.md", "python"))
    Path("heartrate.yaml").write_text(example("extending.md", "yaml"))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_the_example_goes_through_every_command(study):
    [lines] = [code for language, code in blocks("extending.md") if language == "bash"]
    commands = {args[1]: args[1:] for args in map(shlex.split, lines.splitlines())}
    assert list(commands) == ["fit", "test", "crossval", "export", "score", "monitor"]
    refused = {f"bare-{name}": [name, *args[3:]] for name, args in commands.items()}
    refused["bare-export"][-1] = "other"
    commands["fit"] += ["--data.workers=1"]
    subprocess.run(
        [sys.executable, "-c", EACH_IN_A_FORK, json.dumps(commands | refused)], env=ISOLATED, timeout=600
    )
    errors = {name: Path(f"{name}.err").read_text() for name in commands | refused}
    for name in commands:
        assert errors[name].endswith("status 0\n"), errors[name]
    for name in refused:
        assert errors[name].endswith("status 1\n") and "--import MODULE" in errors[name], errors[name]
    card = read_checkpoint("checkpoints/heartrate/version_0/last.ckpt")["scd_dl"]
    assert card["training"]["epochs"] == 20 and "test/auroc" in Path("test.out").read_text()
    assert json.loads(Path("cv/metrics.json").read_text())["subject"]["auroc"]["value"] > 0.9
    risks = pd.read_csv("score.out").risk
    events = pd.read_json(io.StringIO(Path("monitor.out").read_text()), lines=True)
    assert risks.tail(20).mean() > 0.5
    assert list(events.query("event == 'window'").risk) == pytest.approx(list(risks), abs=1e-3, nan_ok=True)


NOISY = """
from pathlib import Path

import torch
from heartrate import HeartRate


class Noisy(HeartRate):
    def training_step(self, batch, batch_idx):
        with Path(f"draws-{self.global_rank}").open("a") as file:
            print(float(torch.rand(())), file=file)
        loss = torch.nn.functional.cross_entropy(self.network(batch.x), batch.y)
        self.log("train/loss", loss)
        return loss
"""


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_workers_and_ranks_import_it_too_and_ranks_draw_their_own_noise(study, tmp_path, strategy):
    Path("noisy.py").write_text(NOISY)
    result = run_process(
        *(
            "fit",
            "--import=noisy",
            "--config=heartrate.yaml",
            "--model=noisy.Noisy",
            "--trainer.max_epochs=2",
        ),
        *("--trainer.accelerator=cpu", "--trainer.devices=2", f"--trainer.strategy={strategy}"),
        *("--data.cohort=cohort.csv", "--data.workers=2", "--trainer.logger=false"),
        env=ISOLATED,
    )
    assert result.returncode == 0, result.stderr
    [checkpoint] = tmp_path.rglob("*.ckpt")
    assert read_checkpoint(checkpoint)["scd_dl"]["training"]["epochs"] == 2
    first, second = (Path(f"draws-{rank}").read_text().split() for rank in (0, 1))
    assert len({*first, *second}) == 2 * len(first) > 4 and result.stderr.count("windows:") == 1


@pytest.mark.parametrize(
    ("source", "message"),
    [(None, "No module named 'faulty'"), ("a = 1\n1 / 0", "faulty.py, line 2: ZeroDivisionError")],
)
def test_a_module_that_cannot_be_imported_is_named_with_the_cause(cli, monkeypatch, source, message):
    monkeypatch.setattr(sys, "path", list(sys.path))
    if source:
        Path("faulty.py").write_text(source)
    assert message in cli("score", "--import=faulty", "holter.hea", status=1).err
