"""Finding out whether a GPU works before relying on it, and sending it data."""

import logging
import os
import re
import warnings
from collections.abc import Sequence
from functools import cache
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from scd_dl.errors import ScdError, require

log = logging.getLogger(__name__)

Module = TypeVar("Module", bound=nn.Module)

_REMEDY = "update the NVIDIA driver, or install a build of PyTorch that suits this GPU (see docs/install.md)"


@cache
def cuda_fault(gpu: int | None = None) -> str | None:
    """Return why a GPU cannot compute and what to do, or None if it can. No other GPU is touched."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # An old driver fails at the first call, and a GPU too old for the build at the first kernel.
            ones = torch.ones(2, 2, device="cuda" if gpu is None else f"cuda:{gpu}")
            float((ones @ ones).sum())
    except Exception as error:  # CUDA reports its faults as several unrelated types.
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        busy = re.search("out of memory|ALLOC_FAILED|busy", cause)
        return f"{cause}; {'free it, or choose another' if busy else _REMEDY}"
    return None


def choose_accelerator(accelerator: object, gpus: Sequence[int] | None = None) -> object:
    """Return the accelerator to give a Trainer, once this process's own GPU is known to work.

    Args:
        accelerator: The one that was asked for. `auto` becomes `cpu` if the GPU cannot be used.
        gpus: Those of this machine's ranks, if the run names a GPU or has several ranks. It then never moves
            to the CPU, where the other ranks would not follow.
    """
    listed = torch.cuda.device_count()
    # The Trainer would say so too, but only after the cohort has been fetched.
    require(listed or accelerator != "cuda", "accelerator cuda cannot be used: PyTorch finds no GPU")
    if listed and accelerator in ("auto", "cuda", "gpu"):
        rank = int(os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", 0)))
        if fault := cuda_fault(gpu := gpus[rank % len(gpus)] if gpus else 0):
            require(accelerator == "auto" and not gpus, f"GPU {gpu} cannot be used: {fault}")
            log.warning("the GPU cannot be used, so the CPU is: %s", fault)
            return "cpu"
    # Apple's GPUs have no float64, which several methods need.
    return "cpu" if accelerator == "auto" and torch.backends.mps.is_available() else accelerator


def choose_device(device: str | torch.device) -> torch.device:
    """Return the device that a name stands for: `auto` is a GPU if one works, and otherwise the CPU."""
    if device == "auto":
        device = "cuda" if choose_accelerator("auto") == "auto" and torch.cuda.is_available() else "cpu"
    try:
        return torch.device(device)
    except RuntimeError as error:
        raise ScdError(f"device {device!r} cannot be used: {str(error).splitlines()[0]}") from error


def to_device(module: Module, device: str | torch.device) -> Module:
    """Return `module` on `device`, or raise an `ScdError` that says why that cannot be used."""
    device = choose_device(device)
    if device.type == "cuda" and torch.cuda.device_count() and (fault := cuda_fault(device.index)):
        raise ScdError(f"device {str(device)!r} cannot be used: {fault}")
    try:
        return module.to(device)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ScdError(f"device {str(device)!r} cannot be used: {str(error).splitlines()[0]}") from error


def upload(values: np.ndarray, device: torch.device) -> Tensor:
    """Return an array as a tensor on `device`, without waiting for the work that is queued there."""
    tensor = torch.from_numpy(values)
    return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)


def free_bytes(device: torch.device) -> int:
    """Return the free memory of a GPU, or 0 for any other device."""
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else 0


def import_resample() -> type:
    """Return torchaudio's resampler, or raise an `ScdError` if its build does not match torch's."""
    try:
        from torchaudio.transforms import Resample
    except (ImportError, OSError, RuntimeError) as error:
        raise ScdError(
            f"torchaudio cannot be loaded beside torch {torch.__version__}: "
            f"{str(error).strip().splitlines()[0]}. "
            "Install both in one command and from one index, "
            "such as: pip install --force-reinstall torch torchaudio"
        ) from error
    return Resample
