"""What a GPU would show, without one: a pretend device, and GPUs that are listed but do not work."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import DEVICE_RUNS, QUICK, script_environment

import scd_dl
from scd_dl import devices
from scd_dl.training.experiment import Experiment


@pytest.fixture(scope="module")
def results(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("device")
    command = [sys.executable, Path(__file__).with_name("device_worker.py"), cohort, folder]
    done = subprocess.run(command, env=script_environment(), capture_output=True, text=True, timeout=800)
    assert done.returncode == 0, done.stderr[-4000:]
    return json.loads((folder / "results.json").read_text())


@pytest.mark.parametrize("run", [" ".join(run) for run in DEVICE_RUNS], ids=lambda run: run.split()[0])
def test_a_config_fits_tests_and_scores_on_a_device_with_no_wait_in_a_step_and_no_triton(results, run):
    assert "error" not in results[run], results[run]["error"]
    waits = "--model.backbone=resnet" in run  # torchsurv's likelihood is computed on the CPU.
    assert [note for note in results[run]["notes"] if not (waits and note.startswith("wait"))] == []
    assert results[run]["cpu"] and results[run]["device"] == pytest.approx(results[run]["cpu"], abs=5e-3)


def test_the_pretend_device_catches_planted_faults(results):
    assert "same device" in results["cpu tensor"]["error"]
    assert "cannot become a NumPy array" in results["numpy"]["error"]
    for fault in ("wait", "triton"):
        assert {note.split()[0] for note in results[fault]["notes"]} == {fault}


@pytest.fixture
def old_driver(monkeypatch):
    def fail():
        raise RuntimeError("The NVIDIA driver on your system is too old (found version 11040).\nMore.")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "_lazy_init", fail)
    devices.cuda_fault.cache_clear()
    yield
    devices.cuda_fault.cache_clear()


@pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU that works cannot be made to fail")
def test_a_gpu_that_does_not_work_gives_the_cpu_or_a_message(cli, cohort, recording, old_driver):
    args = ["fit", "--config=hrv", f"--data.cohort={cohort}", *QUICK["hrv"], "--trainer.logger=false"]
    assert "the GPU cannot be used, so the CPU is" in cli(*args).err
    assert "update the NVIDIA driver" in cli(*args, "--config=gpu", status=1).err
    assert "update the NVIDIA driver" in cli("score", recording, "--device=cuda", status=1).err
    assert scd_dl.load("fusion", "auto").device.type == "cpu"


def test_one_device_is_the_default():
    assert Experiment.load("hrv").trainer["devices"] == 1


def test_a_torchaudio_of_another_build_gets_the_remedy(monkeypatch, tmp_path):
    (tmp_path / "torchaudio.py").write_text("raise RuntimeError('compiled with different CUDA versions')")
    monkeypatch.syspath_prepend(tmp_path)
    for name in [name for name in sys.modules if name.startswith("torchaudio")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(scd_dl.ScdError, match=r"different CUDA versions.*pip install"):
        devices.import_resample()
