"""Where a `fit` writes: a numbered folder that no other run's results are in."""

import atexit
import glob
import itertools
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint

from scd_dl.data import CohortData
from scd_dl.errors import ScdError
from scd_dl.files import atomic, cache_root, digest, is_local, sweep, write_file, write_json


@atexit.register
def _leave_process_group() -> None:
    """Gloo's threads abort the process if they still hold a tensor when Python shuts down.

    It stands here because spawned ranks import this module too.
    """
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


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
    def new(cls, root: Path, name: str) -> "Run":
        """The first version that nothing has been written to."""
        return next(run for version in itertools.count() if (run := cls(root, name, version))._is_free())

    @classmethod
    def claim(cls, root: Path, name: str, fingerprint: str) -> "Run":
        """The interrupted run with this fingerprint, or else a new one, marked with it in one step.

        Every rank of a distributed run thus gets the same folder, and runs that differ never do.
        """
        for version in itertools.count():
            run = cls(root, name, version)
            if run._is_free():
                try:
                    with atomic(run.folder) as partial:
                        partial.mkdir()
                        (partial / run.unfinished.name).write_text(fingerprint)
                except ScdError:
                    if not run.folder.exists():
                        raise
            if run.unfinished.is_file() and run.unfinished.read_text() == fingerprint:
                break
        return run

    @staticmethod
    def latest(root: Path, name: str | None) -> Path | None:
        """Return the `last.ckpt` of a config's highest version; with no name, the one written last."""
        found = list((root / "checkpoints").glob(f"{glob.escape(name) if name else '*'}/version_*/last.ckpt"))
        if name is None:
            return max(found, key=lambda path: path.stat().st_mtime, default=None)
        return max(found, key=lambda path: (len(path.parent.name), path.parent.name), default=None)

    def _is_free(self) -> bool:
        return not self.folder.exists() and not self.logs.exists()

    def abandon(self) -> None:
        """Give back a claim under which training never began."""
        with suppress(OSError):
            if list(self.folder.iterdir()) == [self.unfinished]:
                self.unfinished.unlink()
                for folder in (self.folder, *self.folder.parents[:2]):
                    folder.rmdir()


class RunCheckpoint(Checkpoint):
    """Locks the run's folder, and saves there its config, its split and, every epoch, its checkpoint."""

    def __init__(self, run: Run, config: str, saving: bool) -> None:
        self.run, self.config, self.saving = run, config, saving

    @cached_property
    def lock(self) -> Any:
        """Made on first use, since a lock cannot be sent to a spawned rank."""
        # A remote store has no locks, so there only runs on this machine are kept apart.
        folder = self.run.folder
        local = folder if is_local(folder) else cache_root() / "locks" / digest(str(folder))
        return FileLock(local.with_name(f".{local.name}.lock"))

    def setup(self, trainer: Trainer, task: Any, stage: str) -> None:
        if stage != "fit" or not trainer.is_global_zero:
            return
        if isinstance(data := trainer.datamodule, CohortData):  # type: ignore[attr-defined]
            data.train_dataloader()  # A cohort that cannot be trained on should leave no folder behind.
        try:
            self.lock.acquire(blocking=False)
        except Timeout as error:
            fault = "another process is training here; give this one its own --out"
            raise ScdError(f"{self.run.folder}: {fault}") from error
        sweep(self.run.checkpoint)
        write_file(self.run.folder / "config.yaml", self.config)

    def on_fit_start(self, trainer: Trainer, task: Any) -> None:
        if trainer.is_global_zero and hasattr(data := trainer.datamodule, "provenance"):  # type: ignore[attr-defined]
            provenance = data.provenance()
            write_json(self.run.folder / "split.json", provenance.split)
            write_json(self.run.folder / "cohort.json", provenance.cohort)

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        if self.saving:
            trainer.save_checkpoint(self.run.checkpoint, weights_only=False)

    def on_fit_end(self, trainer: Trainer, task: Any) -> None:
        if fault := task.outcome.fault:
            if trainer.is_global_zero:
                self.run.checkpoint.unlink(missing_ok=True)
                self.run.unfinished.unlink()
            raise ScdError(f"no model is written: {fault}; it needs more people, or covariates")
        # A fit resumed from a finished checkpoint has run no epoch.
        if trainer.strategy.broadcast(not self.run.checkpoint.exists()):
            self.on_train_epoch_end(trainer, task)
        if trainer.is_global_zero:
            self.run.unfinished.unlink()
            self.lock.release()

    def on_exception(self, trainer: Trainer, task: Any, exception: BaseException) -> None:
        self.lock.release()
