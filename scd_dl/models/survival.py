"""The network of `survival`: the frozen encoder's features, or any backbone of `resnet`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from scd_dl.models.backbones import ENCODER
from scd_dl.models.markers import EncoderFeatures
from scd_dl.models.resnet import resnet_classifier
from scd_dl.nn.scaling import Standardise


class FrozenFeatures(nn.Module):
    """Maps windows (R, leads, samples) to the standardised features (R, F) of the frozen encoder."""

    members, crop = (), 0

    def __init__(self, ecg: EncoderFeatures) -> None:
        super().__init__()
        self.ecg = ecg
        self.scaler = Standardise((max(group.stop for group in ecg.groups.values()),), limit=3)

    def features(self, rows: Tensor) -> Tensor:
        return self.scaler(self.ecg(rows).float())

    forward = embed = features


def survival_network(input_shape: Sequence[int], classes: Sequence[str], **settings: Any) -> nn.Module:
    if settings["backbone"] != ENCODER:
        return resnet_classifier(input_shape, classes, **settings)
    return FrozenFeatures(EncoderFeatures(input_shape[0], settings["input_fs"], **settings["backbone_args"]))
