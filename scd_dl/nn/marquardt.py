"""A small tanh network and the Levenberg-Marquardt steps that train it."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, one_hot, pad

from scd_dl.errors import ScdError, require
from scd_dl.nn._runtime import (
    Reduce,
    at_least_float32,
    check_count,
    check_features,
    check_labels,
    full_precision,
    one_process,
    widest_float,
)

MU_MAX = 1e10
# Keeps a long run of good steps from taking mu to zero, from which multiplying could not bring it back.
_MU_MIN = 1e-20
# Columns of the Jacobian multiplied at once; only blocks on and above the diagonal are computed.
_PANEL = 128


class TanhNetwork(nn.Module):
    """One hidden layer of tanh units, and linear outputs that estimate the probability of each class.

    Two classes need only one output, the probability of class 1.

    Examples:
        >>> TanhNetwork(n_features=65, hidden=10, n_classes=2)(torch.randn(3, 65)).shape
        torch.Size([3, 2])
    """

    def __init__(self, n_features: int, hidden: int, n_classes: int) -> None:
        super().__init__()
        check_count(n_features, "n_features")
        check_count(hidden, "hidden")
        check_count(n_classes, "n_classes", 2)
        self.n_classes = n_classes
        self.hidden = nn.Linear(n_features, hidden)
        self.output = nn.Linear(hidden, 1 if n_classes == 2 else n_classes)

    def outputs(self, x: Tensor) -> Tensor:
        """Return the linear outputs (B, 1) or (B, n_classes) for features (B, d)."""
        check_features(x, self.hidden.in_features)
        return self.output(self.hidden(x.to(self.hidden.weight.dtype)).tanh())

    def forward(self, x: Tensor) -> Tensor:
        """Classify features (B, d).

        Returns:
            The logits (B, n_classes), which are the logarithms of the outputs, floored at 1e-4.
        """
        estimates = at_least_float32(self.outputs(x))
        if self.n_classes == 2:
            estimates = torch.cat([1 - estimates, estimates], 1)
        return estimates.clamp(min=1e-4).log()


class LevenbergMarquardt:
    """Minimises the squared error of a `TanhNetwork`'s outputs against one-hot targets.

    The method is that of Hagan and Menhaj (1994), https://doi.org/10.1109/72.329697.

    Args:
        network: The network, which `step` changes in place.
        chunk: The number of samples whose Jacobian is held at once.
        reduce: Sums a tensor over processes, each of which holds its own samples, possibly none, and the same
            network. All of them then take the same step.
        mu: The damping. It is the only state, so saving and setting it resumes a run.

    Examples:
        >>> x = torch.randn(50, 3)
        >>> y = (x[:, 0] > 0).long()
        >>> solver = LevenbergMarquardt(TanhNetwork(3, 4, 2))
        >>> solver.error(x, y) > solver.step(x, y)
        True
    """

    def __init__(
        self, network: TanhNetwork, chunk: int = 2048, reduce: Reduce | None = None, mu: float = 1e-3
    ) -> None:
        check_count(chunk, "chunk")
        require(mu > 0, f"mu must be positive, not {mu!r}")
        self.network = network
        self.chunk = chunk
        self.reduce = reduce or one_process
        self.mu = mu

    @property
    def converged(self) -> bool:
        """Whether even the most damped step failed to lower the error."""
        return self.mu > MU_MAX

    @torch.no_grad()
    def error(self, x: Tensor, y: Tensor, weights: Tensor | None = None) -> float:
        """Return the mean squared error for features (B, d), classes (B,) and sample weights (B,)."""
        check_features(x, self.network.hidden.in_features)
        check_labels(y, len(x), self.network.n_classes)
        if weights is not None and (weights.shape != y.shape or (weights < 0).any()):
            raise ScdError(f"sample weights must be {len(x)} values of zero or more")
        with full_precision(x):
            return self._error(*self._layers(), x, y, weights)

    @torch.no_grad()
    def step(self, x: Tensor, y: Tensor, weights: Tensor | None = None) -> float:
        """Move by -(J'J + mu I)^-1 J'e, and return the `error` afterwards.

        mu is multiplied by 10 until the step lowers the error, and then by 0.1. If it passes 1e10 first, the
        network is left as it was.
        """
        before = self.error(x, y, weights)
        require(math.isfinite(before), "the features, sample weights or network contain NaN or infinity")
        if self.converged:
            return before
        with full_precision(x):
            layers = self._layers()
            curvature, gradient = self._normal_equations(*layers, x, y, weights)
            identity = torch.eye(len(gradient), dtype=gradient.dtype, device=gradient.device)
            self.mu = max(self.mu, _MU_MIN)
            while not self.converged:
                factor, failed = torch.linalg.cholesky_ex(curvature + self.mu * identity)
                moves = torch.cholesky_solve(gradient[:, None], factor).split([t.numel() for t in layers])
                first, second = (
                    (layer - move.view_as(layer)).to(self.network.hidden.weight.dtype).to(layer.dtype)
                    for layer, move in zip(layers, moves, strict=True)
                )
                # A failure goes through the sum as NaN, so that all processes retry together.
                after = self._error(first, second.masked_fill(failed != 0, math.nan), x, y, weights)
                if after < before:
                    for module, layer in ((self.network.hidden, first), (self.network.output, second)):
                        module.weight.copy_(layer[:, :-1])
                        module.bias.copy_(layer[:, -1])
                    self.mu *= 0.1
                    return after
                self.mu *= 10
        return before

    def _layers(self) -> tuple[Tensor, Tensor]:
        """Each layer's weights, with its bias as a last column."""
        first, second = (
            at_least_float32(torch.cat([module.weight, module.bias[:, None]], 1))
            for module in (self.network.hidden, self.network.output)
        )
        return first, second

    def _passes(
        self, first: Tensor, second: Tensor, x: Tensor, y: Tensor, weights: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """By chunk: both layers' inputs with a column of ones, the errors, and the sample weights (b, 1)."""
        for start in range(0, len(x), self.chunk):
            rows = slice(start, start + self.chunk)
            inputs = pad(x[rows].to(first.dtype), (0, 1), value=1)
            hidden = pad(linear(inputs, first).tanh(), (0, 1), value=1)
            targets = one_hot(y[rows].long(), self.network.n_classes)[:, -len(second) :]
            weight = inputs[:, -1:] if weights is None else weights[rows, None].to(first.dtype)
            yield inputs, hidden, linear(hidden, second) - targets, weight

    def _error(self, first: Tensor, second: Tensor, x: Tensor, y: Tensor, weights: Tensor | None) -> float:
        sums = x.new_zeros(2, dtype=widest_float(x))
        sums[0] = 0 * second.sum()
        for _, _, errors, weight in self._passes(first, second, x, y, weights):
            sums[0] += (weight * errors.to(sums.dtype) ** 2).sum()
            sums[1] += weight.sum(dtype=sums.dtype)
        squares, total_weight = self.reduce(sums).tolist()
        require(total_weight != 0, "Levenberg-Marquardt needs at least one sample of positive weight")
        return squares / total_weight / len(second)

    def _normal_equations(
        self, first: Tensor, second: Tensor, x: Tensor, y: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """J'J (P, P) and J'e (P,), the first layer's parameters before the second's.

        Every output's Jacobian is the same matrix Z = [tanh' x inputs, hidden] with its columns rescaled, so
        one product Z'[Z, e] serves all outputs.
        """
        inner, width = first.numel(), first.numel() + second.shape[1]
        sums = x.new_zeros(width, width + len(second), dtype=widest_float(x))
        for inputs, hidden, errors, weight in self._passes(first, second, x, y, weights):
            root = weight.sqrt()
            slopes = root * (1 - hidden[:, :-1] ** 2)
            z = torch.cat(
                [(slopes[:, :, None] * inputs[:, None]).flatten(1), root * hidden, root * errors], 1
            )
            for start in range(0, width, _PANEL):
                panel = slice(start, min(start + _PANEL, width))
                sums[panel, start:] += z[:, panel].T @ z[:, start:]
        sums = self.reduce(sums)
        gram = sums[:, :width].triu() + sums[:, :width].triu(1).T
        scales = second[:, :-1].to(sums.dtype).repeat_interleave(first.shape[1], 1)
        top = gram[:inner, :inner] * (scales.T @ scales)
        cross = (scales.T[:, :, None] * gram[:inner, None, inner:]).flatten(1)
        bottom = torch.block_diag(*[gram[inner:, inner:]] * len(second))
        curvature = torch.cat([torch.cat([top, cross], 1), torch.cat([cross.T, bottom], 1)])
        gradient = torch.cat([(scales.T * sums[:inner, width:]).sum(1), sums[inner:, width:].T.flatten()])
        return curvature, gradient
