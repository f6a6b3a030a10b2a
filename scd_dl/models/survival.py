"""Cause-specific hazards from a person's ECG and covariates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from scd_dl.models.backbones import ENCODER
from scd_dl.models.cox import Cox, Hazards, weigh
from scd_dl.models.markers import EncoderFeatures
from scd_dl.models.partial_likelihood import PartialLikelihood
from scd_dl.models.resnet import resnet_classifier
from scd_dl.nn.scaling import Standardise

IGNORES_ECG = "This model gives the ECG no weight, since it did not help in people who were held out."
USES_NOTHING = "the ECG got no weight and there are no covariates, so everybody would get the same risk"
# The penalty on the weight of a score, and that on a group of features, for the group and for each of them.
_SCORE_PENALTY, _GROUP_PENALTY, _FEATURE_PENALTY = 4.0, 10.0, 0.3


class Survival(Cox):
    """A Cox head on the covariates and on the mean features of a person's windows.

    A score of the ECG is always weighed on people whom it was not fitted to, so one that has only learned its
    training people by heart gets no weight.

    Args:
        ecg: The frozen `EncoderFeatures`, or a network that scores sudden death and other deaths.
        settings: Those of `Cox`.

    Attributes:
        joint: The hazards with the ECG. `reference` has those without it, from the same people.
        projection: (features, K) what the ECG adds to the log hazards.
    """

    projection: Tensor

    def __init__(self, ecg: Any, **settings: Any) -> None:
        super().__init__(**settings)
        self.ecg = ecg
        self.joint, self.frozen = Hazards(), isinstance(self.ecg, EncoderFeatures)
        count = max(group.stop for group in ecg.groups.values()) if self.frozen else 2
        self.scaler = Standardise((count,), limit=3 if self.frozen else None)
        self.register_buffer("projection", torch.zeros(count, 1))

    @property
    def members(self) -> Sequence[nn.Module]:
        """The networks that learn by gradient descent."""
        return () if self.frozen else self.ecg.members

    @property
    def crop(self) -> int:
        return 0 if self.frozen else self.ecg.crop

    @property
    def ignores_ecg(self) -> bool:
        """Whether the ECG has no weight in the hazard of sudden death."""
        return not self.projection[:, 0].any()

    @property
    def uses_nothing(self) -> bool:
        """Whether no covariate has one either."""
        return self.ignores_ecg and not self.joint.weights.any()

    @property
    def outputs(self) -> list[str]:
        return [f"ecg_{k}" for k in range(self.projection.shape[1])]

    def features(self, rows: Tensor) -> Tensor:
        """Return the features (R, F) of windows (R, leads, samples)."""
        return self.scaler(self.ecg(rows).float())

    def evidence(self, rows: Tensor) -> Tensor:
        return weigh(self.features(rows), self.projection)

    def forward(self, codes: Tensor, evidence: Tensor | float = 0.0) -> Tensor:
        """Return the risk (B,) of people with these codes and this mean `evidence` (B, K)."""
        return self.joint(self.covariates(codes), evidence)

    def _risks(self, codes: Tensor, evidence: Tensor) -> dict[str, Tensor]:
        alone = {"risk_covariates": super().forward(codes)} if self.covariates.names else {}
        return {"risk": self(codes, evidence), **alone}

    def fit_frozen(self, people: pd.DataFrame, features: np.ndarray, folds: Sequence[np.ndarray]) -> float:
        """After `fit`, fit the head to the training people's mean features (N, F), and return its loss.

        Ridge regression makes a score of each group of features. Those scores, each from a regression that
        never saw the person, are then weighed for what they add to the covariates. None counts backwards.

        Args:
            people: A row for each.
            features: Theirs.
            folds: The masks (N,) of the inner folds.
        """
        known, groups = self._known(people), self.ecg.groups
        projection, unseen = np.zeros((features.shape[1], known.shape[1])), np.zeros_like(known)
        for k, cause in enumerate(self.likelihoods(people)):
            fits = [_score(cause, features[:, at], folds, name == "markers") for name, at in groups.items()]
            scores = np.column_stack([scores for scores, _ in fits])
            says = cause.fit(scores, _SCORE_PENALTY, rising=True, offset=known[:, k])
            unseen[:, k] = scores @ says
            projection[:, k] = np.concatenate([say * own for say, (_, own) in zip(says, fits, strict=True)])
        return self._keep(people, projection, unseen)

    def fit_trained(
        self, people: pd.DataFrame, scores: np.ndarray, others: tuple[pd.DataFrame, np.ndarray] | None
    ) -> float:
        """After `fit`, fit the baselines to the training people's mean scores (N, 2), and return the loss.

        Args:
            people: A row for each.
            scores: Theirs.
            others: The same of the validation people, who decide how much the scores count.
        """
        self.scaler.mean += torch.tensor(centre := scores.mean(0)).to(self.scaler.mean)
        projection = np.eye(2)[:, np.minimum(range(len(self.causes)), 1)]
        if others:
            known, unseen = self._known(others[0]), others[1] @ projection
            for k, cause in enumerate(self.likelihoods(others[0])):
                projection[:, k] *= cause.fit(unseen[:, [k]], _SCORE_PENALTY, rising=True, offset=known[:, k])
        return self._keep(people, projection, (scores - centre) @ projection)

    def _known(self, people: pd.DataFrame) -> np.ndarray:
        return self.terms(people) @ self.reference.weights.cpu().numpy()

    def _keep(self, people: pd.DataFrame, projection: np.ndarray, evidence: np.ndarray) -> float:
        self._store(projection=torch.tensor(projection).float())
        weights, log_hazards = self.reference.weights.cpu().numpy(), self._known(people) + evidence
        return self.joint.keep(weights, log_hazards, self.likelihoods(people), self.horizon_days)


def _score(
    cause: PartialLikelihood, x: np.ndarray, folds: Sequence[np.ndarray], rising: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The out-of-fold scores (N,) of a ridge regression on `x` (N, d), and its weights from everybody."""
    scores, penalty = np.zeros(len(x)), _GROUP_PENALTY + _FEATURE_PENALTY * x.shape[1]
    for held in folds:
        rest = PartialLikelihood(cause.step[~held], cause.event[~held])
        scores[held] = x[held] @ rest.fit(x[~held], penalty, rising)
    return scores, cause.fit(x, penalty, rising)


def survival_network(input_shape: Sequence[int], classes: Sequence[str], **settings: Any) -> Survival:
    """Return the network of a `SurvivalNetwork`."""
    ecg: nn.Module
    if settings["backbone"] == ENCODER:
        ecg = EncoderFeatures(input_shape[0], settings["input_fs"], **settings["backbone_args"])
    else:
        ecg = resnet_classifier(input_shape, classes, **settings)
    return Survival(ecg, **{name: settings[name] for name in ("covariates", "horizon_days", "shrink")})
