"""The manual's links, tutorials and examples, and the examples in docstrings."""

import doctest
import pkgutil
import re
import shlex
import subprocess
import sys
from functools import partial
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from support import RESNET, blocks, example

import scd_dl
from scd_dl.simulation.people import simulate_ecg
from scripts.results.pages import pages

ROOT = Path(__file__).resolve().parents[1]
MODULES = [
    module.name
    for module in pkgutil.walk_packages(scd_dl.__path__, "scd_dl.")
    if ">>>" in Path(module.module_finder.find_spec(module.name).origin).read_text()
]


@pytest.fixture
def follow(cli):
    """Run a page's Python and its commands in order, and return the variables that it leaves."""

    def follow(page):
        variables = {}
        for language, code in blocks(page):
            if title := re.search('title="(.*)"', language):
                Path(title[1]).write_text(code)
            if language == "python":
                exec(code, variables)
            for line in code.splitlines() if language == "bash" else ():
                assert line.startswith("scd-dl ")
                cli(*shlex.split(line)[1:])
        return variables

    return follow


@pytest.mark.parametrize("page", pages(), ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    text = page.read_text()
    links = re.findall(r"\]\((?!http|#)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testmod(
        import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    )
    assert results.attempted and not results.failed


def test_the_tutorial_on_scoring(follow):
    left = follow("tutorials/score.md")
    assert list(left["table"].status) == ["ok"] * 5 and (left["beats"].kind == "V").any()
    assert Path("holter.html").is_file() and Path("labels/holter.scd").is_file()


def test_the_tutorial_on_training(follow):
    assert follow("tutorials/train.md")["metrics"]["subject"]["auroc"]["value"] > 0.7
    assert Path("outside/report.html").is_file()


def test_the_tutorial_on_a_backbone(follow, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("scd_dl.files.OWN_MODULES", {})
    [scores] = follow("tutorials/backbone.md")["scores"].itertuples()
    assert scores.p_st_elevation > 0.5 > scores.p_wide_qrs and "V2" in Path("new.html").read_text()


def test_the_tutorial_on_time_to_event(follow):
    left = follow("tutorials/survival.md")
    assert "<b>The ECG adds to the covariates" in Path("with_ecg/report.html").read_text()
    assert len(pd.read_csv("cox/hazard_ratios.csv")) == 8 and 0.3 < left["scores"].risk[0] < 1


def test_the_tutorial_on_layers(follow):
    left = follow("tutorials/layers.md")
    assert left["accuracy"] > 0.8 and left["atoms"].grad.any() and left["bands"].shape == (24, 16, 1280)


def test_the_example_of_training_from_python(cli, cohort):
    variables = {}
    exec(example("training.md", "python").replace('"cohort.csv"', repr(str(cohort))), variables)
    assert variables["scores"]["test/auroc"] > 0.9
    assert variables["model"].inputs == variables["data"].inputs


def test_the_command_for_a_gpu_on_the_cpu(cli, resting, monkeypatch):
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager", fullgraph=True))
    here = [f"--data.cohort={resting}", *RESNET, "--trainer.accelerator=cpu", "--trainer.max_epochs=1"]
    cli(*shlex.split(example("gpu.md", "bash"))[1:], *here, "--trainer.logger=false")
    assert len(scd_dl.load("checkpoints/resnet/version_0/last.ckpt").leads) == 12


def test_the_onnx_example_needs_only_onnxruntime_and_numpy(cli, fit):
    cli("export", fit("sae_paper").run.checkpoint, "sae.onnx", "--format", "onnx")
    ecg = simulate_ecg(130, 128, ill=True)[0][:, 0]
    ecg.tofile("ecg.txt", "\n")
    script = (
        example("inference.md", "python", -1)
        + "import sys\nassert not {'torch', 'scd_dl'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    expected = scd_dl.load(fit("sae_paper").run.checkpoint).score(ecg, 128).risk
    assert [float(line.split()[1]) for line in printed.splitlines()] == pytest.approx(
        list(expected), abs=1e-4
    )


def test_the_citation_has_the_version_and_the_constraints_hold_only_versions():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == scd_dl.__version__
    lines = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert lines and all(re.fullmatch(r"[\w-]+==[\w.]+", line) for line in lines)
