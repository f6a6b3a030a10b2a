import ast
import os
import re
import subprocess
import sys
import zipfile
from importlib.util import find_spec
from pathlib import Path

from support import run_process

ROOT = Path(__file__).resolve().parents[1]


def test_a_wheel_trains_and_scores_away_from_the_checkout(tmp_path, cohort, recording):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    assert "PhysioNet" in next(tmp_path.glob("site/*.dist-info/licenses/NOTICE")).read_text()
    assert (tmp_path / "site/scd_dl/_bundled/configs/cohorts/papers.csv").is_file()
    prelude = f"""
import scd_dl.cli
assert scd_dl.__file__.startswith({str(tmp_path)!r})
assert scd_dl.cli.main(["score", {str(recording)!r}, "--report=page.html"]) == 0
assert scd_dl.cli.main(["annotate", {str(recording)!r}, "--out=labels"]) == 0
assert scd_dl.load().beats_model.name == "rhythm" and scd_dl.load("fusion")
"""
    args = ["crossval", "--config=hrv", f"--data.cohort={cohort}", "--folds=2", "--out=o"]
    result = run_process(
        *args, prelude=prelude, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    )
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "o/report.html").is_file()


def test_scoring_imports_nothing_that_only_training_needs(recording):
    prelude = """
import atexit, sys
heavy = {"lightning", "scd_dl.tasks", "matplotlib", "sklearn", "scipy", "numba", "requests", "joblib"}
atexit.register(lambda: print("imported", sorted(heavy & set(sys.modules)), file=sys.stderr))
"""
    result = run_process("score", recording, prelude=prelude)
    assert result.returncode == 0 and "imported []" in result.stderr, result.stderr


def sources():
    """The syntax nodes of the package, with their files."""
    paths = (ROOT / "scd_dl").rglob("*.py")
    return [
        (path.relative_to(ROOT), node) for path in paths for node in ast.walk(ast.parse(path.read_text()))
    ]


def test_nothing_uses_a_private_name_of_lightning():
    folder = Path(find_spec("lightning").origin).parent
    text = "".join(path.read_text() for path in folder.glob("[fp]*/**/*.py"))
    theirs = set(re.findall(r"(?:def |class |self\.|^)(_[a-zA-Z]\w*)", text, re.MULTILINE)) | {"fit_loop"}
    assert {"_LRCallback", "_ddp_kwargs", "_data_source"} < theirs
    users = {path for path in ROOT.glob("scd_dl/**/*.py") if "lightning" in path.read_text().lower()}
    nodes = [(path, node) for path, node in sources() if ROOT / path in users]
    assert nodes
    ours = {(path, n.name) for path, n in nodes if isinstance(n, ast.FunctionDef) and n.col_offset == 0}
    found = [
        (path, name)
        for path, node in nodes
        for name in (getattr(node, key, None) for key in ("attr", "name", "value"))
        if isinstance(name, str) and name in theirs and (path, name) not in ours
    ]
    assert found == []
