"""Cause-specific Cox regression on covariates."""

import torch
from torch import Tensor, nn

from scd_dl.data.batches import Batch
from scd_dl.errors import require
from scd_dl.outcomes import TimeToEvent
from scd_dl.tasks.one_shot import OneShotTask


class CoxRegression(OneShotTask):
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
        >>> CoxRegression([0], ["scd", "other death"], ["age", "lvef"]).outcome.covariates
        ['age', 'lvef']
    """

    outcome: TimeToEvent
    uses_validation = one_vs_rest = False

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
        self.network = nn.Identity()
        self.set_outcome(TimeToEvent(covariates or (), horizon_days, shrink))
        self.outcome.cox.projection = torch.zeros(0, 1)

    def fit(self, batch: Batch) -> Tensor:
        return torch.tensor(self.outcome.cox.loss)
