"""Time to event from the ECG, on the pretrained encoder or on any backbone."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scd_dl.cohorts.splits import stratified_group_folds, subject_blocks, subject_groups, whole_units
from scd_dl.data.batches import Batch
from scd_dl.data.pretrained import METHOD
from scd_dl.errors import require
from scd_dl.models.backbones import ENCODER, RESIDUAL
from scd_dl.models.survival import FrozenFeatures, survival_network
from scd_dl.outcomes import TimeToEvent
from scd_dl.tasks.callbacks.leads import LeadPictures
from scd_dl.tasks.initialisation import load_weights
from scd_dl.tasks.one_shot import OneShotTask
from scd_dl.tasks.ranks import mean_outputs, training_batches
from scd_dl.tasks.resnet import ARCHITECTURE, ResNetClassifier

_INNER_FOLDS = 5


class SurvivalNetwork(OneShotTask, ResNetClassifier):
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

    outcome: TimeToEvent
    one_vs_rest = False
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
        self.in_one_go = isinstance(self.network, FrozenFeatures)
        self.descends = not self.in_one_go
        self.set_outcome(TimeToEvent(covariates, horizon_days, shrink))
        self.total_epochs, self.loss_tag = (None, "train") if self.descends else (1, "fit")

    @property
    def _from_encoder(self) -> bool:
        return self.ancestor is not None and self.ancestor.method == METHOD

    def _settle(self, earlier: dict[str, Any] | None, given: dict[str, Any]) -> None:
        if earlier and self._from_encoder:
            shape = {name: value for name, value in earlier.items() if name in ("width", "generation")}
            own = ARCHITECTURE | {"backbone": ENCODER, "backbone_args": shape}
            stray = ", ".join(name for name in own if given[name] not in (None, own[name]))
            require(
                not stray, f"{stray} cannot apply to the encoder; to train a network, set backbone to resnet"
            )
            earlier = own
        elif earlier and earlier.get("backbone", RESIDUAL) is None:  # Here, None means the encoder.
            earlier = earlier | {"backbone": RESIDUAL}
        super()._settle(earlier, given)

    def inherit(self) -> None:
        if self._inherited and self._from_encoder:
            load_weights(self.network.ecg.encoder, self._inherited, f"{self.init_path}: damaged encoder")
            self._inherited = {}
        super().inherit()

    def setup(self, stage: str) -> None:
        super().setup(stage)
        warnings.filterwarnings("ignore", r"Found \d+ module\(s\) in eval mode")

    def configure_callbacks(self) -> list[Any]:
        return [c for c in super().configure_callbacks() if self.descends or not isinstance(c, LeadPictures)]

    def collect(self, batch: Batch, batch_idx: int) -> Tensor | None:
        # `fit` reads every window again, a batch at a time, so no sample has to be held.
        return super().collect(batch.without_rows(), batch_idx)

    def fit(self, batch: Batch) -> Tensor:
        require(
            self.ancestor or self.epochs_done, "the encoder takes no backbone_args; name another with init"
        )
        network, batches = self.network, training_batches(self.trainer)
        network.scaler.fit(network.ecg(each.to(self.device, self.dtype).x) for each in batches)
        people, features = mean_outputs(self, "train")  # type: ignore[misc]
        groups, blocks = subject_groups(people), subject_blocks(people)
        count = np.clip(len(whole_units(groups.index, blocks)), 2, _INNER_FOLDS)
        folds = [
            people.subject.isin(fold).to_numpy()
            for fold in stratified_group_folds(groups, count, self.seed, blocks)
        ]
        return torch.tensor(self.outcome.cox.fit_features(people, features, network.ecg.groups, folds))
