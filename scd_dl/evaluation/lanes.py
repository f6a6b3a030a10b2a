"""How many folds to fit side by side, and with what."""

from typing import NamedTuple

import torch

from scd_dl.data.parallel import core_count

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


def plan_lanes(accelerator: object, folds: int, fold_s: float, asked: int | None = None) -> list[Lane]:
    """Return the lanes for some folds, or none if they are better fitted here, one after another.

    Args:
        accelerator: That of the trainer.
        folds: How many are left.
        fold_s: How long the last one took; 0 before the first.
        asked: The user's number of lanes. By default there is one a GPU, or one for two cores if that repays
            the start of their processes.

    Examples:
        >>> [lane.gpu for lane in plan_lanes("cpu", folds=2, fold_s=0, asked=4)]
        [None, None]
    """
    gpus = torch.cuda.device_count() if accelerator in ("auto", "cuda", "gpu") else 0
    cores = min(core_count(), torch.get_num_threads())
    count = min(folds, asked or gpus or cores // _CORES_A_FOLD)
    if count < 2 or not (asked or gpus or fold_s * folds * (1 - 1 / count) > 2 * _START_S):
        return []
    return [Lane(k % gpus if gpus else None, max(1, cores // count)) for k in range(count)]
