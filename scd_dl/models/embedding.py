"""The features that any network makes of its input."""

import torch
from torch import Tensor, nn


@torch.no_grad()
def embed(network: nn.Module, rows: Tensor) -> Tensor:
    """Return (R, features): the network's own `embed`, or what its last linear layer reads, or the rows."""
    if callable(own := getattr(network, "embed", None)):
        return own(rows).float()
    read = [rows]
    layers = (layer for layer in network.modules() if isinstance(layer, nn.Linear))
    hooks = [layer.register_forward_pre_hook(lambda _, given: read.append(given[0])) for layer in layers]
    try:
        network(rows)
    finally:
        for hook in hooks:
            hook.remove()
    return read[-1].reshape(len(rows), -1).float()
