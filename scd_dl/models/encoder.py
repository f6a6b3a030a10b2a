"""A small convolutional network that labels one lead of ECG along time, and its loss."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from scd_dl.errors import require
from scd_dl.nn._runtime import at_least_float32, full_precision

SAMPLES_A_SECOND = 128
FRAMES_A_SECOND = 16
SAMPLES_A_FRAME = SAMPLES_A_SECOND // FRAMES_A_SECOND
# The frames of one second depend on no sample outside this reach, which is what makes streaming exact.
PAST_S, AHEAD_S = 32, 4
RHYTHMS = ("other", "vt", "vf")

# S and V beats are rare, and count for more in the loss.
_KIND_WEIGHTS = (1.0, 2.0, 1.5)
_SCALE_PAST_S = 8
_FEW_VALUES = 20_000


class Frames(NamedTuple):
    """Logits or probabilities, 16 times a second. T is the number of frames.

    Attributes:
        beat: (..., T) a heartbeat is here.
        kind: (..., 3, T) that beat is N, S or V.
        rhythm: (..., 3, T) the rhythm is one of `RHYTHMS`; `vf` includes flutter.
        usable: (..., T) the signal is ECG that can be read.
    """

    beat: Tensor
    kind: Tensor
    rhythm: Tensor
    usable: Tensor

    @classmethod
    def split(cls, channels: Tensor) -> "Frames":
        """Name the first 8 channels of (..., C, T)."""
        return cls(channels[..., 0, :], channels[..., 1:4, :], channels[..., 4:7, :], channels[..., 7, :])


def probabilities(logits: Tensor) -> Tensor:
    """An encoder's logits (..., C, T) as probabilities, in the same layout. Durations stay as they are."""
    logits = logits.float()
    beat, kind, rhythm, _ = Frames.split(logits)
    chances = [beat.sigmoid().unsqueeze(-2), kind.softmax(-2), rhythm.softmax(-2)]
    return torch.cat([*chances, logits[..., 7:11, :].sigmoid(), logits[..., 11:, :]], -2)


def _trailing_sum(x: Tensor, past: int, ahead: int = 0) -> Tensor:
    """Sums over the `past` steps before each step of (B, C, S), the step itself, and `ahead` more."""
    size = past + ahead + 1
    return functional.avg_pool1d(functional.pad(x, (past, ahead)), size, 1) * size


def _smooth(frames: Tensor, reach: int) -> Tensor:
    """A triangular moving average of frames (B, 1, T), as samples (B, 1, 8 T)."""
    padded = functional.pad(frames, (reach, reach), mode="replicate")
    slow = functional.avg_pool1d(functional.avg_pool1d(padded, reach + 1, 1), reach + 1, 1)
    return functional.interpolate(slow, scale_factor=SAMPLES_A_FRAME, mode="linear")


def normalise(x: Tensor) -> Tensor:
    """Remove the baseline of (B, N), divide by the recent height of the beats, and compress large swings.

    Returns:
        (B, 1, N) values that do not depend on the gain of the lead.
    """
    with full_precision(x):
        x = at_least_float32(x)[:, None]
        frames = x.unflatten(2, (-1, SAMPLES_A_FRAME)).mean(3)
        peaks = (x - _smooth(frames, 2)).abs().unflatten(2, (-1, SAMPLES_A_SECOND)).amax(3)
        # The floor keeps the rounding error of a flat line from being magnified into a signal.
        peaks = peaks + 3e-5 * frames.abs().unflatten(2, (-1, FRAMES_A_SECOND)).amax(3) + 1e-30
        # Two seconds nearly always hold a beat, and a mean of roots is little moved by one artefact.
        roots = functional.max_pool1d(functional.pad(peaks, (1, 0)), 2, 1).sqrt()
        total, count = (_trailing_sum(v, _SCALE_PAST_S - 1, 1) for v in (roots, torch.ones_like(roots)))
        seconds = (x - _smooth(frames, 12)).unflatten(2, (-1, SAMPLES_A_SECOND))
        scaled = (seconds * (2 * (count / total).square())[..., None]).flatten(2)
        return scaled * (1 + scaled.abs()).rsqrt()


class _Convolution(nn.Sequential):
    """Convolution, batch norm and ReLU on (B, C, 1, T), a layout for which CPUs have faster kernels."""

    def __init__(
        self, n_in: int, n_out: int, size: int, stride: int = 1, dilation: int = 1, pad: int = 0
    ) -> None:
        super().__init__(
            nn.Conv2d(n_in, n_out, (1, size), (1, stride), (0, pad), (1, dilation), bias=False),
            nn.BatchNorm2d(n_out),
            nn.ReLU(inplace=True),
        )


class _Fused(nn.Module):
    """A trained `_Convolution`, with its batch norm folded into its weights."""

    matrix: Tensor

    def __init__(self, convolution: nn.Conv2d, norm: nn.BatchNorm2d) -> None:
        super().__init__()
        self.convolution = nn.utils.fuse_conv_bn_eval(convolution, norm)
        taps = self.convolution.weight[:, :, 0].permute(2, 1, 0)
        self.register_buffer("matrix", taps.flatten(0, 1).contiguous(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        layer: Any = self.convolution
        if torch.compiler.is_exporting() or len(x) > 1 or x.numel() > _FEW_VALUES:
            return layer(x).relu_()
        # For the few seconds of a stream, torch takes longer to set up a convolution than to run it.
        size, stride, gap, pad = layer.kernel_size[1], layer.stride[1], layer.dilation[1], layer.padding[1]
        x = functional.pad(x, (pad, pad)) if pad else x
        count, (_, channel, _, step) = (x.shape[3] - gap * (size - 1) - 1) // stride + 1, x.stride()
        taps = x.as_strided((count, size, x.shape[1]), (stride * step, gap * step, channel)).flatten(1)
        return torch.addmm(layer.bias, taps, self.matrix).relu_().view(1, 1, count, -1).permute(0, 3, 1, 2)


class _Residual(nn.Module):
    def __init__(self, width: int, dilation: int, causal: bool = False, size: int = 3) -> None:
        super().__init__()
        self.delay = (size - 1) * dilation if causal else 0
        self.layer = _Convolution(width, width, size, dilation=dilation, pad=0 if causal else dilation)

    def forward(self, x: Tensor) -> Tensor:
        change = self.layer(functional.pad(x, (self.delay, 0)) if self.delay else x)
        return x + change if change.requires_grad else change.add_(x)


class ECGEncoder(nn.Module):
    """Finds beats and their kind, ventricular rhythms and unusable signal in one lead at 128 Hz.

    Strided convolutions describe the shape of the signal 16 times a second. Each frame is then compared with
    the patient's usual beat of the last 14 s, since a ventricular beat is best known by being different.
    Slower convolutions add the rhythm of the last 7 s. The gain of the lead does not matter.

    Args:
        width: Channels at the frame rate. The number of weights grows with its square.

    Examples:
        >>> ECGEncoder(16).eval()(torch.randn(2, 10 * 128)).shape
        torch.Size([2, 8, 160])
    """

    _usual_past_s, _context_past_s, _last_taps = 14, 8, 3

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        require(width >= 8 and width % 8 == 0, f"the encoder's width must be a multiple of 8, not {width}")
        self.width, slow = width, 3 * width // 2
        # Four samples go in as four channels, which is a stride of 4 at a fraction of the cost.
        self.shape = nn.Sequential(
            _Convolution(4, 3 * width // 4, 5, pad=2),
            _Convolution(3 * width // 4, width, 4, 2, pad=1),
            *(_Residual(width, dilation) for dilation in (1, 1, 2, 4)),
        )
        self.gate = nn.Conv2d(width, 1, 1)
        self.contrast = _Convolution(width, width, 1)
        self.context = nn.Sequential(
            _Convolution(width, slow, 4, 4),
            _Residual(slow, 1),
            _Residual(slow, 2),
            _Residual(slow, 4, causal=True),
            _Residual(slow, 8, causal=True, size=self._last_taps),
            nn.Conv2d(slow, width, 1),
        )
        self.merge = nn.Sequential(_Residual(width, 4), _Residual(width, 1))
        self.head = nn.Linear(width, 8)
        self.to(memory_format=torch.channels_last)

    def clean(self, x: Tensor) -> Tensor:
        """Return signals (B, N) as `describe` takes them."""
        return x

    def layers(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Describe signals (B, N) of a whole number of seconds at two depths.

        Returns:
            Two tensors (B, N / 8, width): the shape of the signal within half a second of each frame, and
            the `features`, which know the rhythm and the usual beat too.
        """
        return self.describe(self.clean(x))

    def _shape(self, x: Tensor, known: Tensor | None) -> Tensor:
        samples = normalise(x).to(self.head.weight.dtype).unflatten(2, (-1, 4))
        if known is None:
            return self.shape(samples.permute(0, 3, 1, 2))
        # The last known second is read again, because the first new frames look into it.
        new = self.shape(samples[:, :, 2 * (known.shape[1] - FRAMES_A_SECOND) :].permute(0, 3, 1, 2))
        frames = torch.cat([known[:, None], new.permute(0, 2, 3, 1)[:, :, FRAMES_A_SECOND:]], 2)
        return frames.permute(0, 3, 1, 2)

    def describe(self, x: Tensor, first_s: int = 0, known: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the `layers` of signals that are `clean`.

        Args:
            x: The signals (B, N).
            first_s: The first second to describe. Those before it serve only as its past.
            known: The first layer (B, 16 S, width) of the first S seconds, if a stream has kept it.
        """
        shape, context_s = self._shape(x, known), max(0, first_s - self._context_past_s)
        gate = self.gate(shape).sigmoid()

        def recent(values: Tensor) -> Tensor:
            seconds = functional.avg_pool2d(values, (1, FRAMES_A_SECOND))[:, :, 0]
            return _trailing_sum(functional.pad(seconds, (1, -1)), self._usual_past_s - 1)[:, :, None]

        usual = recent(gate * shape) / (recent(gate) + 0.02)
        usual = _after(usual, context_s).contiguous(memory_format=torch.channels_last)
        shape = _after(shape, context_s * FRAMES_A_SECOND)
        x = shape + self.contrast((shape - _repeat(usual, FRAMES_A_SECOND)).abs())
        x = self.merge(x + _repeat(self.context(x), 4))
        shape, x = (_after(layer, (first_s - context_s) * FRAMES_A_SECOND) for layer in (shape, x))
        return shape.permute(0, 2, 3, 1).flatten(1, 2), x.permute(0, 2, 3, 1).flatten(1, 2)

    def features(self, x: Tensor) -> Tensor:
        """Signals (B, N) to the features (B, N / 8, width) from which `label` reads the labels."""
        return self.layers(x)[1]

    def frozen(self) -> "ECGEncoder":
        """A faster copy for inference only, with each batch norm folded into its convolution."""
        copy = deepcopy(self).eval().requires_grad_(False)
        for name, block in list(copy.named_modules()):
            if isinstance(block, _Convolution):
                copy.set_submodule(name, _Fused(block[0], block[1]))  # type: ignore[arg-type]
        return copy.to(memory_format=torch.channels_last)

    def label(self, features: Tensor, markers: bool = True) -> Tensor:
        """Logits (B, 8, T) of `features`, as `Frames.split` reads them. This encoder has no `markers`."""
        return self.head(features).transpose(1, 2)

    def forward(self, x: Tensor) -> Tensor:
        """Signals (B, N) of a whole number of seconds to logits (B, C, N / 8), as `label` lays them out."""
        return self.label(self.features(x))


def _after(x: Tensor, steps: int) -> Tensor:
    return x[..., steps:] if steps else x


def _repeat(x: Tensor, times: int) -> Tensor:
    return functional.interpolate(x, scale_factor=(1, times))


def artefact_size(artefact: Tensor) -> Tensor:
    """Return the mean (B, T) of `artefact` (B, 8 T) in the second around each frame."""
    size = artefact.unflatten(1, (-1, SAMPLES_A_FRAME)).mean(2)[:, None]
    return functional.avg_pool1d(size, FRAMES_A_SECOND + 1, 1, FRAMES_A_SECOND // 2)[:, 0]


def binary_loss(logits: Tensor, targets: Tensor) -> Tensor:
    """Return the mean cross-entropy, in which a target of -1 is unknown and costs nothing."""
    known = targets.to(logits.dtype).clamp_min(0)
    loss = functional.binary_cross_entropy_with_logits(logits, known, reduction="none")
    return (loss * (targets >= 0)).mean()


def under_artefact(targets: Mapping[str, Tensor], artefact: Tensor) -> dict[str, Tensor]:
    """Withdraw the labels that added noise has made impossible to read.

    Args:
        targets: `beat`, `kind`, `rhythm` and `usable`, each (B, T).
        artefact: (B, 8 T) the size of the noise, against beats that are 1 high.

    Returns:
        The targets, with frames under the heaviest noise marked unusable.
    """
    size = artefact_size(artefact)
    usable = torch.where((size > 0.45) & (targets["usable"] != 0), -1, targets["usable"])
    hidden = (size > 0.35) & (targets["rhythm"] & 1 == 0)
    return {
        "beat": torch.where((size > 0.9) & (targets["usable"] != 0), -1, targets["beat"]),
        "kind": torch.where(size > 0.6, -1, targets["kind"]),
        "rhythm": torch.where(hidden, 7, targets["rhythm"]),
        "usable": torch.where((size > 1.5) & ~hidden, 0, usable),
    }


def encoder_losses(logits: Tensor, targets: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Cross-entropies of logits (B, 8, T), each averaged over all frames.

    A target of -1 is unknown and costs nothing. A rhythm is a set of bits, and any rhythm in it is right.

    Returns:
        The losses `beat`, `kind`, `rhythm` and `usable`, weighted so that their sum is the one to minimise.
    """
    frames = Frames.split(at_least_float32(logits))
    kinds, true = frames.kind.log_softmax(1), targets["kind"]
    kind = sum(-weight * (kinds[:, i] * (true == i)).mean() for i, weight in enumerate(_KIND_WEIGHTS))
    allowed = torch.stack([targets["rhythm"] & bit != 0 for bit in (1, 2, 4)], 1)
    rhythm = -frames.rhythm.log_softmax(1).masked_fill(~allowed, -1e4).logsumexp(1).mean()
    return {
        "beat": 3 * binary_loss(frames.beat, targets["beat"]),
        "kind": 2 * torch.as_tensor(kind),
        "rhythm": 0.7 * rhythm,
        "usable": 0.5 * binary_loss(frames.usable, targets["usable"]),
    }
