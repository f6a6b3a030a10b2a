"""The whole of a fit as seen from any one of its processes. With one process these cost nothing."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from scd_dl.data.batches import Batch, whole_loader
from scd_dl.errors import require
from scd_dl.outcomes.base import window_sums


def gather_ranks(trainer: Trainer, value: Any) -> list[Any]:
    """Return `value` from every rank. The values may differ in size."""
    if trainer.world_size == 1:
        return [value]
    values = [None] * trainer.world_size
    torch.distributed.all_gather_object(values, value)
    return values


def training_batches(trainer: Trainer, rows: bool = True) -> Iterator[Batch]:
    """Return the training batches of all ranks, on the CPU, without disturbing the epoch under way."""
    return whole_loader(trainer.train_dataloader or (), lambda batch: gather_ranks(trainer, batch), rows)


def validation_batches(trainer: Any) -> Iterator[Batch]:
    """Return the same of the validation data; of a data module's, even if the trainer skips validation."""
    loader = trainer.val_dataloaders
    if loader is None and hasattr(trainer.datamodule, "provenance"):
        loader = trainer.datamodule.val_dataloader()
    return whole_loader(loader or (), lambda batch: gather_ranks(trainer, batch))


@torch.no_grad()
def mean_outputs(task: Any, part: str) -> tuple[pd.DataFrame, np.ndarray] | None:
    """Return a row for each person of `train` or `val`, by name, and the mean outputs of their windows."""
    modes = {module: module.training for module in task.modules()}
    task.eval()
    sums, tables = dict[str, np.ndarray](), []
    for batch in (training_batches if part == "train" else validation_batches)(task.trainer):
        outputs = task.network(batch.to(task.device, task.dtype).x).double().cpu()
        table, means = batch.people(), window_sums(outputs, batch.window, len(batch.id))
        tables.append(table[[name not in sums for name in table.subject]].drop_duplicates("subject"))
        for name, own in zip(table.subject, (means / means[:, :1]).numpy(), strict=True):
            sums[name] = sums.get(name, 0) + own
    for module, mode in modes.items():
        module.training = mode
    if not sums:
        return None
    people = pd.concat(tables).sort_values("subject")
    totals = np.array([sums[name] for name in people.subject])
    require(np.isfinite(totals).all(), "the network's outputs are not finite; lower the learning rate")
    return people, totals[:, 1:] / totals[:, :1]


def log_epoch(task: LightningModule, name: str, value: float, prog_bar: bool = False) -> None:
    """Log a value of the whole epoch that is the same on every rank."""
    tensor = torch.tensor(value, dtype=torch.float32, device=task.device)
    # With equal values, "max" changes nothing and rounds nothing.
    synced: dict[str, Any] = {"sync_dist": True, "reduce_fx": "max", "batch_size": 1}
    task.log(name, tensor, prog_bar, on_step=False, on_epoch=True, **synced)


def idle_loss(task: LightningModule) -> Tensor:
    """Return a zero that depends on every parameter, if DDP or a gradient scaler waits for them all."""
    waiting = task.trainer.model is not task or task.trainer.precision == "16-mixed"
    zero = torch.zeros((), device=task.device, requires_grad=True)
    return zero + sum(0 * p.flatten()[:1].sum() for p in task.parameters() if waiting and p.requires_grad)
