"""Each fault is caused for real: the process is killed, the disk refuses, the file is cut."""

import json
import os
import resource
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from support import COMMAND, QUICK, run_process

from scd_dl.inference import export
from scd_dl.storage.checkpoint import read_checkpoint


def killed(args, name, nth=1):
    """Run the command, and SIGKILL it when it is about to put the nth file matching `name` in place."""
    prelude = f"""
import os, pathlib, signal
replace, seen = pathlib.Path.replace, []
def deadly(self, target):
    seen.extend([target] * pathlib.Path(target).match({name!r}))
    if len(seen) == {nth}:
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(self, target)
pathlib.Path.replace = deadly
"""
    result = run_process(*args, prelude=prelude)
    assert result.returncode == -signal.SIGKILL, result.stderr


def weights(path="checkpoints/sae/version_0/last.ckpt"):
    return read_checkpoint(path)["state_dict"]


@pytest.fixture
def settings(cohort):
    return ["--config=sae", f"--data.cohort={cohort}", *QUICK["sae"], "--trainer.logger=false"]


def test_a_killed_fit_resumes_to_the_weights_of_an_uninterrupted_one(cli, fit, settings):
    killed(["fit", *settings], "last.ckpt", 4)
    assert read_checkpoint("checkpoints/sae/version_0/last.ckpt")["scd_dl"]["training"]["epochs"] == 3
    assert "resuming" in cli("fit", *settings).err
    torch.testing.assert_close(weights(), weights(fit("sae").run.checkpoint), rtol=0, atol=0)
    assert not list(Path().rglob(".partial*"))


def test_a_kill_while_caching_then_two_runs_sharing_that_cache(cli, fit, settings):
    args = ["fit", *settings, "--data.cache_dir=cache"]
    killed(args, "windows/*.f32", 3)
    runs = [subprocess.Popen([*COMMAND, *args, f"--out={out}"], stderr=subprocess.PIPE) for out in "ab"]
    assert [(run.communicate(), run.returncode)[1] for run in runs] == [0, 0]
    for out in "ab":
        torch.testing.assert_close(
            weights(f"{out}/checkpoints/sae/version_0/last.ckpt"),
            weights(fit("sae").run.checkpoint),
            rtol=0,
            atol=0,
        )


def test_a_killed_crossval_keeps_its_finished_folds(cli, settings):
    args = ["crossval", *settings, "--folds=3", "--out"]
    killed([*args, "cut"], "folds/*.json", 3)
    assert not Path("cut/metrics.json").exists()
    notes = cli(*args, "cut").err
    assert "fold 2" in notes and "fold 1" not in notes
    cli(*args, "whole")
    assert Path("cut/predictions.csv").read_text() == Path("whole/predictions.csv").read_text()


def test_a_killed_export_leaves_no_model(cli, fit, recording):
    args = ["export", fit("hrv").run.checkpoint, "model"]
    killed(args, "model")
    assert not Path("model").exists()
    cli(*args)
    cli("score", recording, "--model", "model")
    assert [path.name for path in Path().iterdir()] == ["model"]


@contextmanager
def disk_with_room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    ("what", "size"), [("cache", 2000), ("last.ckpt", 50000), ("model", 2000), ("report.html", 50000)]
)
def test_a_full_disk_gives_a_clear_error_and_no_half_file(cli, fit, settings, what, size):
    checkpoint = fit("sae").run.checkpoint
    args = {
        "cache": ["fit", *settings, "--data.cache_dir=cache"],
        "last.ckpt": ["fit", *settings],
        "model": ["export", checkpoint, "model"],
        "report.html": ["crossval", *settings, "--folds=2", "--out=o"],
    }[what]
    with disk_with_room_for(size):
        error = cli(*args, status=1).err.splitlines()[-1]
    assert what in error and "cannot be written" in error
    assert not [path for path in Path().rglob("*") if what in path.name != "cache" or ".partial" in path.name]
    cli(*args)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_standard_output(recording):
    with Path("/dev/full").open("w") as full:
        result = subprocess.run(
            [*COMMAND, "score", recording], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (
        result.returncode == 1
        and result.stderr.endswith("No space left on device\n")
        and "Traceback" not in result.stderr
    )


def test_a_loss_that_is_not_finite_stops_the_fit(cli, settings):
    assert "lower the learning rate" in cli("fit", *settings, "--model.lr=[1e30,1,1,1]", status=1).err
    assert not list(Path().rglob("*.ckpt"))


class Payload:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def with_card(checkpoint, **changes):
    return checkpoint | {"scd_dl": checkpoint["scd_dl"] | changes}


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("truncated", "truncated"),
        ("flipped", "damaged"),
        ("text", "not a checkpoint"),
        ("foreign", "not an scd_dl model"),
        ("newer", "format version 99"),
        ("pickle", "could run code"),
        ("import", "unknown task 'os.mkdir'"),
    ],
)
def test_a_bad_checkpoint_is_refused_by_name_and_never_run(cli, fit, recording, fault, message):
    good, bad = fit("sae").run.checkpoint, Path("bad.ckpt")
    content, checkpoint = good.read_bytes(), read_checkpoint(good)
    at = content.index(checkpoint["state_dict"]["network.first.weight"].numpy().tobytes())
    spoiled = {
        "truncated": content[:-3000],
        "flipped": content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :],
        "text": b"hello",
        "foreign": {"state_dict": {"weight": torch.ones(2)}},
        "newer": with_card(checkpoint, format_version=99),
        "pickle": checkpoint | {"extra": Payload()},
        "import": with_card(checkpoint, method="os.mkdir", model={"path": "ran"}),
    }[fault]
    bad.write_bytes(spoiled) if isinstance(spoiled, bytes) else torch.save(spoiled, bad)
    for args in (["score", recording, "--model", bad], ["export", bad, "out"], ["test", "--ckpt_path", bad]):
        error = cli(*args, status=1).err
        assert error.startswith("error: bad.ckpt: ") and message in error
    assert [path.name for path in Path().iterdir()] == ["bad.ckpt"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 99}, "format version 99"),
        ({"format_version": None}, "not an scd_dl model"),
        ({"threshold": "high"}, "bad threshold"),
        ({"model": {"hidden": [3, 3]}}, "do not fit"),
        ({"model": {"hidden": [10**9, 10**9]}}, "do not fit"),
        ({"inputs": {"name": "ImageInputs", "settings": {"size": 10**6}}}, "size must be"),
        ("model.json", "truncated"),
        ("model.safetensors", "truncated"),
    ],
)
def test_a_bad_export_is_refused_by_name(cli, fit, recording, changes, message):
    card = export(fit("sae").run.checkpoint, "bad") / "model.json"
    if isinstance(changes, str):
        os.truncate(Path("bad", changes), 500)
    else:
        card.write_text(json.dumps(json.loads(card.read_text()) | changes))
    error = cli("score", recording, "--model", "bad", status=1).err.splitlines()[-1]
    assert error.startswith("error: bad") and message in error


def test_another_runs_results_are_kept_unless_told_otherwise(cli, cohort):
    args = ["crossval", "--config=hrv", f"--data.cohort={cohort}", "--folds=2", "--out=o"]
    cli(*args)
    before = shutil.copy("o/metrics.json", "before.json")
    assert "another run" in cli(*args, "--model.c=5", status=1).err
    assert Path(before).read_text() == Path("o/metrics.json").read_text()
    cli(*args, "--model.c=5", "--overwrite")
    assert json.loads(Path("o/metrics.json").read_text())["config"]["model"]["c"] == 5


def test_an_edited_cohort_reuses_neither_a_fit_nor_folds(cli, cohort):
    text = cohort.read_text().replace("\nsim", f"\n{cohort.parent}/sim")
    Path("c.csv").write_text(text)
    args = ["--config=sae", "--data.cohort=c.csv", *QUICK["sae"], "--trainer.logger=false"]
    cli("fit", *args, "--model.lr=[0.01,1e30,1e30,1e30]", status=1)
    cli("crossval", *args, "--folds=2", "--out=o")
    Path("c.csv").write_text(text.replace(",simulated\n", ",simulated again\n"))
    assert "resuming" not in cli("fit", *args, "--model.lr=[0.01,1e30,1e30,1e30]", status=1).err
    cli("crossval", *args, "--folds=2", "--out=o")
    assert "simulated again" in Path("o/predictions.csv").read_text()
