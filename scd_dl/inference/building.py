"""Rebuilding a model's preprocessing, network and outcome from its card, which never causes an import."""

from typing import Any

import torch
from torch import nn

from scd_dl.data.inputs.base import Inputs
from scd_dl.data.pretrained import METHOD as ENCODER_METHOD
from scd_dl.data.pretrained import adopt_encoder
from scd_dl.errors import choose, require
from scd_dl.models import NETWORKS
from scd_dl.models.one_vs_rest import OneVsRest
from scd_dl.nn.dictionary import DICTIONARY_INITS
from scd_dl.outcomes import Outcome
from scd_dl.storage.card import TASKS, Card
from scd_dl.storage.export import take
from scd_dl.storage.migration import OUTCOME_PREFIX, Weights


def refuse_other_files(card: Card) -> None:
    """Raise `ScdError` if building the card's task would open a file that its `init` names."""
    if card.model.get("init") not in (None, *DICTIONARY_INITS):
        classes = getattr(TASKS.get(card.method), "__mro__", ())
        packaged = card.method in NETWORKS or any(each.__name__ in NETWORKS for each in classes)
        require(not packaged, "refused: its settings name another file")


@torch.random.fork_rng([])  # Loading must not disturb the caller's random numbers.
def make_task(card: Card, inputs: Inputs) -> Any:
    """Return an untrained task with the card's settings, which knows whom the model was trained on."""
    method: Any = choose(NETWORKS | TASKS, card.method, "task")
    task = method(input_shape=list(inputs.shape), classes=card.classes, **card.model)
    task.restore(card)
    return task


@torch.random.fork_rng([])
def _make_network(card: Card, inputs: Inputs) -> nn.Module:
    if card.one_vs_rest:
        return OneVsRest(
            NETWORKS[card.method](inputs.shape, ["no", "yes"], **card.model) for _ in card.classes
        )
    return NETWORKS[card.method](inputs.shape, card.classes, **card.model)


def build(card: Card, weights: Weights) -> tuple[Inputs, nn.Module, Outcome]:
    """Return a model's inputs, network and outcome. A user's own network comes within its task."""
    require(card.method != ENCODER_METHOD, "is an encoder, which gives no risk; `scd-dl annotate` runs it")
    require(card.inputs, "was trained on plain tensors, so its preprocessing is not known")
    refuse_other_files(card)
    adopt_encoder(card, weights)
    inputs, known = Inputs.from_json(card.inputs), TASKS.get(card.method)
    if card.method in NETWORKS and (known is None or known.__module__.startswith("scd_dl.")):
        module = network = _make_network(card, inputs)
        outcome = Outcome.from_json(card.outcome)
    else:
        module = make_task(card, inputs)
        network, outcome = module.network, module.outcome
    outcome.load_state_dict(take(weights, OUTCOME_PREFIX))
    network.load_state_dict(weights)
    return inputs, module, outcome
