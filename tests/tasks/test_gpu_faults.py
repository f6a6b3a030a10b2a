"""What a GPU would show, without one: a pretend device, and GPUs that are listed but do not work."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import QUICK, script_environment

import scd_dl
from scd_dl.nn import devices
from scd_dl.training.experiment import Experiment
from scripts.gpu.kernels import KERNELS
from scripts.gpu.runs import BRIEF, RUNS, VARIANTS

# The GPU check must keep a GPU's rules too.
CHECKS = [f"kernel/{name}" for name in KERNELS]
CHECKS += ["model/encoder-v2", "model/transfer-v2", "fit/32-true/sparse", "speed/step/survival_resnet"]
CHECKS += ["speed/kernel/ksvd_step"]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("device")
    command = [sys.executable, Path(__file__).with_name("device_worker.py"), folder, *CHECKS]
    done = subprocess.run(command, env=script_environment(), capture_output=True, text=True, timeout=800)
    assert done.returncode == 0, done.stderr[-4000:]
    return json.loads((folder / "results.json").read_text())


@pytest.mark.parametrize("run", RUNS | VARIANTS)
def test_a_config_fits_tests_and_scores_on_a_device_with_no_wait_in_a_step_and_no_triton(results, run):
    if run == "resnet_imagenet":
        pytest.importorskip("timm")
    assert "error" not in results[run], results[run]["error"]
    assert results[run]["waits"] == {} and results[run]["triton"] == []
    assert results[run]["steps"] >= 2 if run in BRIEF else results[run]["steps"] == 0


def test_the_pretend_device_catches_planted_faults(results):
    assert "same device" in results["cpu tensor"]["error"]
    assert "cannot become a NumPy array" in results["numpy"]["error"]
    assert results["triton"]["triton"] and not results["triton"]["waits"]
    for fault in ("read", "upload", "indices"):
        assert sum(results[fault]["waits"].values()) == results[fault]["steps"] > 0, fault


def test_a_cohort_that_fits_is_uploaded_once_and_trains_the_same_model(results):
    resident, streamed = results["resident"], results["streamed"]
    assert resident["loss"] == streamed["loss"] > 0 and not streamed["waits"]
    assert resident["uploaded"] < streamed["uploaded"] / 2


@pytest.mark.parametrize("name", CHECKS)
def test_the_gpu_check_passes_on_a_device(results, name):
    assert results[name]["status"] == "passed", results[name]["traceback"]


@pytest.fixture
def old_driver(monkeypatch):
    def fail():
        raise RuntimeError("The NVIDIA driver on your system is too old (found version 11040).\nMore.")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "_lazy_init", fail)
    devices.cuda_fault.cache_clear()
    yield
    devices.cuda_fault.cache_clear()


def test_a_gpu_that_does_not_work_gives_the_cpu_or_a_message(cli, cohort, recording, old_driver):
    args = ["fit", "--config=hrv", f"--data.cohort={cohort}", *QUICK["hrv"], "--trainer.logger=false"]
    assert "the GPU cannot be used, so the CPU is" in cli(*args).err
    assert "update the NVIDIA driver" in cli(*args, "--config=gpu", status=1).err
    assert "update the NVIDIA driver" in cli("score", recording, "--device=cuda", status=1).err
    assert scd_dl.load("fusion", "auto").device.type == "cpu"


@pytest.fixture
def probed(monkeypatch):
    """Four GPUs, of which the first is full; and the list of those that were touched."""
    touched, ones = [], torch.ones

    def on_gpu(*size, device=None, **options):
        if str(device).startswith("cuda"):
            touched.append(device)
            if device == "cuda:0":
                raise torch.OutOfMemoryError("CUDA error: out of memory")
            device = None
        return ones(*size, device=device, **options)

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch, "ones", on_gpu)
    devices.cuda_fault.cache_clear()
    yield touched
    devices.cuda_fault.cache_clear()


@pytest.mark.parametrize(
    ("asked", "rank", "gpu"),
    [
        ("[1]", {}, 1),
        ("[2,3]", {}, 2),
        ("[2,3]", {"LOCAL_RANK": "1"}, 3),
        ("4", {"LOCAL_RANK": "2"}, 2),
        ("auto", {"SLURM_LOCALID": "3"}, 3),
    ],
)
def test_a_rank_touches_only_its_own_gpu(probed, monkeypatch, asked, rank, gpu):
    for name, value in rank.items():
        monkeypatch.setenv(name, value)
    assert Experiment.load("hrv", [f"--trainer.devices={asked}"]).trainer["accelerator"] == "auto"
    assert probed == [f"cuda:{gpu}"]


@pytest.mark.parametrize("flag", ["devices=2", "devices=[0]", "num_nodes=2"])
def test_a_run_that_needs_a_full_gpu_stops_and_leaves_no_rank_on_the_cpu(probed, flag):
    with pytest.raises(scd_dl.ScdError, match=r"GPU 0 cannot be used: .*out of memory; free it"):
        Experiment.load("hrv", [f"--trainer.{flag}"])


def test_scoring_touches_only_its_own_gpu(probed):
    assert devices.to_device(torch.nn.Identity(), "cuda:2") and probed == ["cuda:2"]


def test_a_missing_gpu_is_named_before_any_download(cli):
    assert (
        "finds no GPU" in cli("fit", "--config=resnet", "--config=gpu", "--data.cohort=ptb-xl", status=1).err
    )


def test_one_device_is_the_default():
    assert Experiment.load("hrv").trainer["devices"] == 1


def test_a_torchaudio_of_another_build_gets_the_remedy(monkeypatch, tmp_path):
    (tmp_path / "torchaudio.py").write_text("raise RuntimeError('compiled with different CUDA versions')")
    monkeypatch.syspath_prepend(tmp_path)
    for name in [name for name in sys.modules if name.startswith("torchaudio")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(scd_dl.ScdError, match=r"different CUDA versions.*pip install"):
        devices.import_resample()
