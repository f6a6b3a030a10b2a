"""Model files: the card that describes a model, checkpoints and exports. Nothing here needs Lightning."""

from scd_dl.storage.card import CARD_KEY, FORMAT_VERSION, check_card, public_card
from scd_dl.storage.checkpoint import read_checkpoint
from scd_dl.storage.export import CARD, WEIGHTS, find_model, read_model, shipped_models, write_export

__all__ = [
    "CARD",
    "CARD_KEY",
    "FORMAT_VERSION",
    "WEIGHTS",
    "check_card",
    "find_model",
    "public_card",
    "read_checkpoint",
    "read_model",
    "shipped_models",
    "write_export",
]
