"""Running `fit` on the device, as the command line does, and counting the waits of its steps."""

import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from scd_dl.cli.trainer import TrainerCLI
from scd_dl.simulation.follow_up import simulate_follow_up_cohort
from scd_dl.simulation.people import Simulation, simulate_cohort
from scd_dl.simulation.resting import simulate_resting_cohort
from scd_dl.tasks.callbacks.epochs import ends_epoch
from scripts.gpu.setting import Setting, Skipped, expect

# These look further back than most recordings reach.
_LONG_PAST = ("hrv", "rhythm", "trend")


def cohort_flags(name: str, setting: Setting) -> list[str]:
    """Return the flag for the cohort of a run. Only windows of one lead can be real: those of cohort.csv."""
    if name.startswith("encoder"):
        return []
    if name.startswith("resnet"):
        return [f"--data.cohort={simulate_resting_cohort(48, 250)}"]
    if name.startswith(("cox", "survival")):
        return [f"--data.cohort={simulate_follow_up_cohort(60)}"]
    if setting.data and (setting.data / "cohort.csv").is_file() and not name.startswith(_LONG_PAST):
        return [f"--data.cohort={setting.data / 'cohort.csv'}", f"--data.base_url={setting.data}"]
    return [f"--data.cohort={simulate_cohort(Simulation(scd=6, healthy=6, minutes=50))}"]


class Fit(TrainerCLI):
    """`scd-dl fit` with these flags, on the device of a setting. Making one runs it."""

    def __init__(
        self, flags: Sequence[str], setting: Setting, precision: str, out: Path, callbacks: Sequence[Callback]
    ) -> None:
        if "--config=resnet_imagenet" in flags and not find_spec("timm"):
            raise Skipped("needs the `timm` extra")
        self.options = setting.trainer_options(precision) | {"callbacks": list(callbacks)}
        place = ["--trainer.accelerator=cpu"]
        if setting.device.type == "cuda":
            place = ["--config=gpu", f"--trainer.devices=[{setting.device.index or 0}]"]
        quiet = ["--trainer.logger=false", "--trainer.enable_progress_bar=false"]
        super().__init__(["fit", *flags, *place, *quiet, f"--out={out}"])

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        for name, value in self.options.items():
            self.config_init["fit"].trainer[name] = value
        return super().instantiate_trainer(**kwargs)


def descends(task: Any) -> bool:
    """Return whether the present epoch is one of gradient descent."""
    return not getattr(task, "in_one_go", False)


class Waits(Callback):
    """Notes where gradient steps wait for the device, from an epoch's first step to the end of its last.

    That covers fetching the batches and the optimiser. CUDA reports each wait as a warning.

    Attributes:
        steps: How many were watched.
        places: How often each line of code waited.
    """

    def __init__(self) -> None:
        self.steps, self.places, self._watching = 0, Counter[str](), ExitStack()

    def on_train_batch_start(self, trainer: Trainer, task: Any, batch: Any, batch_idx: int) -> None:
        self.steps += descends(task)
        if batch_idx == 0 and descends(task):
            self._watching.callback(self._count)
            self._heard = self._watching.enter_context(warnings.catch_warnings(record=True, action="always"))
            if task.device.type == "cuda":
                torch.cuda.set_sync_debug_mode("warn")
                self._watching.callback(torch.cuda.set_sync_debug_mode, "default")
            if task.device.type != "cpu":  # A count of zero means something only if a wait is heard.
                torch.zeros(1, device=task.device).item()
                expect(self._heard, "waits for this device cannot be counted")
                self._heard.clear()

    def on_train_batch_end(
        self, trainer: Trainer, task: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if ends_epoch(trainer, batch_idx):
            self._watching.close()

    def on_exception(self, *_: Any) -> None:
        self._watching.close()

    def _count(self) -> None:
        waits = (heard for heard in self._heard if "called a synchronizing" in str(heard.message))
        self.places.update(f"{Path(wait.filename).name}:{wait.lineno}" for wait in waits)
