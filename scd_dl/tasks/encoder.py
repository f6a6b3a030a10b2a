"""Training the ECG encoder on strips that are labelled along time."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn

from scd_dl.data.pretrained import load_encoder
from scd_dl.data.strips.scores import (
    MARKER_METRICS,
    STRIP_METRICS,
    count_strips,
    strip_metrics,
    strips_figure,
)
from scd_dl.data.transforms import RecorderAugmentation
from scd_dl.errors import require
from scd_dl.models import encoder, encoder_v2
from scd_dl.models.encoder import SAMPLES_A_FRAME, SAMPLES_A_SECOND, ECGEncoder, normalise, probabilities
from scd_dl.nn.muon import MuonAdam
from scd_dl.outcomes import Unlabelled
from scd_dl.records.labels import BEAT_KINDS
from scd_dl.tasks.callbacks import fit_callbacks
from scd_dl.tasks.callbacks.pictures import ends_stage, show_figure, tensorboard_loggers
from scd_dl.tasks.optimization import adam
from scd_dl.tasks.ranks import gather_ranks, log_epoch
from scd_dl.tasks.stages import MultiStageTask

Strips = Mapping[str, Tensor]

_MASK_SAMPLES, _MASK_SHARE = 32, 0.2
_WARM_UP = 0.03


def _lengths(batch: Mapping[str, Any]) -> list[tuple[Strips, float]]:
    """The long strips of a batch and any short ones, each with their share of its signal."""
    parts = [{name: values for name, values in batch.items() if name != "short"}]
    if "short" in batch:
        parts.append({name: values.flatten(0, 1) for name, values in batch["short"].items()})
    total = sum(part["signal"].numel() for part in parts)
    return [(part, part["signal"].numel() / total) for part in parts]


class EncoderTask(MultiStageTask):
    """Trains an `ECGEncoder`: first to fill in masked signal, and then on labels. It takes `StripData`.

    Every batch is changed on its device as another recorder might have changed it.

    It logs `val/beat_f1`, `val/v_f1`, `val/vf_f1`, `val/usable_f1`, `val/af_f1`, `val/qrs_error_ms` and
    `val/qt_error_ms`.

    Args:
        width: The encoder's channels.
        pretrain_epochs: Epochs of filling in a masked fifth of each strip, which needs no labels.
        epochs: Epochs on the labels.
        lr: AdamW's highest learning rate in each stage. It rises briefly, then falls linearly to zero.
        weight_decay: AdamW's weight decay.
        augment: Scales the chance of each recorder change.
        init: An encoder to start from: `encoder` for the shipped one, or a checkpoint or an export. Its
            people are added to the card.
        generation: 1 for an `ECGEncoder`, or 2 for an `ECGEncoderV2`, whose convolutions Muon trains.
        compile: Compile the training step, as in `BaseTask`.
    """

    network: ECGEncoder
    training_settings = ("pretrain_epochs", "epochs", "lr", "weight_decay", "augment")
    metric_names = tuple(f"val/{name}" for name in ("loss", *STRIP_METRICS, *MARKER_METRICS))

    def __init__(
        self,
        width: int = 64,
        pretrain_epochs: int = 1,
        epochs: int = 17,
        lr: float = 0.01,
        weight_decay: float = 0.05,
        augment: float = 1.0,
        init: str | None = None,
        generation: int = 1,
        compile: bool = False,
    ) -> None:
        super().__init__([], list(BEAT_KINDS), compile)
        self.hparams.clear()  # The path in `init` means nothing on another machine.
        self.save_hyperparameters(ignore=["init", "compile"], logger=False)
        require(augment >= 0 and weight_decay >= 0, "augment and weight_decay must not be negative")
        self.stages, self.weight_decay = {"pretrain": pretrain_epochs, "train": epochs}, weight_decay
        self.network = encoder_v2.make_encoder(width, generation)
        self.decoder = nn.Linear(width, SAMPLES_A_FRAME)
        # Learning which frames lie within QRS and QT teaches their durations from far fewer people.
        self.outliner = nn.Linear(width, 2) if generation == 2 else None
        self.rerecord = RecorderAugmentation(SAMPLES_A_SECOND, augment, hum=3 if generation == 2 else 0.3)
        self.outcome, self.has_outcome = Unlabelled(self.classes), True
        self._counts = Counter[str]()
        self._earlier: dict[str, Any] = {}
        self._ancestor = None if init is None else load_encoder(init)
        if self._ancestor:
            for name, ours in (("width", width), ("generation", generation)):
                theirs = self._ancestor.card.model.get(name, 1)
                require(theirs == ours, f"{init}: has {name} {theirs}, but the settings ask for {ours}")
            self.network.load_state_dict(self._ancestor.weights)

    def make_optimizer(self) -> torch.optim.Optimizer:
        options = {"betas": (0.9, 0.98), "decoupled_weight_decay": True, "weight_decay": self.weight_decay}
        return adam(self, MuonAdam if self.outliner else torch.optim.Adam, lr=self.hparams["lr"], **options)

    def lr_factor(self) -> float:
        steps = self.stages[self.stage] * self.trainer.num_training_batches
        return min(self.stage_left, (1 - self.stage_left + 1 / steps) / _WARM_UP)

    def transfer_batch_to_device(
        self, batch: Strips, device: torch.device, dataloader_idx: int = 0
    ) -> Strips:
        return move_data_to_device(batch, device)

    def compute_loss(self, batch: Any) -> Tensor:
        loss, masked = self.compiled(self._loss), self.stage == "pretrain"
        return torch.stack([weight * loss(strips, masked) for strips, weight in _lengths(batch)]).sum()

    def _loss(self, strips: Strips, masked: bool) -> Tensor:
        x = strips["signal"]
        if self.training:
            x, artefact = self.rerecord(x, strips["noise"])
            markers = encoder_v2.markers_under_artefact(strips, artefact) if self.outliner else {}
            strips = encoder.under_artefact(strips, artefact) | markers
        return self._masked_loss(x) if masked else self._label(x, strips)[1]

    def _label(self, x: Tensor, strips: Strips) -> tuple[Tensor, Tensor]:
        """The logits of signals, and their loss."""
        features = self.network.features(x)
        logits = self.network.label(features)
        losses = encoder.encoder_losses(logits, strips)
        if self.outliner:
            losses |= encoder_v2.marker_losses(logits, strips)
            losses["waves"] = 3 * encoder.binary_loss(self.outliner(features).mT.float(), strips["waves"])
        return logits, torch.stack(list(losses.values())).sum()

    def _masked_loss(self, x: Tensor) -> Tensor:
        hidden = torch.rand(len(x), x.shape[1] // _MASK_SAMPLES, 1, device=x.device) < _MASK_SHARE
        hidden = hidden.expand(-1, -1, _MASK_SAMPLES).flatten(1)
        guess = self.decoder(self.network.features(x * ~hidden)).flatten(1)
        return ((guess - normalise(self.network.clean(x))[:, 0]).square() * hidden).mean() / _MASK_SHARE

    def forward(self, x: Tensor) -> Tensor:
        """Return the probabilities (B, C, N / 8) of signals (B, N), laid out as `Frames.split` reads them."""
        return probabilities(self.network(x))

    def configure_callbacks(self) -> list[Any]:
        return fit_callbacks()

    def on_fit_start(self) -> None:
        self._earlier = (self._ancestor.card if self._ancestor else self.provenance).named_cohort

    def on_train_start(self) -> None:
        # Whoever the first weights learned from has been seen too.
        cohort, earlier = self.provenance.cohort, self._earlier
        members = sorted({*cohort.get("members", ()), *earlier.get("members", ())})
        sources = earlier.get("sources", {}) | cohort.get("sources", {})
        simulated = cohort.get("simulated", False) and earlier.get("simulated", True)
        cohort = cohort | {"members": members, "sources": sources, "simulated": simulated}
        cohort |= {"names": earlier["names"]} if earlier.get("names") else {}
        self.provenance = replace(self.provenance, cohort=cohort)

    def validation_step(self, batch: Strips, batch_idx: int) -> None:  # type: ignore[override]
        if self.trainer.sanity_checking:
            return
        part = "test" if self.trainer.testing else "val"
        losses = []
        for i, (strips, weight) in enumerate(_lengths(batch)):
            if self.stage == "pretrain":
                losses.append(weight * self._masked_loss(strips["signal"]))
                continue
            logits, loss = self._label(strips["signal"], strips)
            losses.append(weight * loss)
            labels = probabilities(logits).cpu().numpy()
            arrays = {name: tensor.cpu().double().numpy() for name, tensor in strips.items()}
            self._counts += count_strips(labels, arrays)
            trainer = self.trainer
            due = trainer.state.fn != "fit" or ends_stage(trainer, self) or self.current_epoch % 4 == 0
            if batch_idx == i == 0 and due and trainer.is_global_zero and tensorboard_loggers(trainer):
                show_figure(self.trainer, self, f"{part}_strips", strips_figure(labels, arrays))
        loss = torch.stack(losses).sum()
        self.log(f"{part}/loss", loss.float(), batch_size=len(batch["signal"]), sync_dist=True, prog_bar=True)

    test_step = validation_step  # type: ignore[assignment]

    def on_validation_epoch_end(self) -> None:
        counts, self._counts = sum(gather_ranks(self.trainer, self._counts), Counter[str]()), Counter[str]()
        for name, value in strip_metrics(counts).items():
            if np.isfinite(value):
                log_epoch(self, f"{'test' if self.trainer.testing else 'val'}/{name}", value)

    on_test_epoch_end = on_validation_epoch_end
