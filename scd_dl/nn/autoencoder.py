"""The stacked sparse autoencoder."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from scd_dl.nn._runtime import at_least_float32
from scd_dl.nn.scaling import Standardise


class EncoderStack(nn.Module):
    """Two sigmoid encoders and a softmax layer: images (B, H, W) to class logits (B, classes).

    Args:
        shape: (H, W).
        hidden: The sizes of the two codes.
        n_classes: Outputs.
        per_band: Standardise each image row as a whole, in place of each pixel.
    """

    def __init__(self, shape: Sequence[int], hidden: Sequence[int], n_classes: int, per_band: bool) -> None:
        super().__init__()
        self.scaler = Standardise((shape[0], 1) if per_band else shape)
        self.first = nn.Linear(math.prod(shape), hidden[0])
        self.second = nn.Linear(hidden[0], hidden[1])
        self.softmax = nn.Linear(hidden[1], n_classes)

    def pixels(self, images: Tensor) -> Tensor:
        return self.scaler(images).flatten(1)

    def code(self, images: Tensor) -> Tensor:
        return self.first(self.pixels(images)).sigmoid()

    def forward(self, images: Tensor) -> Tensor:
        return self.softmax(self.second(self.code(images)).sigmoid())


def sparsity_penalty(codes: Tensor, target: float) -> Tensor:
    """The summed KL divergence of each unit's mean activation in `codes` (B, H) from `target`."""
    mean = codes.float().mean(0).clamp(1e-6, 1 - 1e-6)
    return (target * torch.log(target / mean) + (1 - target) * torch.log((1 - target) / (1 - mean))).sum()


def autoencoder_loss(
    x: Tensor, encoder: nn.Module, decoder: nn.Module, sparsity: float, weight: float
) -> Tensor:
    """Squared error of reconstructing `x` (B, D), summed over features, plus the sparsity penalty."""
    codes = encoder(x).sigmoid()
    error = nn.functional.mse_loss(
        at_least_float32(decoder(codes)), at_least_float32(x), reduction="sum"
    ) / len(x)
    return error + weight * sparsity_penalty(codes, sparsity)
