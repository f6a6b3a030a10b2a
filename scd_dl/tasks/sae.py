"""The stacked autoencoder of Centeno-Bautista et al. (2025)."""

import math
from collections.abc import Iterator
from typing import Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from scd_dl.data import Batch
from scd_dl.errors import require
from scd_dl.figures import panels
from scd_dl.inference.networks import stacked_autoencoder
from scd_dl.nn.autoencoder import EncoderStack, autoencoder_loss
from scd_dl.nn.pooling import cross_entropy
from scd_dl.signal import FS
from scd_dl.tasks.base import Task


class StackedAutoencoder(Task):
    """Two sparse autoencoders and a softmax layer, trained one after another and then together.

    Args:
        hidden: Units in the two codes.
        epochs: Epochs of the first autoencoder, the second, the softmax layer and fine-tuning.
        lr: Adam's learning rate in each of those stages, or one for all.
        weight_decay: L2 penalty on the weights.
        sparsity: The mean activation that each unit is drawn towards.
        sparsity_weight: Weight of that penalty.
        scaling: Standardise each pixel, or each frequency band as a whole.
        roll: Train on images shifted in time at random, since a window starts at no particular moment.
        top_hz: Ignore the bands above this. They hold mains hum and the trace of resampling, not the heart.
    """

    network: EncoderStack
    row_name = "images"

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        hidden: tuple[int, int] = (300, 175),
        epochs: tuple[int, int, int, int] = (5, 10, 10, 15),
        lr: tuple[float, float, float, float] | float = (1e-4, 3e-3, 1e-2, 1e-4),
        weight_decay: float = 1e-3,
        sparsity: float = 0.05,
        sparsity_weight: float = 1.0,
        scaling: Literal["pixel", "band"] = "pixel",
        roll: bool = False,
        top_hz: float = 64.0,
    ) -> None:
        super().__init__(input_shape, classes)
        self.save_hyperparameters(logger=False)
        require(len(input_shape) == 2, "StackedAutoencoder needs images: set data.inputs to ImageInputs")
        require(min(hidden) > 0 and 0 < sparsity < 1, "hidden must be positive and sparsity between 0 and 1")
        require(0 < top_hz <= FS / 2, f"top_hz must be above 0 and at most 64, not {top_hz}")
        names = ("autoencoder1", "autoencoder2", "softmax", "finetune")
        self.stages = dict(zip(names, epochs, strict=True))
        self.lr = {name: self.stage_lr(name) for name in names}
        self.weight_decay, self.penalty, self.roll = weight_decay, (sparsity, sparsity_weight), roll
        self.network = stacked_autoencoder(**self.hparams)
        self.first_decoder = nn.Linear(hidden[0], math.prod(input_shape))
        self.second_decoder = nn.Sequential(nn.Linear(hidden[1], hidden[0]), nn.Sigmoid())

    @property
    def can_classify(self) -> bool:
        return self.stage in ("softmax", "finetune")

    def fit_scalers(self, rows: Iterator[Tensor]) -> None:
        self.network.scaler.fit(rows)
        self.network.scaler.scale[math.ceil(self.input_shape[0] * self.hparams["top_hz"] / (FS / 2)) :] = 0

    def compute_loss(self, batch: Batch) -> Tensor:
        shift = int(torch.randint(batch.x.shape[-1], ())) if self.roll and self.training else 0
        return self.loss(
            batch.x.roll(shift, -1) if shift else batch.x, batch.y, self.stage, batch.class_weights
        )

    def loss(self, images: Tensor, y: Tensor, stage: str, class_weights: Tensor | None = None) -> Tensor:
        """Return the loss of a stage, for images (B, H, W) of classes (B,)."""
        net = self.network
        if stage == "autoencoder1":
            return autoencoder_loss(net.pixels(images), net.first, self.first_decoder, *self.penalty)
        if stage == "finetune":
            return cross_entropy(net(images), y, class_weights)
        with torch.no_grad():
            codes = net.code(images)
        if stage == "autoencoder2":
            return autoencoder_loss(codes, net.second, self.second_decoder, *self.penalty)
        return cross_entropy(net.softmax(net.second(codes).sigmoid().detach()), y, class_weights)

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        if self.stage != "autoencoder1":  # Fine-tuning moves the encoder away from its decoder.
            return {}
        scaler = self.network.scaler
        standard = self.first_decoder(self.network.code(batch.x)).view_as(batch.x)
        rebuilt = scaler.mean + torch.where(scaler.scale > 0, standard / scaler.scale, 0)
        figure, axes = panels(2, len(batch.x), sharex=True, sharey=True)
        for column, pair in enumerate(
            zip(batch.x.float().cpu().numpy(), rebuilt.float().cpu().numpy(), strict=True)
        ):
            for axis, image, title in zip(axes[:, column], pair, ("input", "reconstructed"), strict=True):
                axis.imshow(image, cmap="gray", origin="lower", vmin=pair[0].min(), vmax=pair[0].max())
                axis.set_title(f"{self.classes[int(batch.y[column])]}: {title}", fontsize=10)
        return {"reconstruction": figure}
