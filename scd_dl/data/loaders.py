"""What the DataLoaders of every data module share."""

import gc
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from scd_dl.nn.devices import free_bytes

# The share of a GPU's free memory that a cohort may take. The network needs the rest.
_RESIDENT_SHARE = 0.25


def ranks(data: LightningDataModule) -> tuple[int, int]:
    """Return the rank of this process and how many there are, also for a loader given to a trainer alone."""
    if data.trainer is not None:
        return data.trainer.global_rank, data.trainer.world_size
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_rank(), torch.distributed.get_world_size()
    return 0, 1


def device_to_hold(data: LightningDataModule, nbytes: int) -> torch.device | None:
    """Return the GPU of a fit by gradient descent that is under way, if data of this size may stay there."""
    trainer = data.trainer
    if trainer is None or trainer.state.fn != "fit" or trainer.state.stopped:
        return None
    if not getattr(trainer.lightning_module, "descends", True):
        return None
    device = trainer.strategy.root_device
    return device if 0 < nbytes <= _RESIDENT_SHARE * free_bytes(device) else None


def make_loader(
    data: LightningDataModule, dataset: Dataset, sampler: Any, num_workers: int, batch_size: int | None = None
) -> DataLoader:
    """Return a loader with persistent workers, whose memory is pinned when a GPU trains."""
    trainer = data.trainer
    # Workers start fetching before Lightning tells the sampler which epoch a resumed fit is in.
    sampler.set_epoch(trainer.current_epoch if trainer else 0)
    if num_workers:
        # A forked worker would hang in freeing garbage that owns threads, such as an ONNX session.
        gc.collect()
    return DataLoader(
        dataset,
        batch_size,
        sampler=sampler,
        num_workers=num_workers,
        persistent_workers=num_workers > 0,
        pin_memory=trainer.strategy.root_device.type == "cuda" if trainer else torch.cuda.is_available(),
        # Otherwise the loader would draw its workers' seed from the model's random numbers.
        generator=torch.Generator(),
    )
