"""What the kernels share: working precision, cached constants and the choice of a CPU fast path."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scd_dl.errors import ScdError

Reduce = Callable[[Tensor], Tensor]
"""Returns the sum of a tensor over all processes."""
CACHED_VALUES = 1 << 19
"""About as many working values as one core keeps at hand."""


def one_process(tensor: Tensor) -> Tensor:
    """The `Reduce` of a run that is not distributed."""
    return tensor


def or_one(divisor: Tensor) -> Tensor:
    """Replace zeros, so that 0 / 0 gives 0."""
    return divisor + (divisor == 0).to(divisor.dtype)


def at_least_float32(x: Tensor) -> Tensor:
    """Integers and half precision become float32; wider types stay."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def widest_float(x: Tensor) -> torch.dtype:
    """float64 wherever the device has it."""
    return torch.float32 if x.device.type == "mps" else torch.float64


def full_precision(x: Tensor) -> AbstractContextManager:
    """Suspend autocast on the device of `x`."""
    kind = x.device.type
    # The compiler reads a backward pass with autocast off, and may then run it with autocast on.
    if kind != "meta" and (torch.compiler.is_dynamo_compiling() or torch.is_autocast_enabled(kind)):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def exporting() -> bool:
    """Whether the graph is being captured for ONNX, which has no sound FFT and no complex numbers."""
    if torch.compiler.is_dynamo_compiling():  # In torch 2.11 the compiler too says that it is exporting.
        return False
    return torch.compiler.is_exporting() or torch.onnx.is_in_onnx_export()


def tracing() -> bool:
    """Whether it is being captured at all, so that loops must not depend on the batch or its values."""
    return torch.compiler.is_compiling() or exporting()


def on_cpu(x: Tensor) -> bool:
    """Whether the values of `x` can be read on the host for free."""
    return not tracing() and x.device.type == "cpu" and _is_plain(x)


def check_series(x: Tensor, name: str, shortest: int = 1) -> None:
    """Require a real tensor (..., N) with N >= shortest."""
    if not isinstance(x, Tensor):
        raise ScdError(f"{name} takes a torch tensor, not {type(x).__name__}")
    if x.is_complex() or x.ndim == 0 or x.shape[-1] < shortest:
        found = f"{x.dtype} {tuple(x.shape)}"
        raise ScdError(f"{name} takes real series (..., N) with N >= {shortest}, not {found}")


def check_count(value: int, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ScdError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_features(x: Tensor, width: int | None = None) -> None:
    check_series(x, "a classifier")
    if x.ndim != 2 or width not in (None, x.shape[1]):
        raise ScdError(f"expected features (B, {width or 'd'}), not {tuple(x.shape)}")


def check_labels(y: Tensor, count: int, n_classes: int) -> None:
    if not isinstance(y, Tensor) or y.shape != (count,):
        raise ScdError(f"expected a tensor of {count} labels, one for each sample")
    if ((y < 0) | (y >= n_classes) | (y != y.long())).any():
        raise ScdError(f"labels must be whole numbers from 0 to {n_classes - 1}")


def constant(build: Callable[..., np.ndarray], *args: Any, like: Tensor, dtype: torch.dtype) -> Tensor:
    """`build(*args)` on the device of `like`, computed once.

    For tables that depend on the input's length, or that `Module.half()` must not round: neither can be a
    buffer.
    """
    if torch.compiler.is_dynamo_compiling():
        from scd_dl.nn._tracing import traced_constant

        return traced_constant(_table, build, dtype, like.device, *args)
    table = _cached_table if _is_plain(like) and not exporting() else _table
    return table(build, dtype, like.device, *args)


def rows_at_once(x: Tensor, values_a_row: int) -> int:
    """How many rows of a batch to work on together, if each needs that many working values.

    One thread is fastest within its cache. Several threads meet after every operation, which on a busy
    machine takes far longer than a small operation does, and a GPU needs still more to stay occupied.
    """
    on_host = CACHED_VALUES if torch.get_num_threads() == 1 else 1 << 22
    return max(1, (on_host if on_cpu(x) else 1 << 26) // values_a_row)


def chunks(x: Tensor, values_a_row: int) -> list[slice]:
    """The rows of `x`, `rows_at_once` at a time. A compiled graph takes them all together."""
    if tracing():
        return [slice(None)]
    step = rows_at_once(x, values_a_row)
    return [slice(start, start + step) for start in range(0, len(x), step)]


def empty_on_cpu(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """A large output. NumPy asks Linux for huge pages and torch does not, which makes first writes slow."""
    return torch.from_numpy(np.empty(shape, torch.empty(0, dtype=dtype, device="cpu").numpy().dtype))


def in_threads(work: Callable[..., object], tensors: Sequence[Tensor], grain: int) -> None:
    """Call `work` with up to `grain` rows of each tensor, as arrays, on torch's number of threads."""
    count = math.ceil(len(tensors[0]) / grain)
    shares = [np.array_split(tensor.detach().numpy(), max(count, 1)) for tensor in tensors]
    if (threads := min(torch.get_num_threads(), count)) <= 1:
        list(map(work, *shares))
        return
    with thread_pool(threads) as pool:
        list(pool.map(work, *shares))


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Threads in which torch starts none of its own. They end with the block, so forking afterwards is safe.

    Between two operations torch's own threads spin, which takes their cores from any other work.
    """
    before = torch.get_num_threads()
    try:
        with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            yield pool
    finally:
        torch.set_num_threads(before)


def _is_plain(x: Tensor) -> bool:
    return type(x) in (Tensor, torch.nn.Parameter)


def _table(build: Callable[..., np.ndarray], dtype: torch.dtype, device: torch.device, *args: Any) -> Tensor:
    # A tensor first made in inference mode could not be saved for a later backward pass.
    with torch.inference_mode(False):
        return torch.tensor(build(*args), dtype=dtype).to(device, non_blocking=True)


_cached_table = lru_cache(maxsize=64)(_table)
