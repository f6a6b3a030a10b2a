"""The optimiser and the schedule of a task: its own, or those that a config asks for."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import torch
from lightning.pytorch.cli import instantiate_class
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from scd_dl.errors import ScdError


@dataclass(frozen=True)
class Optimization:
    """Replacements for a task's own optimiser and schedule, as `--optimizer` and `--lr_scheduler` give them.

    Attributes:
        optimizer: Its `class_path` and `init_args`. It serves every stage, at its own learning rate.
        lr_scheduler: The same for a scheduler, which is stepped once an epoch.
    """

    optimizer: dict[str, Any] | None = None
    lr_scheduler: dict[str, Any] | None = None

    def to_json(self) -> dict[str, Any]:
        """Return the replacements that are set. The key `class_path` is avoided, as no card may hold it."""
        return {
            key: {"name": spec["class_path"].rpartition(".")[2], "settings": spec.get("init_args", {})}
            for key, spec in asdict(self).items()
            if spec
        }

    def configure(self, task: Any) -> dict[str, Any]:
        """Return what `configure_optimizers` should. The task's `scheduled_lr`, if any, sets the rate."""
        if self.optimizer:
            optimizer = _instantiate(task.parameters(), self.optimizer)
        else:
            optimizer = task.make_optimizer()
        if self.lr_scheduler:
            config = {"scheduler": (scheduler := _instantiate(optimizer, self.lr_scheduler))}
            if isinstance(scheduler, ReduceLROnPlateau):
                config["monitor"] = getattr(scheduler, "monitor", "val/loss")
            return {"optimizer": optimizer, "lr_scheduler": config}
        if self.optimizer or not hasattr(task, "scheduled_lr"):
            return {"optimizer": optimizer}
        schedule = StageSchedule(optimizer, task.scheduled_lr)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _instantiate(first: Any, spec: dict[str, Any]) -> Any:
    try:
        return instantiate_class(first, spec)
    except (TypeError, ValueError) as error:
        raise ScdError(f"settings: {spec['class_path']}: {error}") from error


class StageSchedule(LRScheduler):
    """Takes each learning rate from a function of the fit's progress, and so has no state to save."""

    def __init__(self, optimizer: torch.optim.Optimizer, rate: Callable[[], float]) -> None:
        self.rate = rate
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        return [self.rate()] * len(self.optimizer.param_groups)

    def refresh(self) -> None:
        """Set the rate without counting a step, as is needed at the start of a stage and after resuming."""
        for group in self.optimizer.param_groups:
            group["lr"] = self.rate()

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass


def adam(task: Any, kind: type[torch.optim.Adam] = torch.optim.Adam, **options: Any) -> torch.optim.Adam:
    """Return Adam for a task, with its weight decay on the parameters of more than one dimension."""
    parameters = list(task.parameters())
    groups: list[dict[str, Any]] = [
        {"params": [p for p in parameters if p.ndim > 1], "weight_decay": task.weight_decay},
        {"params": [p for p in parameters if p.ndim <= 1]},
    ]
    if parameters[0].dtype == torch.float16:
        options["eps"] = 1e-3  # Squared gradients and the usual 1e-8 round to zero.
    # Lightning cannot clip the gradients of a fused optimiser, nor let it skip a step with scaled ones.
    plain = not task.trainer.gradient_clip_val and task.trainer.precision != "16-mixed"
    fused = plain and parameters[0].device.type in ("cpu", "cuda")
    return kind(groups, fused=fused or None, **options)
