"""One network over spectrum, beat shape, rhythm and ectopy."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_curve
from torch import Tensor, nn

from scd_dl.cohorts.splits import stratified_group_folds, subject_blocks, subject_groups, whole_units
from scd_dl.data import Batch, FusionInputs
from scd_dl.errors import require
from scd_dl.models.fusion import FUSION_LAYOUT, FUSION_OUTPUTS, BeatCodes, Committee, fusion_classifier
from scd_dl.models.linear import Calibrated
from scd_dl.models.logistic import fit_platt_scaling
from scd_dl.nn import ksvd
from scd_dl.tasks.ranks import training_batches
from scd_dl.tasks.scheduled import ScheduledTask

# Kinds of control lie in different directions from the patients, so each gets an output of its own.
_OUTPUTS = {"healthy": 1, "chf": 2, "cad": 3}
_OTHER_CONTROL = FUSION_OUTPUTS - 1

Part = Literal["bands", "swing", "rhythm", "ectopy", "hadamard", "sparse"]


class FusionClassifier(ScheduledTask):
    """A committee in which each member is trained without one inner fold of the training subjects.

    Every training window thus has a score from a member that never saw its subject. Those scores calibrate
    the risk and choose the threshold.

    Args:
        parts: MODWPT band energies and their swing, rhythm, ectopy by shape, and the usual beat's CS-SCHT
            and sparse codes.
        members: Members, and so inner folds.
        hidden: Units in each member.
        epochs: Passes over the training windows and their views.
        lr: Adam's first learning rate, which falls to zero.
        weight_decay: L2 penalty on the weights.
        noise: Added to the standardised features in training.
        init: A checkpoint or an export of this method to start from.
        compile: Compile the training step, as in `BaseTask`.
    """

    network: Calibrated[Committee]
    uses_validation, one_vs_rest, most_classes = False, True, 2
    head_weights = ("line", "scorer.second", "scorer.second_bias")

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        parts: tuple[Part, ...] = ("bands", "swing", "rhythm"),
        members: int = 5,
        hidden: int = 32,
        epochs: int = 10,
        lr: float = 0.02,
        weight_decay: float = 0.01,
        noise: float = 0.5,
        compile: bool = False,
        init: str | None = None,
    ) -> None:
        super().__init__(input_shape, classes, compile)
        self.start_from(init)
        fused = tuple(input_shape) == FusionInputs().shape
        require(fused, "FusionClassifier needs data.inputs to be FusionInputs")
        require(members >= 2 and hidden > 0, "FusionClassifier takes at least two members")
        require(parts and len(set(parts)) == len(parts), "parts must name at least one part, and none twice")
        self.members, self.weight_decay, self.noise = members, weight_decay, noise
        self.holds_training_data = "sparse" in parts
        self.network = fusion_classifier(**self.hparams)

    @property
    def _cross_fits(self) -> bool:
        """Whether it learns an onset from the ECG alone. If not, the members learn as one, uncalibrated."""
        return not (self.outcome.multilabel or self.outcome.covariates)

    def on_train_start(self) -> None:
        if not self._cross_fits:
            return
        everything = Batch.join(list(training_batches(self.trainer)))
        everything = everything.take(everything.id.argsort(stable=True))
        windows = everything.people()
        self._roles = self._deal_roles(windows)
        # On the device, so that a step can look its windows up without waiting for it.
        self._ids = everything.id.to(self.device)
        self._columns = [torch.tensor(self._roles[name].to_numpy()).to(self.device) for name in self._roles]
        self._plain = (windows.view == 0).to_numpy()
        self._plain_x = everything.x[self._plain.copy()]
        self._plain_labels = windows.label[self._plain].to_numpy()

    def _deal_roles(self, windows: pd.DataFrame) -> pd.DataFrame:
        """For each training window: its output, its weight, and the member that must not see it."""
        output = windows.group.map(_OUTPUTS).fillna(_OTHER_CONTROL).where(windows.label == 0, 0).astype(int)
        # Long recordings count for more, but not in proportion; every group of controls counts the same.
        weight = windows.groupby("subject").label.transform("size") ** -0.5
        total = weight.groupby(output).transform("sum")
        weight *= np.where(output == 0, (output.nunique() - 1) ** 0.5, 1) / total
        groups, blocks = subject_groups(windows), subject_blocks(windows)
        enough = len(whole_units(groups.index, blocks)) >= self.members
        seed = [self.provenance.data.get("seed", 0), 2]
        folds = stratified_group_folds(groups, self.members, seed, blocks if enough else None)
        blind = windows.subject.map({subject: i for i, fold in enumerate(folds) for subject in fold})
        return pd.DataFrame({"output": output, "weight": weight / weight.mean(), "blind": blind})

    def fit_scalers(self, rows: Iterator[Tensor]) -> None:
        x, committee = torch.cat(list(rows)), self.network.scorer
        for part in committee.parts.values():
            if isinstance(part, BeatCodes):
                beats = x[:, slice(*FUSION_LAYOUT["beat"])]
                learned = ksvd(beats, len(part.atoms), 10, part.max_atoms, init="data")
                part.atoms.data.copy_(learned.dictionary)
        committee.scaler.fit(map(committee.features, x.split(4096)))

    def compute_loss(self, batch: Batch) -> Tensor:
        if not self._cross_fits:
            return super().compute_loss(batch)
        position = torch.searchsorted(self._ids, batch.id)
        output, weight, blind = (column[position] for column in self._columns)
        logits = self.compiled(self.network.scorer.group_logits)(batch.x, self.noise).transpose(1, 2)
        losses = nn.functional.cross_entropy(logits, output.expand(self.members, -1), reduction="none")
        sees = torch.arange(self.members, device=self.device)[:, None] != blind
        return (losses * sees * weight.float()).mean(1).sum()

    @torch.no_grad()
    def end_epoch(self) -> None:
        if not self._cross_fits:
            return
        parts = self._plain_x.split(4096)
        odds = torch.cat([self.network.scorer.log_odds(x.to(self.device, self.dtype)) for x in parts], 1)
        labels = self._plain_labels
        scores = odds.double().cpu().numpy()[self._roles.blind[self._plain], np.arange(len(labels))]
        false, true, cuts = roc_curve(
            labels, fit_platt_scaling(self.network, scores, labels), drop_intermediate=False
        )
        # The single best cut is an accident of a few windows; the middle of the nearly best is not.
        good = np.minimum(cuts[true - false >= (true - false).max() - 0.01], 1)
        self.threshold.fill_((good.min() + good.max()) / 2)
