"""Cause-specific Cox regression on covariates, and what it shares with every model of follow-up."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from scd_dl.data.batches import Batch
from scd_dl.data.labels import check_horizon
from scd_dl.errors import require
from scd_dl.models.cox import cox_regression
from scd_dl.tasks.callbacks import fit_callbacks
from scd_dl.tasks.callbacks.survival import SURVIVAL_METRICS, HazardRatios, SurvivalMetrics
from scd_dl.tasks.one_shot import OneShotTask


class FollowUpTask(OneShotTask, abstract=True):
    """A task whose `network` is a `scd_dl.models.cox.Cox`, and whose risks belong to people."""

    network: Any
    follow_up, uses_validation, metric_names = True, False, SURVIVAL_METRICS

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if stage != "predict" and getattr(data, "study", None):
            check_horizon(data.windows, self.network.horizon_days, data.cohort_name)

    def configure_callbacks(self) -> list[Any]:
        return [*fit_callbacks(), SurvivalMetrics(), HazardRatios()]

    def forward(self, rows: Tensor) -> Tensor:
        """Return what each window adds to the log hazard of each cause."""
        return self.network.evidence(rows)

    def predict_windows(self, batch: Batch) -> pd.DataFrame:
        evidence = self(batch.x).float().cpu().numpy().reshape(len(batch.id), len(self.network.outputs))
        return pd.DataFrame(evidence, batch.id.cpu().numpy(), self.network.outputs)

    def conclude(self, windows: pd.DataFrame, judged: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Return a row for each person behind `windows`, with no risk if none of theirs was judged."""
        return self.network.conclude(windows, judged)


class CoxRegression(FollowUpTask):
    """A Cox regression for each cause of death. The risk is the cumulative incidence of sudden death.

    A missing number becomes the median of the training people. A category is compared with the commonest one,
    and a missing or new one stands for the training people's mix. Ties are treated as by Efron. If a cause
    has fewer than two deaths a term, or a coefficient runs off, the coefficient gets a standard normal prior
    and a warning names it. In shrinking, each coefficient is a part that all causes share plus a part of its
    own.

    Args:
        covariates: Their names. The command line takes them from the data.
        horizon_days: The risk is that of dying suddenly within so many days.
        shrink: Predict with the covariates' weights shrunk by empirical Bayes. Hazard ratios never are.

    Examples:
        >>> CoxRegression([0], ["scd", "other death"], ["age", "lvef"]).network.covariates.names
        ['age', 'lvef']
    """

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        covariates: list[str] | None = None,
        horizon_days: float = 1460,
        shrink: bool = True,
    ) -> None:
        super().__init__(input_shape, classes)
        require(self.input_shape == [0], "CoxRegression reads no recording: set data.inputs to NoInputs")
        require(covariates, 'a Cox regression needs covariates, as in --data.covariates "[age,lvef]"')
        self.network = cox_regression(**self.hparams)

    def fit(self, batch: Batch) -> Tensor:
        return torch.tensor(
            self.network.fit(batch.people().drop_duplicates("subject").sort_values("subject"))
        )
