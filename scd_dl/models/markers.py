"""The pretrained encoder as a backbone: known markers of risk, the mean beat, and its own features."""

from itertools import accumulate
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from scd_dl.models.encoder import SAMPLES_A_FRAME, SAMPLES_A_SECOND, Frames, probabilities
from scd_dl.models.encoder_v2 import Markers, make_encoder
from scd_dl.nn._runtime import full_precision
from scd_dl.signal.filters import resampler
from scd_dl.signal.labelling import BEAT_THRESHOLD, REFRACTORY_FRAMES

# Each is known to rise with the risk of sudden death.
MARKERS = (
    "heart rate",
    "ventricular beats",
    "irregular rhythm",
    "QRS width",
    "QRS fragmentation",
    "QRS-T angle",
    "flat T wave",
    "late T wave",
)
# The second encoder adds its own.
LEARNED_MARKERS = ("atrial fibrillation", "QRS duration", "QTc")
# The mean beat reaches from 250 ms before the QRS complex to 500 ms after. These count its samples.
_BEFORE, _LENGTH = 32, 96
_QRS, _T_WAVE = slice(20, 46), slice(46, 92)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1) / (weights.sum(-1) + 1e-6)


def _find_beats(chance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The frames (B, K) that may hold a beat, in order; their times in samples; and 1 for those that do."""
    tallest = functional.max_pool1d(chance[:, None], 2 * REFRACTORY_FRAMES + 1, 1, REFRACTORY_FRAMES)[:, 0]
    count, found = chance.shape[1], (chance == tallest) & (chance > BEAT_THRESHOLD)
    place = torch.arange(count, device=chance.device)
    order = (place + count * ~found).topk(count // (REFRACTORY_FRAMES + 1), largest=False).values
    frames = order % count
    near = functional.pad(chance, (1, 1))
    before, top, after = (near.gather(1, frames + k) for k in range(3))
    samples = SAMPLES_A_FRAME * (frames + (after - before) / (before + top + after + 1e-6)) + 3.5
    return frames, samples, (order < count).float()


def _rhythm(samples: Tensor, beat: Tensor) -> tuple[Tensor, Tensor]:
    """The mean interval in seconds, and the mean step between intervals as a share of it."""
    rr_s = samples.diff() / SAMPLES_A_SECOND
    mean_s = _mean(rr_s, beat[:, 1:]).clamp(0.25, 3.0)
    return mean_s, _mean(rr_s.diff().abs(), beat[:, 2:]) / mean_s


def _mean_beat(x: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
    """The mean (B, leads, 96) of the beats that lie whole in `x`, robust to artefacts."""
    steps = torch.arange(_LENGTH, device=x.device)
    at = samples.round().long()[..., None] - _BEFORE + steps
    weights = (weights * ((at[..., 0] >= 0) & (at[..., -1] < x.shape[2])))[:, None, None]
    cut = x.gather(2, at.clamp(0, x.shape[2] - 1).flatten(1)[:, None].expand(-1, x.shape[1], -1))
    cut = cut.unflatten(2, (-1, _LENGTH)).transpose(2, 3)
    cut = cut - cut[:, :, _QRS.start - 3 : _QRS.start + 1].mean(2, keepdim=True)
    beat = _mean(cut, weights)
    for _ in range(4):  # Weiszfeld's steps towards the geometric median.
        distance = (cut - beat[..., None]).square().mean(2, keepdim=True).sqrt()
        beat = _mean(cut, weights / (distance + 1e-3))
    return beat


def _shape_markers(beat: Tensor, rr_s: Tensor) -> list[Tensor]:
    qrs, wave = beat[..., _QRS], beat[..., _T_WAVE]
    speed, height = qrs.diff().norm(dim=1), qrs.norm(dim=1).amax(1) + 1e-3
    steps = torch.arange(beat.shape[2], device=beat.device, dtype=beat.dtype)
    centre = _mean(steps[: speed.shape[1]], speed.square())
    width = _mean((steps[: speed.shape[1]] - centre[:, None]).square(), speed.square())
    bends = qrs.diff(n=2).norm(dim=1).sum(1) / (speed.sum(1) + 1e-3)
    areas = qrs.sum(2), wave.sum(2)
    sizes = qrs.norm(dim=1).sum(1) * wave.norm(dim=1).sum(1) + 1e-3
    late_s = (
        _T_WAVE.start - _BEFORE + _mean(steps[: wave.shape[2]], wave.square().sum(1))
    ) / SAMPLES_A_SECOND
    return [
        (width + 0.1).log() / 2,
        (bends + 0.01).log() + (width + 0.1).log() / 2,
        -(areas[0] * areas[1]).sum(1) / sizes,
        -(wave.norm(dim=1).amax(1) / height + 0.01).log(),
        late_s / rr_s ** (1 / 3),
    ]


def _adopt_filter(resample: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A stored model keeps the filter that it was fitted with, which until release 0.3 was shorter."""
    if (kernel := state.get(f"{prefix}kernel")) is not None:
        resample.width += (kernel.shape[-1] - resample.kernel.shape[-1]) // 2
        resample.kernel = resample.kernel.new_empty(kernel.shape)


class EncoderFeatures(nn.Module):
    """Maps leads (B, leads, N) in millivolts to features (B, F), with an encoder that never learns.

    The encoder reads each lead on its own, and what it finds is averaged over the sound leads.

    Args:
        leads: How many there are.
        fs: Their rate.
        width, generation: Those of the encoder.

    Attributes:
        groups: Where the features lie: the `MARKERS` and any `LEARNED_MARKERS`;
            the mean of the encoder's first layer; every second
            sample of the usual beat; and the same without its sign or its size, as any lead would show it.

    Examples:
        >>> features = EncoderFeatures(1, 250, width=8)
        >>> features(torch.randn(2, 1, 2500))[:, features.groups["markers"]].shape
        torch.Size([2, 8])
    """

    def __init__(self, leads: int, fs: float, width: int, generation: int = 1) -> None:
        super().__init__()
        self.encoder = make_encoder(width, generation).eval().requires_grad_(False)
        self.resample: nn.Module = nn.Identity()
        if round(fs) != SAMPLES_A_SECOND:
            self.resample = resampler(round(fs), SAMPLES_A_SECOND)
            self.resample.register_load_state_dict_pre_hook(_adopt_filter)
        self.learned = generation > 1
        sizes = {
            "markers": len(MARKERS) + self.learned * len(LEARNED_MARKERS),
            "encoder": width,
        } | dict.fromkeys(("beat", "outline"), leads * _LENGTH // 2)
        self.groups = {
            name: slice(end - sizes[name], end)
            for name, end in zip(sizes, accumulate(sizes.values()), strict=True)
        }

    def train(self, mode: bool = True) -> Self:
        return super().train(False)

    def forward(self, x: Tensor) -> Tensor:
        with full_precision(x):
            x = self.resample(x)
            x = x[..., : x.shape[2] // SAMPLES_A_SECOND * SAMPLES_A_SECOND]
            live = (x.abs().amax(2) > 0).to(x.dtype)
            live = (live / live.sum(1, keepdim=True).clamp_min(1.0))[..., None]
            shapes, features = self.encoder.layers(x.flatten(0, 1))
            chances = probabilities(self.encoder.label(features)).unflatten(0, (-1, x.shape[1]))
            chances = (chances * live[..., None]).sum(1)
            labels = Frames.split(chances)
            frames, samples, beat = _find_beats(labels.beat)
            ventricular = labels.kind[:, 2].gather(1, frames)
            rr_s, step = _rhythm(samples, beat)
            usual = _mean_beat(x, samples, beat * (1.02 - ventricular) ** 4)
            markers = [-rr_s.log(), (_mean(ventricular, beat) + 1e-4).sqrt(), (step + 0.02).log()]
            markers += _shape_markers(usual, rr_s)
            if self.learned:
                af, _, durations_ms = Markers.split(chances)
                qrs, qt = (
                    _mean(own.gather(1, frames), beat * (1 - ventricular)) for own in durations_ms.unbind(1)
                )
                markers += [af.mean(1), qrs / 100, qt / 400 / rr_s ** (1 / 3)]
            sampled = usual[..., ::2]
            return torch.cat(
                [
                    torch.stack(markers, 1),
                    (shapes.mean(1).unflatten(0, (-1, x.shape[1])) * live).sum(1),
                    sampled.flatten(1),
                    (sampled.abs() / sampled.norm(dim=2, keepdim=True).clamp_min(1e-3)).flatten(1),
                ],
                1,
            )
