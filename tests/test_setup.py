"""scripts/setup.sh, in a copy of the checkout whose pip installs nothing and whose torch is a stub."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MISMATCH = "raise RuntimeError('compiled with different CUDA major versions')"
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs bash")


@pytest.fixture
def setup(tmp_path):
    for folder in ("scripts", ".venv/bin", "torch-2.12.0.dist-info"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("scripts/setup.sh", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / "torch-2.12.0.dist-info/METADATA").write_text("Name: torch\nVersion: 2.12.0\n")
    # With -S, Python sees only the stubs in the working folder.
    python = f'[ "$1" = -m ] && echo "$@" >>pip.log || exec {shlex.quote(sys.executable)} -BES "$@"'
    for name in ("python", "pip"):
        (tmp_path / ".venv/bin" / name).write_text(f"#!/bin/sh\n{python}\n")
        (tmp_path / ".venv/bin" / name).chmod(0o755)

    def setup(version, cuda, torchaudio):
        (tmp_path / "torch.py").write_text(f"__version__ = {version!r}\nclass version: cuda = {cuda!r}")
        (tmp_path / "torchaudio.py").write_text(torchaudio)
        return subprocess.run(["bash", "scripts/setup.sh"], cwd=tmp_path, capture_output=True, text=True)

    return setup


@pytest.mark.parametrize(
    ("version", "cuda", "index"),
    [("2.12.0+cu126", "12.6", "cu126"), ("2.12.0", "12.8", "cu128"), ("2.12.0", None, "cpu")],
)
def test_a_torchaudio_that_cannot_load_stops_it_with_the_remedy(setup, tmp_path, version, cuda, index):
    done = setup(version, cuda, MISMATCH)
    remedy = f"--force-reinstall --no-deps torchaudio --index-url https://download.pytorch.org/whl/{index}"
    assert done.returncode == 1 and not list(tmp_path.glob(".venv/.installed-*"))
    assert shlex.split(done.stderr.splitlines()[-1]) == [
        str(tmp_path / ".venv/bin/python"),
        *f"-m pip install {remedy}".split(),
    ]


def test_a_pair_that_loads_is_kept(setup, tmp_path):
    assert setup("2.12.0+cu126", "12.6", "").returncode == 0
    assert (tmp_path / ".venv/.installed-base").is_file()
    [install] = (tmp_path / "pip.log").read_text().splitlines()
    assert install.endswith(".venv/constraints.txt") and " torch==2.12.0 " in install
    pinned = {line.split("==")[0] for line in (tmp_path / ".venv/constraints.txt").read_text().splitlines()}
    assert "lightning" in pinned and not pinned & {"torch", "torchaudio"}
