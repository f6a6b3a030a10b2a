"""The LightningModule of a method that gives each window a risk."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from scd_dl.data.batches import Batch, as_batch, whole_loader
from scd_dl.errors import require
from scd_dl.nn.pooling import class_probabilities, pool_rows
from scd_dl.tasks.manual import ManualOptimization
from scd_dl.tasks.optimization import adam
from scd_dl.tasks.scoreboard import METRICS, WindowMetrics
from scd_dl.tasks.splits import SplitGuard, refuse_seen
from scd_dl.tasks.staged import StagedTask


class Task(ManualOptimization, StagedTask):
    """A method: a `network` from input rows to class logits, and the way to train it.

    A subclass saves its hyperparameters and sets `network` and `stages`. By default the network is then
    trained on the cross-entropy; override `compute_loss` for another loss. A method that is fitted in one go,
    such as an SVM, names its stage in `fitted_stages` and implements `fit`.

    A task takes all that it needs from its batches, which are `Batch` objects or plain `(x, y)` pairs.

    Args:
        input_shape: The shape of one input row. The command line takes it from the data.
        classes: Class names, the control class first. The command line takes them from the data.

    Attributes:
        uses_validation: If False, cross-validation trains on the validation subjects too, since nothing is
            decided on them.
        unlabelled_epochs: For this many epochs at the start, batches also hold the cohort's unlabelled
            windows, whose class is -1.
        row_name: What the rows are called, which names the input of an ONNX graph.
    """

    uses_validation = False
    unlabelled_epochs = 0
    row_name: ClassVar[str] = "features"
    metric_names = tuple(f"val/{name}" for name in METRICS)

    def __init__(self, input_shape: list[int], classes: list[str]) -> None:
        super().__init__(classes)
        self.input_shape = list(input_shape)
        self._held: list[Batch] = []
        if type(self).learn is not Task.learn:
            self.automatic_optimization = False
            self.anchor = nn.Parameter(torch.zeros(()))

    # What a method fills in.

    def fit_scalers(self, rows: Iterator[Tensor]) -> None:
        """Fit scalers on the training rows, before the first epoch. Every rank sees them all."""

    def compute_loss(self, batch: Batch) -> Tensor:
        """Return the loss of a batch: by default the cross-entropy, with every class given the same say."""
        return batch.cross_entropy(self.network(batch.x))

    def fit(self, batch: Batch) -> Tensor:
        """Fit one epoch of a stage in `fitted_stages`, and return its loss.

        Args:
            batch: All the training windows, in the same order on every rank.
        """
        raise NotImplementedError

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        """Return figures for TensorBoard that show what the method makes of these windows."""
        return {}

    @property
    def can_classify(self) -> bool:
        """False during stages that come before there is a classifier. Their loss is then validated."""
        return True

    # Tools for a method.

    def training_batches(self) -> Iterator[Batch]:
        """Return the training batches of all ranks, on the CPU, without disturbing the epoch under way."""
        return whole_loader(self.trainer.train_dataloader or (), self.gather_ranks)

    def validation_batches(self) -> Iterator[Batch]:
        """Return the same of the validation data, even if the trainer skips validation."""
        source = self.trainer.fit_loop.epoch_loop.val_loop._data_source
        return whole_loader(source.dataloader() if source.is_defined() else [], self.gather_ranks)

    def people(self, batch: Batch) -> pd.DataFrame:
        """Return `batch.table`, for a method that cannot do without knowing whose each window is."""
        require(
            "subject" in batch.about,
            f"{type(self).__name__} needs the subject of each window, which plain tensors do not give; "
            "use the loaders or datasets of CohortData",
        )
        return batch.table

    def collect(self, batch: Batch, batch_idx: int) -> Tensor | None:
        """Hold batches back until the epoch's last, then call `fit` on them all and return its loss."""
        self._held.append(batch)
        if not self.ends_epoch(batch_idx):
            return None
        held, self._held = self._held, []
        if self.trainer.world_size > 1:
            held = [b for part in self.gather_ranks([b.to("cpu") for b in held]) for b in part]
        with torch.no_grad():
            loss = self.fit(Batch.join(held).to(self.device))
        if self.trainer.world_size > 1:  # Devices may round differently, and ranks must not drift apart.
            state = {name: tensor.cpu() for name, tensor in self.state_dict().items()}
            state, self.converged = self.trainer.strategy.broadcast((state, self.converged))
            self.load_state_dict(state)
        return loss

    # From rows to risks.

    def forward(self, rows: Tensor) -> Tensor:
        """Return the class probabilities (R, classes) of rows (R, *input_shape)."""
        return class_probabilities(self.network(rows))

    def pool(self, rows: Tensor, window: Tensor, n_windows: int) -> tuple[Tensor, Tensor]:
        """Return each window's risk (W,), the mean over its rows; and their votes (W, classes)."""
        return pool_rows(self(rows), window, n_windows)

    def predict_windows(self, batch: Batch) -> pd.DataFrame:
        """Return the votes and the risk of each window, indexed like `CohortData.windows`."""
        risk, votes = self.pool(batch.x, batch.window, len(batch.id))
        columns = [f"votes_{name}" for name in self.classes]
        table = pd.DataFrame(votes.cpu().numpy(), batch.id.cpu().numpy(), columns)
        return table.assign(risk=risk.cpu().numpy(), threshold=float(self.threshold))

    # Lightning's hooks.

    def configure_callbacks(self) -> list[Any]:
        return [SplitGuard(), WindowMetrics()]

    def configure_optimizers(self) -> Any:
        if self.automatic_optimization:
            return super().configure_optimizers()
        require(
            not self.optimization.to_json(),
            f"optimizer and lr_scheduler cannot apply: {type(self).__name__} steps Adam itself, in `learn`",
        )
        return adam(self)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int = 0) -> Batch:
        return as_batch(batch).to(device, self.dtype)

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self._held = []
        if self.current_epoch == 0:
            self.calibrate(batch.to(self.device, self.dtype).x for batch in self.training_batches())

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        if not self.automatic_optimization:
            self.note_step(self.learn(batch), batch_idx)
            return None
        if self.stage not in self.fitted_stages:
            return super().training_step(batch, batch_idx)
        self.note_step(self.collect(batch, batch_idx), batch_idx)
        if self.trainer.world_size == 1:
            return None
        # Under DDP, Lightning does not let a step be skipped, so it is given one that moves nothing.
        zero = torch.zeros((), device=self.device, requires_grad=True)
        return zero + sum(0 * p.sum() for p in self.parameters() if p.requires_grad and self.gradient_stages)

    def validation_step(self, batch: Batch) -> pd.DataFrame | None:
        if self.trainer.sanity_checking or self._finding_lr or self._held:
            return None
        if self.can_classify:
            return self.judge(batch)
        if self.automatic_optimization and self.stage not in self.fitted_stages:
            self.log(
                "val/loss", self.compute_loss(batch), batch_size=len(batch.x), sync_dist=True, prog_bar=True
            )
        return None

    def test_step(self, batch: Batch) -> pd.DataFrame:
        refuse_seen(self.provenance, np.unique(batch.about.get("subject", [])))
        return self.judge(batch)

    def predict_step(self, batch: Batch) -> pd.DataFrame:
        return self.judge(batch)
