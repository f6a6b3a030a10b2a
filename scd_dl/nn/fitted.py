"""The base of modules whose size depends on the data that they were fitted to."""

from typing import Any

import torch
from torch import Tensor, nn


class Fitted(nn.Module):
    """Its buffers take their shapes from what is stored in them, or loaded."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        loaded = {name: state_dict[prefix + name] for name in self._buffers if prefix + name in state_dict}
        self._store(**loaded)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _store(self, **tensors: Tensor) -> None:
        # Tensors made in inference mode could not be loaded into afterwards.
        with torch.inference_mode(False):
            for name, tensor in tensors.items():
                setattr(self, name, tensor.detach().to(getattr(self, name).device, copy=True).contiguous())
