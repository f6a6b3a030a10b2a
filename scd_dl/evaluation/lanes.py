"""How many folds to fit side by side, and with what."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from scd_dl.data.parallel import core_count
from scd_dl.training.config import chosen_gpus

# A process takes about this long to import Lightning and to receive the windows.
_START_S = 8
# Each process holds its own copy of the libraries, so a fold is given two cores at least unless asked.
_CORES_A_FOLD = 2


class Lane(NamedTuple):
    """A process that fits folds in turn.

    Attributes:
        gpu: The number of its GPU, or None on the CPU.
        threads: Its share of the cores.
    """

    gpu: int | None
    threads: int


def fold_gpus(trainer: Mapping[str, Any]) -> list[int]:
    """Return the GPUs on which folds may run: those that the trainer's settings name, or else all."""
    if trainer.get("accelerator", "auto") not in ("auto", "cuda", "gpu"):
        return []
    return chosen_gpus(trainer) or list(range(torch.cuda.device_count()))


def plan_lanes(trainer: Mapping[str, Any], folds: int, fold_s: float, asked: int | None = None) -> list[Lane]:
    """Return the lanes for some folds, or none if they are better fitted here, one after another.

    Args:
        trainer: The trainer's settings.
        folds: How many are left.
        fold_s: How long the last one took; 0 before the first.
        asked: The user's number of lanes. By default there is one a GPU, or one for two cores if that repays
            the start of their processes.

    Examples:
        >>> [lane.gpu for lane in plan_lanes({"accelerator": "cpu"}, folds=2, fold_s=0, asked=4)]
        [None, None]
    """
    gpus = fold_gpus(trainer)
    cores = min(core_count(), torch.get_num_threads())
    count = min(folds, asked or len(gpus) or cores // _CORES_A_FOLD)
    if count < 2 or not (asked or gpus or fold_s * folds * (1 - 1 / count) > 2 * _START_S):
        return []
    return [Lane(gpus[k % len(gpus)] if gpus else None, max(1, cores // count)) for k in range(count)]
