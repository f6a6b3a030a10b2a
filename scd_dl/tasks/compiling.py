"""`torch.compile` for the functions of a training step. The task and its network are never wrapped."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch

from scd_dl.errors import ScdError


@lru_cache(maxsize=16)
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a module or a function as compiled code, which shares its weights."""
    from torch._dynamo.exc import TorchDynamoException

    fast = torch.compile(function)

    def run(*args: Any) -> Any:
        try:
            return fast(*args)
        except TorchDynamoException as error:
            cause = str(error).strip().partition("\n\n")[0]
            raise ScdError(
                f"the network cannot be compiled, so leave out --model.compile: {cause}"
            ) from error

    return run
