"""A pretrained ECG encoder, ready to run on NumPy arrays."""

import hashlib
import logging
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scd_dl.data.parallel import heavy_work
from scd_dl.errors import ScdError, require
from scd_dl.files import bundled
from scd_dl.models.encoder import SAMPLES_A_SECOND, ECGEncoder, probabilities
from scd_dl.models.encoder_v2 import make_encoder
from scd_dl.nn._runtime import full_precision
from scd_dl.nn.devices import choose_device, to_device
from scd_dl.storage.card import Card
from scd_dl.storage.export import find_model, read_model, take
from scd_dl.storage.migration import CARD_KEY, ENCODER_PREFIX

log = logging.getLogger(__name__)

METHOD = "EncoderTask"
DEFAULT_ENCODER = "encoder-v2"
_BY_DIGEST: dict[str, "PretrainedEncoder"] = {}


@dataclass(frozen=True, eq=False)
class Outputs:
    """What the encoder makes of B signals, in T frames.

    Attributes:
        probabilities: (B, C, T), as `Frames.split` and, in the second encoder, `Markers.split` read them.
        shapes: (B, T, width) the first of its `layers`.
        features: (B, T, width) the second.
        signals: (B, 8 T) the signals as it read them, which the second encoder does without their hum.
    """

    probabilities: np.ndarray
    shapes: np.ndarray
    features: np.ndarray
    signals: np.ndarray


class PretrainedEncoder:
    """An encoder's weights, and the card that says whom they learned from. Get one from `load_encoder`.

    Attributes:
        card: What it is, and what it was trained on.
        weights: The state of its `ECGEncoder`.
        generation: 1 or 2, which its card states.
        digest: A hash of the weights, by which models and the cache know it.
        markers: False in a copy that `without_markers` made.
    """

    def __init__(self, card: Card, weights: dict[str, Tensor]) -> None:
        self.card, self.weights = card, weights
        self._network, self.markers = self.network().frozen(), True
        self.generation, self.digest = card.model.get("generation", 1), weights_digest(weights)

    def __reduce__(self) -> tuple[Any, ...]:
        return _known, (self.card, self.weights)

    def network(self) -> ECGEncoder:
        """A new torch module with these weights, in evaluation mode, to fine-tune or to build on."""
        with torch.random.fork_rng([]):
            network = make_encoder(**self.card.model)
        network.load_state_dict(self.weights)
        return network.eval()

    def to(self, device: str | torch.device) -> "PretrainedEncoder":
        """This encoder, running on `device`. It stays where it is for everybody else who holds it."""
        if (device := choose_device(device)) == self._network.head.weight.device:
            return self
        moved = PretrainedEncoder(self.card, self.weights)
        moved._network = to_device(moved._network, device)
        return moved

    def without_markers(self) -> "PretrainedEncoder":
        """This encoder, for work that needs neither atrial fibrillation nor QRS and QT. It finds none."""
        brief = object.__new__(PretrainedEncoder)  # `copy` would find this very one by its digest.
        vars(brief).update(vars(self), markers=False)
        return brief

    def run(self, signals: np.ndarray, first_s: int = 0, known: np.ndarray | None = None) -> Outputs:
        """Label signals (B, N) at 128 Hz, of whole seconds. `ECGEncoder.describe` explains the rest."""
        device = self._network.head.weight.device
        x = torch.from_numpy(signals).float().to(device)
        kept = None if known is None else torch.from_numpy(known).to(device)
        with heavy_work(), torch.inference_mode(), full_precision(x):
            clean = self._network.clean(x)
            shapes, features = self._network.describe(clean, first_s, kept)
            labels = probabilities(self._network.label(features, self.markers))
            # A signal too large for single precision has no label, which reads as unusable.
            labels.nan_to_num_(0)
            read = signals if clean is x else clean.nan_to_num_(0, 0, 0).cpu().double().numpy()
        read = read[:, first_s * SAMPLES_A_SECOND :]
        return Outputs(labels.cpu().numpy(), shapes.cpu().numpy(), features.cpu().numpy(), read)


def _known(card: Card, weights: dict[str, Tensor]) -> PretrainedEncoder:
    """Models name their encoder by its digest, so every encoder that has been opened stays at hand."""
    if (digest := weights_digest(weights)) not in _BY_DIGEST:
        _BY_DIGEST[digest] = PretrainedEncoder(card, weights)
    return _BY_DIGEST[digest]


def weights_digest(weights: dict[str, Tensor]) -> str:
    content = b"".join(weights[name].float().contiguous().numpy().tobytes() for name in sorted(weights))
    return f"sha256:{hashlib.sha256(content).hexdigest()[:24]}"


def encoder_weights(card: Card) -> dict[str, Tensor]:
    """Return the weights of the encoder that a model stands on, named as its file keeps them; or none."""
    if not card.encoder:
        return {}
    weights = load_encoder(card.inputs["settings"]["encoder"]).weights
    return {ENCODER_PREFIX + name: tensor for name, tensor in weights.items()}


def adopt_encoder(card: Card, weights: dict[str, Tensor]) -> PretrainedEncoder | None:
    """Take the encoder that a model's file carries out of its `weights`, and return it."""
    own = take(weights, ENCODER_PREFIX)
    return _known(card.encoder, own) if own else None


def open_card(checkpoint: dict[str, Any]) -> Card:
    """Return a checkpoint's card, after opening any encoder that it carries, which its inputs will name."""
    adopt_encoder(card := Card.from_json(checkpoint[CARD_KEY]), dict(checkpoint.get(ENCODER_PREFIX, {})))
    return card


def load_encoder(
    encoder: PretrainedEncoder | str | Path | None = None, device: str | torch.device = "cpu"
) -> PretrainedEncoder:
    """Open a pretrained ECG encoder. No code in the file is ever run.

    Args:
        encoder: A checkpoint or an export of `fit --config encoder`, or of a model that stands on an encoder;
            or a shipped one, `encoder-v2` (the default) or `encoder`.
        device: Where it runs.

    Returns:
        The encoder. Its `network()` is a torch module to build on.

    Examples:
        >>> load_encoder().network()(torch.zeros(1, 10 * 128)).shape
        torch.Size([1, 13, 160])
    """
    if isinstance(encoder, PretrainedEncoder):
        return encoder.to(device)
    if str(encoder).startswith("sha256:"):
        for shipped in (DEFAULT_ENCODER, "encoder"):
            if encoder not in _BY_DIGEST:
                load_encoder(shipped)
        require(encoder in _BY_DIGEST, f"encoder {encoder}: not known; open the model that carries it first")
        return _BY_DIGEST[str(encoder)].to(device)
    path = find_model(encoder or bundled(f"checkpoints/{DEFAULT_ENCODER}"))
    card, weights = read_model(path)
    require(card.method == METHOD or card.encoder, f"{path}: holds a {card.method}, not an encoder")
    try:
        found = adopt_encoder(card, weights) or _known(
            replace(card.public(), cohort=card.named_cohort), weights
        )
    except (TypeError, ValueError, KeyError, RuntimeError) as error:
        raise ScdError(f"{path}: damaged encoder: its settings and weights do not fit together") from error
    if found.card.simulated:
        log.warning("%s: this encoder was trained on SIMULATED data alone", path)
    return found.to(device)


@cache
def arrest_encoder() -> PretrainedEncoder:
    """Return the encoder that looks for arrests on behalf of every model: the default one."""
    return load_encoder().without_markers()
