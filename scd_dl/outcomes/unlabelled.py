"""No outcome at all, for pretraining."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import pandas as pd
from torch import Tensor

from scd_dl.cohorts.entry import Entry
from scd_dl.errors import ScdError
from scd_dl.outcomes.base import Labelled, Outcome


class Unlabelled(Outcome):
    """That of a cohort with no labels. Only the stages that need none are trained, and nothing is predicted.

    Args:
        outputs: Those of the network's head, which stays untrained.
    """

    def __init__(self, outputs: Sequence[str], covariates: Sequence[str] = ()) -> None:
        super().__init__()
        self.columns, self.outputs, self.predicted = [], list(outputs), []

    def settings(self) -> dict[str, list[str]]:
        return {"outputs": self.outputs}

    @property
    def caveat(self) -> str:
        return "the cohort has no labels, so this fit could only pretrain; --model.init goes on from it"

    def summary(self, windows: pd.DataFrame) -> dict[str, Any]:
        return super().summary(windows) | {"windows": {"without labels": len(windows)}}

    def require_predictions(self, name: str) -> None:
        remedy = "give the cohort groups or --data.targets; after pretraining, go on with --model.init"
        raise ScdError(f"{name}: with no labels, a model predicts nothing; {remedy}")

    def trainable(self, stages: dict[str, int], unlabelled_epochs: int) -> dict[str, int]:
        ends = dict(zip(stages, accumulate(stages.values()), strict=True))
        return {name: epochs * (ends[name] <= unlabelled_epochs) for name, epochs in stages.items()}

    def indicators(self, batch: Labelled) -> Tensor:
        return batch.target.new_zeros(len(batch.target), self.n_outputs)

    def labels(self, entries: Sequence[Entry]) -> pd.DataFrame:
        return pd.DataFrame({"group": "without labels", "label": [0] * len(entries)})
