"""Short fits: each must learn, resume, export and score as on the CPU, and its step must compile."""

from collections import defaultdict
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import torch
from lightning.pytorch import Callback, Trainer
from torch.utils._python_dispatch import TorchDispatchMode

from scd_dl.inference import export
from scd_dl.storage.checkpoint import read_checkpoint
from scd_dl.tasks import EncoderTask
from scripts.gpu.agreement import GRADIENTS, as_on_a_gpu, same_scores
from scripts.gpu.runs import BRIEF, RUNS, VARIANTS
from scripts.gpu.setting import Figures, Setting, difference, expect
from scripts.gpu.training import Fit, Waits, cohort_flags, descends

PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")
# Enough steps for the loss of every stage to fall, though 16-mixed skips its first few.
_SAE = ["--model.epochs=[6,10,20,8]"]
_ENCODER = ["--model.pretrain_epochs=2", "--model.epochs=4", "--data.strips=96", "--data.batch_size=8"]
_NO_AUGMENTATION = ["--model.crop_s=null", "--model.noise_mv=0", "--model.gain=0", "--model.dropout=0"]
# A sum of coefficients means something only if the beats are coded well.
_WELL_CODED = ["--model.n_atoms=64", "--model.max_atoms=32"]
_LONGER = {
    "sparse": ["--model.init=random"],
    **dict.fromkeys(("sae", "sae_paper", "sae_raw"), _SAE),
    **dict.fromkeys(("encoder", "encoder-v2"), _ENCODER),
    **dict.fromkeys(("sparse_paper", "sparse_multiclass"), _WELL_CODED),
    "resnet": ["--trainer.max_epochs=12", "--model.width=16"],
    "resnet_imagenet": ["--trainer.max_epochs=12", "--model.backbone=timm/test_resnet", "--model.lr=0.01"],
    "survival_resnet": ["--trainer.max_epochs=30", "--model.members=1", "--model.lr=0.02", *_NO_AUGMENTATION],
}
_LEAST_SCORE = 0.6


class Progress(Callback):
    """Notes the loss of each epoch, and the weights from which the last fit started."""

    def __init__(self) -> None:
        self.losses = defaultdict[str, list[float]](list)

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        self.start = trainer.current_epoch, {k: v.cpu().clone() for k, v in task.state_dict().items()}

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        self.losses[task.loss_tag].append(float(trainer.callback_metrics["train/loss"]))


def _learned(done: Fit, progress: Progress) -> Figures:
    figures = {}
    for stage, losses in [each for each in progress.losses.items() if len(each[1]) > 1]:
        expect(losses[-1] < losses[0], f"the loss of {stage} went from {losses[0]:.3g} to {losses[-1]:.3g}")
        figures[f"last loss of {stage} over its first"] = losses[-1] / losses[0]
    if isinstance(done.model, EncoderTask):
        return figures
    windows = done.datamodule.part("train").query("view == 0")
    [logged] = done.trainer.validate(done.model, done.datamodule.loader(windows), verbose=False)
    name = "harrell_c" if done.model.outcome.per_person else "auroc"
    score = logged[f"val/{name}"]
    expect(score >= _LEAST_SCORE, f"the {name} of its own training people is {score:.2f}")
    return figures | {f"{name} on the training people": score}


def fit(name: str, precision: str, setting: Setting) -> Figures:
    """Train for an epoch, resume to the end, export, and score on both devices."""
    flags = [*RUNS[name], *_LONGER.get(name, ()), *cohort_flags(name, setting)]
    progress, waits = Progress(), Waits()
    with TemporaryDirectory() as folder:
        run = partial(
            Fit, setting=setting, precision=precision, out=Path(folder), callbacks=[progress, waits]
        )
        first = run([*flags, "--trainer.max_epochs=1"]).run.checkpoint
        done, saved = run([*flags, f"--ckpt_path={first}"]), read_checkpoint(first)["state_dict"]
        epoch, weights = progress.start
        if done.model.epochs_done > 1:
            expect(epoch == 1, f"the resumed fit began at epoch {epoch}")
            expect(all(torch.equal(weights[k], saved[k]) for k in saved), "resuming changed the weights")
        figures = {"simulated": done.model.provenance.simulated} | _learned(done, progress)
        exported = export(done.run.checkpoint, Path(folder, "model"), with_samples=True)
        figures |= same_scores(exported, setting, isinstance(done.model, EncoderTask))
    if waits.steps and setting.device.type != "cpu":
        figures["waits a step"] = waits.places.total() / waits.steps
        expect(not waits.places, f"{figures['waits a step']:.2g} waits a step, at {dict(waits.places)}")
    return figures


class _SameDraws(TorchDispatchMode):
    """Seeds every random draw alike, since Inductor may make them in another order."""

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        return True

    def __torch_dispatch__(self, op: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        if torch.Tag.nondeterministic_seeded in op.tags:
            torch.manual_seed(0)
        return op(*args, **kwargs or {})


class AgainstEager(Callback):
    """Takes each gradient step compiled and eagerly, with the same random numbers, and compares them."""

    def __init__(self, setting: Setting) -> None:
        self.draws, self.figures = _SameDraws if setting.full else nullcontext, Figures()

    def on_train_batch_start(self, trainer: Trainer, task: Any, batch: Any, batch_idx: int) -> None:
        if descends(task):
            expected, found = (self._step(task, batch, compiles) for compiles in (False, True))
            for what, tolerance in (("loss", 1e-3), ("gradient", GRADIENTS)):
                name = f"{what} of {task.loss_tag} against eager"
                self.figures[name] = difference(name, found[what], expected[what], tolerance)

    def _step(self, task: Any, batch: Any, compiles: bool) -> dict[str, torch.Tensor]:
        task.compiles = compiles
        torch.manual_seed(0)
        with self.draws():
            loss = task.compute_loss(batch)
        weights = [p for p in task.parameters() if p.requires_grad]
        gradients = torch.autograd.grad(loss, weights, materialize_grads=True)
        return {"loss": loss, "gradient": torch.cat([each.flatten() for each in gradients])}


def whole_graphs(setting: Setting) -> Any:
    """Return a context in which `--model.compile` allows no break in a graph."""
    return patch.object(torch, "compile", partial(torch.compile, fullgraph=True, backend=setting.backend))


def compiled_fit(name: str, setting: Setting, steps: int = 1) -> Figures:
    """Take steps of every stage with `--model.compile true`."""
    flags = [*(RUNS | VARIANTS)[name], *BRIEF[name], *cohort_flags(name, setting), "--model.compile=true"]
    flags += [f"--trainer.limit_train_batches={steps}", "--trainer.limit_val_batches=0"]
    flags += ["--model.backbone=timm/test_resnet"] * (name == "resnet_imagenet")
    compared, same_draws = AgainstEager(setting), torch._inductor.config.patch(fallback_random=True)
    with TemporaryDirectory() as folder, whole_graphs(setting), same_draws, as_on_a_gpu():
        Fit(flags, setting, "32-true", Path(folder), [compared])
        expect(compared.figures, "no step was compared")
    return compared.figures
