"""Which leads and moments drove a network's result."""

import numpy as np
import torch
from torch import Tensor, nn

from scd_dl.outcomes import Outcome
from scd_dl.signal.filters import band_limit

_STEPS, _STEPS_AT_ONCE, _SMOOTH_HZ = 16, 4, 8


def integrated_gradients(network: nn.Module, x: Tensor, outcome: Outcome) -> np.ndarray:
    """Share out each log odds among the samples of `x` (leads, N), counting from flat lines.

    The method is that of Sundararajan, Taly and Yan (2017), https://arxiv.org/abs/1703.01365.

    Returns:
        (targets, leads, N). A target's shares add up to about its log odds less those of flat lines.
    """
    total = []
    for steps in ((torch.arange(_STEPS, device=x.device) + 0.5) / _STEPS).split(_STEPS_AT_ONCE):
        with torch.enable_grad():
            path = (steps[:, None, None] * x).requires_grad_()
            odds = outcome.log_odds(network(path)).sum(0)
            total.append(
                torch.stack([torch.autograd.grad(one, path, retain_graph=True)[0].sum(0) for one in odds])
            )
    return (torch.stack(total).sum(0) * x / _STEPS).cpu().numpy()


@torch.no_grad()
def lead_effects(network: nn.Module, x: Tensor, outcome: Outcome) -> np.ndarray:
    """Return by how much (targets, leads) the log odds fall when one lead of `x` (leads, N) is made flat."""
    kept = 1 - torch.eye(len(x) + 1, len(x), device=x.device)
    odds = torch.cat([outcome.log_odds(network(part[..., None] * x)) for part in kept.split(_STEPS_AT_ONCE)])
    return (odds[-1] - odds[:-1]).T.cpu().numpy()


def shading(shares: np.ndarray, fs: float) -> np.ndarray:
    """Return one target's shares (leads, N) smoothed to the width of a wave, and scaled to -1 to 1."""
    smooth = band_limit(np.nan_to_num(shares), fs, 0, _SMOOTH_HZ)
    return (smooth / (np.quantile(abs(smooth), 0.998) or 1)).clip(-1, 1)
