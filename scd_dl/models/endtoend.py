"""A network in which learned filters, the CS-SCHT and class dictionaries train together."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from scd_dl.errors import require
from scd_dl.models.csscht import Spectrum
from scd_dl.models.sparse import ClassDictionaries
from scd_dl.nn._runtime import at_least_float32

# A frame is a quarter of a second: 32 samples of a beat, or 8 of the front end's output.
FRAME = 32
_STRIDE = 4


class EndToEndNetwork(nn.Module):
    """Classifies raw beats with a convolutional front end, a CS-SCHT layer and an OMP dictionary a class.

    The parts are in series, so the gradient of the loss passes through OMP and the transform to reach the
    filters. Each filtered channel is cut into frames, and the mean and the maximum of each CS-SCHT magnitude
    over the frames are projected to a unit vector. The class whose dictionary leaves the smallest residual of
    that vector wins. It joins the transform of Aung, Ng and Rahardja (2009),
    to the dictionaries of Velazquez-Gonzalez et al. (2021),
    https://doi.org/10.3390/s21227666.

    Args:
        length: Samples a beat, a multiple of 32.
        n_classes: The number of classes.
        front_end: Learn three layers of filters. Without them the frames are those of the beat itself.
        transform: The Hadamard transform of each frame, or "none" to take the magnitudes of its samples.
        head: Class dictionaries, or a linear layer in their place.
        channels: The number of channels that the front end gives.
        width: The length of the vector that the dictionaries code.
        n_atoms: Atoms in each dictionary.
        max_atoms: The number of atoms that code one vector.
        leads: If given, beats are (B, leads, length), and the first filters read all the leads.

    Examples:
        >>> network = EndToEndNetwork(256, n_classes=2)
        >>> logits = network(torch.randn(5, 256))
        >>> logits.shape
        torch.Size([5, 2])
    """

    def __init__(
        self,
        length: int,
        n_classes: int,
        front_end: bool = True,
        transform: Literal["csscht", "ncht", "ht", "none"] = "csscht",
        head: Literal["dictionaries", "linear"] = "dictionaries",
        channels: int = 8,
        width: int = 32,
        n_atoms: int = 16,
        max_atoms: int = 4,
        leads: int | None = None,
    ) -> None:
        super().__init__()
        require(length > 0 and length % FRAME == 0, f"a beat's length must be a multiple of 32, not {length}")
        require(min(channels, n_atoms, max_atoms) > 0, "channels, n_atoms and max_atoms must be positive")
        require(max_atoms < width, "max_atoms must be below width, or every dictionary would fit every beat")
        self.frame = FRAME // _STRIDE if front_end else FRAME
        self.front_end = _filters(leads or 1, channels) if front_end else nn.Identity()
        self.spectrum = None if transform == "none" else Spectrum(transform, self.frame, power=0.5)
        per_frame = self.spectrum.n_features if self.spectrum else self.frame
        n_features = 2 * per_frame * (channels if front_end else leads or 1)
        self.projection = nn.Sequential(nn.BatchNorm1d(n_features), nn.Linear(n_features, width))
        self.head = (
            ClassDictionaries(n_classes, n_atoms, width, "residual", max_atoms, None, "relative", sharpness=5)
            if head == "dictionaries"
            else nn.Linear(width, n_classes)
        )

    def filtered(self, beats: Tensor) -> Tensor:
        """Return the front end's channels (B, channels, time) for beats (B, length) of unit norm."""
        return self.front_end(beats if beats.ndim == 3 else beats[:, None] * beats.shape[1] ** 0.5)

    def magnitudes(self, beats: Tensor) -> Tensor:
        """Return the roots of the magnitudes (B, channels, frames, coefficients) of beats (B, length)."""
        frames = self.filtered(beats).unflatten(2, (-1, self.frame))
        return self.spectrum(frames) if self.spectrum else (at_least_float32(frames).abs() + 0.01).sqrt()

    def forward(self, beats: Tensor) -> Tensor:
        """Classify beats (B, length) of zero mean and unit norm.

        Returns:
            The class logits (B, n_classes).
        """
        magnitudes = self.magnitudes(beats).to(beats.dtype)
        # The gradient of `amax` looks for equal values, and is NaN if the compiler has rounded them anew.
        pooled = torch.cat([magnitudes.mean(2), magnitudes.max(2).values], 1)
        vectors = self.projection(pooled.flatten(1))
        if isinstance(self.head, ClassDictionaries):
            vectors = nn.functional.normalize(at_least_float32(vectors), dim=1)
        return self.head(vectors)


class Ensemble(nn.ModuleList):
    """Averages the class probabilities of several networks, which err on different people.

    Examples:
        >>> Ensemble([EndToEndNetwork(64, 2) for _ in range(3)])(torch.randn(5, 64)).shape
        torch.Size([5, 2])
    """

    def forward(self, x: Tensor) -> Tensor:
        """Return the logarithms (B, classes) of the members' mean probabilities for rows `x`."""
        return torch.stack([at_least_float32(member(x)).softmax(1) for member in self]).mean(0).log()


def _filters(leads: int, channels: int) -> nn.Sequential:
    hidden = 2 * channels
    return nn.Sequential(
        nn.Conv1d(leads, hidden, 9, stride=2, padding=4, bias=False),
        nn.BatchNorm1d(hidden),
        nn.ReLU(),
        nn.Conv1d(hidden, hidden, 5, stride=2, padding=2, bias=False),
        nn.BatchNorm1d(hidden),
        nn.ReLU(),
        nn.Conv1d(hidden, channels, 5, padding=2),
    )


def end_to_end_classifier(
    input_shape: Sequence[int], classes: Sequence[str], members: int = 1, **settings: Any
) -> EndToEndNetwork | Ensemble:
    names = ("front_end", "transform", "head", "channels", "width", "n_atoms", "max_atoms")
    chosen = {name: settings[name] for name in names}
    chosen["leads"] = input_shape[0] if len(input_shape) == 2 else None
    networks = [EndToEndNetwork(input_shape[-1], len(classes), **chosen) for _ in range(members)]
    return networks[0] if members == 1 else Ensemble(networks)
