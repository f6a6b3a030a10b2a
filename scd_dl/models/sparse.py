"""Class dictionaries, which compete to code each beat."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from scd_dl.nn.pursuit import ErrorKind, omp_sparse

# Under Adam, the weights of the leads learn this many times as fast as the atoms.
_LEAD_GAIN = 10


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
        leads: If given, beats are (B, leads, length). Each lead has dictionaries of its own, and the
            logits are a mean over the leads with learned weights.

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
        leads: int | None = None,
    ) -> None:
        super().__init__()
        self.atoms = nn.Parameter(torch.randn(n_classes, *([leads] if leads else []), n_atoms, length))
        self.lead_logits = nn.Parameter(torch.zeros(leads)) if leads else None
        self.rule, self.sharpness = rule, sharpness
        self.max_atoms, self.tolerance, self.error = max_atoms, tolerance, error

    def dictionaries(self) -> Tensor:
        return nn.functional.normalize(self.atoms, dim=-1)

    def code(
        self, x: Tensor, atoms: Tensor, max_atoms: int | None = None, fixed: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return the coefficients (B, k) and reconstructions (B, n) of beats (B, n) by one dictionary.

        If the coefficients are `fixed`, no gradient passes through them.
        """
        indices, weights = omp_sparse(x, atoms, max_atoms or self.max_atoms, self.tolerance, error=self.error)
        weights = weights.detach() if fixed else weights
        dense = weights.new_zeros(x.shape[0], len(atoms)).scatter_add(1, indices, weights)
        return weights, dense @ atoms.to(dense.dtype)

    def forward(self, x: Tensor) -> Tensor:
        if self.lead_logits is None:
            return self._logits(x, self.dictionaries())
        each = [self._logits(*pair) for pair in zip(x.unbind(1), self.dictionaries().unbind(1), strict=True)]
        return (torch.stack(each, 2) * (_LEAD_GAIN * self.lead_logits).softmax(0)).sum(2)

    def _logits(self, x: Tensor, dictionaries: Tensor) -> Tensor:
        costs = []
        for atoms in dictionaries.unbind():
            # The coefficients minimise the residual, so its gradient through them is zero.
            weights, rebuilt = self.code(x, atoms, fixed=self.rule == "residual")
            residual = ((x - rebuilt).square().sum(1) + 1e-8).sqrt()
            costs.append(residual if self.rule == "residual" else weights.abs().sum(1) + 1e-8)
        return -self.sharpness * torch.stack(costs, 1).log()


def sparse_dictionaries(
    input_shape: Sequence[int], classes: Sequence[str], **settings: Any
) -> ClassDictionaries:
    coding = {name: settings[name] for name in ("rule", "max_atoms", "tolerance", "error", "sharpness")}
    leads = input_shape[0] if len(input_shape) == 2 else None
    return ClassDictionaries(len(classes), settings["n_atoms"], input_shape[-1], leads=leads, **coding)
