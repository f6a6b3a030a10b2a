"""Muon (Jordan et al., 2024) for hidden convolutions, and AdamW for the rest, as one optimiser."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
# Updates of this root mean square let both methods share one learning rate (Liu et al., 2025).
_SIZE = 0.2
_FEWEST_ROWS = 16


def orthogonalise(matrices: Tensor) -> Tensor:
    """Return `matrices` (..., M, N) with their singular vectors, and singular values of roughly 1."""
    if matrices.shape[-2] > matrices.shape[-1]:
        return orthogonalise(matrices.mT).mT
    a, b, c = _NEWTON_SCHULZ
    x = matrices / (matrices.norm(dim=(-2, -1), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = a * x + (b * gram + c * gram @ gram) @ x
    return x


class MuonAdam(torch.optim.Adam):
    """AdamW, except that the kernels of convolutions move along their orthogonalised momentum.

    `torch.optim.Muon` takes neither kernels nor biases, and Lightning steps only one optimiser by itself.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            alike = defaultdict(list)
            for p in group["params"]:
                if p.ndim > 2 and len(p) >= _FEWEST_ROWS and p.grad is not None:
                    alike[p.shape].append(p)
            for kernels in alike.values():
                self._move(kernels, group["lr"], group["weight_decay"])
        super().step()
        return loss

    @torch.no_grad()
    def _move(self, kernels: list[Tensor], lr: float, weight_decay: float) -> None:
        for p in kernels:
            self.state[p] = self.state[p] or {"step": torch.zeros(()), "momentum": torch.zeros_like(p)}
        momenta = [self.state[p]["momentum"] for p in kernels]
        # A gradient scaler leaves it to a fused optimiser to skip a step whose gradients overflowed.
        overflowed: Any = getattr(self, "found_inf", None)
        before = [] if overflowed is None else [(each, each.clone()) for each in (*kernels, *momenta)]
        ahead = []
        for p, momentum in zip(kernels, momenta, strict=True):
            assert p.grad is not None
            ahead.append(p.grad.lerp(momentum.lerp_(p.grad, 1 - _MOMENTUM), _MOMENTUM).flatten(1))
            p.grad = None  # Adam then leaves it alone.
        for p, update in zip(kernels, orthogonalise(torch.stack(ahead).float()), strict=True):
            p.mul_(1 - lr * weight_decay).sub_(
                update.view(p.shape), alpha=lr * _SIZE * max(update.shape) ** 0.5
            )
        for each, old in before:
            each.copy_(old.where(overflowed > 0, each))
