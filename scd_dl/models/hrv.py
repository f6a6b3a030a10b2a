"""An SVM on chosen features of heart-rate variability."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

from torch import Tensor, nn

from scd_dl.errors import require
from scd_dl.models.csscht import FeatureClassifier
from scd_dl.nn.classifiers import SVM, FourierSVM

COMPONENT_PAIRS = list(permutations(range(4), 2))
_SEGMENT_FEATURES = (
    *(f"sampen_{i}" for i in range(1, 5)),
    *(f"te_{source + 1}_{target + 1}" for source, target in COMPONENT_PAIRS),
    *(f"log_amplitude_{i}" for i in range(1, 5)),
    *(f"frequency_{i}" for i in range(1, 5)),
    "mean_rr",
)
HRV_FEATURES = (*_SEGMENT_FEATURES, *(f"change_{name}" for name in _SEGMENT_FEATURES))


class Columns(nn.Module):
    """Keeps some features: (B, n) to (B, len(columns))."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__()
        self.columns, self.n_features = columns, len(columns)

    def forward(self, x: Tensor) -> Tensor:
        return x[:, self.columns]


def hrv_classifier(
    input_shape: Sequence[int],
    classes: Sequence[str],
    features: Sequence[str] | None,
    head: str = "svm",
    **svm: Any,
) -> FeatureClassifier:
    names = features or HRV_FEATURES
    unknown = [name for name in names if name not in HRV_FEATURES]
    require(not unknown, f"unknown features {unknown}; choose from {', '.join(HRV_FEATURES)}")
    columns = Columns([HRV_FEATURES.index(name) for name in names])
    if head == "svm":
        return FeatureClassifier(columns, SVM(**svm, coef0=1.0))
    require(svm["kernel"] == "rbf", "a polynomial kernel needs --model.head svm")
    return FeatureClassifier(columns, FourierSVM(svm["c"], svm["gamma"]))
