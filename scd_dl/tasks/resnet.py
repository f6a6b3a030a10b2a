"""Any network on any leads, for any outcome."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from scd_dl.data.batches import Batch
from scd_dl.data.transforms import AugmentLeads
from scd_dl.errors import require
from scd_dl.models.backbones import RESIDUAL, TIMM, class_name, make_backbone
from scd_dl.models.front_ends import FrontEnd
from scd_dl.models.resnet import resnet_classifier
from scd_dl.outcomes import Targets
from scd_dl.tasks.base import BaseTask
from scd_dl.tasks.callbacks import fit_callbacks
from scd_dl.tasks.callbacks.leads import LeadPictures
from scd_dl.tasks.callbacks.metrics import Metrics
from scd_dl.tasks.initialisation import load_weights
from scd_dl.tasks.optimization import adam
from scd_dl.tasks.ranks import idle_loss

# What an argument that is left out stands for, unless `init` gives it.
ARCHITECTURE: dict[str, Any] = {
    "backbone": None,
    "backbone_args": {},
    "front_end": "none",
    "front_end_args": {},
}
ARCHITECTURE |= {"width": 64, "stages": 2, "blocks": 1, "members": 3}
_WARM_UP, _SCALER_BATCHES = 0.1, 32


def _named(backbone: Any, arguments: Mapping[str, Any] | None) -> tuple[str | None, Mapping[str, Any] | None]:
    """A backbone's dotted name and its arguments, in whichever form it was given."""
    if isinstance(backbone, Mapping):
        valid = "class_path" in backbone and set(backbone) <= {"class_path", "init_args"}
        require(valid, "backbone must be a name, or have a class_path and init_args")
        return backbone["class_path"], {**(backbone.get("init_args") or {}), **(arguments or {})}
    if isinstance(backbone, type | nn.Module):
        return class_name(backbone if isinstance(backbone, type) else type(backbone)), arguments
    return backbone, arguments


class ResNetClassifier(BaseTask):
    """Trains a residual network, or any other backbone, on random crops of `LeadInputs`.

    The Trainer says how long. The learning rate rises over the first tenth, and then falls along a cosine.

    Args:
        input_fs: The rate of the inputs. The command line takes it from the data.
        multilabel: For plain tensors, that `classes` are binary targets. A data module says so itself.
        backbone: In place of the residual network, a module that takes `in_channels`, by its dotted name, its
            `class_path` and `init_args`, its class or itself; or `timm/NAME`.
        backbone_args: Its other arguments.
        front_end: A paper's transform to go ahead of it; by default none.
        front_end_args: The arguments of that.
        width: The first channels of the residual network; by default 64.
        stages: How often it halves the time; by default 2.
        blocks: Its blocks a stage; by default 1.
        members: Networks that train side by side, whose logits are averaged; by default 3, or 1 `backbone`.
        crop_s: The length that the backbone is given; null for the whole window.
        init: A checkpoint or an export of this method to start from, which also gives the defaults from
            `backbone` to `members`. The head is new for any other outputs.
        pretrained: Start a timm backbone from its published weights, which are downloaded.
        freeze_epochs: For so many epochs only the head learns.
        lr: AdamW's highest learning rate; by default 0.005, and 0.001 for a `backbone`.
        weight_decay: AdamW's weight decay.
        dropout: Ahead of the head.
        noise_mv: The most noise to add to a crop.
        gain: The spread of the logarithm of its random gain.
        drop_leads: The chance that one of its leads is left out.
        compile: Compile the training step, as in `BaseTask`.

    Examples:
        >>> task = ResNetClassifier([12, 1000], ["MI", "CD"], multilabel=True, front_end="modwpt")
        >>> task(torch.randn(5, 12, 1000)).shape
        torch.Size([5, 2])
    """

    network: Any
    make_network: Any = staticmethod(resnet_classifier)
    uses_validation = False
    row_name = "leads"
    training_settings = ("lr", "weight_decay", "dropout", "freeze_epochs", "noise_mv", "gain", "drop_leads")

    def __init__(
        self,
        input_shape: list[int],
        classes: list[str],
        input_fs: float = 100,
        multilabel: bool = False,
        backbone: str | dict[str, Any] | None = None,
        backbone_args: dict[str, Any] | None = None,
        front_end: FrontEnd | None = None,
        front_end_args: dict[str, Any] | None = None,
        width: int | None = None,
        stages: int | None = None,
        blocks: int | None = None,
        members: int | None = None,
        crop_s: float | None = 2.0,
        init: str | None = None,
        pretrained: bool = True,
        freeze_epochs: int = 0,
        lr: float | None = None,
        weight_decay: float = 0.05,
        dropout: float = 0.1,
        noise_mv: float = 0.03,
        gain: float = 0.15,
        drop_leads: float = 0.15,
        compile: bool = False,
    ) -> None:
        module: Any = backbone if isinstance(backbone, nn.Module) else None
        backbone, backbone_args = _named(backbone, backbone_args)  # type: ignore[assignment]
        super().__init__(input_shape, classes, compile)
        require(len(input_shape) == 2, "ResNetClassifier needs leads: set data.inputs to LeadInputs")
        require(crop_s is None or crop_s >= 0.5, f"crop_s must be at least 0.5, not {crop_s}")
        require(
            min(freeze_epochs, noise_mv, gain) >= 0, "freeze_epochs, noise_mv and gain must not be negative"
        )
        require(0 <= drop_leads < 1 and 0 <= dropout < 1, "drop_leads and dropout must be in [0, 1)")
        self.weight_decay = weight_decay
        self.start_from(init)
        self._settle(
            self.ancestor.model if self.ancestor else None,
            dict(self.hparams) | {"backbone": backbone, "backbone_args": backbone_args},
        )
        require(
            module is None or self.hparams["members"] == 1, "for several members, give the backbone's class"
        )
        self.network = self.make_network(given=module, **self.hparams)
        self.augment = AugmentLeads(self.network.crop, noise_mv, gain, drop_leads)
        if module is not None:
            fault = f"backbone {backbone}: could not be built again to score with; give its backbone_args"
            load_weights(self.make_network(**self.hparams), self.network.state_dict(), fault)
        if multilabel:
            self.outcome = Targets(dict.fromkeys(classes, "binary"))
        self.inherit()

    def _settle(self, earlier: dict[str, Any] | None, given: dict[str, Any]) -> None:
        """Fill in the arguments that were left out, so that the card can build the network with no `init`."""
        usual = earlier or ARCHITECTURE | ({"members": 1} if given["backbone"] else {})
        require(
            "front_end" in usual,
            f"{self.init_path}: holds a {self.ancestor and self.ancestor.method}, not a resnet",
        )
        given |= {name: usual[name] for name in ARCHITECTURE if given[name] is None}
        residual = given["backbone"] in (None, RESIDUAL)
        if given["lr"] is None:
            given["lr"] = 5e-3 if residual else 1e-3
        require(given["members"] > 0, "members must be positive")
        require(not (residual and given["backbone_args"]), "backbone_args needs a backbone of your own")
        self.hparams.clear()
        self.save_hyperparameters(given, logger=False)

    def network_for(self, classes: list[str]) -> nn.Module:
        return self.make_network(**{**self.hparams, "classes": classes})

    @property
    def frozen(self) -> bool:
        """Whether only the head learns now."""
        return self.current_epoch < self.hparams["freeze_epochs"]

    def compute_loss(self, batch: Batch) -> Tensor:
        losses, frozen = [], self.frozen
        for member in self.network.members:
            with torch.set_grad_enabled(torch.is_grad_enabled() and not frozen):
                features = self.compiled(self._features)(member, batch.x)
            losses.append(self.outcome.loss(member.head(features), batch))
        return torch.stack(losses).mean() + (idle_loss(self) if frozen else 0)

    def _features(self, member: Any, x: Tensor) -> Tensor:
        return member.features(self.augment(x))

    def make_optimizer(self) -> torch.optim.Optimizer:
        return adam(self, lr=self.hparams["lr"], decoupled_weight_decay=True)

    def scheduled_lr(self) -> float:
        """Return the learning rate of the next step, which is constant in a fit with no set length."""
        steps, step = self._steps, self.trainer.global_step
        if not 0 < steps < math.inf:
            return self.hparams["lr"]
        falling = (1 + math.cos(math.pi * min(step / steps, 1))) / 2
        return self.hparams["lr"] * min((step + 1) / (_WARM_UP * steps), falling)

    def configure_optimizers(self) -> Any:
        self._steps = self.trainer.estimated_stepping_batches
        return super().configure_optimizers()

    def configure_callbacks(self) -> list[Any]:
        return [*fit_callbacks(), Metrics(), LeadPictures()]

    @property
    def _new_timm(self) -> bool:
        """Whether the backbone is timm's, and has yet to learn from any ECG."""
        return (self.hparams["backbone"] or "").startswith(TIMM) and not (self.epochs_done or self.ancestor)

    def on_fit_start(self) -> None:
        if self._new_timm and self.hparams["pretrained"]:
            for member in self.network.members:
                published = make_backbone(self.hparams["backbone"], member.channels, {}, pretrained=True)
                member.backbone.load_state_dict(published.state_dict())

    def fit_scalers(self, rows: Iterator[Tensor]) -> None:
        if self._new_timm:
            crops = [x[..., : self.network.crop] for x in islice(rows, _SCALER_BATCHES)]
            for member in self.network.members:
                member.scaler.fit(map(member.front_end, crops))

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        for member in self.network.members:  # A frozen backbone keeps its batch statistics too.
            member.backbone.train(not self.frozen)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for member in self.network.members if self.frozen else ():
            member.front_end.zero_grad()  # Zeros, as DDP leaves, would still let the weights decay.
            member.backbone.zero_grad()
