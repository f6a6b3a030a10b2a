"""Methods that are fitted in one go, on all the training windows."""

from typing import Any

import torch
from lightning.pytorch.callbacks import LearningRateFinder
from torch import Tensor, nn

from scd_dl.data.batches import Batch
from scd_dl.errors import require
from scd_dl.models.one_vs_rest import OneVsRest
from scd_dl.tasks.base import BaseTask
from scd_dl.tasks.callbacks.epochs import ends_epoch
from scd_dl.tasks.ranks import gather_ranks, idle_loss

_RESCALING_WINDOWS = 512


class OneShotTask(BaseTask, abstract=True):
    """Calls `fit` once an epoch, in place of gradient descent, and refuses the options that need gradients.

    Attributes:
        total_epochs: The most calls of `fit`, which may end them sooner by setting `converged`.
        in_one_go: Whether the present epoch is fitted so. A method may follow those with gradient descent.
        fit_loss: What `fit` returned in the last step, if it was called there.
    """

    total_epochs: Any = 1
    in_one_go: Any = True
    one_vs_rest = True
    descends: Any = False
    loss_tag: Any = "fit"
    fit_loss: Tensor | None = None
    _held: tuple[Batch, ...] = ()

    def fit(self, batch: Batch) -> Tensor:
        """Fit the network, and return its loss.

        Args:
            batch: All the training windows, in the same order on every rank.
        """
        raise NotImplementedError

    def collect(self, batch: Batch, batch_idx: int) -> Tensor | None:
        """Hold batches back until the epoch's last, then call `fit` on them all and return its loss."""
        self._held = (*self._held, batch) if batch_idx else (batch,)
        if not ends_epoch(self.trainer, batch_idx):
            return None
        held, self._held = list(self._held), ()
        if self.trainer.world_size > 1:
            held = [b for part in gather_ranks(self.trainer, [b.to("cpu") for b in held]) for b in part]
        with torch.no_grad():
            whole = Batch.join(held).to(self.device)
            losses = [torch.as_tensor(self.fit(self.relabel(whole))).cpu() for _ in self.each_classifier()]
            if self.descends and isinstance(self.network, OneVsRest):  # A value has a scale of its own.
                some = whole.take(torch.randperm(len(whole.id))[:_RESCALING_WINDOWS].to(self.device))
                self.network.rescale(some.x, lambda outputs: self.outcome.loss(outputs, some))
        if self.trainer.world_size > 1:  # Devices may round differently, and ranks must not drift apart.
            state = {name: tensor.cpu() for name, tensor in self.state_dict().items()}
            state, self.converged = self.trainer.strategy.broadcast((state, self.converged))
            self.load_state_dict(state)
        return torch.stack(losses).mean()

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage != "fit" or self.descends:
            return
        trainer: Any = self.trainer
        asked = {
            "gradient_clip_val": trainer.gradient_clip_val,
            "accumulate_grad_batches": trainer.accumulate_grad_batches != 1,
            **self.optimization.to_json(),
            "lr_find": any(isinstance(callback, LearningRateFinder) for callback in trainer.callbacks),
            f"precision {trainer.precision}": trainer.precision in ("16-true", "bf16-true"),
        }
        refused = " and ".join(name for name, given in asked.items() if given)
        require(
            not refused,
            f"{refused} cannot apply: {type(self).__name__} is fitted in one go in full precision, "
            "and not by gradient descent",
        )
        self.placeholder = _Placeholder()

    def configure_optimizers(self) -> Any:
        return super().configure_optimizers() if self.descends else torch.optim.SGD(self.parameters(), lr=0)

    def training_step(self, batch: Batch, batch_idx: int) -> Any:
        if not self.in_one_go:
            return super().training_step(batch, batch_idx)
        self.fit_loss = self.collect(batch, batch_idx)
        # Lightning saves no checkpoint unless the optimiser steps, so it is given a step that moves nothing.
        return idle_loss(self)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.in_one_go:
            optimizer.zero_grad()
        super().on_before_optimizer_step(optimizer)

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> Any:
        return None if self._held else super().validation_step(batch, batch_idx)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if not self.descends and "optimizer_states" in checkpoint:
            checkpoint["optimizer_states"] = []


class _Placeholder(nn.Module):
    """A parameter that is never saved. DDP and optimisers refuse a module that has none, such as an SVM."""

    def __init__(self) -> None:
        super().__init__()
        self.zero = nn.Parameter(torch.zeros(()))
        self.register_state_dict_post_hook(_leave_out)
        self.register_load_state_dict_pre_hook(_put_back)


def _leave_out(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    del state[f"{prefix}zero"]


def _put_back(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state[f"{prefix}zero"] = torch.zeros(())
