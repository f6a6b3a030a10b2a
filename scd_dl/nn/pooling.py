"""From the logits of rows to their loss, and to the risk of the windows that they came from."""

import torch
from torch import Tensor
from torch.nn import functional

from scd_dl.nn._runtime import at_least_float32


def class_probabilities(logits: Tensor) -> Tensor:
    """Return the softmax of logits (R, classes) in single precision."""
    return logits.float().softmax(-1)


def pool_rows(probabilities: Tensor, window: Tensor, n_windows: int) -> tuple[Tensor, Tensor]:
    """Average the class probabilities (R, classes) of rows over the `window` (R,) that each belongs to.

    Returns:
        Each window's risk (W,), which is the chance of any class but the first; and how many of its rows
        vote for each class (W, classes).
    """
    classes = torch.arange(probabilities.shape[1], device=probabilities.device)
    votes = probabilities.argmax(1, keepdim=True) == classes
    both = torch.cat([1 - probabilities[:, :1], votes], dim=1).double()
    sums = both.new_zeros(n_windows, both.shape[1]).index_add_(0, window, both)
    return sums[:, 0] / sums[:, 1:].sum(1), sums[:, 1:].long()


def cross_entropy(logits: Tensor, y: Tensor, class_weights: Tensor | None = None) -> Tensor:
    """Return the cross-entropy of logits (R, classes) in at least single precision."""
    logits = at_least_float32(logits)
    if class_weights is not None:  # A validation set may lack the last classes.
        absent = logits.shape[1] - len(class_weights)
        class_weights = functional.pad(class_weights, (0, absent)).to(logits.dtype)
    return functional.cross_entropy(logits, y, class_weights)


def binary_cross_entropy(logits: Tensor, y: Tensor) -> Tensor:
    """Return the mean loss of logits (R, targets) over those that are known: not NaN in `y`."""
    logits = at_least_float32(logits)
    known = (~y.isnan()).to(logits.dtype)
    loss = functional.binary_cross_entropy_with_logits(
        logits, y.nan_to_num().to(logits.dtype), known, reduction="sum"
    )
    return loss / known.sum().clamp(min=1)
