"""Training the ECG encoder on strips that are labelled along time."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from scd_dl.data.pretrained import load_encoder
from scd_dl.data.strips.scores import STRIP_METRICS, count_strips, strip_metrics, strips_figure
from scd_dl.data.transforms import Rerecord
from scd_dl.errors import require
from scd_dl.models import encoder
from scd_dl.models.encoder import SAMPLES_A_FRAME, SAMPLES_A_SECOND, ECGEncoder, normalise, probabilities
from scd_dl.records.labels import BEAT_KINDS
from scd_dl.tasks.callbacks import fit_callbacks
from scd_dl.tasks.callbacks.pictures import ends_stage, show_figure, tensorboard_loggers
from scd_dl.tasks.callbacks.splits import SplitGuard, refuse_seen
from scd_dl.tasks.optimization import adam
from scd_dl.tasks.ranks import gather_ranks, log_epoch
from scd_dl.tasks.stages import MultiStageTask

Strips = Mapping[str, Tensor]

_MASK_SAMPLES, _MASK_SHARE = 32, 0.2
_WARM_UP = 0.03


class EncoderTask(MultiStageTask):
    """Trains an `ECGEncoder`: first to fill in masked signal, and then on labels. It takes `StripData`.

    Every batch is changed on its device as another recorder might have changed it.

    Args:
        width: The encoder's channels.
        pretrain_epochs: Epochs of filling in a masked fifth of each strip, which needs no labels.
        epochs: Epochs on the labels.
        lr: AdamW's highest learning rate in each stage. It rises briefly, then falls linearly to zero.
        weight_decay: AdamW's weight decay.
        augment: Scales the chance of each recorder change.
        init: An encoder to start from: `encoder` for the shipped one, or a checkpoint or an export. Its
            people are added to the card.
    """

    network: ECGEncoder
    training_settings = ("pretrain_epochs", "epochs", "lr", "weight_decay", "augment")
    metric_names = tuple(f"val/{name}" for name in ("loss", *STRIP_METRICS))

    def __init__(
        self,
        width: int = 64,
        pretrain_epochs: int = 1,
        epochs: int = 17,
        lr: float = 0.01,
        weight_decay: float = 0.05,
        augment: float = 1.0,
        init: str | None = None,
    ) -> None:
        super().__init__([], list(BEAT_KINDS))
        self.hparams.clear()  # The path in `init` means nothing on another machine.
        self.save_hyperparameters(ignore="init", logger=False)
        require(augment >= 0 and weight_decay >= 0, "augment and weight_decay must not be negative")
        self.stages, self.weight_decay = {"pretrain": pretrain_epochs, "train": epochs}, weight_decay
        self.network = ECGEncoder(width)
        self.decoder = nn.Linear(width, SAMPLES_A_FRAME)
        self.rerecord = Rerecord(SAMPLES_A_SECOND, augment)
        self._counts = Counter[str]()
        self._earlier: dict[str, Any] = {}
        self._ancestor = None if init is None else load_encoder(init)
        if self._ancestor:
            theirs = self._ancestor.card["model"]["width"]
            require(theirs == width, f"{init}: has width {theirs}, but the settings ask for {width}")
            self.network.load_state_dict(self._ancestor.weights)

    def make_optimizer(self) -> torch.optim.Optimizer:
        options = {"betas": (0.9, 0.98), "decoupled_weight_decay": True, "weight_decay": self.weight_decay}
        return adam(self, lr=self.hparams["lr"], **options)

    def lr_factor(self) -> float:
        steps = self.stages[self.stage] * self.trainer.num_training_batches
        return min(self.stage_left, (1 - self.stage_left + 1 / steps) / _WARM_UP)

    def transfer_batch_to_device(
        self, batch: Strips, device: torch.device, dataloader_idx: int = 0
    ) -> Strips:
        return {name: tensor.to(device, non_blocking=True) for name, tensor in batch.items()}

    def compute_loss(self, batch: Any) -> Tensor:
        x = batch["signal"]
        if self.training:
            x, artefact = self.rerecord(x, batch["noise"])
            batch = encoder.under_artefact(batch, artefact)
        return self._masked_loss(x) if self.stage == "pretrain" else self._label_loss(self.network(x), batch)

    def _label_loss(self, logits: Tensor, batch: Strips) -> Tensor:
        return torch.stack(list(encoder.encoder_losses(logits, batch).values())).sum()

    def _masked_loss(self, x: Tensor) -> Tensor:
        hidden = torch.rand(len(x), x.shape[1] // _MASK_SAMPLES, 1, device=x.device) < _MASK_SHARE
        hidden = hidden.expand(-1, -1, _MASK_SAMPLES).flatten(1)
        guess = self.decoder(self.network.features(x * ~hidden)).flatten(1)
        return ((guess - normalise(x)[:, 0]).square() * hidden).mean() / _MASK_SHARE

    def forward(self, x: Tensor) -> Tensor:
        """Return the probabilities (B, 8, N / 8) of signals (B, N), laid out as `Frames.split` reads them."""
        return probabilities(self.network(x))

    def configure_callbacks(self) -> list[Any]:
        return [*fit_callbacks(), SplitGuard()]

    def on_fit_start(self) -> None:
        self._earlier = (self._ancestor.card if self._ancestor else self.provenance)["cohort"]

    def on_train_start(self) -> None:
        # Whoever the first weights learned from has been seen too.
        cohort, earlier = self.provenance["cohort"], self._earlier
        members = sorted({*cohort.get("members", ()), *earlier.get("members", ())})
        sources = earlier.get("sources", {}) | cohort.get("sources", {})
        simulated = cohort.get("simulated", False) and earlier.get("simulated", True)
        cohort = cohort | {"members": members, "sources": sources, "simulated": simulated}
        self.provenance = self.provenance | {"cohort": cohort}

    def on_test_start(self) -> None:
        strips = getattr(self.trainer.test_dataloaders, "dataset", None)
        refuse_seen(self.provenance, getattr(strips, "subjects", ()))

    def validation_step(self, batch: Strips, batch_idx: int) -> None:  # type: ignore[override]
        if self.trainer.sanity_checking:
            return
        part = "test" if self.trainer.testing else "val"
        if self.stage == "pretrain":
            loss = self._masked_loss(batch["signal"])
        else:
            logits = self.network(batch["signal"])
            loss, labels = self._label_loss(logits, batch), probabilities(logits).cpu().numpy()
            strips = {name: tensor.cpu().double().numpy() for name, tensor in batch.items()}
            self._counts += count_strips(labels, strips)
            trainer = self.trainer
            due = trainer.state.fn != "fit" or ends_stage(trainer, self) or self.current_epoch % 4 == 0
            if batch_idx == 0 and due and trainer.is_global_zero and tensorboard_loggers(trainer):
                show_figure(self.trainer, self, f"{part}_strips", strips_figure(labels, strips))
        self.log(f"{part}/loss", loss.float(), batch_size=len(batch["signal"]), sync_dist=True, prog_bar=True)

    test_step = validation_step  # type: ignore[assignment]

    def on_validation_epoch_end(self) -> None:
        counts, self._counts = sum(gather_ranks(self.trainer, self._counts), Counter[str]()), Counter[str]()
        for name, value in strip_metrics(counts).items():
            if np.isfinite(value):
                log_epoch(self, f"{'test' if self.trainer.testing else 'val'}/{name}", value)

    on_test_epoch_end = on_validation_epoch_end
