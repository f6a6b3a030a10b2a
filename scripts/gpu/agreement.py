"""Values and gradients on the device, against those of the CPU, of plain torch and of uncompiled code."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.testing import assert_close

import scd_dl
from scd_dl.nn import dictionary, entropy, modwpt, pursuit
from scd_dl.signal import FS
from scd_dl.simulation.resting import simulate_resting
from scripts.gpu.kernels import KERNELS, Function
from scripts.gpu.runs import PERSON
from scripts.gpu.setting import Figures, Setting, difference, recordings

ENCODERS, MODELS = ("encoder", "encoder-v2"), ("transfer-v2", "transfer", "fusion", "rhythm")
# A gradient jumps where rounding moves a value across a kink. Risks are taken as users get them, and so
# with the convolutions in TF32 that recent GPUs default to.
VALUES, GRADIENTS, RISKS = 1e-4, 1e-2, 5e-3


@contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """Leave the CPU's own kernels unused, and cuDNN's convolutions in single precision."""
    with ExitStack() as stack:
        for module in (dictionary, entropy, modwpt, pursuit):
            stack.enter_context(patch.object(module, "on_cpu", lambda x: False))
        stack.enter_context(torch.backends.cudnn.flags(enabled=True, allow_tf32=False))
        yield


def results(function: Function, x: Tensor, gradient: bool = True) -> dict[str, Tensor]:
    """Return a function's values, and the gradients of a fixed mixture of them by `x` and by its weights."""
    y = function(x := x.clone().requires_grad_(gradient))
    if not gradient:
        return {"values": y}
    weights = list(function.parameters()) if isinstance(function, torch.nn.Module) else []
    real = torch.view_as_real(y) if y.is_complex() else y
    mixture = torch.randn(real.shape, generator=torch.Generator().manual_seed(0)).to(real)
    by_x, *by_weights = torch.autograd.grad((real * mixture).sum(), [x, *weights], materialize_grads=True)
    found = {"values": y, "gradient": by_x}
    return found | ({"weights' gradient": torch.cat([g.flatten() for g in by_weights])} if weights else {})


def compare(found: dict[str, Tensor], expected: dict[str, Tensor], peer: str) -> Figures:
    figures = {}
    for name, values in expected.items():
        what = f"{name} against {peer}"
        figures[what] = difference(what, found[name], values, VALUES if name == "values" else GRADIENTS)
    return figures


def kernel(name: str, setting: Setting) -> Figures:
    case = KERNELS[name]
    x = setting.signals(case.few, case.samples).to(case.dtype)
    with as_on_a_gpu():
        found = results(case.on(setting.device), x.to(setting.device), case.gradient)
    figures = compare(found, results(case.on("cpu"), x, case.gradient), "the CPU")
    if case.plain:
        figures |= compare(found, results(case.plain, x.double(), case.gradient), "plain torch")
    # Double precision leaves little rounding, so there each element must agree.
    with as_on_a_gpu():
        there = results(case.on(setting.device), x.double().to(setting.device), case.gradient)
    here = results(case.on("cpu"), x.double(), case.gradient)
    assert_close(there["values"].cpu(), here["values"], atol=1e-4, rtol=1e-4)
    if case.compiles:
        assert_close(there["gradient"].cpu(), here["gradient"])
    return figures


def compiled_kernel(name: str, setting: Setting) -> Figures:
    case = KERNELS[name]
    layer, x = case.on(setting.device), setting.signals(2 * case.few, case.samples).to(setting.device)
    x = x.unflatten(0, (2, -1))
    whole = torch.compile(layer, fullgraph=True, backend=setting.backend)
    return compare(results(whole, x), results(layer, x), "eager")


def encoder(name: str, setting: Setting) -> Figures:
    network, x = scd_dl.load_encoder(name).network(), setting.signals(4, 30 * FS)
    expected = results(network, x)
    with as_on_a_gpu():
        figures = compare(results(network.to(setting.device), x.to(setting.device)), expected, "the CPU")
    return figures | same_scores(name, setting, is_encoder=True)


def _to_score(setting: Setting) -> list[np.ndarray]:
    """Real excerpts may be too short or too noisy for a model, so the simulated ones are always there."""
    return recordings(None) + (recordings(setting.data) if setting.data else [])


def model(name: str, setting: Setting) -> Figures:
    there, here = (scd_dl.load(name, str(device)) for device in (setting.device, "cpu"))
    rows = []
    for signal in _to_score(setting):
        push, n = here.preprocessor(FS).push, round(here.inputs.window_s * FS)
        rows += [push(signal[start : start + n]).rows for start in range(0, len(signal) - n + 1, n)]
    x = torch.from_numpy(np.concatenate(rows)).float()
    figures = compare(results(there.network, x.to(setting.device)), results(here.network, x), "the CPU")
    return figures | same_scores(name, setting)


def scores(path: Path | str, device: str, signals: list[np.ndarray], is_encoder: bool = False) -> np.ndarray:
    """Return what a user gets from a model file of any kind. An unusable window is NaN."""
    if is_encoder:
        labels = scd_dl.load_encoder(path, device).run(np.stack([x[: 20 * FS] for x in signals]))
        return labels.probabilities[:, :11]  # The rest are milliseconds.
    loaded, leads = scd_dl.load(path, device), simulate_resting()
    if "subject" in loaded.columns:
        return loaded.score(leads[0] if loaded.leads else None, 500, covariates=PERSON).risk.to_numpy(
            copy=True
        )
    if loaded.leads:
        return loaded.score(leads, 500).filter(like="p_").to_numpy(copy=True)
    window, windows = round(FS * loaded.inputs.window_s), loaded.inputs.history + 2
    return np.concatenate([loaded.score(x[: windows * window], FS).risk for x in signals if len(x) >= window])


def same_scores(path: Path | str, setting: Setting, is_encoder: bool = False) -> Figures:
    score = partial(scores, path, signals=_to_score(setting), is_encoder=is_encoder)
    there, here = score(str(setting.device)), score("cpu")
    return {"scores against the CPU": difference("scores", there, here, RISKS, absolute=True)}
