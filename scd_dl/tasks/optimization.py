"""The optimiser and the schedule of a task: its own, or those that a config asks for."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import torch
from lightning.pytorch import Trainer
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
    # A subclass's own versions of these hooks would lack `unscaling` and `clip_gradients`.
    hooks = task.optimizer_step, task.configure_gradient_clipping
    ours = all(hook.__module__.startswith("scd_dl.") for hook in hooks)
    fused = (ours and parameters[0].device.type in ("cpu", "cuda")) or None
    optimizer = kind(groups, fused=fused, **options)

    def stay_fused(_: Any, state: dict[str, Any]) -> None:
        for group in state["param_groups"]:  # A checkpoint would bring its own choice.
            group["fused"] = fused

    optimizer.register_load_state_dict_pre_hook(stay_fused)
    return optimizer


def unscaling(trainer: Trainer, optimizer: torch.optim.Optimizer, closure: Callable[[], Any]) -> Callable:
    """Return Lightning's closure, followed by the unscaling of gradients that it skips for a fused optimiser.

    In `16-mixed`, only a fused optimiser skips a step with infinite gradients without waiting for the device.
    """
    scaler = getattr(trainer.precision_plugin, "scaler", None)
    if scaler is None or not optimizer.defaults.get("fused"):
        return closure

    def unscaled() -> Any:
        if (loss := closure()) is not None:
            scaler.unscale_(optimizer)
        return loss

    return unscaled


def clip_gradients(trainer: Trainer, optimizer: Any, limit: float | None, algorithm: str | None) -> None:
    """Clip as Lightning does, which refuses a fused optimiser because it does not know of `unscaling`."""
    precision = trainer.precision_plugin
    if limit and limit > 0:
        (precision.clip_grad_by_value if algorithm == "value" else precision.clip_grad_by_norm)(
            optimizer, limit
        )
