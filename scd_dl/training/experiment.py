"""A config file as a value that can be varied and instantiated again and again."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

from lightning.pytorch import Callback, seed_everything

from scd_dl.cohorts.loading import short_name
from scd_dl.cohorts.members import Overlap, training_overlap
from scd_dl.cohorts.provenance import Provenance
from scd_dl.data import CohortData
from scd_dl.data.pretrained import weights_digest
from scd_dl.data.source_hash import code_digest
from scd_dl.errors import require
from scd_dl.files import digest
from scd_dl.models.backbones import find_backbone, is_own
from scd_dl.nn.dictionary import DICTIONARY_INITS
from scd_dl.storage.export import find_model, read_model
from scd_dl.tasks.base import BaseTask
from scd_dl.tasks.card import settings_of
from scd_dl.tasks.optimization import Optimization
from scd_dl.tasks.resnet import ResNetClassifier
from scd_dl.training.config import FROM_DATA, ConfigCLI, as_list, find_config, resolve_configs

_VALIDATION = ("check_val_every_n_epoch", "val_check_interval", "limit_val_batches")


def _plain_settings(callback: Callback) -> str:
    """The attributes of a callback, leaving out those that print as their address in memory."""
    return repr({name: value for name, value in vars(callback).items() if " at 0x" not in repr(value)})


class _Reader(ConfigCLI):
    sources: ClassVar = {"classes": "declared_classes"}

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        return None


@dataclass(frozen=True)
class Experiment:
    """A method with its data and trainer settings.

    Attributes:
        name: The config's name.
        method: The task's class.
        model: Its arguments, less those that come from the data.
        data: The arguments of `CohortData`.
        trainer: The arguments of `Trainer`.
        seed: Seeds the weights.
        optimization: Replacements for the task's optimiser and schedule.
        init: The model that each fit starts from.
    """

    name: str
    method: type[BaseTask]
    model: dict[str, Any]
    data: dict[str, Any]
    trainer: dict[str, Any]
    seed: int
    optimization: Optimization = field(default_factory=Optimization)
    init: str | None = None

    @classmethod
    def load(cls, config: str | Path, overrides: Sequence[str] = ()) -> "Experiment":
        """Read a config by path or packaged name, with flags such as `--data.cohort X` on top."""
        path = find_config(config)
        cli = _Reader(resolve_configs(["--config", str(path), *overrides]), run=False)
        require(
            type(cli.datamodule) is CohortData,
            f"{config}: trains no risk model on a cohort's windows, so only fit, validate and test take it",
        )
        data = dict(vars(cli.config.data.get("init_args", cli.config.data)))
        data |= {"inputs": cli.datamodule.inputs, "selection": cli.datamodule.selection}
        data["outcome"] = data["outcome"] and cli.datamodule.declared
        task, trainer = cli.model, dict(vars(cli.config_init.trainer))
        model = settings_of(task) | ({"compile": True} if task.compiles else {})
        return cls(path.stem, type(task), model, data, trainer, task.seed, task.optimization, task.init_path)

    @property
    def callbacks(self) -> list[Callback]:
        """The trainer's callbacks."""
        return as_list(self.trainer.get("callbacks"))

    @property
    def validates(self) -> bool:
        """Whether a callback, a logger or a scheduler may wait for the scores of validation subjects."""
        return bool(self.callbacks or self.trainer.get("logger") or self.optimization.lr_scheduler)

    def met(self, data: CohortData) -> Overlap:
        """Return whom of a cohort the model has met before any fit, through its encoder or its `init`."""
        encoder = data.inputs.pretrained
        card = Provenance(inputs=data.inputs.to_json(), cohort={}, encoder=encoder and encoder.card)
        return training_overlap(
            card.after(read_model(find_model(self.init))[0]) if self.init else card, data.entries
        )

    @property
    def own_backbone(self) -> list[type]:
        """The class of a `ResNetClassifier`'s backbone, if it is the user's: results depend on its code."""
        own = issubclass(self.method, ResNetClassifier) and is_own(self.model["backbone"])
        return [find_backbone(self.model["backbone"])] if own else []

    def vary(
        self, inputs: dict[str, Any] | None = None, selection: dict[str, Any] | None = None, **model: Any
    ) -> "Experiment":
        """A copy with some settings of its inputs, its selection or its model changed."""
        changed = {
            "inputs": replace(self.data["inputs"], **(inputs or {})),
            "selection": replace(self.data["selection"], **(selection or {})),
        }
        init = self.init
        if "init" in model:  # `sparse` also takes two words that name no file.
            init = None if model["init"] in DICTIONARY_INITS else model.pop("init")
        return replace(self, model=self.model | model, data=self.data | changed, init=init)

    def with_data(self, **arguments: Any) -> "Experiment":
        """A copy with other arguments for `CohortData`."""
        return replace(self, data=self.data | arguments)

    def make_data(self) -> CohortData:
        return CohortData(**self.data)

    def make_task(self, data: CohortData, offset: int = 0) -> BaseTask:
        seed_everything((self.seed + offset) % 2**32, verbose=False)
        taken: dict[str, Any] = {
            name: getattr(data, name) for name in FROM_DATA if name in (*FROM_DATA[:2], *self.model)
        }
        takes_init = self.init and "init" in inspect.signature(self.method).parameters
        taken |= {"init": self.init} if takes_init else {}
        task = self.method(**self.model | taken)
        if self.init and not takes_init:
            task.start_from(self.init)
        task.take_outcome(data.outcome)
        task.optimization = self.optimization
        return task

    def to_json(self) -> dict[str, Any]:
        """The settings that decide the results. The cohort goes by its file name."""
        data = self.make_data()
        limits: tuple[str, ...] = ("precision", "max_epochs", "max_steps", "limit_train_batches")
        rare = ("fast_dev_run", "overfit_batches", "max_time", "min_epochs", "min_steps", "gradient_clip_val")
        limits += ("accumulate_grad_batches",) * (self.trainer.get("accumulate_grad_batches", 1) != 1)
        limits += tuple(key for key in rare if self.trainer.get(key))
        trainer = {key: self.trainer.get(key) for key in limits}
        if self.validates:
            watching = [(type(c).__name__, code_digest(type(c)), _plain_settings(c)) for c in self.callbacks]
            checks = [self.trainer.get(key) for key in _VALIDATION]
            trainer["validation"] = digest([watching, checks])
        model: dict[str, Any] = {k: list(v) if isinstance(v, tuple) else v for k, v in self.model.items()}
        if self.init:
            model["init"] = f"{Path(self.init).name} {weights_digest(read_model(find_model(self.init))[1])}"
        return {
            "method": self.method.__name__,
            "model": model,
            "inputs": data.inputs.to_json(),
            "data": data.settings() | {"cohort": short_name(data.cohort_name)},
            **({"outcome": data.declared.to_json()} if self.data.get("outcome") else {}),
            "trainer": trainer,
            "seed": self.seed,
            **self.optimization.to_json(),
        }
