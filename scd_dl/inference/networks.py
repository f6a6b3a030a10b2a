"""The network of each packaged method, built from the settings in its card.

Tasks build their networks here too, so a model file can be opened without Lightning. A setting that was
added after a release needs a default that gives the released network.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import nn

from scd_dl.data.fusion import FUSION_LAYOUT
from scd_dl.data.hrv import HRV_FEATURES
from scd_dl.errors import require
from scd_dl.nn.autoencoder import EncoderStack
from scd_dl.nn.endtoend import EndToEndNetwork, Ensemble
from scd_dl.nn.fusion import Committee
from scd_dl.nn.heads import KNN, SVM
from scd_dl.nn.image import BandImage
from scd_dl.nn.marquardt import TanhNetwork
from scd_dl.nn.networks import (
    Calibrated,
    ClassDictionaries,
    Columns,
    FeatureClassifier,
    Spectrum,
    WeightedSum,
)
from scd_dl.nn.transfer import TransferHead
from scd_dl.signal import FS

Shape = Sequence[int]
Classes = Sequence[str]

# Pre-onset, healthy, heart failure, coronary disease, and any other control.
FUSION_OUTPUTS = 5


def stacked_autoencoder(
    input_shape: Shape,
    classes: Classes,
    hidden: Sequence[int],
    scaling: str,
    top_hz: float = FS / 2,
    bands: int | None = None,
    image: dict[str, Any] | None = None,
    **_: Any,
) -> EncoderStack:
    drawing, repeat, rows = None, 1, None
    if image is not None:
        known = ("kind", "size", "wavelet", "level", "align", "limits")
        require(set(image) <= set(known), f"image takes {', '.join(known)}, not {', '.join(image)}")
        drawing = BandImage(**{"kind": "log_energy"} | image)  # type: ignore[arg-type]
        input_shape = (drawing.size, drawing.size)
    if bands is not None:
        repeat = input_shape[0] // bands if input_shape[0] % bands == 0 else 1
        rows = math.ceil(input_shape[0] // repeat * top_hz / (FS / 2))
    return EncoderStack(input_shape, hidden, len(classes), scaling == "band", repeat, rows, drawing)


def end_to_end_classifier(
    input_shape: Shape, classes: Classes, members: int = 1, **settings: Any
) -> EndToEndNetwork | Ensemble:
    names = ("front_end", "transform", "head", "channels", "width", "n_atoms", "max_atoms")
    chosen = {name: settings[name] for name in names}
    networks = [EndToEndNetwork(input_shape[0], len(classes), **chosen) for _ in range(members)]
    return networks[0] if members == 1 else Ensemble(networks)


def sparse_dictionaries(input_shape: Shape, classes: Classes, **settings: Any) -> ClassDictionaries:
    coding = {name: settings[name] for name in ("rule", "max_atoms", "tolerance", "error", "sharpness")}
    return ClassDictionaries(len(classes), settings["n_atoms"], input_shape[0], **coding)


def hadamard_classifier(
    input_shape: Shape, classes: Classes, head: str, **settings: Any
) -> FeatureClassifier:
    features = Spectrum(settings["transform"], input_shape[0], settings["power"])
    if head == "lm":
        return FeatureClassifier(features, TanhNetwork(features.n_features, settings["hidden"], len(classes)))
    if head == "knn":
        return FeatureClassifier(features, KNN(len(classes), settings["k"]))
    return FeatureClassifier(features, SVM("rbf", settings["c"], settings["gamma"]))


def hrv_classifier(
    input_shape: Shape, classes: Classes, features: Sequence[str] | None, **svm: Any
) -> FeatureClassifier:
    names = features or HRV_FEATURES
    unknown = [name for name in names if name not in HRV_FEATURES]
    require(not unknown, f"unknown features {unknown}; choose from {', '.join(HRV_FEATURES)}")
    return FeatureClassifier(Columns([HRV_FEATURES.index(name) for name in names]), SVM(**svm, coef0=1.0))


def fusion_classifier(
    input_shape: Shape, classes: Classes, parts: Sequence[str], members: int, hidden: int, **_: Any
) -> Calibrated:
    return Calibrated(Committee(FUSION_LAYOUT, parts, members, hidden, FUSION_OUTPUTS))


def weighted_sum(input_shape: Shape, classes: Classes, **_: Any) -> Calibrated:
    return Calibrated(WeightedSum(input_shape[0]))


def transfer_classifier(input_shape: Shape, classes: Classes, trees: int, **_: Any) -> Calibrated:
    return Calibrated(TransferHead(input_shape[0], trees))


# By the name of the task's class. Each takes that class's arguments.
NETWORKS: dict[str, Callable[..., nn.Module]] = {
    "StackedAutoencoder": stacked_autoencoder,
    "SparseDictionaries": sparse_dictionaries,
    "HadamardClassifier": hadamard_classifier,
    "EndToEndClassifier": end_to_end_classifier,
    "HRVClassifier": hrv_classifier,
    "FusionClassifier": fusion_classifier,
    "TransferClassifier": transfer_classifier,
    "TrendClassifier": weighted_sum,
    "RhythmClassifier": weighted_sum,
}
