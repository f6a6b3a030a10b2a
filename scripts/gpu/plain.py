"""Each kernel in the plain torch that a researcher would write: a peer for speed, and an oracle."""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from scd_dl.nn.image import turbo_grey
from scd_dl.nn.modwpt import daubechies

DB44 = daubechies(44)
TURBO_GREY = turbo_grey()


def modwpt(x: Tensor, level: int = 5) -> Tensor:
    """A cascade of `conv1d` with db44: (B, N) to (B, 2**level, N)."""
    low = x.new_tensor(DB44) / 2**0.5
    high = low.flip(0) * (-1) ** torch.arange(len(low), device=x.device)
    bands = x[:, None]
    for depth in range(level):
        parents = 2**depth
        filters = torch.stack([low, high, high, low]).repeat(parents, 1)[: 2 * parents]
        padded = functional.pad(bands, ((len(low) - 1) * parents, 0), "circular")
        bands = functional.conv1d(padded, filters.flip(1)[:, None], dilation=parents, groups=parents)
    return bands


def log_energy_image(x: Tensor, size: int = 128) -> Tensor:
    x = x - x.mean(1, keepdim=True)
    energy = modwpt(x / x.square().mean(1, keepdim=True).sqrt()).square()
    return (functional.adaptive_avg_pool2d(energy, size) + 1e-6).log()


def turbo_image(x: Tensor, size: int = 128) -> Tensor:
    bands, grey = modwpt(x), x.new_tensor(TURBO_GREY)
    low, high = bands.amin((1, 2), keepdim=True), bands.amax((1, 2), keepdim=True)
    position = 255 * (bands - low) / (high - low)
    entry = position.long().clamp(max=254)
    return functional.adaptive_avg_pool2d(grey[entry].lerp(grey[entry + 1], position - entry), size)


def omp(x: Tensor, atoms: Tensor, count: int) -> Tensor:
    """A loop of `lstsq`, which takes all the signals (B, n) at once. The atoms (m, n) have unit norm."""
    residual, chosen = x, []
    for _ in range(count):
        chosen.append((residual @ atoms.T).abs().argmax(1))
        support = torch.stack(chosen, 1)
        basis = atoms[support].mT
        weights = torch.linalg.lstsq(basis, x[..., None], driver="gels").solution[..., 0]
        residual = x - (basis * weights[:, None]).sum(2)
    return x.new_zeros(len(x), len(atoms)).scatter(1, support, weights)


def ksvd_step(x: Tensor, atoms: Tensor, count: int) -> Tensor:
    """One power iteration for each atom in turn. The worst-fitted signals replace those that are unused."""
    codes, atoms = omp(x, atoms, count), atoms.clone()
    residual, unused = x - codes @ atoms, ~codes.any(0)
    for atom, weights in zip(atoms, codes.T, strict=True):
        users = weights.nonzero()[:, 0]
        without = residual[users] + weights[users, None] * atom
        atom.copy_(functional.normalize(weights[users] @ without, dim=0))
        residual[users] = without - (without @ atom)[:, None] * atom
    atoms[unused] = functional.normalize(x[residual.norm(dim=1).topk(int(unused.sum())).indices])
    return atoms


@cache
def csscht_matrix(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """conj(C)^T (n, n), from the recursion that defines C."""
    h = g = np.array([[1, 1], [1, -1]], np.complex64)
    while len(h) < n:
        s, d = (g * np.repeat(np.array([1, twiddle], np.complex64), len(g) // 2) for twiddle in (1j, -1))
        h, g = np.block([[h, h], [s, -s]]), np.block([[g, g], [d, -d]])
    reversed_bits = [int(f"{k:0{n.bit_length() - 1}b}"[::-1], 2) for k in range(n)]
    return torch.from_numpy(h[reversed_bits].conj().T.copy()).to(device, dtype)


def csscht(x: Tensor) -> Tensor:
    """A dense product."""
    x = x.to(x.dtype.to_complex())
    return x @ csscht_matrix(x.shape[-1], x.dtype, x.device)


def sample_entropy(x: Tensor) -> Tensor:
    """The distances of all pairs of templates of 2 and of 3 samples."""
    templates, radius = x.unfold(1, 3, 1), 0.2 * x.std(1, correction=0)[:, None, None]
    short, long = (
        (torch.cdist(part, part, torch.inf) < radius).triu(1).sum((1, 2)).to(x.dtype)
        for part in (templates[..., :2], templates)
    )
    return (short / long).log()


def transfer_entropy(source: Tensor, target: Tensor) -> Tensor:
    """Two regressions of the target's next sample, in bits."""
    future = target[:, 1:, None]
    pasts = torch.stack([torch.ones_like(target), target, source], 2)[:, :-1]
    own, both = (
        (future - each @ torch.linalg.lstsq(each, future, driver="gels").solution).square().sum((1, 2))
        for each in (pasts[..., :2], pasts)
    )
    return (own / both).log2() / 2
