"""Standardising inputs with statistics of the training set."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn


class Standardise(nn.Module):
    """Maps (B, *shape) to zero mean and unit variance. A dimension of size 1 shares its statistics.

    Args:
        shape: The shape of the statistics.
        limit: Clip the result to this many standard deviations.
        per_lead: The first dimension is that of leads, and `fit` gives all features of a lead one scale.
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, shape: Iterable[int], limit: float | None = None, per_lead: bool = False) -> None:
        super().__init__()
        self.limit, self.per_lead = limit, per_lead
        self.register_buffer("mean", torch.zeros(tuple(shape)))
        self.register_buffer("scale", torch.ones_like(self.mean))

    @torch.no_grad()
    def fit(self, batches: Iterable[Tensor]) -> None:
        shared = [0, *(i + 1 for i, size in enumerate(self.mean.shape) if size == 1)]
        total, squares = torch.zeros((2, *self.mean.shape), dtype=torch.float64)
        count = 0
        for batch in batches:
            x = batch.cpu().double()
            total += x.sum(shared, keepdim=True)[0]
            squares += x.square().sum(shared, keepdim=True)[0]
            count += x.numel() // total.numel()
        mean = total / count
        variance = (squares / count - mean.square()).clamp_min(0)
        spread = (
            variance.mean(list(range(1, mean.ndim)), keepdim=True) if self.per_lead else variance
        ).sqrt()
        self.mean.copy_(mean)
        # A feature that never varied in training would otherwise magnify rounding error.
        self.scale.copy_(torch.where(spread > 1e-5 * spread.max(), 1 / spread, 0))

    @torch.no_grad()
    def fit_range(self, batches: Iterable[Tensor]) -> None:
        """Map each feature's smallest training value to 0 and its largest to 1, in place of `fit`."""
        shared = [0, *(i + 1 for i, size in enumerate(self.mean.shape) if size == 1)]
        ends = torch.cat([end(shared, keepdim=True) for x in batches for end in (x.amin, x.amax)]).float()
        span = ends.amax(0) - ends.amin(0)
        self.mean.copy_(ends.amin(0))
        self.scale.copy_(torch.where(span > 1e-5 * span.max(), 1 / span, 0))

    def forward(self, x: Tensor) -> Tensor:
        x = (x - self.mean).mul_(self.scale)
        return x if self.limit is None else x.clamp(-self.limit, self.limit)
