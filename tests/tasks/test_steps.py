"""The gradient step: compiled, and with the fused optimiser under a gradient scaler."""

import json
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from support import QUICK, QUIET, run_process
from torch.utils.data import DataLoader, TensorDataset

from scd_dl.nn.muon import MuonAdam
from scd_dl.storage.checkpoint import read_checkpoint
from scd_dl.tasks import BaseTask
from scd_dl.tasks.compiling import compiled
from scd_dl.training.experiment import Experiment
from scripts.gpu.fits import compiled_fit
from scripts.gpu.setting import Setting

CPU = Setting(torch.device("cpu"))


class Line(BaseTask):
    def __init__(self, input_shape=(4,), classes=("a", "b"), compile=False):
        super().__init__(input_shape, classes, compile)
        torch.manual_seed(0)
        self.network = torch.nn.Linear(4, 2)


def pairs():
    x = torch.randn(32, 4, generator=torch.Generator().manual_seed(0))
    return DataLoader(TensorDataset(x, (x[:, 0] > 0).long()), 8)


@pytest.fixture
def graphs(monkeypatch):
    """Those that `torch.compile` captures from now on. They then run as they are."""
    captured = []

    def backend(graph, _):
        captured.append(graph)
        return graph.forward

    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend, fullgraph=True))
    yield captured
    compiled.cache_clear()


def test_compiling_changes_no_checkpoint_and_no_export(fit, cli, graphs):
    eager = fit("sae").run.checkpoint
    assert not graphs
    fast = fit("sae", "--model.compile=true").run.checkpoint
    assert len(graphs) >= 4  # One for each stage.
    first, second = map(read_checkpoint, (eager, fast))
    torch.testing.assert_close(second["state_dict"], first["state_dict"], rtol=0, atol=0)
    assert all(first[key] == second[key] for key in ("scd_dl", "hyper_parameters"))
    cli("export", eager, "eager")
    cli("export", fast, "fast")
    assert all(path.read_bytes() == Path("fast", path.name).read_bytes() for path in Path("eager").iterdir())


def test_a_method_of_ones_own_compiles(graphs):
    Trainer(max_epochs=2, **QUIET).fit(Line(compile=True), pairs())
    assert len(graphs) == 1


def test_folds_compile_too(cli, cohort, graphs):
    flags = [f"--data.cohort={cohort}", *QUICK["fusion"], "--model.epochs=1", "--model.compile=true"]
    cli("crossval", "--config=fusion", *flags, "--folds=2", "--parallel=1", "--out=cv")
    assert graphs and json.loads(Path("cv/metrics.json").read_text())
    assert "compile" not in Experiment.load("fusion").to_json()["model"]


def test_batches_of_varying_numbers_of_beats_compile():
    assert compiled_fit("sparse", CPU, steps=2)["gradient of finetune against eager"] < 1e-5


def test_a_missing_compiler_gets_a_message(cohort, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "absent"))
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path / "inductor"))
    flags = [f"--data.cohort={cohort}", *QUICK["fusion"], "--model.compile=true", f"--out={tmp_path}"]
    done = run_process("fit", "--config=fusion", *flags)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "leave out --model.compile" in done.stderr and "C++ compiler" in done.stderr


class Gradients(Callback):
    """Notes the first step's gradient as hooks see it, and as the optimiser does."""

    def on_before_optimizer_step(self, trainer, task, optimizer):
        self.seen = task.network.weight.grad.clone()

    def on_train_batch_end(self, trainer, task, *_):
        self.used = task.network.weight.grad.clone()


class OwnStep(Line):
    def optimizer_step(self, epoch, batch_idx, optimizer, optimizer_closure=None):
        optimizer.step(closure=optimizer_closure)


class OwnClipping(Line):
    def configure_gradient_clipping(self, optimizer, gradient_clip_val=None, gradient_clip_algorithm=None):
        self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)


@pytest.mark.parametrize("kind", [Line, OwnStep, OwnClipping])
@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_in_half_precision_the_optimiser_is_given_the_gradients_of_single(algorithm, kind):
    found = {}
    for precision in ("32-true", "16-mixed"):
        found[precision], clipping = Gradients(), {"gradient_clip_algorithm": algorithm}
        options = QUIET | CPU.trainer_options(precision) | clipping
        trainer = Trainer(max_steps=1, gradient_clip_val=0.05, callbacks=found[precision], **options)
        trainer.fit(kind(), pairs())
        assert kind is not Line or trainer.optimizers[0].defaults["fused"]
    single, half = found.values()
    torch.testing.assert_close((half.seen, half.used), (single.seen, single.used), atol=1e-3, rtol=0)
    size = half.used.abs().max() if algorithm == "value" else half.used.norm()
    assert 0.04 < size <= 0.05 + 1e-6 < half.seen.abs().max()


def test_a_checkpoint_of_an_unfused_optimiser_resumes_in_half_precision(tmp_path):
    trainer, path = Trainer(max_epochs=1, **QUIET), tmp_path / "old.ckpt"
    trainer.fit(task := Line(), pairs())
    for group in trainer.optimizers[0].param_groups:
        group["fused"] = None
    trainer.save_checkpoint(path)
    Trainer(max_epochs=2, **QUIET | CPU.trainer_options("16-mixed")).fit(
        later := Line(), pairs(), ckpt_path=path
    )
    assert not torch.equal(later.network.weight, task.network.weight)


def test_muon_skips_a_step_whose_gradients_overflowed():
    layers = [torch.nn.Conv1d(2, 16, 3) for _ in range(2)]
    layers[1].load_state_dict(layers[0].state_dict())
    x = torch.randn(4, 2, 9)
    for layer, factors in zip(layers, ([1, 1], [1, torch.inf, 1]), strict=True):
        optimizer, scaler = MuonAdam(layer.parameters(), fused=True), torch.GradScaler("cpu", 4)
        for factor in factors:
            optimizer.zero_grad()
            scaler.scale(factor * layer(x).square().mean()).backward()
            scaler.unscale_(optimizer)
            scaler.step(optimizer)
            scaler.update()
    torch.testing.assert_close(layers[1].state_dict(), layers[0].state_dict())
