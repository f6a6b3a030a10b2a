"""The LightningModule under every method."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import pandas as pd
import torch
from lightning.pytorch import LightningModule
from matplotlib.figure import Figure
from torch import Tensor, nn

from scd_dl.data.batches import Batch, as_batch
from scd_dl.data.pretrained import open_card
from scd_dl.errors import require
from scd_dl.nn.pooling import class_probabilities, pool_rows
from scd_dl.registry import TASKS
from scd_dl.storage.checkpoint import to_automatic_optimization
from scd_dl.tasks.callbacks import fit_callbacks
from scd_dl.tasks.callbacks.epochs import is_counted
from scd_dl.tasks.callbacks.metrics import WINDOW_METRICS, WindowMetrics
from scd_dl.tasks.callbacks.pictures import Pictures
from scd_dl.tasks.card import UNKNOWN_DATA, add_card
from scd_dl.tasks.compiling import compiled
from scd_dl.tasks.optimization import Optimization, adam, clip_gradients, unscaling
from scd_dl.tasks.ranks import training_batches


class BaseTask(LightningModule):
    """A `network` from input rows to class logits, and its loss.

    A subclass sets `network`. Its arguments are saved as hyperparameters, so JSON must be able to hold them.
    The Trainer decides how long it trains, with Adam at the argument `lr` unless a config says otherwise.

    The loss is the cross-entropy, with every class given the same say; `compute_loss` or `training_step`
    changes it. `batch.table` says whose each window is, and `pictures` draws for TensorBoard. A subclass that
    overrides a hook which is defined here must call `super()` in it.

    Args:
        input_shape: The shape of one input row. The command line takes it from the data.
        classes: Class names, the control class first. The command line takes them from the data.
        compile: Run the network's training steps through `torch.compile`. No model file records it.

    Attributes:
        provenance: The preprocessing, cohort and split that the training data declared.
        total_epochs: The length of a fit, for a method that has one of its own.
        stage_starts: The epochs at which the loss changes its meaning, if there are any.
        loss_tag: Its loss is logged as `loss/<loss_tag>`.
        unlabelled_epochs: For how many of its first epochs it can learn from unlabelled recordings too.
        uses_validation: False if it decides nothing on validation subjects, so that folds need none.
        training_settings: The arguments that may differ from a checkpoint's, as its weights still fit.
        multilabel: Whether it learns a cohort's targets, and not its groups.
        follow_up: Whether it learns a time to event.
        row_name: What the rows are called, which names the input of an ONNX graph.
    """

    network: nn.Module
    threshold: Tensor
    total_epochs: Any = None
    stage_starts: Any = ()
    unlabelled_epochs, multilabel, follow_up = 0, False, False
    loss_tag: Any = "train"
    weight_decay, holds_training_data, uses_validation = 0.0, False, True
    training_settings: ClassVar[tuple[str, ...]] = ("epochs", "lr", "weight_decay")
    row_name, metric_names = "features", WINDOW_METRICS

    def __init_subclass__(cls, abstract: bool = False, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if not abstract:
            TASKS[cls.__name__] = cls

    def __init__(self, input_shape: list[int], classes: list[str], compile: bool = False) -> None:
        super().__init__()
        self.save_hyperparameters(ignore="compile", logger=False)
        self.compiles = compile
        self.input_shape, self.classes = list(input_shape), list(classes)
        self.epochs_done, self.batches_done, self.converged = 0, 0, False
        self.seed = torch.initial_seed() % 2**32
        self.optimization, self.provenance = Optimization(), UNKNOWN_DATA
        self.register_buffer("threshold", torch.tensor(0.5))

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a module or a method for `compute_loss` to call: compiled in training, if that was asked."""
        return compiled(function) if self.compiles and self.training else function

    # What a method may change.

    def compute_loss(self, batch: Batch) -> Tensor:
        """Return the loss of a batch: by default the cross-entropy, with every class given the same say."""
        return batch.cross_entropy(self.compiled(self.network)(batch.x))

    def fit_scalers(self, rows: Iterator[Tensor]) -> None:
        """Fit scalers on the training rows, before the first epoch. Every rank sees them all."""

    def make_optimizer(self) -> torch.optim.Optimizer:
        """Return the optimiser, unless a config names another."""
        return adam(self, lr=self.hparams.get("lr", 1e-3))

    def end_epoch(self) -> None:
        """Finish an epoch: called after its last step, ahead of validation and the checkpoint."""

    def pictures(self, batch: Batch) -> dict[str, Figure]:
        """Return figures for TensorBoard that show what the method makes of these windows."""
        return {}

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

    def conclude(self, windows: pd.DataFrame, judged: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Return `windows` with their results from `predict_windows`, and the names of those columns."""
        return windows.drop(columns=judged.columns, errors="ignore").join(judged), list(judged)

    def restore(self, card: dict[str, Any]) -> None:
        """Take from a card how far training went, and on whom."""
        self.epochs_done, self.converged = card["training"]["epochs"], card["training"]["converged"]
        self.holds_training_data = card["holds_training_data"]
        trained_on = (*UNKNOWN_DATA, "data_module", "encoder", "pretraining")
        self.provenance = UNKNOWN_DATA | {key: card[key] for key in trained_on if key in card}

    # Lightning's hooks.

    def configure_callbacks(self) -> list[Any]:
        return [*fit_callbacks(), WindowMetrics(), Pictures()]

    def configure_optimizers(self) -> Any:
        return self.optimization.configure(self)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        optimizer.step(closure=unscaling(self.trainer, optimizer.optimizer, optimizer_closure))

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: Any = None
    ) -> None:
        clip_gradients(self.trainer, optimizer, gradient_clip_val, gradient_clip_algorithm)

    def setup(self, stage: str) -> None:
        warnings.filterwarnings("ignore", "You have overridden `transfer_batch_to_device`")
        warnings.filterwarnings("ignore", ".* and overriding `LightningModule.optimizer_")
        # Without the usual callbacks, its card would be empty.
        remedy = "must return those of super().configure_callbacks() too"
        require(is_counted(self.trainer), f"{type(self).__name__}.configure_callbacks {remedy}")
        compiled.cache_clear()  # It holds on to the networks of earlier fits.

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int = 0) -> Any:
        return as_batch(batch).to(device, self.dtype)

    def on_train_epoch_start(self) -> None:
        if self.current_epoch == 0:
            self.fit_scalers(batch.to(self.device, self.dtype).x for batch in training_batches(self.trainer))

    def training_step(self, batch: Batch, batch_idx: int) -> Any:
        return self.compute_loss(batch)

    def validation_step(self, batch: Batch) -> pd.DataFrame | None:
        return None if self.trainer.sanity_checking else self.predict_windows(batch)

    def test_step(self, batch: Batch) -> pd.DataFrame:
        return self.predict_windows(batch)

    def predict_step(self, batch: Batch) -> pd.DataFrame:
        return self.predict_windows(batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        add_card(self, checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.automatic_optimization:
            to_automatic_optimization(checkpoint)
        self.restore(open_card(checkpoint))
