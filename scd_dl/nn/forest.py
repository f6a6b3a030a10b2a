"""An ensemble of decision trees, fitted by scikit-learn and kept as tensors."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from scd_dl.nn._runtime import check_count


class ExtraTrees(nn.Module):
    """Extremely randomised trees for two classes (Geurts et al., 2006, https://doi.org/10.1007/s10994-006-6226-1).

    It holds thresholds and the class shares of leaves, and no training sample.

    Args:
        trees: How many trees there are.
        leaves: The most leaves of a tree. Each holds at least 1 / `leaves` of the training weight.
        depth: The most splits from the root to a leaf.

    Examples:
        >>> x = np.linspace(-1, 1, 200)[:, None]
        >>> ExtraTrees(20).fit(x, x[:, 0] > 0)(torch.tensor([[-0.5], [0.5]])).round()
        tensor([0., 1.])
    """

    feature: Tensor
    cut: Tensor
    successors: Tensor
    share: Tensor

    def __init__(self, trees: int = 200, leaves: int = 100, depth: int = 14) -> None:
        super().__init__()
        for name, value in {"trees": trees, "leaves": leaves, "depth": depth}.items():
            check_count(value, name, 1 + (name == "leaves"))
        self.leaves, self.depth, shape = leaves, depth, (trees, 2 * leaves - 1)
        self.register_buffer("feature", torch.zeros(shape, dtype=torch.int32))
        self.register_buffer("cut", torch.zeros(shape))
        # A leaf is its own successor, so every row can take the same number of steps.
        self.register_buffer("successors", torch.zeros((*shape, 2), dtype=torch.int32))
        self.register_buffer("share", torch.full(shape, 0.5))

    def fit(self, x: np.ndarray, y: np.ndarray, weight: np.ndarray | None = None, seed: int = 0) -> Self:
        """Fit to features (N, d) and labels (N,) with sample weights (N,), and return this module."""
        from sklearn.ensemble import ExtraTreesClassifier

        limits = {"max_depth": self.depth, "min_weight_fraction_leaf": 1 / self.leaves, "max_features": 0.15}
        forest = ExtraTreesClassifier(len(self.cut), random_state=seed, **limits).fit(x, y, weight)
        arrays = {name: np.zeros(tuple(buffer.shape)) for name, buffer in self.named_buffers()}
        for i, tree in enumerate(estimator.tree_ for estimator in forest.estimators_):
            nodes = np.arange(tree.node_count)
            children = np.stack([tree.children_left, tree.children_right], 1)
            arrays["feature"][i, nodes], arrays["cut"][i, nodes] = tree.feature.clip(0), tree.threshold
            arrays["successors"][i, nodes] = np.where(children < 0, nodes[:, None], children)
            arrays["share"][i, nodes] = tree.value[:, 0, 1] / tree.value[:, 0].sum(1)
        for name, buffer in self.named_buffers():
            buffer.copy_(torch.from_numpy(arrays[name]))
        return self

    def forward(self, x: Tensor) -> Tensor:
        """Return the mean share of class 1 (B,) in the leaves that features (B, d) reach."""
        trees, size = self.cut.shape
        roots = torch.arange(trees, device=x.device) * size
        feature, cut, successors = self.feature.flatten(), self.cut.flatten(), self.successors.flatten()
        node = roots.expand(x.shape[0], -1)
        for _ in range(self.depth):
            right = x.gather(1, feature[node].long()) > cut[node]
            node = roots + successors[2 * node + right.long()]
        return self.share.flatten()[node].mean(1)
