"""scripts/check_gpu.py: its short form on the CPU, and its checks on a GPU where there is one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from scd_dl import nn
from scd_dl.nn import _compiled, hadamard, image, modwpt, pursuit
from scd_dl.tasks import FusionClassifier
from scd_dl.training.config import packaged_configs
from scripts.gpu.checks import CHECKS, run_check
from scripts.gpu.runs import RUNS
from scripts.gpu.setting import Failed, Setting, difference

SCRIPT, CPU = Path(__file__).parents[1] / "scripts/check_gpu.py", Setting(torch.device("cpu"))
# Other tests fit in single precision and in bfloat16.
SHORT = [name for name in CHECKS if not name.startswith(("fit/32", "fit/bf16"))]


def command(*args, **environment):
    whole = [sys.executable, SCRIPT, *map(str, args)]
    return subprocess.run(whole, env=os.environ | environment, capture_output=True, text=True, timeout=2000)


def assert_passed(result):
    if result["status"] == "skipped":
        pytest.skip(result["cause"])
    assert result["status"] == "passed", result.get("traceback", result["cause"])


@pytest.mark.parametrize("name", SHORT)
def test_on_the_cpu(name):
    assert_passed(run_check(name, CPU))


@pytest.fixture(scope="module")
def on_cuda(tmp_path_factory):
    out, parts = tmp_path_factory.mktemp("cuda") / "check.json", ["kernel", "model", "fit", "compile"]
    done = command(
        "--only", *parts, "--minutes=30", "--out", out, CUDA_VISIBLE_DEVICES=os.environ["SCD_DL_TEST_GPU"]
    )
    if "there is no device" in done.stderr:
        pytest.skip("there is no CUDA device")
    return json.loads(out.read_text())["checks"]


@pytest.mark.parametrize("part", ["kernel", "model", "fit", "compile"])
def test_on_cuda(on_cuda, part):
    results = {name: result for name, result in on_cuda.items() if name.startswith(part)}
    assert results and not {n: r for n, r in results.items() if r["status"] not in ("passed", "skipped")}


def test_every_packaged_config_is_fitted():
    assert {flags[0].removeprefix("--config=") for flags in RUNS.values()} == set(packaged_configs()) - {
        "gpu"
    }


def scaled(function, factor):
    return lambda *args, **kwargs: function(*args, **kwargs) * factor


@pytest.mark.parametrize(
    ("name", "owner", "attribute", "cause"),
    [
        ("modwpt", modwpt, "_band_responses", "values against plain torch"),
        ("turbo_image", image, "_turbo_table", "values against plain torch"),
        ("csscht_128", hadamard, "_columns", "values against plain torch"),
        ("csscht_4096", hadamard, "_stage", "values against plain torch"),
        ("omp_4", pursuit, "_solve", "gradient against plain torch"),
        ("sample_entropy", nn.entropy, "_centred", "values against plain torch"),
    ],
)
def test_a_wrong_kernel_fails(monkeypatch, name, owner, attribute, cause):
    monkeypatch.setattr(owner, attribute, scaled(getattr(owner, attribute), 1.02))
    assert run_check(f"kernel/{name}", CPU)["cause"].startswith(cause)


def test_a_kernel_that_differs_between_devices_fails(monkeypatch):
    monkeypatch.setattr(_compiled, "update_atoms", lambda *_: None)
    assert run_check("kernel/ksvd", CPU)["cause"].startswith("values against the CPU")


def test_a_fit_that_does_not_learn_fails(monkeypatch):
    monkeypatch.setattr(
        FusionClassifier, "compute_loss", lambda task, _: 1 + 0 * task.network.scorer.first.sum()
    )
    assert run_check("fit/32-true/fusion", CPU)["cause"].startswith("the loss of train went from 1 to 1")


@pytest.mark.parametrize(
    ("found", "expected", "cause"),
    [
        ([torch.nan] * 2, [torch.nan] * 2, "nothing but NaN"),
        ([0.0, 0.0], [0.0, 0.0], "nothing but NaN or zeros"),
        ([1.0, torch.nan], [1.0, 2.0], "NaN in other places"),
        ([1.0, torch.inf], [1.0, torch.inf], "differs by nan"),
        ([1.0], [1.0, 1.0], "shape"),
    ],
)
def test_a_result_that_says_nothing_fails(found, expected, cause):
    with pytest.raises(Failed, match=cause):
        difference("values", found, expected, 0.1)


def test_the_command_goes_on_after_a_failure_and_a_crash_and_writes_every_result(tmp_path, recording):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, torch\n"
        "torch.linalg.lstsq = lambda *_, **__: 1 / 0\n"
        "torch.cdist = lambda *_: os._exit(9)\n"
    )
    names, out = ["kernel/omp_4", "kernel/sample_entropy", "kernel/teager"], tmp_path / "check.json"
    flags = ["--device=cpu", "--data", recording.parent, "--out", out, "--only", *names]
    done = command(*flags, PYTHONPATH=os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]))
    report = json.loads(out.read_text())
    assert done.returncode == 1 and all(name in done.stdout for name in names)
    causes = [report["checks"][name].get("cause") for name in names]
    assert causes == ["ZeroDivisionError: division by zero", "its process died", None]
    assert (report["device"], report["data"]) == ("cpu", recording.parent.name)
    assert report["versions"]["torch"] == torch.__version__ and "commit" in report
