"""Rebuilding a model's preprocessing and network from its card, which never causes an import."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from scd_dl.data.inputs.base import Inputs
from scd_dl.data.pretrained import METHOD as ENCODER_METHOD
from scd_dl.data.pretrained import adopt_encoder
from scd_dl.errors import require
from scd_dl.models import NETWORKS
from scd_dl.registry import TASKS, choose

_FORMAT_1_EPOCHS = ("epochs", "ksvd_epochs", "finetune_epochs", "steps")


def make_task(card: dict[str, Any], inputs: Inputs) -> Any:
    """Return an untrained task with the card's settings, which knows whom the model was trained on."""
    method: Any = choose(NETWORKS | TASKS, card["method"], "task")
    # Loading must not disturb the caller's random numbers.
    with torch.random.fork_rng([]):
        task = method(input_shape=list(inputs.shape), classes=card["classes"], **card["model"])
    task.restore(card)
    task.threshold.fill_(card["threshold"])
    return task


def build(card: dict[str, Any], weights: dict[str, Tensor]) -> tuple[Inputs, nn.Module]:
    """Return a model's inputs and its trained network; for a user's own method, the task around it."""
    require(card["method"] != ENCODER_METHOD, "is an encoder, which gives no risk; `scd-dl annotate` runs it")
    require(card["inputs"], "was trained on plain tensors, so its preprocessing is not known")
    adopt_encoder(card, weights)
    inputs, known = Inputs.from_json(card["inputs"]), TASKS.get(card["method"])
    if card["method"] in NETWORKS and (known is None or known.__module__.startswith("scd_dl.")):
        with torch.random.fork_rng([]):
            module = network = NETWORKS[card["method"]](inputs.shape, card["classes"], **card["model"])
    else:
        module = make_task(card, inputs)
        network = module.get_submodule("network")
    network.load_state_dict(weights)
    return inputs, module


def planned_epochs(card: dict[str, Any], module: nn.Module) -> int:
    """Return the length of a whole fit, which cards record from format 2 on; 0 if the Trainer decides it."""
    if "total_epochs" in card["training"]:
        return card["training"]["total_epochs"] or 0
    recorded = getattr(module, "total_epochs", None)
    return recorded or int(sum(np.sum(card["model"].get(name, 0)) for name in _FORMAT_1_EPOCHS))
