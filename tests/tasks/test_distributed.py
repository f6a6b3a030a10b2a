import re
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from ddp_worker import RUNS
from support import COMMAND, LOOPBACK, script_environment

from scd_dl.cli.trainer import run_trainer
from scd_dl.storage.checkpoint import read_checkpoint


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


@pytest.fixture(scope="module")
def ranks(cohort, tmp_path_factory):
    out = tmp_path_factory.mktemp("ddp")
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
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
    assert name in ("encoder", "sae-first") or first["metrics"][counted] == len(alone.datamodule.part("test"))


@pytest.mark.parametrize(
    ("name", "run"), [("lm-step", ("csscht", "--model.head=lm", "--model.steps=1")), ("trend", ("trend",))]
)
def test_full_batch_methods_reach_the_weights_of_one_process(ranks, fit, name, run):
    torch.testing.assert_close(
        torch.load(ranks / f"{name}-0.pt")["weights"], fit(*run).model.state_dict(), rtol=0.02, atol=0.02
    )


def test_a_stage_leaves_idle_weights_as_one_process_does(ranks, fit):
    together, alone = torch.load(ranks / "sae-first-0.pt")["weights"], fit("sae", *RUNS["sae-first"][-2:])
    same = {name for name, weights in alone.model.named_parameters() if torch.equal(weights, together[name])}
    assert same == {name for name, _ in alone.model.named_parameters() if re.search("second|softmax", name)}


def test_two_machines_train_the_model_that_two_ranks_of_one_do(ranks, cohort, tmp_path):
    flags = [*RUNS["sae"], f"--data.cohort={cohort}", f"--out={tmp_path}", "--trainer.num_nodes=2"]
    shared = script_environment() | LOOPBACK | {"MASTER_PORT": str(free_port())}
    launchers = [
        subprocess.Popen(
            [*COMMAND, "fit", *flags],
            env=shared | {"NODE_RANK": str(node), "SCD_DL_CACHE": str(tmp_path / f"cache-{node}")},
            stderr=subprocess.PIPE,
            text=True,
        )
        for node in (1, 0)
    ]
    try:
        errors = [launcher.communicate(timeout=300)[1] for launcher in launchers]
    finally:
        for launcher in launchers:
            launcher.kill()
    assert [launcher.returncode for launcher in launchers] == [0, 0], errors
    [run] = (tmp_path / "checkpoints/sae").glob("version_*")
    assert not (run / "unfinished").exists()
    expected = torch.load(ranks / "sae-0.pt")["weights"]
    torch.testing.assert_close(read_checkpoint(run / "last.ckpt")["state_dict"], expected, rtol=0, atol=0)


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
