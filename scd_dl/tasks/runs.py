"""Where a `fit` writes: a numbered folder that no other run's results are in."""

import itertools
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint

from scd_dl.errors import ScdError
from scd_dl.files import sweep, write_file, write_json


@dataclass(frozen=True)
class Run:
    """One version of one config under an output folder."""

    root: Path
    name: str
    version: int

    @property
    def folder(self) -> Path:
        return self.root / "checkpoints" / self.name / f"version_{self.version}"

    @property
    def logs(self) -> Path:
        return self.root / "lightning_logs" / self.name / f"version_{self.version}"

    @property
    def checkpoint(self) -> Path:
        return self.folder / "last.ckpt"

    @property
    def unfinished(self) -> Path:
        """While a fit is under way, this file holds its fingerprint."""
        return self.folder / "unfinished"

    @classmethod
    def find(cls, root: Path, name: str, fingerprint: str | None) -> "Run":
        """The interrupted run with this fingerprint, or else a new one.

        It creates nothing, so every rank of a distributed run comes to the same answer.
        """
        for version in itertools.count():
            run = cls(root, name, version)
            if run.unfinished.is_file() and run.unfinished.read_text() == fingerprint:
                break
            if not run.folder.exists() and not run.logs.exists():
                break
        return run


class RunKeeper(Checkpoint):
    """Claims the run's folder, and saves there its config, its split and, every epoch, its checkpoint."""

    def __init__(self, run: Run, fingerprint: str, config: str, saving: bool) -> None:
        self.run, self.fingerprint, self.config, self.saving = run, fingerprint, config, saving
        self.lock = FileLock(run.folder.with_name(f".{run.folder.name}.lock"))

    def setup(self, trainer: Trainer, task: Any, stage: str) -> None:
        if stage != "fit" or not trainer.is_global_zero:
            return
        task.data.train_dataloader()  # A cohort that cannot be trained on should leave no folder behind.
        try:
            self.lock.acquire(blocking=False)
        except Timeout as error:
            raise ScdError(
                f"{self.run.folder}: another process is training here; give this one its own --out"
            ) from error
        sweep(self.run.checkpoint)
        write_file(self.run.unfinished, self.fingerprint)
        write_file(self.run.folder / "config.yaml", self.config)

    def on_fit_start(self, trainer: Trainer, task: Any) -> None:
        if trainer.is_global_zero:
            write_json(self.run.folder / "split.json", asdict(task.data.split))
            write_json(self.run.folder / "cohort.json", task.data.summary())

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        if self.saving:
            trainer.save_checkpoint(self.run.checkpoint, weights_only=False)

    def on_fit_end(self, trainer: Trainer, task: Any) -> None:
        # A fit resumed from a finished checkpoint has run no epoch.
        if trainer.strategy.broadcast(not self.run.checkpoint.exists()):
            self.on_train_epoch_end(trainer, task)
        if trainer.is_global_zero:
            self.run.unfinished.unlink()
            self.lock.release()

    def on_exception(self, trainer: Trainer, task: Any, exception: BaseException) -> None:
        self.lock.release()
