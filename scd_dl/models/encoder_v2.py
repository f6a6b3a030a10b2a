"""The second encoder, which adds atrial fibrillation and the QRS and QT durations, and their losses."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from scd_dl.errors import require
from scd_dl.models.encoder import (
    FRAMES_A_SECOND,
    SAMPLES_A_FRAME,
    SAMPLES_A_SECOND,
    ECGEncoder,
    Frames,
    artefact_size,
    binary_loss,
)
from scd_dl.nn._runtime import at_least_float32, full_precision
from scd_dl.signal.labelling import BEAT_THRESHOLD

# The filter is flat up to 41 Hz, and 60 dB down from 49 Hz.
_CUTOFF_HZ, _FILTER_REACH, _KAISER_BETA = 45, 32, 5.6
_RHYTHM_S, _INTERVALS = 5, 8
_USUAL_MS = (95.0, 390.0)
# A strip is refused before it is more likely noisy than not, since reading noise is the worse mistake.
_CAUTION = 0.9
# The labels of whole strips are few and often doubtful, and would be learned by heart unless softened.
_DOUBT = 0.04


class Markers(NamedTuple):
    """The channels that follow those of `Frames`. Only the frame of a beat has `seen` and `durations_ms`.

    Attributes:
        af: (..., T) the rhythm is atrial fibrillation or flutter.
        seen: (..., 2, T) the ends of the QRS complex can be seen; and so can that of the T wave.
        durations_ms: (..., 2, T) QRS and QT.
    """

    af: Tensor
    seen: Tensor
    durations_ms: Tensor

    @classmethod
    def split(cls, channels: Tensor) -> "Markers":
        """Name the last 5 channels of (..., 13, T)."""
        return cls(channels[..., 8, :], channels[..., 9:11, :], channels[..., 11:, :])


def _low_pass() -> Tensor:
    """The taps (8, 1, K) of one filter, moved on by each of the 8 samples of a frame."""
    lag = torch.arange(-_FILTER_REACH, _FILTER_REACH + 1)
    taps = torch.sinc(lag * 2 * _CUTOFF_HZ / SAMPLES_A_SECOND)
    taps = taps * torch.kaiser_window(len(lag), periodic=False, beta=_KAISER_BETA)
    shifted = [functional.pad(taps, (i, SAMPLES_A_FRAME - 1 - i)) for i in range(SAMPLES_A_FRAME)]
    return torch.stack(shifted)[:, None] / taps.sum()


def recent_intervals(chance: Tensor) -> Tensor:
    """Describe the last 8 intervals between beats within 5 s of the end of each second.

    Args:
        chance: (B, 16 S) the probability of a beat.

    Returns:
        (B, S, 36): which intervals there are, and their logarithms; the steps between neighbours, as they
        come and in order of size; and the steps between next neighbours, which are small in bigeminy.
    """
    span = _RHYTHM_S * FRAMES_A_SECOND
    # Two frames are left for the next second, since what follows a frame decides whether it is a peak.
    padded = functional.pad(chance, (span - FRAMES_A_SECOND + 4, 0))[:, None]
    before, top, after = padded[..., 1:-3], padded[..., 2:-2], padded[..., 3:-1]
    peak = (top == functional.max_pool1d(padded, 5, 1)) & (top > BEAT_THRESHOLD) & (top > before)
    before, top, after = ((values + 1e-3).log() for values in (before, top, after))
    shift = (before - after) / (2 * (before - 2 * top + after)).clamp_max(-1e-6)
    marks = torch.where(peak, shift, -2.0 * span)[:, 0].unflatten(1, (-1, FRAMES_A_SECOND))
    count = marks.shape[1] - _RHYTHM_S + 1
    marks = torch.cat([marks[:, i : i + count] for i in range(_RHYTHM_S)], 2)
    times = (marks + torch.arange(1, span + 1, device=chance.device)).topk(_INTERVALS + 1).values
    known = (times[..., 1:] > 0).to(chance.dtype)
    rr = ((times[..., :-1] - times[..., 1:]).clamp_min(1.0) / (0.7 * FRAMES_A_SECOND)).log() * known
    # The logarithm spreads out the small steps that tell a sinus rhythm from fibrillation.
    near, far = ((1 + 30 * (rr[..., lag:] - rr[..., :-lag]).abs()).log() * known[..., lag:] for lag in (1, 2))
    ordered = near.topk(_INTERVALS - 1).values
    return torch.cat([known, 2 * rr, near, ordered, far], 2)


class ECGEncoderV2(ECGEncoder):
    """An `ECGEncoder` that also gives the `Markers`, and that first removes mains hum.

    Atrial fibrillation is judged once a second, from the features and from the intervals between the beats
    that the network itself has found. A shorter memory of the usual beat and of the rhythm pays for that, in
    both reach and arithmetic.

    Examples:
        >>> ECGEncoderV2(16).eval()(torch.randn(2, 10 * 128)).shape
        torch.Size([2, 13, 160])
    """

    _usual_past_s, _context_past_s, _last_taps = 12, 6, 2
    taps: Tensor
    usual_ms: Tensor

    def __init__(self, width: int = 64) -> None:
        super().__init__(width)
        self.waves = nn.Linear(width, 4)
        self.atria = nn.Sequential(
            nn.Linear(width + 5 * _INTERVALS - 4, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, 1),
        )
        nn.init.zeros_(self.waves.weight)
        nn.init.zeros_(self.waves.bias)
        self.register_buffer("taps", _low_pass(), persistent=False)
        self.register_buffer("usual_ms", torch.tensor(_USUAL_MS)[:, None], persistent=False)

    def clean(self, x: Tensor) -> Tensor:
        """Return signals (B, N) without what lies above 45 Hz, which the strides would fold into the ECG."""
        with full_precision(x):
            x = functional.pad(at_least_float32(x)[:, None], (_FILTER_REACH,) * 2, mode="replicate")
            return functional.conv1d(x, self.taps.to(x.dtype), stride=SAMPLES_A_FRAME).mT.flatten(1)

    def label(self, features: Tensor, markers: bool = True) -> Tensor:
        """Return (B, 13, T): logits as `Frames.split` and `Markers.split` read them, and the durations.

        Without `markers`, which cost a tenth of the work, those channels say that nothing was seen.
        """
        with full_precision(features):
            features = features.to(self.head.weight.dtype)
            frames = self.head(features).mT
            if not markers:
                return functional.pad(frames, (0, 0, 0, 5), value=-torch.inf)
            waves = self.waves(features).mT
            intervals = recent_intervals(at_least_float32(frames[:, 0].detach()).sigmoid())
            seconds = features.unflatten(1, (-1, FRAMES_A_SECOND)).mean(2)
            seconds = functional.dropout(seconds, 0.3, self.training)
            af = self.atria(torch.cat([seconds, intervals.to(seconds.dtype)], 2))
            af = af.expand(-1, -1, FRAMES_A_SECOND).flatten(1)[:, None]
            durations = self.usual_ms * (waves[:, 2:] / 10).clamp(-2, 2).exp()
            return torch.cat([frames, af, waves[:, :2], durations], 1)


def make_encoder(width: int = 64, generation: int = 1, **_: object) -> ECGEncoder:
    """Return an untrained encoder with the settings of a card."""
    require(generation in (1, 2), f"the encoder's generation must be 1 or 2, not {generation}")
    return ECGEncoder(width) if generation == 1 else ECGEncoderV2(width)


def markers_under_artefact(targets: Mapping[str, Tensor], artefact: Tensor) -> dict[str, Tensor]:
    """Return the targets that `under_artefact` leaves out, with those that the noise hides withdrawn."""
    size = artefact_size(artefact)
    whole = size.clamp_max(1).mean(1)
    # The T wave is lost in half the noise that hides the ends of the QRS complex.
    each = torch.stack([size, 2 * size], 1)
    seen = torch.where((each > 0.25) & (targets["seen"] > 0), -1, targets["seen"])
    return {
        "af": torch.where(size > 0.6, -1, targets["af"]),
        "seen": torch.where((each > 0.6) & (targets["beat"][:, None] > 0.2), 0, seen),
        "durations_ms": torch.where(each > 0.5, -1, targets["durations_ms"]),
        "waves": torch.where(size[:, None] > 0.4, -1, targets["waves"]),
        "strip_af": torch.where(whole > 0.45, -1, targets["strip_af"]),
        "strip_noisy": torch.where(
            (whole > 0.15) & (targets["strip_noisy"] == 0), -1, targets["strip_noisy"]
        ),
    }


def strip_logits(logits: Tensor) -> tuple[Tensor, Tensor]:
    """Return the logits (B,) that a whole strip is atrial fibrillation, and that it is too noisy to read.

    A readable strip may have a bad fifth, and a noisy one may have a good half.
    """
    usable = Frames.split(logits).usable.unflatten(1, (-1, FRAMES_A_SECOND)).mean(2).sort().values
    count = usable.shape[1]
    return Markers.split(logits).af.mean(1), -usable[:, count // 5 : count // 2].mean(1) - _CAUTION


def marker_losses(logits: Tensor, targets: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the weighted losses that `encoder_losses` leaves out, for logits (B, 13, T)."""
    logits = at_least_float32(logits)
    markers, (af, noisy), true_ms = Markers.split(logits), strip_logits(logits), targets["durations_ms"]
    error = (markers.durations_ms / true_ms.clamp_min(1)).log().abs() * (true_ms > 0)
    strip_af, strip_noisy = (
        torch.where(label < 0, -1, label.to(af.dtype).clamp(_DOUBT / 4, 1 - _DOUBT))
        for label in (targets["strip_af"], targets["strip_noisy"])
    )
    # A strip that its labels call anything else holds no ventricular fibrillation, even in its worst seconds.
    rhythm = Frames.split(logits).rhythm.unflatten(2, (-1, FRAMES_A_SECOND)).mean(3)
    worst = (rhythm[:, 2] - rhythm[:, :2].logsumexp(1)).topk(2).values.mean(1)
    return {
        "no vf": 0.15 * binary_loss(worst, targets["strip_noisy"].clamp_max(0)),
        "af": 0.15 * binary_loss(markers.af, targets["af"]) + 0.25 * binary_loss(af, strip_af),
        "noisy": 0.07 * binary_loss(noisy, strip_noisy),
        "seen": 0.5 * binary_loss(markers.seen, targets["seen"]),
        "durations": 10 * error[:, 0].mean() + 14 * error[:, 1].mean(),
    }
