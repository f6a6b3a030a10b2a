"""The kernels as cases. Each is a function of signals (rows, samples) on any device."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from scd_dl import nn
from scd_dl.models.csscht import Spectrum
from scripts.gpu import plain

Function = Callable[[Tensor], Tensor]
ATOMS, CHOSEN = 256, 16


@dataclass(frozen=True)
class Kernel:
    """One case.

    Attributes:
        build: Makes the module, or gives the function.
        samples: The length of a signal.
        plain: The same in plain torch. A case that has this is timed too.
        rows: How many signals are timed.
        few: How many are compared.
        dtype: Double precision is for results that rest on many choices, which rounding would change.
        gradient: Whether it passes one.
        compiles: Whether it is a layer that must compile whole.
        on_host: Whether it reads values on the host by design.
    """

    build: Callable[[], Function]
    samples: int
    plain: Function | None = None
    rows: int = 0
    few: int = 24
    dtype: torch.dtype = torch.float32
    gradient: bool = True
    compiles: bool = False
    on_host: bool = False

    def on(self, device: torch.device | str) -> Function:
        function = self.build()
        return function.to(device) if isinstance(function, torch.nn.Module) else function


@cache
def random_atoms(dtype: torch.dtype, device: torch.device) -> Tensor:
    """(256, 128), of unit norm."""
    atoms = np.random.default_rng((ATOMS, 128)).standard_normal((ATOMS, 128))
    return torch.tensor(atoms / np.linalg.norm(atoms, axis=1, keepdims=True), dtype=dtype).to(device)


class Coder(torch.nn.Module):
    """OMP with `random_atoms`."""

    def __init__(self, count: int, tolerance: float | None = None) -> None:
        super().__init__()
        self.count, self.tolerance = count, tolerance
        self.atoms = torch.nn.Parameter(random_atoms(torch.float32, torch.device("cpu")).clone())

    def forward(self, x: Tensor) -> Tensor:
        return nn.omp(x, self.atoms, self.count, self.tolerance)


def _plain_omp(x: Tensor, count: int) -> Tensor:
    return plain.omp(x, random_atoms(x.dtype, x.device), count)


def _ksvd_step(x: Tensor) -> Tensor:
    return nn.ksvd_step(x, random_atoms(torch.float32, x.device), CHOSEN, max_coherence=None)[0]


def _plain_ksvd_step(x: Tensor) -> Tensor:
    return plain.ksvd_step(x, random_atoms(x.dtype, x.device), CHOSEN)


def _ksvd(x: Tensor) -> Tensor:
    # With more atoms than signals every fit would be exact, and rounding would choose the replacements.
    return nn.ksvd(x, 16, 3, 2, init="data", generator=torch.Generator().manual_seed(0)).dictionary


def _fitted(head: torch.nn.Module) -> torch.nn.Module:
    return head.fit(
        0.3 * torch.randn(24, 64, generator=torch.Generator().manual_seed(0)), torch.arange(24) % 2
    )


def _magnitudes() -> torch.nn.Module:
    # A signal less its mean has a first coefficient of zero, where rounding would choose the gradient's sign.
    return torch.nn.Sequential(torch.nn.ConstantPad1d((0, 1), 1.0), Spectrum("csscht", 64))


def _marquardt_step(x: Tensor) -> Tensor:
    torch.manual_seed(0)
    network = nn.TanhNetwork(x.shape[1], 2, 2).to(x.device)
    nn.LevenbergMarquardt(network, mu=10).step(x, torch.arange(len(x), device=x.device) % 2)
    return network.hidden.weight.detach()


def _from_previous_row(entropy: Callable[..., Tensor], *settings: str) -> Function:
    return lambda x: entropy(x.roll(1, 0), x, *settings)


_layer = partial(Kernel, compiles=True)
_counting = partial(Kernel, gradient=False)
_fitting = partial(Kernel, dtype=torch.float64, gradient=False, on_host=True)
KERNELS = {
    "modwpt": _layer(nn.MODWPT, 7680, plain.modwpt, 256, few=2),
    "turbo_image": _layer(partial(nn.BandImage, "turbo"), 7680, plain.turbo_image, 128, few=2),
    "log_energy_image": _layer(partial(nn.BandImage, "log_energy"), 7680, plain.log_energy_image, 128, few=2),
    "resized_image": _layer(partial(nn.BandImage, "log_energy", 24, "sym4", 3, align=True), 100),
    "omp_4": _layer(partial(Coder, 4), 128, partial(_plain_omp, count=4), 8000),
    "omp_16": _layer(partial(Coder, CHOSEN), 128, partial(_plain_omp, count=CHOSEN), 8000),
    "omp_to_tolerance": _layer(partial(Coder, 5, 0.85), 128),
    "ksvd_step": _fitting(lambda: _ksvd_step, 128, _plain_ksvd_step, 4000, few=400),
    "ksvd": _fitting(lambda: _ksvd, 64, few=200),
    "csscht_128": _layer(partial(nn.CSSCHT, 128), 128, plain.csscht, 64000),
    "csscht_4096": _layer(partial(nn.CSSCHT, 4096), 4096, plain.csscht, 2048, few=2),
    "csscht_magnitudes": _layer(_magnitudes, 63),
    "ncht": _layer(partial(nn.NCHT, 64, 16), 64),
    "ht": _layer(partial(nn.HT, 64, 16), 64),
    "sample_entropy": _counting(lambda: nn.sample_entropy, 600, plain.sample_entropy, 200, few=4),
    "gaussian_transfer_entropy": Kernel(
        lambda: _from_previous_row(nn.transfer_entropy), 600, _from_previous_row(plain.transfer_entropy), 4000
    ),
    "gaussian_pairs": Kernel(lambda: lambda x: nn.transfer_entropy(x[:, None], x), 64),
    "binned_transfer_entropy": _counting(lambda: lambda x: nn.transfer_entropy(x[:, None], x, "binned"), 64),
    "knn_transfer_entropy": _counting(lambda: _from_previous_row(nn.transfer_entropy, "knn"), 200, few=4),
    "teager": Kernel(lambda: lambda x: nn.teager_amplitude_frequency(x, 2)[0], 64, dtype=torch.float64),
    "lcd": _fitting(lambda: lambda x: nn.lcd(x)[0], 64),
    "knn": _counting(lambda: _fitted(nn.KNN(2)), 64),
    "svm": Kernel(lambda: _fitted(nn.SVM()), 64),
    "fourier_svm": Kernel(lambda: _fitted(nn.FourierSVM(frequencies=64)), 64),
    "marquardt": _fitting(lambda: _marquardt_step, 64),
}
