"""Bringing a stored model up to today's format, so that no other code asks how old a file is.

- Format 2 put the `split` and the length of the fit into the card, and let a model carry its encoder. Its
  packaged methods use automatic optimisation, which changes the training state of a checkpoint.
- Format 3 states the outcome and the gate. The hazards of follow-up are the outcome's, and not the network's.
  The fingerprint of recordings with targets or follow-up is made otherwise, so an older one is set aside.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

FORMAT_VERSION = 3
CARD_KEY = "scd_dl"
# In a model's weights, these names belong to its outcome, and to the encoder that it stands on.
OUTCOME_PREFIX, ENCODER_PREFIX = "outcome/", "pretrained_encoder/"

Weights = dict[str, Tensor]


def _outcome(card: dict[str, Any]) -> dict[str, Any]:
    model, data, classes = card["model"], card.get("data", {}), card["classes"]
    if card["method"] == "EncoderTask":
        return {"name": "Unlabelled", "settings": {"outputs": classes}}
    if data.get("follow_up"):
        settings = {name: model[name] for name in ("horizon_days", "shrink") if name in model}
        return {"name": "TimeToEvent", "settings": settings | {"covariates": data["covariates"]}}
    if data.get("targets") or model.get("multilabel"):
        return {"name": "Targets", "settings": {"targets": dict.fromkeys(classes, "binary")}}
    return {"name": "Onset", "settings": {"classes": classes}}


def migrate_card(card: dict[str, Any]) -> dict[str, Any]:
    """Return the JSON of a card in today's format."""
    if card["format_version"] == FORMAT_VERSION:
        return card
    lengths = (card["model"].get(name, 0) for name in ("epochs", "ksvd_epochs", "finetune_epochs", "steps"))
    training = card["training"]
    if "total_epochs" not in training:
        one_shot = card["model"].get("head") in ("knn", "svm")
        training = training | {"total_epochs": 1 if one_shot else int(sum(map(np.sum, lengths)))}
    # Release 0.3 counted the test people among the `members` of a risk model.
    held_out = {"held_out": card["split"]["test"]} if card.get("split") and card["inputs"] else {}
    changes = {"outcome": _outcome(card), "training": training, "cohort": held_out | card["cohort"]}
    if inputs := card["inputs"]:
        settings = inputs["settings"]
        gate = "encoder" if settings.get("encoder") else "leads" if settings.get("leads") else "rules"
        changes["inputs"] = inputs | {"settings": settings | {"gate": gate}}
        if changes["outcome"]["name"] != "Onset" and inputs["name"] != "NoInputs":
            changes["cohort"]["former_fingerprint"] = changes["cohort"].pop("fingerprint", None)
    return card | changes | {"format_version": FORMAT_VERSION}


def migrate_weights(card: dict[str, Any], weights: Weights) -> Weights:
    """Return the weights that came with the JSON of a card, under today's names."""
    if card["format_version"] == FORMAT_VERSION or _outcome(card)["name"] != "TimeToEvent":
        return weights
    network = {name: tensor for name, tensor in weights.items() if name.startswith(("ecg.", "scaler."))}
    cox = dict.fromkeys(("joint.weights", "joint.rises", "projection"), torch.zeros(0, 1))
    cox |= {"centre": torch.zeros(1)} | {name: weights[name] for name in weights.keys() - network}
    if any(name.startswith("ecg.members.") for name in network):
        cox["centre"] = network["scaler.mean"]
        network = {name[4:]: tensor for name, tensor in network.items() if name.startswith("ecg.")}
    return network | {f"{OUTCOME_PREFIX}cox.{name}": tensor for name, tensor in cox.items()}


def model_weights(state: Weights) -> Weights:
    """Return the weights of the network and of the outcome in a task's state, as an export names them."""
    prefixes = {"network.": "", "outcome.": OUTCOME_PREFIX}
    return {
        new + name.removeprefix(old): tensor
        for old, new in prefixes.items()
        for name, tensor in state.items()
        if str(name).startswith(old)
    }


def migrate_checkpoint(checkpoint: dict[str, Any]) -> None:
    """Bring a checkpoint up to date in place."""
    card, state = checkpoint[CARD_KEY], checkpoint["state_dict"]
    if card["format_version"] == FORMAT_VERSION:
        return
    weights = migrate_weights(card, model_weights(state))
    for name in [name for name in state if str(name).startswith("network.")]:
        del state[name]
    state |= {
        f"network.{name}".replace(f"network.{OUTCOME_PREFIX}", "outcome."): t for name, t in weights.items()
    }
    checkpoint[CARD_KEY] = migrate_card({"split": checkpoint.get("CohortData")} | card)
    if "marquardt" in checkpoint:
        checkpoint["marquardt"] = {card["classes"][-1]: checkpoint["marquardt"]}
    # A task of format 1 stepped Adam by hand, and its first parameter without weight decay was a dummy.
    if card["format_version"] == 1 and state.pop("anchor", None) is not None:
        for optimizer in checkpoint.get("optimizer_states", ()):
            optimizer["state"].pop(optimizer["param_groups"][1]["params"].pop(0), None)
        if fit := checkpoint.get("loops", {}).get("fit_loop"):
            steps = fit["epoch_loop.manual_optimization.optim_step_progress"]
            fit["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"] = steps
