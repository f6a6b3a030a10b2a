"""Every check by its name, and running one so that a failure is a result like any other."""

import time
import traceback
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from scd_dl.errors import ScdError
from scripts.gpu import agreement, fits, speed
from scripts.gpu.kernels import KERNELS
from scripts.gpu.runs import BRIEF, RUNS
from scripts.gpu.setting import Failed, Figures, Setting, Skipped

Check = Callable[[Setting], Figures]

CHECKS: dict[str, Check] = {
    **{f"kernel/{name}": partial(agreement.kernel, name) for name in KERNELS},
    **{f"model/{name}": partial(agreement.encoder, name) for name in agreement.ENCODERS},
    **{f"model/{name}": partial(agreement.model, name) for name in agreement.MODELS},
    **{f"fit/{bits}/{name}": partial(fits.fit, name, bits) for bits in fits.PRECISIONS for name in RUNS},
    **{f"compile/layer/{n}": partial(agreement.compiled_kernel, n) for n, k in KERNELS.items() if k.compiles},
    **{f"compile/network/{name}": partial(fits.compiled_fit, name) for name in BRIEF},
    "speed/paper_autoencoder": speed.paper_autoencoder,
    **{f"speed/step/{name}": partial(speed.step, name, False) for name in speed.STEPS},
    **{
        f"speed/kernel/{name}": partial(speed.kernel, name)
        for name, kernel in KERNELS.items()
        if kernel.plain
    },
    **{
        f"speed/compiled_step/{name}": partial(speed.step, name, True)
        for name in ("endtoend", "resnet", "sae_raw", "encoder-v2")
    },
}


def run_check(name: str, setting: Setting) -> dict[str, Any]:
    """Return a check's `status`, and its `figures` or else the `cause`."""
    start = time.perf_counter()
    try:
        torch.compiler.reset()
        if setting.device.type == "cuda":
            torch.cuda.set_device(setting.device.index or 0)
        result = {"status": "passed", "figures": CHECKS[name](setting)}
    except Skipped as reason:
        result = {"status": "skipped", "cause": str(reason)}
    except Exception as error:
        cause = str(error) if isinstance(error, Failed | ScdError) else f"{type(error).__name__}: {error}"
        result = {
            "status": "failed",
            "cause": cause.strip().splitlines()[0],
            "traceback": traceback.format_exc(),
        }
    return result | {"seconds": round(time.perf_counter() - start, 1)}
