"""What a model was trained on."""

from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """The preprocessing, the cohort and the split that a model's training data declared.

    Attributes:
        inputs: The class name and the settings of its `Inputs`; empty for plain tensors.
        outcome: The same of its `Outcome`.
        cohort: The summary of the cohort, with hashes by which to know its people again.
        data: The arguments of the data module.
        data_module: Its class, if that is not `CohortData`.
        split: The subjects of `train`, `val` and `test`. An export has none.
        encoder: The card of the encoder that the inputs stand on.
        pretraining: The cohorts of the models that it started from.
    """

    inputs: dict[str, Any] = field(default_factory=dict)
    outcome: dict[str, Any] = field(default_factory=dict)
    cohort: dict[str, Any] = field(default_factory=lambda: {"name": "unknown"})
    data: dict[str, Any] = field(default_factory=dict)
    data_module: str | None = None
    split: dict[str, list[str]] | None = None
    encoder: Any = None
    pretraining: list[dict[str, Any]] = field(default_factory=list)

    @property
    def simulated(self) -> bool:
        return bool(self.cohort.get("simulated"))

    @property
    def named_cohort(self) -> dict[str, Any]:
        """The cohort, with the `names` of those whom the model has met if there is a `split`."""
        cohort = {key: value for key, value in self.cohort.items() if key != "subjects_without_windows"}
        if self.split:
            cohort["names"] = sorted({*cohort.get("names", ()), *self.split["train"], *self.split["val"]})
        return cohort

    def after(self, earlier: "Provenance") -> "Provenance":
        """Return that of a model which started from the weights of an `earlier` one."""
        met = (*earlier.pretraining, earlier.named_cohort)
        return replace(self, pretraining=self.pretraining + [c for c in met if c not in self.pretraining])

    def then(self, later: "Provenance | None") -> "Provenance":
        """Return that of the same model after `later` training. Everybody whom it has met still counts."""
        if not later:
            return self
        more = any(
            set(self.cohort.get(key, ())) - set(later.cohort.get(key, ())) for key in ("members", "rows")
        )
        later = replace(later, pretraining=self.pretraining + [self.named_cohort] * more)
        if not (self.split and later.split):
            return later
        train, val = ({*self.split[part], *later.split[part]} for part in ("train", "val"))
        test = set(later.split["test"]) - train - val
        return replace(
            later, split={"train": sorted(train), "val": sorted(val - train), "test": sorted(test)}
        )
