"""The fusion network: features from the package's differentiable parts, and a committee that reads them."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from scd_dl.models.csscht import Spectrum
from scd_dl.models.linear import Calibrated
from scd_dl.nn.pursuit import omp
from scd_dl.nn.scaling import Standardise
from scd_dl.signal.rhythm import RHYTHM_FEATURES

BEAT_SAMPLES, BANDS = 128, 14
_SIZES = {"beat": BEAT_SAMPLES, "bands": BANDS, "swing": BANDS, "rhythm": len(RHYTHM_FEATURES), "ectopy": 8}
FUSION_LAYOUT = {
    name: (end - size, end)
    for (name, size), end in zip(_SIZES.items(), accumulate(_SIZES.values()), strict=True)
}
# Pre-onset, healthy, heart failure, coronary disease, and any other control.
FUSION_OUTPUTS = 5


class BeatCodes(nn.Module):
    """Beats (B, n) to the sizes of their OMP coefficients and the residual, (B, n_atoms + 1)."""

    def __init__(self, n: int, n_atoms: int = 16, max_atoms: int = 3) -> None:
        super().__init__()
        self.atoms = nn.Parameter(torch.randn(n_atoms, n))
        self.max_atoms, self.n_features = max_atoms, n_atoms + 1

    def forward(self, beats: Tensor) -> Tensor:
        atoms = nn.functional.normalize(self.atoms, dim=1)
        codes = omp(beats, atoms, self.max_atoms)
        residual = ((beats - codes @ atoms.to(codes.dtype)).square().sum(1, keepdim=True) + 1e-6).sqrt()
        return torch.cat([codes.abs(), residual], 1)


class Committee(nn.Module):
    """Small networks side by side, each of which sorts a window into groups. Group 0 is pre-onset.

    Args:
        parts: Those of `FUSION_LAYOUT` to use, or `hadamard` and `sparse`, which read its `beat`.
        members: How many networks.
        hidden: Units in each one's hidden layer.
    """

    def __init__(self, parts: Sequence[str], members: int, hidden: int) -> None:
        super().__init__()
        n = BEAT_SAMPLES
        readers = {"hadamard": lambda: Spectrum("csscht", n, 0.5), "sparse": lambda: BeatCodes(n)}
        self.parts, self.spans, width = nn.ModuleDict(), {}, 0
        for name in parts:
            start, stop = self.spans[name] = FUSION_LAYOUT.get(name, FUSION_LAYOUT["beat"])
            self.parts[name] = part = readers[name]() if name in readers else nn.Identity()
            width += getattr(part, "n_features", stop - start)
        self.scaler = Standardise((width,), limit=5)
        self.first = nn.Parameter(torch.randn(members, width, hidden) / width**0.5)
        self.second = nn.Parameter(0.1 * torch.randn(members, hidden, FUSION_OUTPUTS))
        # Flat, because the optimiser decays only parameters of more than one dimension.
        self.first_bias = nn.Parameter(torch.zeros(members * hidden))
        self.second_bias = nn.Parameter(torch.zeros(members * FUSION_OUTPUTS))

    def features(self, x: Tensor) -> Tensor:
        found = [part(x[:, slice(*self.spans[name])]).float() for name, part in self.parts.items()]
        return torch.cat(found, 1)

    def group_logits(self, x: Tensor, noise: float = 0.0) -> Tensor:
        """(B, n) to (members, B, groups), with Gaussian `noise` on the standardised features."""
        features, members = self.scaler(self.features(x)), len(self.first)
        if noise:
            features = features + noise * torch.randn_like(features)
        sums = features[None].to(self.first.dtype) @ self.first + self.first_bias.view(members, 1, -1)
        hidden = nn.functional.gelu(sums)
        # With one unit this is an outer product, which as a `bmm` would need Triton on a GPU.
        outputs = hidden * self.second if hidden.shape[2] == 1 else hidden @ self.second
        return outputs.float() + self.second_bias.view(members, 1, -1)

    def log_odds(self, x: Tensor) -> Tensor:
        """(members, B): pre-onset against all the other groups."""
        logits = self.group_logits(x)
        return logits[..., 0] - logits[..., 1:].logsumexp(-1)

    def forward(self, x: Tensor) -> Tensor:
        return self.log_odds(x).mean(0)


def fusion_classifier(
    input_shape: Sequence[int],
    classes: Sequence[str],
    parts: Sequence[str],
    members: int,
    hidden: int,
    **_: Any,
) -> Calibrated:
    return Calibrated(Committee(parts, members, hidden))
