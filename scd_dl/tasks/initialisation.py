"""Starting a task from the weights of an earlier model."""

from typing import Any

import torch
from torch import nn

from scd_dl.errors import ScdError
from scd_dl.storage.card import Card
from scd_dl.storage.export import take
from scd_dl.storage.migration import ENCODER_PREFIX, OUTCOME_PREFIX, Weights
from scd_dl.tasks.card import with_classes


def load_weights(network: nn.Module, weights: Weights, fault: str) -> None:
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise ScdError(fault) from error


def _new_head(task: Any) -> Weights:
    """The task's own weights of the head, which are those whose shape depends on the number of outputs."""
    with torch.random.fork_rng([]):
        wider = with_classes(task, [*task.classes, "another"]).network.state_dict()
    return {name: own for name, own in task.network.state_dict().items() if own.shape != wider[name].shape}


def inherit(task: Any, earlier: Card, weights: Weights) -> None:
    """Give a task's network the weights of an earlier model, apart from the head of other outputs.

    Each two-class network of a task starts from that of the same output, or else from the first.
    """
    weights = {
        name: w for name, w in weights.items() if not name.startswith((OUTCOME_PREFIX, ENCODER_PREFIX))
    }
    held = f"it is a {earlier.method} with {earlier.model}"
    fault = f"{task.init_path}: its weights do not fit these leads and settings; {held}"
    for name in task.each_classifier():
        own = dict(weights)
        if earlier.one_vs_rest:
            own = take(own, f"classifiers.{earlier.classes.index(name) if name in earlier.classes else 0}.")
        elif earlier.classes != task.classes and not task.one_vs_rest:
            own |= _new_head(task)
        load_weights(task.network, own, fault)
