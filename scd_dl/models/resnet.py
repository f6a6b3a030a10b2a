"""A residual network, and the frame that makes any backbone a classifier of leads."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from scd_dl.errors import ScdError, require
from scd_dl.models.backbones import RESIDUAL, TIMM, ImageScaler, make_backbone
from scd_dl.models.front_ends import make_front_end

# The residual network's first layer brings any rate down to about this.
_STEM_HZ = 50
_LAYERS = {1: (nn.Conv1d, nn.BatchNorm1d), 2: (nn.Conv2d, nn.BatchNorm2d)}


def _convolution(dims: int, before: int, after: int, kernel: int, stride: int = 1) -> nn.Sequential:
    convolution, norm = _LAYERS[dims]
    return nn.Sequential(convolution(before, after, kernel, stride, kernel // 2, bias=False), norm(after))


class _Block(nn.Module):
    def __init__(self, dims: int, before: int, after: int, stride: int) -> None:
        super().__init__()
        kernel = 5 if dims == 1 else 3
        first = _convolution(dims, before, after, kernel, stride)
        second = _convolution(dims, after, after, kernel)
        self.change = nn.Sequential(first, nn.ReLU(), second)
        self.skip = (
            nn.Identity() if (before, stride) == (after, 1) else _convolution(dims, before, after, 1, stride)
        )

    def forward(self, x: Tensor) -> Tensor:
        return (self.change(x) + self.skip(x)).relu()


class ResNet(nn.Module):
    """Residual blocks (He et al. 2016, https://doi.org/10.1109/CVPR.2016.90) along time, or over an image.

    Tall waves are first compressed by asinh. One bank of filters then reads every lead on its own, before
    leads are mixed, which makes a few hundred ECGs go further.

    Args:
        in_channels: The leads, or the channels that a front end makes of them, lead after lead.
        width: The channels of the first two stages. Every later pair of stages doubles them.
        stages: How often the time is halved.
        blocks: Blocks a stage.
        stride: That of the first filters.
        dims: 1 for series and 2 for images.
        leads: How many leads the channels come from; by default each is one.

    Examples:
        >>> ResNet(12, width=32, stages=2)(torch.zeros(3, 12, 256)).shape
        torch.Size([3, 32, 32])
    """

    def __init__(
        self,
        in_channels: int,
        width: int = 64,
        stages: int = 2,
        blocks: int = 1,
        stride: int = 2,
        dims: int = 1,
        leads: int | None = None,
    ) -> None:
        super().__init__()
        require(min(width, stages, blocks, stride) > 0, "width, stages and blocks must be positive")
        self.leads = leads or in_channels
        filters, kernel = math.ceil(2 * width / self.leads), 2 * (3 * stride // 2) + 1
        self.each = _convolution(dims, in_channels // self.leads, filters, kernel, stride)
        layers: list[nn.Module] = [_convolution(dims, self.leads * filters, width, 1), nn.ReLU()]
        for before, after in pairwise([width, *(width << stage // 2 for stage in range(stages))]):
            layers += [
                _Block(dims, before, after, 2),
                *(_Block(dims, after, after, 1) for _ in range(blocks - 1)),
            ]
        self.together = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        apart = (2 * x).asinh().unflatten(1, (self.leads, -1)).flatten(0, 1)
        return self.together(self.each(apart).relu().unflatten(0, (-1, self.leads)).flatten(1, 2))


def _pooled(features: Tensor) -> Tensor:
    if features.ndim == 2:
        return features
    features = features.flatten(2)
    return torch.cat([features.mean(2), (features.var(2, correction=0) + 1e-6).sqrt()], 1)


class Member(nn.Module):
    """A front end, a backbone, and a linear head on the mean and the spread of its features over time.

    Args:
        front_end: From `make_front_end`.
        backbone: Reads what the front end gives.
        example: A batch of that.
        outputs: How many logits to give.
        dropout: Ahead of the head.
    """

    def __init__(
        self, front_end: nn.Module, backbone: nn.Module, example: Tensor, outputs: int, dropout: float
    ) -> None:
        super().__init__()
        self.front_end, self.backbone = front_end, backbone
        self.scaler: Any = nn.Identity()
        self.channels = example.shape[1]
        self.head = nn.Sequential(nn.Dropout(dropout), nn.Linear(self._count_features(example), outputs))

    @torch.no_grad()
    def _count_features(self, example: Tensor) -> int:
        name, shape = type(self.backbone).__name__, tuple(example.shape)
        try:
            features = self.backbone.eval()(example)
        except Exception as error:  # It may be the user's code, and fail in any way.
            raise ScdError(f"backbone {name}: fails on a batch of shape {shape}: {error}") from error
        self.backbone.train()
        found = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
        require(
            isinstance(features, Tensor) and features.ndim > 1 and len(features) == len(example),
            f"backbone {name}: must give (batch, features) or (batch, features, time), not {found}",
        )
        return _pooled(features).shape[1]

    def features(self, crops: Tensor) -> Tensor:
        return _pooled(self.backbone(self.scaler(self.front_end(crops)).to(crops.dtype)))

    def forward(self, crops: Tensor) -> Tensor:
        return self.head(self.features(crops))


class LeadNetwork(nn.Module):
    """Maps windows (B, leads, N) to the mean logits of its members over crops that overlap by about half.

    A backbone is thus given the same length in training and in use.
    """

    def __init__(self, members: Sequence[Member], crop: int) -> None:
        super().__init__()
        self.members: Any = nn.ModuleList(members)
        self.crop = crop

    def _over_crops(self, x: Tensor, read: Callable[[Tensor], Tensor]) -> Tensor:
        spare = x.shape[2] - self.crop
        steps = math.ceil(2 * spare / self.crop)
        starts = [spare * k // max(steps, 1) for k in range(steps + 1)]
        crops = torch.stack([x[..., start : start + self.crop] for start in starts], 1).flatten(0, 1)
        found = read(crops).float()
        return found.reshape(-1, len(starts), found.shape[1]).mean(1)

    def embed(self, x: Tensor) -> Tensor:
        return self._over_crops(
            x, lambda crops: torch.cat([each.features(crops) for each in self.members], 1)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self._over_crops(
            x, lambda crops: torch.stack([m(crops).float() for m in self.members]).mean(0)
        )


def resnet_classifier(
    input_shape: Sequence[int], classes: Sequence[str], given: nn.Module | None = None, **settings: Any
) -> LeadNetwork:
    """Return the network of a `ResNetClassifier`. A backbone that is `given` takes the place of a new one."""
    (leads, samples), fs = input_shape, settings["input_fs"]
    crop = min(samples, round((settings["crop_s"] or samples) * fs))
    members = []
    for _ in range(settings["members"]):
        front_end = make_front_end(settings["front_end"], settings["front_end_args"])
        with torch.no_grad():
            example = front_end(torch.linspace(-1, 1, 2 * leads * crop).sin().reshape(2, leads, crop))
        channels, dims = example.shape[1], example.ndim - 2
        if given is not None:
            backbone: Any = given
        elif settings["backbone"] in (None, RESIDUAL):
            stride = max(1, round(fs / getattr(front_end, "hop", 1) / _STEM_HZ)) if dims == 1 else 2
            size = settings["width"], settings["stages"], settings["blocks"]
            backbone = ResNet(channels, *size, stride, dims, leads)
        else:
            backbone = make_backbone(settings["backbone"], channels, settings["backbone_args"])
        member = Member(front_end, backbone, example, len(classes), settings["dropout"])
        if (settings["backbone"] or "").startswith(TIMM):
            member.scaler = ImageScaler(backbone.pretrained_cfg)
        members.append(member)
    return LeadNetwork(members, crop)
