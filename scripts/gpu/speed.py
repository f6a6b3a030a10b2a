"""Kernels beside the CPU and plain torch, steps beside a bare loop, and the paper's autoencoder."""

import math
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import Callback, Trainer

from scd_dl.data import CohortData
from scd_dl.simulation.people import Simulation, simulate_cohort
from scd_dl.tasks.callbacks.epochs import ends_epoch
from scripts.gpu.fits import whole_graphs
from scripts.gpu.kernels import KERNELS
from scripts.gpu.runs import FEW, RUNS, TARGETS
from scripts.gpu.setting import Figures, Setting
from scripts.gpu.timing import measure, now, watch_memory
from scripts.gpu.training import Fit, cohort_flags

# Two epochs of the stage that takes longest. The first pays for compilation and caches.
_SAE, _TWO = [*FEW, "--model.epochs=[2,0,0,0]"], ["--trainer.max_epochs=2", "--data.workers=1"]
_PLAIN = [*FEW, "--data.views=0"]
_ENCODER = ["--model.pretrain_epochs=0", "--model.epochs=2", "--data.simulated=9"]
STEPS = {
    **dict.fromkeys(("sae", "sae_paper", "sae_raw"), _SAE),
    "sparse": [*_PLAIN, "--model.ksvd_epochs=1", "--model.finetune_epochs=2"],
    **dict.fromkeys(("endtoend", "fusion"), (*_PLAIN, "--model.epochs=2")),
    **dict.fromkeys(("encoder", "encoder-v2"), _ENCODER),
    "resnet": [*_TWO, TARGETS],
    "resnet_imagenet": [*_TWO, TARGETS, "--model.pretrained=false"],
    "survival_resnet": [*_TWO, "--model.backbone=resnet", "--data.covariates=[age,lvef,nyha]"],
}
_CPU = torch.device("cpu")


@torch.no_grad()
def kernel(name: str, setting: Setting) -> Figures:
    case, device = KERNELS[name], setting.device
    x = setting.signals(case.rows if setting.full else case.few, case.samples)
    sides = {"eager": (case.on(device), device), "plain": (case.plain, device)}
    if case.compiles:
        sides["compiled"] = torch.compile(case.on(device), fullgraph=True, backend=setting.backend), device
    if device != _CPU:
        sides["the CPU"] = case.on(_CPU), _CPU
    budget_s = (2 if device == _CPU else 0.5) * setting.full
    timings = {
        side: measure(partial(function, x.to(where)), where, budget_s=budget_s)._replace(output=None)
        for side, (function, where) in sides.items()
    }
    figures: Figures = {"shape": list(x.shape), "eager ms": 1e3 * timings["eager"].seconds}
    for ours, peer in product(("eager", "compiled"), ("plain", "the CPU", "eager")):
        if ours != peer and ours in timings and peer in timings:
            figures[f"{ours}, times faster than {peer}"] = timings[peer].seconds / timings[ours].seconds
    return figures | {f"{side} MB": timing.peak_mb for side, timing in timings.items() if side != "the CPU"}


class BareLoop(Callback):
    """Times the last epoch, and then the batches of the one before in a loop of plain torch.

    Neither side counts its first step.
    """

    def on_train_batch_start(self, trainer: Trainer, task: Any, batch: Any, batch_idx: int) -> None:
        self.timed = trainer.current_epoch + 1 == trainer.max_epochs
        if not self.timed:
            self.batches = [*self.batches, batch] if batch_idx else [batch]
        elif batch_idx == 0:
            self.peak = watch_memory(task.device)

    def on_train_batch_end(
        self, trainer: Trainer, task: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if batch_idx == 0:
            self.start = now(task.device)
        elif self.timed and ends_epoch(trainer, batch_idx):
            seconds, peak_mb = now(task.device) - self.start, self.peak()
            bare_peak = watch_memory(task.device)
            self._loop(trainer, task, self.batches[:1])
            self.figures = {
                "step ms": 1e3 * seconds / batch_idx,
                "times as long as a bare loop": seconds / self._loop(trainer, task, self.batches[1:]),
                "step MB": peak_mb,
                "bare loop MB": bare_peak(),
            }

    @staticmethod
    def _loop(trainer: Trainer, task: Any, batches: list[Any]) -> float:
        [optimizer], start = trainer.optimizers, now(task.device)
        for batch in batches:
            optimizer.zero_grad()
            with trainer.precision_plugin.forward_context():
                loss = task.compute_loss(batch)
            loss.backward()
            optimizer.step()
        return now(task.device) - start


class LongEpochs(Fit):
    """Repeats a small cohort, each copy under other names, until an epoch has `limit_train_batches` steps."""

    def before_fit(self) -> None:
        if isinstance(data := self.datamodule, CohortData):
            training = data.part("train")
            count = math.ceil(self.trainer.limit_train_batches * data.batch_size / len(training))
            copies = [training.assign(subject=training.subject + f"/{k}") for k in range(count)]
            data.windows = pd.concat([data.windows, *copies], ignore_index=True)
            names = [name for copy in copies for name in copy.subject.unique()]
            data.load_state_dict(data.state_dict() | {"train": names})


def step(name: str, compiles: bool, setting: Setting) -> Figures:
    """Time a step of the packaged network, in the precision of `--config gpu`."""
    steps = 30 if setting.full else 2
    flags = [*(RUNS[name][:1] if setting.full else RUNS[name]), *STEPS[name], *cohort_flags(name, setting)]
    flags += [f"--trainer.limit_train_batches={steps}", "--trainer.limit_val_batches=0"]
    flags += [f"--model.compile={str(compiles).lower()}", "--trainer.enable_checkpointing=false"]
    precision = "bf16-mixed" if setting.device.type == "cuda" else "32-true"
    timer = BareLoop()
    with TemporaryDirectory() as folder, whole_graphs(setting):
        LongEpochs(flags, setting, precision, Path(folder), [timer])
    return timer.figures


def paper_autoencoder(setting: Setting) -> Figures:
    """Time `sae_paper` on as many simulated people and minutes as the paper had."""
    plan = Simulation(scd=20, healthy=18) if setting.full else Simulation(scd=6, healthy=6, minutes=50)
    flags = [*(RUNS["sae_paper"][:1] if setting.full else RUNS["sae_paper"]), "--data.val_fraction=0"]
    flags += [f"--data.cohort={simulate_cohort(plan)}", "--data.test_fraction=0"]
    watch, start = Stopwatch(), now(setting.device)
    with TemporaryDirectory() as folder:
        done = Fit(flags, setting, "32-true", Path(folder), [watch])
    figures = {"images": len(done.datamodule.windows), "epochs": done.model.epochs_done}
    return figures | {"preparing s": watch.start - start, "training s": watch.seconds, "MB": watch.peak_mb}


class Stopwatch(Callback):
    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        self.peak, self.start = watch_memory(task.device), now(task.device)

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        self.seconds, self.peak_mb = now(task.device) - self.start, self.peak()
