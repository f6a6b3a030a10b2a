"""The network in which learned filters, the CS-SCHT and class dictionaries train together."""

from typing import Any, Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor

from scd_dl.data import Batch
from scd_dl.errors import require
from scd_dl.models.endtoend import EndToEndNetwork, Ensemble, end_to_end_classifier
from scd_dl.outcomes.figures import panels
from scd_dl.tasks.scheduled import ScheduledTask


class EndToEndClassifier(ScheduledTask):
    """Trains an `EndToEndNetwork` on raw beats, with every part on the training device.

    Args:
        front_end: Learn three layers of filters ahead of the transform.
        transform: The Hadamard transform of each frame, or "none" to take the magnitudes of its samples.
        head: Class dictionaries, or a linear layer in their place.
        channels: The number of channels that the front end gives.
        width: The length of the vector that the dictionaries code.
        n_atoms: Atoms in each dictionary.
        max_atoms: The number of atoms that code one vector.
        members: How many networks train side by side, each on its own beats. Their risks are averaged.
        epochs: Passes over the training windows.
        lr: Adam's learning rate at the start; it falls linearly to zero.
        weight_decay: L2 penalty on the weights.
        beats: How many of a batch's beats are drawn for a step. The beats of one window are much alike.
        onset_weight: How much more the pre-onset beats weigh than the controls'. Healthy hearts resemble each
            other and ill ones do not, so a new patient is missed more easily than a new control is flagged.
        compile: Compile the training step, as in `BaseTask`.
        init: A checkpoint or an export of this method to start from.

    Examples:
        >>> task = EndToEndClassifier([256], ["control", "pre-onset"])
        >>> task(torch.randn(5, 256)).shape
        torch.Size([5, 2])
    """

    network: EndToEndNetwork | Ensemble
    uses_validation, one_vs_rest = False, True
    row_name = "beats"
    training_settings = ("epochs", "lr", "weight_decay", "beats", "onset_weight")

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        front_end: bool = True,
        transform: Literal["csscht", "ncht", "ht", "none"] = "csscht",
        head: Literal["dictionaries", "linear"] = "dictionaries",
        channels: int = 8,
        width: int = 32,
        n_atoms: int = 16,
        max_atoms: int = 4,
        members: int = 1,
        epochs: int = 4,
        lr: float = 1e-2,
        weight_decay: float = 0.0,
        beats: int = 128,
        onset_weight: float = 1.0,
        compile: bool = False,
        init: str | None = None,
    ) -> None:
        super().__init__(input_shape, classes, compile)
        self.start_from(init)
        require(len(input_shape) in (1, 2), "EndToEndClassifier needs beats: set data.inputs to BeatInputs")
        require(beats > 1 and onset_weight > 0, "beats must be at least 2, and onset_weight positive")
        require(members > 0, f"members must be positive, not {members}")
        self.weight_decay = weight_decay
        self.network = end_to_end_classifier(**self.hparams)

    @property
    def members(self) -> list[Any]:
        """The networks whose risks are averaged."""
        return list(self.network) if isinstance(self.network, Ensemble) else [self.network]

    def compute_loss(self, batch: Batch) -> Tensor:
        return torch.stack([self._loss(member, batch) for member in self.members]).mean()

    def _loss(self, network: EndToEndNetwork, batch: Batch) -> Tensor:
        x, window = batch.x, batch.window
        if self.training:
            rows = torch.randint(len(x), (self.hparams["beats"],), device=x.device)
            x, window = x[rows], window[rows]
            if x.ndim == 2:  # An unnamed lead may point either way, so it is inverted half of the time.
                x = x * (1 - 2 * torch.randint(2, (len(rows), 1), device=x.device))
        onset = torch.arange(len(self.classes), device=x.device) > 0
        weights = torch.where(onset, self.hparams["onset_weight"], 1.0)
        if batch.class_weights is not None:
            weights = weights[: len(batch.class_weights)] * batch.class_weights[: len(weights)]
        return self.outcome.loss(
            self.compiled(network)(x), batch._replace(window=window, class_weights=weights)
        )

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        network, was_training = self.members[0], self.training
        network.eval()  # Drawing must not move the batch statistics.
        magnitudes = network.magnitudes(batch.x).amax(2).float().cpu().numpy()
        network.train(was_training)
        targets = batch.target.unique().tolist()
        figure, [axes] = panels(1, len(targets), sharey=True)
        for axis, target in zip(axes, targets, strict=True):
            mean = magnitudes[batch.y.cpu().numpy() == target].mean(0)
            axis.imshow(mean, "gray", aspect="auto", origin="lower", vmin=0, vmax=float(magnitudes.max()))
            axis.set(title=self.classes[target], xlabel="coefficient", ylabel="channel")
        return {"spectrum": figure}
