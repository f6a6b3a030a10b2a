"""The card: the JSON that checkpoints and exports both carry, which is enough to rebuild the model."""

import json
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, get_origin

from scd_dl import __version__
from scd_dl.cohorts.provenance import Provenance
from scd_dl.errors import ScdError, require
from scd_dl.storage.migration import FORMAT_VERSION, migrate_card

_NAMING = ("names", "held_out", "subjects_without_windows")

# Every task enters itself here by the name that its card gives, so that scoring finds a user's own.
TASKS: dict[str, Any] = {}


@dataclass(frozen=True)
class Training:
    """How far a fit went.

    Attributes:
        total_epochs: The length of a whole fit, unless the Trainer decides it.
        trainer: The Trainer's limits, if it does.
        optimizer, lr_scheduler: The name and the settings of any that replaced the task's own.
    """

    seed: int = 0
    epochs: int = 0
    converged: bool = False
    total_epochs: int | None = None
    trainer: dict[str, Any] = field(default_factory=dict)
    optimizer: dict[str, Any] = field(default_factory=dict)
    lr_scheduler: dict[str, Any] = field(default_factory=dict)

    @property
    def unfinished(self) -> str:
        """A warning if the fit was cut short, or else nothing."""
        if self.converged or self.epochs >= (self.total_epochs or 0):
            return ""
        stopped = f"training stopped after {self.epochs} of {self.total_epochs} epochs"
        return f"{stopped}, so this model's risks may mean nothing"


@dataclass(frozen=True, kw_only=True)
class Card(Provenance):
    """What a model is, and what it was trained on.

    Attributes:
        method: The name of its task's class.
        model: The arguments of that.
        classes: The names of the network's outputs.
        one_vs_rest: Whether each output has a two-class network of its own.
        fs: The rate of the samples that it reads.
        threshold: A window is flagged at or above this risk.
        holds_training_data: Whether its weights contain training samples.
    """

    method: str
    model: dict[str, Any]
    classes: list[str]
    one_vs_rest: bool = False
    fs: float = 128
    threshold: float = 0.5
    holds_training_data: bool = False
    training: Training = field(default_factory=Training)
    scd_dl_version: str = __version__

    @property
    def gate(self) -> str | None:
        """The name of the gate that decides which windows are usable."""
        return self.inputs.get("settings", {}).get("gate")

    def to_json(self) -> dict[str, Any]:
        """Return it as plain values, which can be loaded again without running code."""
        parts = {"training": vars(self.training), "encoder": self.encoder and self.encoder.to_json()}
        card = {"format_version": FORMAT_VERSION} | vars(self) | parts
        return json.loads(json.dumps({name: value for name, value in card.items() if value is not None}))

    @staticmethod
    def from_json(saved: Any, path: str | Path = "the model") -> "Card":
        """Return a card of this or an earlier format, or raise `ScdError` if it cannot be read."""
        version = saved.get("format_version") if isinstance(saved, dict) else None
        require(isinstance(version, int) and version >= 1, f"{path}: not an scd_dl model")
        newer = f"has format version {version}, newer than this release's {FORMAT_VERSION}; upgrade scd-dl"
        require(saved["format_version"] <= FORMAT_VERSION, f"{path}: {newer}")
        try:
            saved = migrate_card(saved)
            given: dict[str, Any] = {
                each.name: saved[each.name] for each in fields(Card) if each.name in saved
            }
            given["encoder"] = saved.get("encoder") and Card.from_json(saved["encoder"], path)
            given["training"] = Training(**saved["training"])
            card = Card(**given)
        except (KeyError, TypeError, AttributeError) as error:
            raise ScdError(f"{path}: damaged model: its card is not whole") from error
        for each in fields(Card):
            if (kind := get_origin(each.type) or each.type) in (str, dict, list):
                valid = isinstance(getattr(card, each.name), kind)
                require(valid, f"{path}: damaged model: its card has no valid {each.name!r}")
        valid = isinstance(saved.get("threshold"), int | float) and 0 <= card.threshold <= 1
        require(valid, f"{path}: damaged model: bad threshold")
        return card

    def public(self) -> "Card":
        """Return it without any path or subject's name, since an export is made to be passed on."""
        cohort, *earlier = (
            {name: value for name, value in each.items() if name not in _NAMING}
            for each in (self.cohort, *self.pretraining)
        )
        data = {
            name: Path(value).name if isinstance(value, str) else value for name, value in self.data.items()
        }
        data |= {"cohort": cohort["name"]} if data else {}
        encoder = self.encoder and self.encoder.public()
        return replace(self, cohort=cohort, pretraining=earlier, data=data, split=None, encoder=encoder)
