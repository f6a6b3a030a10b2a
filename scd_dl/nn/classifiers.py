"""Classifiers that are fitted once and kept as tensors. `KNN` and `SVM` contain training samples."""

import math
from collections.abc import Callable, Iterator
from typing import Literal, Self

import torch
from torch import Tensor

from scd_dl.errors import ScdError, require
from scd_dl.nn._runtime import (
    check_count,
    check_features,
    check_labels,
    exporting,
    full_precision,
    rows_at_once,
    widest_float,
)
from scd_dl.nn.fitted import Fitted

# Inputs meet stored samples a tile at a time, so memory grows with neither.
_STORED_TILE = 4096
# Small beside the kernel's diagonal of 1, so that it only keeps the regression stable.
_RIDGE = 0.01


class _Fitted(Fitted):
    """Holds `samples` (count, d)."""

    samples: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("samples", torch.zeros(0, 0))

    def _tiles(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        for start in range(0, len(self.samples), _STORED_TILE):
            rows = slice(start, start + _STORED_TILE)
            yield rows, self.samples[rows].to(dtype)

    def _apply_tiled(self, x: Tensor, evaluate: Callable[[Tensor], Tensor]) -> Tensor:
        """Run `evaluate` over slices of x (B, d)."""
        require(len(self.samples), f"this {type(self).__name__} has not been fitted")
        check_features(x, self.samples.shape[1])
        # Distances come from differences of large products, which float32 would get wrong.
        wide = widest_float(x)
        with full_precision(x):
            parts = [x] if exporting() else x.split(rows_at_once(x, 2 * _STORED_TILE))
            result = torch.cat([evaluate(part.to(wide)) for part in parts])
        return result.to(torch.promote_types(x.dtype, torch.float32))


class KNN(_Fitted):
    """A vote among the k nearest training samples, by Euclidean distance. Ties go to the lower class.

    Examples:
        >>> x, y = torch.tensor([[0.0], [1], [9], [10]]), torch.tensor([0, 0, 1, 1])
        >>> KNN(n_classes=2, k=3).fit(x, y)(torch.tensor([[2.0], [8]])).argmax(1)
        tensor([0, 1])
    """

    labels: Tensor

    def __init__(self, n_classes: int, k: int = 5) -> None:
        super().__init__()
        check_count(n_classes, "n_classes", 2)
        check_count(k, "k")
        self.n_classes = n_classes
        self.k = k
        self.register_buffer("labels", torch.zeros(0, dtype=torch.int64))

    def fit(self, x: Tensor, y: Tensor) -> Self:
        """Keep features (B, d) and their classes (B,), and return this classifier."""
        _check_training_set(x, y, self.n_classes)
        require(len(x) >= self.k, f"kNN with k = {self.k} needs at least that many samples, not {len(x)}")
        self._store(samples=x, labels=y.long())
        return self

    def forward(self, x: Tensor) -> Tensor:
        """Classify features (B, d).

        Returns:
            The logits (B, n_classes), which are ln(1e-6 + each class's share of the vote).
        """
        dtype = widest_float(self.samples)
        tiles = [(tile, (tile * tile).sum(1), self.labels[rows]) for rows, tile in self._tiles(dtype)]
        classes = torch.arange(self.n_classes, device=self.labels.device)

        def vote(x: Tensor) -> Tensor:
            distances, labels = [], []
            for tile, norms, tile_labels in tiles:
                # Each input's own norm is left out, as it does not change its ranking.
                nearest = torch.addmm(norms, x, tile.T, alpha=-2).topk(min(self.k, len(tile)), largest=False)
                distances.append(nearest.values)
                labels.append(tile_labels[nearest.indices])
            nearest = torch.cat(distances, 1).topk(self.k, largest=False)
            votes = (torch.cat(labels, 1).gather(1, nearest.indices)[..., None] == classes).to(dtype).sum(1)
            # An input with NaN has no neighbours, and must not pass for a confident vote.
            return votes + (x - x).sum(1, keepdim=True)

        return (self._apply_tiled(x, vote) / self.k + 1e-6).log()


class SVM(_Fitted):
    """A two-class support vector machine, fitted by scikit-learn and evaluated in torch.

    The method is that of Cortes and Vapnik (1995), https://doi.org/10.1007/BF00994018.

    Args:
        kernel: "rbf" is exp(-gamma |a - b|^2); "poly" is (gamma a.b + coef0)^degree.
        c: The penalty on margin violations.
        gamma: None is 1 / (d * the variance of the training features), scikit-learn's "scale".
        degree: The degree of the polynomial kernel.
        coef0: Its constant term. With 0, an even degree cannot tell x from -x.
        balanced: Weight the classes inversely to their sizes.

    Examples:
        >>> x, y = torch.tensor([[0.0], [1], [9], [10]]), torch.tensor([0, 0, 1, 1])
        >>> SVM().fit(x, y).decision(torch.tensor([[2.0], [8]])) > 0
        tensor([False,  True])
    """

    weights: Tensor
    intercept: Tensor
    fitted_gamma: Tensor

    def __init__(
        self,
        kernel: Literal["rbf", "poly"] = "rbf",
        c: float = 1.0,
        gamma: float | None = None,
        degree: int = 3,
        balanced: bool = True,
        coef0: float = 0.0,
    ) -> None:
        super().__init__()
        require(kernel in ("rbf", "poly"), f"kernel must be 'rbf' or 'poly', not {kernel!r}")
        _check_penalty_and_width(c, gamma)
        check_count(degree, "degree")
        self.kernel = kernel
        self.c = c
        self.gamma = gamma
        self.degree = degree
        self.balanced = balanced
        self.coef0 = coef0
        self.register_buffer("weights", torch.zeros(0))
        self.register_buffer("intercept", torch.zeros(()))
        self.register_buffer("fitted_gamma", torch.zeros(()))

    def fit(self, x: Tensor, y: Tensor) -> Self:
        """Fit to features (B, d) and classes (B,) of 0 and 1, and return this classifier."""
        from sklearn.svm import SVC

        _check_training_set(x, y, 2)
        require(len(y.unique()) >= 2, "an SVM needs training samples of both classes")
        features = x.detach().cpu().double().numpy()
        gamma = self.gamma or 1 / (features.shape[1] * features.var() or 1)
        kernel = {"kernel": self.kernel, "degree": self.degree, "gamma": gamma, "coef0": self.coef0}
        machine = SVC(C=self.c, class_weight="balanced" if self.balanced else None, **kernel)
        machine.fit(features, y.cpu().long().numpy())
        dtype = widest_float(self.samples)
        self._store(
            samples=x[torch.tensor(machine.support_, device=x.device)],
            weights=torch.tensor(machine.dual_coef_[0], dtype=dtype),
            intercept=torch.tensor(machine.intercept_[0], dtype=dtype),
            fitted_gamma=torch.tensor(gamma, dtype=dtype),
        )
        return self

    def decision(self, x: Tensor) -> Tensor:
        """Return the decision (B,) for features (B, d): positive for class 1, and 1 or -1 on the margins."""
        dtype = widest_float(self.samples)
        gamma = self.fitted_gamma.to(dtype)
        tiles = [
            (gamma * tile, gamma * (tile * tile).sum(1), self.weights[rows, None].to(dtype))
            for rows, tile in self._tiles(dtype)
        ]

        def decide(x: Tensor) -> Tensor:
            total = self.intercept.to(dtype)
            own = gamma * (x * x).sum(1, keepdim=True)
            for tile, norms, weights in tiles:
                if self.kernel == "rbf":
                    similarity = torch.addmm(-own - norms, x, tile.T, alpha=2).exp()
                else:
                    similarity = (x @ tile.T + self.coef0) ** self.degree
                total = total + (similarity @ weights)[:, 0]
            # A polynomial can outgrow float32.
            return total.clamp(-1e30, 1e30)

        return self._apply_tiled(x, decide)

    def forward(self, x: Tensor) -> Tensor:
        """Classify features (B, d).

        Returns:
            The logits (B, 2), whose softmax is the sigmoid of the decision. It is not calibrated.
        """
        half = self.decision(x) / 2
        return torch.stack([-half, half], 1)


class FourierSVM(Fitted):
    """An `SVM` with an RBF kernel, in a form that holds no training sample.

    The kernel is nearly a product of random Fourier features (Rahimi and Recht 2007), so a ridge regression
    on those can give the decisions of the exact machine, which is then dropped.

    Args:
        c: The penalty on margin violations.
        gamma: As for `SVM`.
        frequencies: How many to draw. Each gives a sine and a cosine.

    Examples:
        >>> x, y = torch.tensor([[0.0], [1], [9], [10]]), torch.tensor([0, 0, 1, 1])
        >>> FourierSVM().fit(x, y)(torch.tensor([[2.0], [8]])).argmax(1)
        tensor([0, 1])
    """

    frequencies: Tensor
    weights: Tensor
    intercept: Tensor

    def __init__(self, c: float = 1.0, gamma: float | None = None, frequencies: int = 1024) -> None:
        super().__init__()
        _check_penalty_and_width(c, gamma)
        check_count(frequencies, "frequencies")
        self.c, self.gamma = c, gamma
        self.register_buffer("frequencies", torch.zeros(0, frequencies))
        self.register_buffer("weights", torch.zeros(2 * frequencies))
        self.register_buffer("intercept", torch.zeros(()))

    def features(self, x: Tensor) -> Tensor:
        """Return features (B, 2 * frequencies) of x (B, d), whose products approximate the kernel."""
        angles = x.float() @ self.frequencies.float()
        return torch.cat([angles.cos(), angles.sin()], 1) / math.sqrt(self.frequencies.shape[1])

    def fit(self, x: Tensor, y: Tensor) -> Self:
        """Fit to features (B, d) and classes (B,) of 0 and 1, and return this classifier."""
        exact = SVM("rbf", self.c, self.gamma).to(x.device).fit(x, y)
        drawn = torch.randn(x.shape[1], self.frequencies.shape[1], generator=torch.Generator().manual_seed(0))
        self._store(frequencies=math.sqrt(2 * exact.fitted_gamma) * drawn, intercept=exact.intercept.float())
        with full_precision(x):
            z, wanted = self.features(x), exact.decision(x).float() - self.intercept
            gram, moment = (z.T @ z).cpu().double(), (wanted @ z).cpu().double()
        self._store(weights=torch.linalg.solve(gram + _RIDGE * torch.eye(len(gram)), moment).float())
        return self

    def forward(self, x: Tensor) -> Tensor:
        """Return the logits (B, 2) of features (B, d). As with `SVM`, they are not calibrated."""
        require(len(self.frequencies), "this FourierSVM has not been fitted")
        check_features(x, len(self.frequencies))
        with full_precision(x):
            half = (self.features(x) @ self.weights.float() + self.intercept) / 2
        return torch.stack([-half, half], 1)


def _check_penalty_and_width(c: float, gamma: float | None) -> None:
    if not 0 < c < math.inf or not (gamma is None or 0 < gamma < math.inf):
        raise ScdError(f"c and gamma must be positive, not {c!r} and {gamma!r}")


def _check_training_set(x: Tensor, y: Tensor, n_classes: int) -> None:
    check_features(x)
    check_labels(y, len(x), n_classes)
    require(x.isfinite().all(), "the training features contain NaN or infinity")
