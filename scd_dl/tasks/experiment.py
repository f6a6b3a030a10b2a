"""A config file as a value that can be varied and instantiated again and again."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from lightning.pytorch import seed_everything

from scd_dl.data import CohortData
from scd_dl.data.naming import short_name
from scd_dl.errors import require
from scd_dl.tasks.base import Task
from scd_dl.tasks.grammar import ConfigCLI, blaming_settings, find_config, packaged_configs, resolve_configs
from scd_dl.tasks.optimization import Optimization

__all__ = [
    "ConfigCLI",
    "Experiment",
    "blaming_settings",
    "find_config",
    "packaged_configs",
    "resolve_configs",
]


class _Reader(ConfigCLI):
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
    """

    name: str
    method: type[Task]
    model: dict[str, Any]
    data: dict[str, Any]
    trainer: dict[str, Any]
    seed: int
    optimization: Optimization = field(default_factory=Optimization)

    @classmethod
    def load(cls, config: str | Path, overrides: Sequence[str] = ()) -> "Experiment":
        """Read a config by path or packaged name, with flags such as `--data.cohort X` on top."""
        path = find_config(config)
        cli = _Reader(resolve_configs(["--config", str(path), *overrides]), run=False)
        require(
            isinstance(cli.model, Task) and type(cli.datamodule) is CohortData,
            f"{config}: trains no risk model on a cohort's windows, so only fit, validate and test take it",
        )
        model = {k: v for k, v in cli.model.hparams.items() if k not in ("input_shape", "classes")}
        data = dict(vars(cli.config.data.get("init_args", cli.config.data)))
        data |= {"inputs": cli.datamodule.inputs, "selection": cli.datamodule.selection}
        trainer = dict(vars(cli.config_init.trainer))
        return cls(path.stem, type(cli.model), model, data, trainer, cli.model.seed, cli.model.optimization)

    def vary(
        self, inputs: dict[str, Any] | None = None, selection: dict[str, Any] | None = None, **model: Any
    ) -> "Experiment":
        """A copy with some settings of its inputs, its selection or its model changed."""
        changed = {
            "inputs": replace(self.data["inputs"], **(inputs or {})),
            "selection": replace(self.data["selection"], **(selection or {})),
        }
        return replace(self, model=self.model | model, data=self.data | changed)

    def with_data(self, **arguments: Any) -> "Experiment":
        """A copy with other arguments for `CohortData`."""
        return replace(self, data=self.data | arguments)

    def make_data(self) -> CohortData:
        return CohortData(**self.data)

    def make_task(self, data: CohortData, offset: int = 0) -> Task:
        seed_everything((self.seed + offset) % 2**32, verbose=False)
        task = self.method(input_shape=data.input_shape, classes=data.classes, **self.model)
        task.optimization = self.optimization
        return task

    def to_json(self) -> dict[str, Any]:
        """The settings that decide the results. The cohort goes by its file name."""
        data = self.make_data()
        limits: tuple[str, ...] = ("precision", "max_epochs", "max_steps", "limit_train_batches")
        rare = ("fast_dev_run", "overfit_batches", "max_time", "min_epochs", "min_steps", "gradient_clip_val")
        limits += ("accumulate_grad_batches",) * (self.trainer.get("accumulate_grad_batches", 1) != 1)
        limits += tuple(key for key in rare if self.trainer.get(key))
        return {
            "method": self.method.__name__,
            "model": {k: list(v) if isinstance(v, tuple) else v for k, v in self.model.items()},
            "inputs": data.inputs.to_json(),
            "data": data.settings() | {"cohort": short_name(data.cohort_name)},
            "trainer": {key: self.trainer.get(key) for key in limits},
            "seed": self.seed,
            **self.optimization.to_json(),
        }
