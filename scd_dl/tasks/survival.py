"""Time to event from the ECG, on the pretrained encoder or on any backbone."""

import logging
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scd_dl.cohorts.splits import deal_folds, subject_blocks, subject_groups, whole_units
from scd_dl.data.batches import Batch
from scd_dl.data.pretrained import METHOD
from scd_dl.devices import upload
from scd_dl.errors import require
from scd_dl.models.backbones import ENCODER
from scd_dl.models.cox import weigh
from scd_dl.models.partial_likelihood import PartialLikelihood
from scd_dl.models.survival import IGNORES_ECG, survival_network
from scd_dl.outcomes import CENSORED, DAYS, OUTCOME, SUDDEN
from scd_dl.tasks.callbacks.leads import Pretraining
from scd_dl.tasks.cox import FollowUpTask
from scd_dl.tasks.ranks import training_batches, validation_batches
from scd_dl.tasks.resnet import ARCHITECTURE, ResNetClassifier

log = logging.getLogger(__name__)

_INNER_FOLDS = 5


def cox_loss(log_hazards: Tensor, days: np.ndarray, event: np.ndarray) -> Tensor:
    """Return the negative log partial likelihood of one cause, for each of these people."""
    likelihood = PartialLikelihood(days, event)
    at_risk, died = (upload(each, log_hazards.device) for each in (likelihood.risk_sets(), event))
    expected = (log_hazards + at_risk.to(log_hazards.dtype).log()).logsumexp(1)
    return (expected.sum() - (log_hazards * died).sum()) / len(days)


class SurvivalNetwork(FollowUpTask, ResNetClassifier):
    """A hazard for each cause of death, from a person's covariates and the mean features of their windows.

    On the pretrained encoder, which stays as it is, the head is fitted in one go. Any other backbone is
    trained for as long as the Trainer says, and the validation subjects then decide how much it counts.

    The encoder gives four groups of features: markers that may not lower the risk (heart rate, ventricular
    beats, irregular rhythm, the width and fragmentation of the QRS complex, the QRS-T angle, and a flat or
    late T wave), the mean of its first layer, the usual beat, and that beat without its sign or size. The
    markers are unitless indices, to which `encoder-v2` adds atrial fibrillation, QRS and QTc. A ridge
    regression makes a score of each group, and five inner folds decide how much each score adds to the
    covariates.

    Args:
        covariates: Their names. The command line takes them from the data.
        horizon_days: The risk is that of dying suddenly within so many days.
        shrink: As for `CoxRegression`.
        backbone: `encoder`, the default; `resnet`; or any backbone of `ResNetClassifier`.
        init: Another encoder, or a model of this method or of `ResNetClassifier` to start from.
        settings: The other arguments of `ResNetClassifier`, for a backbone that is trained.

    Examples:
        >>> task = SurvivalNetwork([1, 1280], ["scd", "other death"], ["age"], input_fs=128)
        >>> task.network.features(torch.randn(5, 1, 1280)).shape
        torch.Size([5, 168])
    """

    make_network = staticmethod(survival_network)

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        covariates: list[str] | None = None,
        horizon_days: float = 1460,
        shrink: bool = True,
        backbone: str | dict[str, Any] | None = None,
        init: str | None = None,
        **settings: Any,
    ) -> None:
        covariates = covariates or []
        if backbone in (None, ENCODER) and not (init or settings.get("backbone_args")):
            init = ENCODER
        super().__init__(input_shape, classes, backbone=backbone, init=init, **settings)
        self.descends = self.uses_validation = not self.network.frozen
        self.in_one_go = self.network.frozen
        self.total_epochs, self.loss_tag = (None, "train") if self.descends else (1, "fit")

    def _settle(self, ancestor: dict[str, Any], given: dict[str, Any]) -> None:
        if ancestor.get("method") == METHOD:
            shape = {
                name: value for name, value in ancestor["model"].items() if name in ("width", "generation")
            }
            own = ARCHITECTURE | {"backbone": ENCODER, "backbone_args": shape}
            stray = ", ".join(name for name in own if given[name] not in (None, own[name]))
            require(
                not stray, f"{stray} cannot apply to the encoder; to train a network, set backbone to resnet"
            )
            ancestor = {"model": own}
        super()._settle(ancestor, given)

    def _inherit(self, network: Any, weights: dict[str, Tensor]) -> None:
        if self.ancestor["method"] == METHOD:
            self._take(network.ecg.encoder, weights, f"{self.init}: damaged encoder")
        else:
            own = {
                k.removeprefix("ecg."): v for k, v in weights.items() if k.startswith(("ecg.", "members."))
            }
            super()._inherit(network.ecg, own)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        precision = self.trainer.precision
        fault = f"precision {precision} cannot apply: the hazards are in single precision; try a mixed one"
        require(precision not in ("16-true", "bf16-true", "64-true"), fault)
        if self.network.frozen:
            warnings.filterwarnings("ignore", r"Found \d+ module\(s\) in eval mode")

    def configure_callbacks(self) -> list[Any]:
        return [*super().configure_callbacks(), Pretraining()]

    def collect(self, batch: Batch, batch_idx: int) -> Tensor | None:
        # `fit` reads every window again, a batch at a time, so no sample has to be held.
        return super().collect(batch._replace(x=batch.x[:0].clone(), window=batch.window[:0]), batch_idx)

    def _rows(self, batch: Batch) -> Tensor:
        return batch.to(self.device, self.dtype).x

    def _pool(self, batches: Iterable[Batch]) -> tuple[pd.DataFrame, np.ndarray] | None:
        """A row for each person, in the order of their names, and the mean features of their windows."""
        sums, tables = dict[str, np.ndarray](), []
        for batch in batches:
            table, features = batch.people(), self.network.features(self._rows(batch)).double().cpu().numpy()
            tables.append(table[[name not in sums for name in table.subject]].drop_duplicates("subject"))
            for name, own in zip(table.subject, features, strict=True):
                sums[name] = sums.get(name, 0) + np.append(own, 1)
        if not sums:
            return None
        people = pd.concat(tables).sort_values("subject")
        totals = np.array([sums[name] for name in people.subject])
        require(np.isfinite(totals).all(), "the backbone's features are not finite; lower the learning rate")
        return people, totals[:, :-1] / totals[:, -1:]

    def fit(self, batch: Batch) -> Tensor:
        require(self.init or self.epochs_done, "the encoder takes no backbone_args; name another with init")
        network = self.network
        network.scaler.fit(network.ecg(self._rows(each)) for each in training_batches(self.trainer))
        people, features = self._pool(training_batches(self.trainer))  # type: ignore[misc]
        network.fit(people)
        groups, blocks = subject_groups(people), subject_blocks(people)
        count = np.clip(len(whole_units(groups.index, blocks)), 2, _INNER_FOLDS)
        folds = [
            people.subject.isin(fold).to_numpy() for fold in deal_folds(groups, count, self.seed, blocks)
        ]
        return torch.tensor(network.fit_frozen(people, features, folds))

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        if self.descends and self.current_epoch == 0:
            people = pd.concat(batch.people() for batch in training_batches(self.trainer))
            self.network.fit(people.drop_duplicates("subject").sort_values("subject"))

    def member_loss(self, logits: Tensor, batch: Batch) -> Tensor:
        """Return the loss of each person's mean scores, of sudden death and of other deaths."""
        table, network = pd.DataFrame(batch.about), self.network
        people, owner = table.drop_duplicates("subject"), pd.factorize(table.subject)[0]
        share = upload(np.eye(len(people))[owner] / np.bincount(owner), logits.device).float()
        scores, outcome = weigh(share.T, logits.float()), people[OUTCOME].to_numpy()
        known = weigh(network.covariates(network.covariates.codes(people)), network.reference.weights)[:, 0]
        days, other = people[DAYS].to_numpy(), (outcome != SUDDEN) & (outcome != CENSORED)
        return cox_loss(known + scores[:, 0], days, outcome == SUDDEN) + cox_loss(scores[:, 1], days, other)

    def on_train_end(self) -> None:
        if self.network.ignores_ecg and self.trainer.is_global_zero:
            log.warning("%s", IGNORES_ECG)

    @torch.no_grad()
    def end_epoch(self) -> None:
        if self.descends:
            modes = {module: module.training for module in self.modules()}
            self.eval()
            trained = self._pool(training_batches(self.trainer))
            others = self._pool(validation_batches(self.trainer))
            self.network.fit_trained(*trained, others)  # type: ignore[misc]
            for module, mode in modes.items():
                module.training = mode
