"""The loss of the encoder, for labels that are partly unknown."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn import functional

from scd_dl.models.encoder import FRAMES_A_SECOND, SAMPLES_A_FRAME, Frames
from scd_dl.nn._runtime import at_least_float32

# S and V beats are rare, and count for more.
_KIND_WEIGHTS = (1.0, 2.0, 1.5)


def under_artefact(targets: Mapping[str, Tensor], artefact: Tensor) -> dict[str, Tensor]:
    """Withdraw the labels that added noise has made impossible to read.

    Args:
        targets: `beat`, `kind`, `rhythm` and `usable`, each (B, T).
        artefact: (B, 8 T) the size of the noise, against beats that are 1 high.

    Returns:
        The targets, with frames under the heaviest noise marked unusable.
    """
    size = artefact.unflatten(1, (-1, SAMPLES_A_FRAME)).mean(2)[:, None]
    size = functional.avg_pool1d(size, FRAMES_A_SECOND + 1, 1, FRAMES_A_SECOND // 2)[:, 0]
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

    def binary(logit: Tensor, target: Tensor) -> Tensor:
        known = target.to(logit.dtype).clamp_min(0)
        loss = functional.binary_cross_entropy_with_logits(logit, known, reduction="none")
        return (loss * (target >= 0)).mean()

    kinds, true = frames.kind.log_softmax(1), targets["kind"]
    kind = sum(-weight * (kinds[:, i] * (true == i)).mean() for i, weight in enumerate(_KIND_WEIGHTS))
    allowed = torch.stack([targets["rhythm"] & bit != 0 for bit in (1, 2, 4)], 1)
    rhythm = -frames.rhythm.log_softmax(1).masked_fill(~allowed, -1e4).logsumexp(1).mean()
    return {
        "beat": 3 * binary(frames.beat, targets["beat"]),
        "kind": 2 * torch.as_tensor(kind),
        "rhythm": 0.7 * rhythm,
        "usable": 0.5 * binary(frames.usable, targets["usable"]),
    }
