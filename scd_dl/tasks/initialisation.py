"""Starting a task from the weights of an earlier model."""

from typing import Any

import torch
from torch import nn

from scd_dl.errors import ScdError
from scd_dl.models.one_vs_rest import OneVsRest, two_classes
from scd_dl.storage.card import Card
from scd_dl.storage.export import take
from scd_dl.storage.migration import ENCODER_PREFIX, OUTCOME_PREFIX, Weights

_FAINT = 0.01


def load_weights(network: nn.Module, weights: Weights, fault: str) -> None:
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise ScdError(fault) from error


def _with_head(task: Any, earlier: list[str], weights: Weights) -> Weights:
    """Return the weights of a network whose outputs were `earlier`, with a head for the task's own.

    The head is whatever changes shape with the number of outputs. An output of the same name keeps its row.
    A new one favours no class: its row of a linear layer is near zero, and any other is the earlier first.
    """
    network, classes, weights = task.network, task.classes, dict(weights)
    with torch.random.fork_rng([]):
        wider = task.network_for([*classes, "another"]).state_dict()
    for name, own in network.state_dict().items():
        if own.shape == wider[name].shape and name not in task.head_weights:
            continue
        # A fresh head is not neutral: with the same seed, it is the one that the earlier network began with.
        faint = own * _FAINT if name in dict(network.named_parameters()) else own
        if len(wider[name]) != len(own) + 1:
            weights[name] = faint
        elif name in weights and (old := weights[name].to(own)).shape[1:] == own.shape[1:]:
            linear = isinstance(network.get_submodule(name.rpartition(".")[0]), nn.Linear)
            rows = dict(zip(classes, faint if linear else old[[0] * len(own)], strict=True))
            rows |= zip(earlier, old, strict=False)
            weights[name] = torch.stack([rows[output] for output in classes])
    return weights


def inherit(task: Any, earlier: Card, weights: Weights) -> None:
    """Give a task's network the weights of an earlier model, with a new head for any other outputs.

    Each two-class network of a task starts from that of the same output, or else from the first.
    """
    weights = {
        name: w for name, w in weights.items() if not name.startswith((OUTCOME_PREFIX, ENCODER_PREFIX))
    }
    leads = earlier.inputs.get("settings", {}).get("leads") or "any one lead"
    held = f"it is a {earlier.method} on {leads}, with {earlier.model}"
    fault = f"{task.init_path}: its weights do not fit these leads and settings; {held}"
    network = task.network
    for output, name in enumerate(task.each_classifier()):
        own, classes = dict(weights), earlier.classes
        if earlier.one_vs_rest:
            source = classes.index(name) if name in classes else 0
            if isinstance(network, OneVsRest) and name in classes:
                network.gain.data[output] = own["gain"][source]
                network.bias.data[output] = own["bias"][source]
            own, classes = take(own, f"classifiers.{source}."), two_classes(classes[source])
        load_weights(task.network, own if classes == task.classes else _with_head(task, classes, own), fault)
