import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from ddp_worker import RUNS
from support import LOOPBACK, script_environment

from scd_dl.cli.trainer import run_trainer
from scd_dl.training.checkpoints import read_checkpoint


@pytest.fixture(scope="module")
def ranks(cohort, tmp_path_factory):
    out = tmp_path_factory.mktemp("ddp")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    command = [*torchrun, Path(__file__).with_name("ddp_worker.py"), cohort, out]
    result = subprocess.run(
        command, env=script_environment() | LOOPBACK, capture_output=True, text=True, timeout=800
    )
    assert result.returncode == 0, result.stderr[-6000:]
    return out


@pytest.mark.parametrize("name", RUNS)
def test_both_ranks_end_alike_and_test_as_one_process_does(ranks, name):
    first, second = (torch.load(ranks / f"{name}-{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    torch.testing.assert_close(
        first["weights"], read_checkpoint(first["checkpoint"])["state_dict"], rtol=0, atol=0
    )
    alone = run_trainer(["test", "--ckpt_path", first["checkpoint"], "--trainer.logger=false"])
    assert (
        first["metrics"]
        == second["metrics"]
        == pytest.approx({k: float(v) for k, v in alone.trainer.callback_metrics.items()})
    )
    counted = "test/subjects" if "follow-up" in name else "test/windows"
    assert name == "encoder" or first["metrics"][counted] == len(alone.datamodule.part("test"))


@pytest.mark.parametrize(
    ("name", "run"), [("lm-step", ("csscht", "--model.head=lm", "--model.steps=1")), ("trend", ("trend",))]
)
def test_full_batch_methods_reach_the_weights_of_one_process(ranks, fit, name, run):
    torch.testing.assert_close(
        torch.load(ranks / f"{name}-0.pt")["weights"], fit(*run).model.state_dict(), rtol=0.02, atol=0.02
    )


def test_predict_gives_each_window_once(ranks):
    table = pd.read_csv(next((ranks / "predict").rglob("predictions.csv")))
    assert not table.duplicated(["record", "start_s"]).any()
    assert table.risk.count() == (table.status == "ok").sum() > 50


def test_folds_as_separate_jobs_merge_to_the_same_result(cli, cohort):
    args = ["crossval", "--config=hrv", f"--data.cohort={cohort}", "--folds=2", "--repeats=2", "--out"]
    for job in (3, 0, 2, 1):
        assert not Path("jobs/metrics.json").exists()
        assert cli(*args, "jobs", "--overwrite", "--job", job).err.count(", fold") == 1
    cli(*args, "whole")
    assert Path("jobs/metrics.json").read_text() == Path("whole/metrics.json").read_text()
