"""The stacked sparse autoencoder."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from scd_dl.errors import require
from scd_dl.nn._runtime import at_least_float32
from scd_dl.nn.image import BandImage
from scd_dl.nn.scaling import Standardise
from scd_dl.signal import FS


class AutoencoderStack(nn.Module):
    """Two sigmoid encoders and a softmax layer, which classify images.

    It is the network of Centeno-Bautista et al. (2025), https://doi.org/10.3390/computation13060130.

    Args:
        shape: The height and the width of an image, after the number of leads if each has one.
        hidden: The sizes of the two codes.
        n_classes: The number of classes.
        per_band: Standardise each row of the image as a whole, in place of each pixel. Images of
            leads have a mean for each pixel and a scale for each lead, whatever this says.
        repeat: Average each run of this many rows. That loses nothing where they all show one band.
        rows: Keep only this many of the lowest rows that result.
        image: If given, the network takes raw windows (B, N), and draws their images with this.

    Examples:
        >>> network = AutoencoderStack((128, 128), (300, 175), n_classes=2, per_band=True, repeat=4)
        >>> network.first.in_features, network(torch.randn(5, 128, 128)).shape
        (4096, torch.Size([5, 2]))
    """

    def __init__(
        self,
        shape: Sequence[int],
        hidden: Sequence[int],
        n_classes: int,
        per_band: bool,
        repeat: int = 1,
        rows: int | None = None,
        image: BandImage | None = None,
    ) -> None:
        super().__init__()
        self.image, self.repeat = image, repeat
        *leads, height, width = shape
        self.shape = (*leads, rows or height // repeat, width)
        self.scaler = Standardise(
            (self.shape[0], 1) if per_band and not leads else self.shape, per_lead=bool(leads)
        )
        self.first = nn.Linear(math.prod(self.shape), hidden[0])
        self.second = nn.Linear(hidden[0], hidden[1])
        self.softmax = nn.Linear(hidden[1], n_classes)

    def view(self, x: Tensor) -> Tensor:
        """Return the images (B, *shape) that the first layer reads, before they are scaled."""
        images = self.image(x).to(x.dtype) if self.image else x
        images = images[..., : self.shape[-2] * self.repeat, :]
        return images if self.repeat == 1 else images.unflatten(-2, (-1, self.repeat)).mean(-2)

    def pixels(self, images: Tensor) -> Tensor:
        """Return the scaled inputs (B, D) of the first layer."""
        return self.scaler(self.view(images)).flatten(1)

    def code(self, images: Tensor) -> Tensor:
        """Return the first codes (B, hidden[0]), from 0 to 1."""
        return self.first(self.pixels(images)).sigmoid()

    def forward(self, images: Tensor) -> Tensor:
        """Classify images (B, H, W), or raw windows (B, N) if the network draws its own.

        Returns:
            The class logits (B, n_classes).
        """
        return self.softmax(self.second(self.code(images)).sigmoid())


class Decoder(nn.Linear):
    """A linear layer whose weights learn `gain` times as fast as others do under Adam.

    An encoder sums thousands of correlated pixels, so its steps must be small. Its decoder reads a few
    hundred codes near zero, and at the same learning rate its weights would grow far too slowly.

    Args:
        codes: The number of inputs.
        features: The number of outputs.
        gain: The factor on the outputs. The weights start smaller by as much.
        bounded: Pass the outputs through a sigmoid, for features that lie from 0 to 1.
    """

    def __init__(self, codes: int, features: int, gain: float = 1.0, bounded: bool = False) -> None:
        super().__init__(codes, features)
        self.gain, self.bounded = gain, bounded
        with torch.no_grad():
            self.weight.div_(gain)
            self.bias.div_(gain)

    def forward(self, codes: Tensor) -> Tensor:
        """Return the reconstructions (B, features) of codes (B, codes)."""
        rebuilt = nn.functional.linear(codes * self.gain, self.weight, self.bias * self.gain)
        return rebuilt.sigmoid() if self.bounded else rebuilt


def sparsity_penalty(codes: Tensor, target: float) -> Tensor:
    """Return the summed KL divergence of each unit's mean activation in `codes` (B, H) from `target`."""
    mean = codes.float().mean(0).clamp(1e-6, 1 - 1e-6)
    return (target * torch.log(target / mean) + (1 - target) * torch.log((1 - target) / (1 - mean))).sum()


def autoencoder_loss(
    x: Tensor, encoder: nn.Module, decoder: nn.Module, sparsity: float, weight: float
) -> Tensor:
    """Return the squared error of reconstructing `x` (B, D), summed over D, plus the sparsity penalty."""
    codes = encoder(x).sigmoid()
    error = nn.functional.mse_loss(at_least_float32(decoder(codes)), at_least_float32(x), reduction="sum")
    return error / len(x) + weight * sparsity_penalty(codes, sparsity)


def variance_sums(rebuilt: Tensor, x: Tensor) -> Tensor:
    """Return the sums (4, D) of inputs (B, D) and their reconstructions. Those of several batches add up."""
    rebuilt, x = rebuilt.cpu().double(), x.cpu().double()
    return torch.stack([torch.ones_like(x), (rebuilt - x).square(), x, x.square()]).sum(1)


def explained_variance(sums: Tensor) -> float:
    """Return one minus the squared error over the variance of the inputs, from their `variance_sums`.

    Always answering with the mean input scores 0, as do inputs that never vary. Unlike the metric of that
    name in torchmetrics, it counts a constant offset as error, and it works for a single sample.

    Examples:
        >>> explained_variance(variance_sums(torch.tensor([[1.0], [3.0]]), torch.tensor([[0.0], [4.0]])))
        0.75
    """
    count, error, total, squares = sums
    spread = (squares - total.square() / count).sum()
    return float(1 - error.sum() / spread) if spread > 1e-9 * squares.sum() else 0.0


def stacked_autoencoder(
    input_shape: Sequence[int],
    classes: Sequence[str],
    hidden: Sequence[int],
    scaling: str,
    top_hz: float = FS / 2,
    bands: int | None = None,
    image: dict[str, Any] | None = None,
    **_: Any,
) -> AutoencoderStack:
    drawing, repeat, rows = None, 1, None
    if image is not None:
        known = ("kind", "size", "wavelet", "level", "align", "limits")
        require(set(image) <= set(known), f"image takes {', '.join(known)}, not {', '.join(image)}")
        drawing = BandImage(**{"kind": "log_energy"} | image)  # type: ignore[arg-type]
        input_shape = (*input_shape[:-1], drawing.size, drawing.size)
    if bands is not None:
        repeat = input_shape[-2] // bands if input_shape[-2] % bands == 0 else 1
        rows = math.ceil(input_shape[-2] // repeat * top_hz / (FS / 2))
    return AutoencoderStack(input_shape, hidden, len(classes), scaling == "band", repeat, rows, drawing)
