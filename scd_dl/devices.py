"""Finding out whether a GPU works before relying on it."""

import logging
import warnings
from functools import cache
from typing import TypeVar

import torch
from torch import nn

from scd_dl.errors import ScdError

log = logging.getLogger(__name__)

Module = TypeVar("Module", bound=nn.Module)

_REMEDY = "update the NVIDIA driver, or install a build of PyTorch that suits this GPU (see docs/install.md)"


@cache
def cuda_fault() -> str | None:
    """Return why the GPU that CUDA lists cannot compute, or None if it can."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # An old driver fails at the first call, and a GPU too old for the build at the first kernel.
            ones = torch.ones(2, 2, device="cuda")
            float((ones @ ones).sum())
    except Exception as error:  # CUDA reports its faults as several unrelated types.
        return (str(error).strip() or type(error).__name__).splitlines()[0]
    return None


def choose_accelerator(accelerator: object) -> object:
    """Return the accelerator to give a Trainer: `auto` becomes `cpu` unless there is a GPU that works."""
    listed = torch.cuda.device_count() > 0
    if accelerator in ("cuda", "gpu") and listed and (fault := cuda_fault()):
        raise ScdError(f"the GPU cannot be used: {fault}; {_REMEDY}")
    if accelerator != "auto":
        return accelerator
    if listed and (fault := cuda_fault()):
        log.warning("the GPU cannot be used, so the CPU is: %s; %s", fault, _REMEDY)
        return "cpu"
    # Apple's GPUs have no float64, which several methods need.
    return "cpu" if torch.backends.mps.is_available() else "auto"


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
    if device.type == "cuda" and torch.cuda.device_count() and (fault := cuda_fault()):
        raise ScdError(f"device {str(device)!r} cannot be used: {fault}; {_REMEDY}")
    try:
        return module.to(device)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ScdError(f"device {str(device)!r} cannot be used: {str(error).splitlines()[0]}") from error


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
