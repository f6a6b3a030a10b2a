"""The class dictionaries of Velazquez-Gonzalez et al. (2021)."""

from typing import Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import normalize

from scd_dl.data import Batch
from scd_dl.errors import require
from scd_dl.models.sparse import ClassDictionaries, sparse_dictionaries
from scd_dl.nn import initial_dictionary, ksvd_step
from scd_dl.nn.dictionary import DICTIONARY_INITS
from scd_dl.outcomes.figures import RISK_COLOUR, panels
from scd_dl.tasks.one_shot import OneShotTask
from scd_dl.tasks.ranks import log_epoch, training_batches
from scd_dl.tasks.stages import MultiStageTask

# An atom whose cosine with a beat is above this is a copy of it.
_SAME_BEAT = 0.9999


class SparseDictionaries(MultiStageTask, OneShotTask):
    """A k-SVD dictionary for each class, which may then be fine-tuned through OMP on the outcome's loss.

    For a value or for follow-up, the dictionaries start from the people above and below the mean, or with and
    without the event, and need `finetune_epochs`.

    Args:
        n_atoms: Atoms in each dictionary.
        max_atoms: The most atoms that a beat may use.
        tolerance: The error at which coding stops early.
        error: How that error is measured: |r| / |x|, or |r| squared.
        rule: The class with the smallest sum of absolute coefficients wins, or with the smallest residual.
        init: Start from noise (`random`) as the paper does, from beats (`data`), or from a model's file.
        ksvd_epochs: k-SVD iterations, one an epoch.
        finetune_epochs: Epochs of gradient descent on the classification loss.
        lr: Adam's learning rate at the start of fine-tuning; it falls linearly to zero.
        sharpness: Scales the log cost into logits. It changes risks, not the class of a beat.
        compile: Compile the training step, as in `BaseTask`.
    """

    network: ClassDictionaries
    uses_validation = False
    row_name = "beats"
    fitted_stages = ("ksvd",)
    training_settings = ("ksvd_epochs", "finetune_epochs", "lr")

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        n_atoms: int = 256,
        max_atoms: int = 32,
        tolerance: float | None = 0.05,
        error: Literal["relative", "squared"] = "relative",
        rule: Literal["coefficient_sum", "residual"] = "coefficient_sum",
        init: str = "random",
        ksvd_epochs: int = 20,
        finetune_epochs: int = 0,
        lr: float = 3e-3,
        sharpness: float = 10.0,
        compile: bool = False,
    ) -> None:
        super().__init__(input_shape, classes, compile)
        require(len(input_shape) in (1, 2), "SparseDictionaries needs beats: set data.inputs to BeatInputs")
        require(min(n_atoms, max_atoms, sharpness) > 0, "n_atoms, max_atoms and sharpness must be positive")
        if init not in DICTIONARY_INITS:
            self.start_from(init)
            self.hparams["init"] = "data"
        self.stages = {"ksvd": ksvd_epochs, "finetune": finetune_epochs}
        self.holds_training_data = True
        self.network = sparse_dictionaries(**self.hparams)

    def lr_factor(self) -> float:
        return self.stage_left

    def fit(self, batch: Batch) -> Tensor:
        net, errors = self.network, []
        x, dictionaries = self._by_lead(batch.x, net.atoms.detach())
        for target, name in enumerate(self.classes):
            # A cohort may hold no other deaths, and that output still needs atoms.
            own, steps = x[batch.y == target] if target in batch.y else x, []
            for beats, atoms in zip(own.unbind(1), dictionaries[target], strict=True):
                fresh = not (self.current_epoch or self.ancestor)
                start = initial_dictionary(beats, len(atoms), self.hparams["init"]) if fresh else atoms
                step = ksvd_step(beats, start, net.max_atoms, net.tolerance, error=net.error)
                atoms.copy_(step.dictionary)
                steps.append([step.error, step.atoms_used])
            error, atoms_used = torch.tensor(steps).mean(0).tolist()
            errors.append(error)
            log_epoch(self, f"ksvd_error/{name}", error)
            log_epoch(self, f"ksvd_atoms_used/{name}", atoms_used)
        return torch.tensor(errors).mean()

    @staticmethod
    def _by_lead(x: Tensor, atoms: Tensor) -> tuple[Tensor, Tensor]:
        """View beats as (B, leads, n) and atoms as (classes, leads, atoms, n), even for one unnamed lead."""
        return (x, atoms) if x.ndim == 3 else (x[:, None], atoms[:, None])

    @torch.no_grad()
    def end_epoch(self) -> None:
        # An atom that only one beat uses is that beat. Until the last epoch, some atom is taken to be one.
        if self.current_epoch + 1 >= self.total_epochs:
            dictionaries = [self.network.dictionaries().flatten(0, -2) for _ in self.each_classifier()]
            atoms = torch.cat(dictionaries).cpu().double()
            beats = (normalize(batch.x.cpu().double(), dim=-1) for batch in training_batches(self.trainer))
            copied = any((each @ atoms.T).abs().max() > _SAME_BEAT for each in beats)
            self.holds_training_data = copied or bool(self.ancestor and self.ancestor.holds_training_data)

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        x, dictionaries = (each[:, 0] for each in self._by_lead(batch.x, self.network.dictionaries()))
        shown, axes = panels(len(self.classes), 8, (1.3, 1.1), sharex=True, sharey=True)
        for name, atoms, row in zip(self.classes, dictionaries.float().cpu(), axes, strict=True):
            row[0].set(ylabel=name, xticks=[], yticks=[])
            for axis, atom in zip(row, atoms, strict=False):
                axis.plot(atom, lw=0.8)
        most = self.network.max_atoms
        counts = sorted({1, min(2, most), (most + 1) // 2, most})
        growth, [row] = panels(1, len(counts), sharey=True)
        beat = x[-1:]
        for axis, count in zip(row, counts, strict=True):
            weights, rebuilt = self.network.code(beat, dictionaries[batch.y[-1]], count)
            axis.plot(beat[0].float().cpu(), c="grey", label="beat")
            axis.plot(rebuilt[0].float().cpu(), c=RISK_COLOUR, lw=1, label="reconstruction")
            error = (beat - rebuilt).norm() / beat.norm()
            axis.set_title(f"atoms: {int(weights.count_nonzero())}, error: {error:.2f}", fontsize=10)
        row[0].legend(frameon=False, loc="upper right", fontsize=8, handlelength=1)
        return {"atoms": shown, "reconstruction": growth}
