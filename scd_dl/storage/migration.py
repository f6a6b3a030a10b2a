"""Bringing the training state of a format-1 checkpoint up to date, so that its fit can be resumed."""

from typing import Any


def to_automatic_optimization(checkpoint: dict[str, Any]) -> None:
    """Edit a checkpoint of a task that stepped Adam by hand, and had the dummy parameter `anchor`."""
    if checkpoint["state_dict"].pop("anchor", None) is None:
        return
    for optimizer in checkpoint.get("optimizer_states", ()):
        # It was the first of the parameters that have no weight decay.
        anchor = optimizer["param_groups"][1]["params"].pop(0)
        optimizer["state"].pop(anchor, None)
    if fit := checkpoint.get("loops", {}).get("fit_loop"):
        steps = fit["epoch_loop.manual_optimization.optim_step_progress"]
        fit["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"] = steps
