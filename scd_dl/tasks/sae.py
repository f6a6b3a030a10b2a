"""The stacked autoencoder of Centeno-Bautista et al. (2025)."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from scd_dl.data import Batch
from scd_dl.data.transforms import RecorderAugmentation
from scd_dl.errors import require
from scd_dl.models.sae import (
    AutoencoderStack,
    Decoder,
    autoencoder_loss,
    explained_variance,
    stacked_autoencoder,
    variance_sums,
)
from scd_dl.outcomes.figures import panels
from scd_dl.signal import FS
from scd_dl.tasks.ranks import gather_ranks, log_epoch
from scd_dl.tasks.stages import MultiStageTask

_VARIANCES = {"autoencoder1": "val/explained_variance", "autoencoder2": "val/explained_code_variance"}


class StackedAutoencoder(MultiStageTask):
    """Two sparse autoencoders and a softmax layer, trained one after another and then together.

    The method is that of Centeno-Bautista et al. (2025), https://doi.org/10.3390/computation13060130. The
    autoencoders also train on the cohort's unlabelled recordings, and with no labels at all the fit ends
    after them. The defaults are a short schedule; the packaged configs train to convergence.

    Args:
        hidden: Units in the two codes.
        epochs: Epochs of the first autoencoder, the second, the softmax layer and fine-tuning.
        lr: Adam's learning rate in each of those stages, or one for all.
        weight_decay: L2 penalty on the weights.
        sparsity: The mean activation that each unit is drawn towards.
        sparsity_weight: Weight of that penalty.
        scaling: Standardise each `pixel`, or each frequency `band` as a whole; or scale each pixel to the
            `range` 0 to 1 and give the first decoder sigmoid units, as MATLAB does.
        roll: Train on images shifted in time at random, since a window starts at no particular moment.
        top_hz: Ignore the bands above this. They hold mains hum and the trace of resampling, not the heart.
        bands: How many bands the image shows. If given, the first layer reads each band once, and none above
            `top_hz`, which loses nothing and is several times faster.
        decoder_gain: How many times as fast as its encoder the first decoder learns.
        start_sparse: Start every unit at the activation `sparsity`, in place of a half.
        anneal: Lower the learning rate linearly to zero over the second half of each stage.
        image: For `WaveformInputs`, the arguments of the `BandImage` that draws each window on the device.
        rerecord: For `WaveformInputs`, the strength of the recorder augmentation that is drawn at each step.
        lead_finetuning: For named leads, the factors on the epochs and on the learning rate of fine-tuning.
            `roll` and `rerecord` do not apply to them.
        compile: Compile the training step, as in `BaseTask`.
        init: A checkpoint or an export of this method to start from. The autoencoders are not trained again.

    Examples:
        >>> task = StackedAutoencoder([128, 128], ["control", "pre-onset"], bands=32, top_hz=48)
        >>> task.network.first
        Linear(in_features=3072, out_features=300, bias=True)
    """

    network: AutoencoderStack
    uses_validation = False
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
        scaling: Literal["pixel", "band", "range"] = "pixel",
        roll: bool = False,
        top_hz: float = 64.0,
        bands: int | None = None,
        decoder_gain: float = 1.0,
        start_sparse: bool = False,
        anneal: bool = False,
        image: dict[str, Any] | None = None,
        rerecord: float = 0.0,
        lead_finetuning: tuple[int, float] = (4, 20.0),
        compile: bool = False,
        init: str | None = None,
    ) -> None:
        super().__init__(input_shape, classes, compile)
        self.start_from(init)
        if init:
            epochs = self.hparams["epochs"] = (0, 0, *epochs[2:])
        lead_dims = len(input_shape) - (2 if image is None else 1)
        require(
            lead_dims in (0, 1),
            "StackedAutoencoder needs images: set data.inputs to ImageInputs, "
            "or set it to WaveformInputs and give model.image",
        )
        require(min(hidden) > 0 and 0 < sparsity < 1, "hidden must be positive and sparsity between 0 and 1")
        require(0 < top_hz <= FS / 2, f"top_hz must be above 0 and at most 64, not {top_hz}")
        require(decoder_gain > 0 and (bands is None or bands > 0), "decoder_gain and bands must be positive")
        require(rerecord >= 0, f"rerecord must not be negative, not {rerecord}")
        require(image is not None or not rerecord, "rerecord needs raw windows, as in the config sae_raw")
        names = ("autoencoder1", "autoencoder2", "softmax", "finetune")
        self.stages = dict(zip(names, epochs, strict=True))
        self.on_leads = bool(lead_dims)
        self.stages["finetune"] *= lead_finetuning[0] if self.on_leads else 1
        self.weight_decay, self.penalty, self.roll = weight_decay, (sparsity, sparsity_weight), roll
        self.unlabelled_epochs = epochs[0] + epochs[1]
        self.network = net = stacked_autoencoder(**self.hparams)
        self.first_decoder = Decoder(hidden[0], net.first.in_features, decoder_gain, scaling == "range")
        self.second_decoder = nn.Sequential(nn.Linear(hidden[1], hidden[0]), nn.Sigmoid())
        self.rerecord = RecorderAugmentation(FS, rerecord) if rerecord else None
        if image is not None:
            self.row_name = "windows"
        if start_sparse:
            for layer in (net.first, net.second, self.second_decoder[0]):
                nn.init.constant_(layer.bias, math.log(sparsity / (1 - sparsity)))  # type: ignore[arg-type]

    @property
    def can_classify(self) -> bool:
        return self.stage in ("softmax", "finetune")

    def lr_factor(self) -> float:
        return min(1, 2 * self.stage_left) if self.hparams["anneal"] else 1

    def stage_lr(self, stage: str) -> float:
        factor = self.hparams["lead_finetuning"][1] if self.on_leads and stage == "finetune" else 1
        return factor * super().stage_lr(stage)

    def fit_scalers(self, rows: Iterator[Tensor]) -> None:
        net = self.network
        fit = net.scaler.fit_range if self.hparams["scaling"] == "range" else net.scaler.fit
        fit(map(net.view, rows))
        if self.hparams["bands"] is None:
            net.scaler.scale[..., math.ceil(net.shape[-2] * self.hparams["top_hz"] / (FS / 2)) :, :] = 0

    def augment(self, x: Tensor) -> Tensor:
        """Return images (B, H, W) or raw windows (B, N) with the random changes of one training step."""
        if self.rerecord:
            x = self.compiled(self.rerecord)(x)[0].to(x.dtype)
        return x.roll(int(torch.randint(x.shape[-1], ())), -1) if self.roll else x

    def compute_loss(self, batch: Batch) -> Tensor:
        x = self.augment(batch.x) if self.training and not self.on_leads else batch.x
        if self.stage in _VARIANCES:
            return self.compiled(self.reconstruction_loss)(x, self.stage)
        return self.outcome.loss(
            self.compiled(self.network if self.stage == "finetune" else self._head)(x), batch
        )

    def reconstruction_loss(self, images: Tensor, stage: str) -> Tensor:
        """Return the loss of the stage `autoencoder1` or `autoencoder2`, for images (B, H, W)."""
        return autoencoder_loss(*self._autoencoder(images, stage), *self.penalty)

    def _head(self, images: Tensor) -> Tensor:
        with torch.no_grad():
            codes = self.network.second(self.network.code(images)).sigmoid()
        return self.network.softmax(codes)

    @torch.no_grad()
    def _autoencoder(self, images: Tensor, stage: str) -> tuple[Tensor, nn.Module, nn.Module]:
        """What a stage's autoencoder reconstructs, its encoder and its decoder."""
        if stage == "autoencoder1":
            return self.network.pixels(images), self.network.first, self.first_decoder
        return self.network.code(images), self.network.second, self.second_decoder

    def on_validation_epoch_start(self) -> None:
        self._sums = torch.zeros(())

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> Any:
        if self.stage in _VARIANCES and not self.trainer.sanity_checking:
            x, encoder, decoder = self._autoencoder(batch.x, self.stage)
            self._sums = self._sums + variance_sums(decoder(encoder(x).sigmoid()), x)
        return super().validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        if self._sums.any():
            share = explained_variance(torch.stack(gather_ranks(self.trainer, self._sums)).sum(0))
            log_epoch(self, _VARIANCES[self.stage], share, prog_bar=True)

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        if self.stage != "autoencoder1":  # Fine-tuning moves the encoder away from its decoder.
            return {}
        # The scaled images are shown, since the mean spectrum would hide how well each one is followed.
        x, encoder, decoder = self._autoencoder(batch.x, self.stage)
        images = torch.stack([x, decoder(encoder(x).sigmoid())], 1).unflatten(2, (-1, self.network.shape[-1]))
        figure, axes = panels(2, len(x), (4, 2), sharex=True, sharey=True)
        low, high, titles = float(x.min()), float(x.max()), ("scaled input", "reconstructed")
        for column, pair in enumerate(images.float().cpu().numpy()):
            for axis, image, title in zip(axes[:, column], pair, titles, strict=True):
                axis.imshow(image, "gray", aspect="auto", origin="lower", vmin=low, vmax=high)
                axis.set_title(f"{self.classes[int(batch.y[column])]}: {title}", fontsize=10)
        figure.supxlabel("time in pixels", fontsize=10)
        figure.supylabel("row, from the lowest band", fontsize=10)
        return {"reconstruction": figure}
