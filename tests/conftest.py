import functools
import os
import socket
from pathlib import Path

import pytest
from hypothesis import settings
from support import QUICK

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("seeded")

# The suite runs one process a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Many tests compare bits, so no GPU is seen. test_check_gpu.py hands this one to a process of its own.
os.environ.setdefault("SCD_DL_TEST_GPU", os.environ.get("CUDA_VISIBLE_DEVICES", "0"))
os.environ["CUDA_VISIBLE_DEVICES"] = ""
os.environ["HF_HUB_OFFLINE"] = "1"


@pytest.fixture(scope="session")
def shared():
    """Real recordings, which are not part of the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real recordings are not beside this checkout")
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory):
    """Keep every test out of the user's cache, and point downloads at a loopback port that refuses them."""
    # The processes of one run share a cache, so each recording is simulated and prepared once.
    run = tmp_path_factory.getbasetemp()
    run = run.parent if "PYTEST_XDIST_WORKER" in os.environ else run
    with socket.socket() as closed, pytest.MonkeyPatch.context() as patch:
        closed.bind(("127.0.0.1", 0))
        patch.setenv("SCD_DL_CACHE", str(run / "cache"))
        patch.setenv("SCD_DL_PHYSIONET_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        yield


@pytest.fixture(scope="session")
def cohort(_isolated):
    """A small simulated cohort's CSV."""
    from scd_dl.simulation.people import Simulation, simulate_cohort

    return simulate_cohort(Simulation(scd=6, healthy=6, minutes=50))


@pytest.fixture(scope="session")
def resting(_isolated):
    """The CSV of a small simulated cohort of twelve-lead ECGs, with targets."""
    from scd_dl.simulation.resting import simulate_resting_cohort

    return simulate_resting_cohort(48, 250)


@pytest.fixture(scope="session")
def recording(cohort):
    """The header of a simulated patient."""
    return cohort.parent / "simulated-scd-00.hea"


@pytest.fixture(scope="session")
def fit(cohort, tmp_path_factory):
    """Train a packaged config quickly, once, and return the finished `TrainerCLI`."""
    from scd_dl.cli.trainer import run_trainer

    @functools.cache
    def fit(config, *flags):
        out = tmp_path_factory.mktemp(config)
        # Drawing for TensorBoard takes longer than these fits do.
        logs = [] if any("--trainer.logger" in flag for flag in flags) else ["--trainer.logger=false"]
        return run_trainer(
            [
                "fit",
                "--config",
                config,
                f"--data.cohort={cohort}",
                f"--out={out}",
                *QUICK[config],
                *logs,
                *flags,
            ]
        )

    return fit


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder, and expect the given exit status."""
    from scd_dl.cli import main

    monkeypatch.chdir(tmp_path)

    def cli(*args, status=0):
        capsys.readouterr()
        result = main([str(arg) for arg in args])
        output = capsys.readouterr()
        assert result == status, output.err
        return output

    return cli


@pytest.fixture(scope="session")
def ecg():
    """Three minutes of one simulated lead at 250 Hz."""
    from scd_dl.simulation.people import simulate_ecg

    return simulate_ecg(180, 250, seed=5, ill=True)[0][:, 0]
