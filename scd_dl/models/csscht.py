"""Hadamard magnitudes of a beat, and a classifier on them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from scd_dl.nn.classifiers import KNN, SVM, FourierSVM
from scd_dl.nn.hadamard import CSSCHT, HT, NCHT
from scd_dl.nn.marquardt import TanhNetwork
from scd_dl.nn.scaling import Standardise

TRANSFORMS = {"csscht": CSSCHT, "ncht": NCHT, "ht": HT}
# A Levenberg-Marquardt step costs the cube of the weights, so it gets about as many inputs as from one lead.
_COMPONENTS = 64


class Spectrum(nn.Module):
    """Magnitudes of a beat's Hadamard coefficients, raised to `power`: (B, n) to (B, n_features)."""

    def __init__(self, transform: str, n: int, power: float = 1.0) -> None:
        super().__init__()
        self.transform = TRANSFORMS[transform](n)
        self.n_features, self.power = self.transform.n_features, power

    def forward(self, x: Tensor) -> Tensor:
        # The offset bounds the slope at zero, where the root would magnify rounding error.
        return (self.transform.magnitudes(x) + 0.01) ** self.power


class LeadSpectra(nn.Module):
    """The Hadamard coefficients of each lead of a beat, with their phase: (B, leads, n) to (B, *shape)."""

    def __init__(self, transform: str, leads: int, n: int) -> None:
        super().__init__()
        self.transform = TRANSFORMS[transform](n)
        self.shape = self.transform.parts(torch.zeros(leads, n)).shape
        self.n_features = self.shape.numel()

    def forward(self, x: Tensor) -> Tensor:
        return self.transform.parts(x)


class PrincipalComponents(nn.Module):
    """Projects centred features (B, n) on their `count` leading axes, to a mean variance of 1."""

    axes: Tensor

    def __init__(self, n: int, count: int) -> None:
        super().__init__()
        self.register_buffer("axes", torch.eye(n, count))

    def fit(self, x: Tensor) -> None:
        variances, axes = torch.linalg.eigh((x.T @ x / len(x)).cpu().double())
        count = self.axes.shape[1]
        self.axes.copy_(axes[:, -count:] / variances[-count:].mean().clamp(min=1e-12).sqrt())

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.axes.to(x.dtype)


class FeatureClassifier(nn.Module):
    """Features, standardised, then a head, which may be given only so many principal `components`.

    `features` is a module that knows its `n_features`.
    """

    def __init__(self, features: Any, head: nn.Module, components: int | None = None) -> None:
        super().__init__()
        self.features = features
        per_lead = isinstance(features, LeadSpectra)
        self.scaler = Standardise(features.shape if per_lead else (features.n_features,), 6, per_lead)
        self.reduction = PrincipalComponents(features.n_features, components) if components else nn.Identity()
        self.head = head

    def standardised(self, x: Tensor) -> Tensor:
        return self.scaler(self.features(x)).flatten(1)

    def embed(self, x: Tensor) -> Tensor:
        return self.reduction(self.standardised(x))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.embed(x))


def hadamard_classifier(
    input_shape: Sequence[int], classes: Sequence[str], head: str, **settings: Any
) -> FeatureClassifier:
    transform, (*leads, n) = settings["transform"], input_shape
    features = LeadSpectra(transform, leads[0], n) if leads else Spectrum(transform, n, settings["power"])
    if head == "lm":
        components = min(_COMPONENTS, features.n_features) if leads else None
        network = TanhNetwork(components or features.n_features, settings["hidden"], max(2, len(classes)))
        return FeatureClassifier(features, network, components)
    if head == "fourier":
        return FeatureClassifier(features, FourierSVM(settings["c"], settings["gamma"]))
    if head == "knn":
        return FeatureClassifier(features, KNN(max(2, len(classes)), settings["k"]))
    return FeatureClassifier(features, SVM("rbf", settings["c"], settings["gamma"]))
