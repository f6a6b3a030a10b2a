import ast
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support import run_process

import scd_dl
from scd_dl.records.simulate import simulate_ecg

ROOT = Path(__file__).resolve().parents[1]
LAYERS = ["records", "signal", "nn", "storage", "data", "inference", "tasks", "evaluation", "cli"]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("checkpoints/fusion/*.md")]


def example(page, language, number=0):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[number]


def test_a_wheel_trains_and_scores_away_from_the_checkout(tmp_path, cohort, recording):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    prelude = f"""
import scd_dl.cli
assert scd_dl.__file__.startswith({str(tmp_path)!r})
assert scd_dl.cli.main(["score", {str(recording)!r}]) == 0
"""
    args = ["crossval", "--config=hrv", f"--data.cohort={cohort}", "--folds=2", "--out=o"]
    result = run_process(
        *args, prelude=prelude, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    )
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "o/report.html").is_file()


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_before_it(layer):
    nodes = [
        node
        for path in (ROOT / "scd_dl" / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
    ]
    imported = {".".join(node.module.split(".")[:2]) for node in nodes if isinstance(node, ast.ImportFrom)}
    assert imported and not imported & {f"scd_dl.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :]}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text()
    assert [
        link for link in re.findall(r"\]\((?!http|#)([^)#]+)", text) if not (page.parent / link).exists()
    ] == []
    assert not re.search(r"<!-- [\w-]+ -->\s*<!-- /", text)


def test_the_example_of_a_new_method_runs(cli, cohort, recording, monkeypatch):
    Path("pulse.py").write_text(example("extending.md", "python"))
    Path("pulse.yaml").write_text(example("extending.md", "yaml"))
    monkeypatch.syspath_prepend(".")
    cli("fit", "--config=pulse.yaml", f"--data.cohort={cohort}")
    cli("export", "checkpoints/pulse/version_0/last.ckpt", "model")
    patient, healthy = (
        scd_dl.load("model").score(scd_dl.read(r)).risk.tail(20).mean()
        for r in (recording, cohort.with_name("simulated-healthy-00"))
    )
    assert patient > 0.5 > healthy


def test_the_onnx_example_needs_only_onnxruntime_and_numpy(cli, fit):
    cli("export", fit("sae").run.checkpoint, "sae.onnx", "--format", "onnx")
    ecg = simulate_ecg(130, 128, ill=True)[0][:, 0]
    ecg.tofile("ecg.txt", "\n")
    script = (
        example("inference.md", "python", -1)
        + "import sys\nassert not {'torch', 'scd_dl'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    expected = scd_dl.load(fit("sae").run.checkpoint).score(ecg, 128).risk
    assert [float(line.split()[1]) for line in printed.splitlines()] == pytest.approx(
        list(expected), abs=1e-4
    )
