"""The interface of release 0.1, in which a task stepped its optimiser by hand from `learn`.

A task that defines `learn` is still trained that way. New tasks define `compute_loss` or `fit`.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from scd_dl.data.batches import Batch


class ManualOptimization:
    """The names of release 0.1, as a mixin of `Task`."""

    _held: list[Batch]

    def learn(self: Any, batch: Batch) -> Tensor | None:
        """Take one training step of the current stage, and return its loss if there is one yet."""
        if self.stage not in self.fitted_stages:
            return self.descend(self.compute_loss(batch), self.scheduled_lr())
        self.descend(self.anchor * 0, 0.0)
        return self.collect(batch, self._steps_done)

    def calibrate(self: Any, rows: Iterator[Tensor]) -> None:
        """The earlier name of `fit_scalers`."""
        self.fit_scalers(rows)

    def judge(self: Any, batch: Batch) -> pd.DataFrame:
        """The earlier name of `predict_windows`."""
        return self.predict_windows(batch)

    @property
    def data(self: Any) -> Any:
        """The trainer's data module."""
        return self.trainer.datamodule

    @cached_property
    def class_weights(self: Any) -> Tensor | None:
        """What `Batch.class_weights` holds in training."""
        weights = next(self.training_batches()).class_weights
        return None if weights is None else weights.to(self.device, self.dtype)

    def descend(self: Any, loss: Tensor, lr: float) -> Tensor:
        """Take one Adam step on the parameters that `loss` depends on, and return `loss`."""
        optimizer = self.optimizers()
        for group in optimizer.param_groups:
            group["lr"] = lr
        self.manual_backward(loss)
        optimizer.step()
        optimizer.zero_grad()
        return loss

    def whole_epoch(self: Any, batch: Batch) -> tuple[Tensor, Tensor] | None:
        """Hold batches back until the epoch's last, then return this rank's rows and their classes."""
        self._held.append(batch)
        if len(self._held) < self.trainer.num_training_batches:
            return None
        held, self._held = self._held, []
        # Lightning saves no checkpoint unless the optimiser has stepped.
        self.descend(self.anchor * 0, 0.0)
        return torch.cat([b.x for b in held]), torch.cat([b.y for b in held])

    def sum_ranks(self: Any, tensor: Tensor) -> Tensor:
        """Return the sum of a tensor over all processes."""
        if self.trainer.world_size > 1:
            # Lightning's own reduction would add a barrier to every call.
            tensor = tensor.clone()
            torch.distributed.all_reduce(tensor)
        return tensor

    @property
    def reduce(self: Any) -> Callable[[Tensor], Tensor] | None:
        """The `reduce` argument of the kernels: None in a single process, where they have a faster path."""
        return self.sum_ranks if self.trainer.world_size > 1 else None

    def record(self: Any, name: str, value: float) -> None:
        """Log a value that is the same on every rank."""
        for logger in self.loggers:
            logger.log_metrics({name: value, "epoch": self.current_epoch}, step=self.global_step)
