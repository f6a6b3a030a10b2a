"""The class-weighted loss of rows, and minimising a loss in one go."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from scd_dl.nn._runtime import at_least_float32


def cross_entropy(logits: Tensor, y: Tensor, class_weights: Tensor | None = None) -> Tensor:
    """Return the cross-entropy of logits (R, classes) in at least single precision."""
    logits = at_least_float32(logits)
    if class_weights is not None:  # A validation set may lack the last classes.
        absent = logits.shape[1] - len(class_weights)
        class_weights = functional.pad(class_weights, (0, absent)).to(logits.dtype)
    return functional.cross_entropy(logits, y, class_weights)


@torch.enable_grad()
def minimise(parameters: list[Tensor], loss: Callable[[], Tensor]) -> None:
    """Move a few parameters to the minimum of a smooth loss, by L-BFGS."""
    solver = torch.optim.LBFGS(parameters, max_iter=200, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        solver.zero_grad()
        (total := loss()).backward()
        return total

    solver.step(closure)
    solver.zero_grad()
