"""Classifiers assembled from the kernels. Each maps rows (B, n) to class logits (B, classes)."""

from typing import Literal

import torch
from torch import Tensor, nn

from scd_dl.nn.hadamard import CSSCHT, HT, NCHT
from scd_dl.nn.pursuit import ErrorKind, omp_sparse
from scd_dl.nn.scaling import Standardise

TRANSFORMS = {"csscht": CSSCHT, "ncht": NCHT, "ht": HT}


class Spectrum(nn.Module):
    """Magnitudes of a beat's Hadamard coefficients, raised to `power`: (B, n) to (B, n_features)."""

    def __init__(self, transform: str, n: int, power: float = 1.0) -> None:
        super().__init__()
        self.transform = TRANSFORMS[transform](n)
        self.n_features, self.power = self.transform.n_features, power

    def forward(self, x: Tensor) -> Tensor:
        # The offset bounds the slope at zero, where the root would magnify rounding error.
        return (self.transform.magnitudes(x) + 0.01) ** self.power


class Columns(nn.Module):
    """Keeps some features: (B, n) to (B, len(columns))."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__()
        self.columns, self.n_features = columns, len(columns)

    def forward(self, x: Tensor) -> Tensor:
        return x[:, self.columns]


class FeatureClassifier(nn.Module):
    """Features, standardised, then a head."""

    def __init__(self, features: Spectrum | Columns, head: nn.Module) -> None:
        super().__init__()
        self.features = features
        self.scaler = Standardise((features.n_features,), limit=6)
        self.head = head

    def embed(self, x: Tensor) -> Tensor:
        return self.scaler(self.features(x))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.embed(x))


class ClassDictionaries(nn.Module):
    """One dictionary a class. A beat belongs to the class whose dictionary codes it most cheaply.

    The method is that of Velazquez-Gonzalez et al. (2021), https://doi.org/10.3390/s21227666.

    Args:
        n_classes: The number of dictionaries.
        n_atoms: The number of atoms in each.
        length: The number of samples in an atom.
        rule: The cost: the sum of absolute coefficients, or the norm of the residual.
        max_atoms: The most atoms that a beat may use.
        tolerance: The error at which the coding of a beat stops.
        error: How that error is measured, as in `omp`.
        sharpness: Logits are minus this times the logarithm of the cost.

    Examples:
        >>> network = ClassDictionaries(2, 16, 32, "residual", 4, None, "relative", sharpness=10)
        >>> network(torch.randn(5, 32)).shape
        torch.Size([5, 2])
    """

    def __init__(
        self,
        n_classes: int,
        n_atoms: int,
        length: int,
        rule: Literal["coefficient_sum", "residual"],
        max_atoms: int,
        tolerance: float | None,
        error: ErrorKind,
        sharpness: float,
    ) -> None:
        super().__init__()
        self.atoms = nn.Parameter(torch.randn(n_classes, n_atoms, length))
        self.rule, self.sharpness = rule, sharpness
        self.max_atoms, self.tolerance, self.error = max_atoms, tolerance, error

    def dictionaries(self) -> Tensor:
        return nn.functional.normalize(self.atoms, dim=-1)

    def code(self, x: Tensor, atoms: Tensor, max_atoms: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the coefficients (B, k) and reconstructions (B, n) of beats (B, n) by one dictionary."""
        indices, weights = omp_sparse(x, atoms, max_atoms or self.max_atoms, self.tolerance, error=self.error)
        dense = weights.new_zeros(x.shape[0], len(atoms)).scatter_add(1, indices, weights)
        return weights, dense @ atoms.to(dense.dtype)

    def forward(self, x: Tensor) -> Tensor:
        costs = []
        for atoms in self.dictionaries().unbind():
            weights, rebuilt = self.code(x, atoms)
            residual = ((x - rebuilt).square().sum(1) + 1e-8).sqrt()
            costs.append(residual if self.rule == "residual" else weights.abs().sum(1) + 1e-8)
        return -self.sharpness * torch.stack(costs, 1).log()


class Calibrated(nn.Module):
    """Turns a scorer's evidence (B,) into logits (B, 2) by a fitted slope and intercept."""

    line: Tensor

    def __init__(self, scorer: nn.Module) -> None:
        super().__init__()
        self.scorer = scorer
        self.register_buffer("line", torch.tensor([1.0, 0.0]))

    def forward(self, x: Tensor) -> Tensor:
        logit = self.scorer(x).float() * self.line[0] + self.line[1]
        return torch.stack([torch.zeros_like(logit), logit], 1)


class WeightedSum(nn.Module):
    """Standardised features (B, n) to their weighted sum (B,)."""

    weights: Tensor

    def __init__(self, n: int) -> None:
        super().__init__()
        self.scaler = Standardise((n,), limit=4)
        self.register_buffer("weights", torch.zeros(n))

    def forward(self, x: Tensor) -> Tensor:
        return (self.scaler(x) * self.weights).sum(1)
