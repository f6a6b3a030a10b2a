"""Constants under `torch.compile`. Import this module only while compiling: loading the compiler is slow."""

import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

_TABLES = SimpleNamespace()
_NAMES: dict[tuple, str] = {}


def traced_constant(build: Callable[..., Tensor], *args: Any) -> Tensor:
    """Return `build(*args)`, which runs while the graph is compiled and becomes one of its inputs."""
    # `index` fixes a length that the compiler holds as a symbol, so another length gets its own graph.
    fixed = [operator.index(arg) if type(arg) is int else arg for arg in args]
    return getattr(_TABLES, _keep(build, *fixed))


@torch.compiler.assume_constant_result
def _keep(build: Callable[..., Tensor], *args: Any) -> str:
    """The tensor goes by a name, because the compiler confuses two that one such function returns."""
    name = _NAMES.setdefault((build, *args), f"table_{len(_NAMES)}")
    setattr(_TABLES, name, build(*args))
    return name
