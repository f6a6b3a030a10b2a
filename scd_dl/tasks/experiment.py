"""A config file as a value that can be varied and instantiated again and again."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentError, set_parsing_settings
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import seed_everything
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from scd_dl.data import CohortData, Inputs
from scd_dl.data.naming import short_name
from scd_dl.errors import ScdError, require
from scd_dl.files import bundled
from scd_dl.tasks.base import Task


def packaged_configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("configs").glob("*.yaml"))}


def find_config(name: str | Path) -> Path:
    """A config file, or the packaged config of that name."""
    if Path(name).is_file():
        return Path(name)
    packaged = packaged_configs()
    short = str(name).removeprefix("configs/").removesuffix(".yaml")
    require(short in packaged, f"{name}: no such config file; the packaged ones are {', '.join(packaged)}")
    return packaged[short]


def resolve_configs(args: Sequence[str]) -> list[str]:
    """`args` with each config, packaged or not, as `--config` and then its path."""
    parts = [part for arg in args for part in (arg.split("=", 1) if arg.startswith("--config=") else [arg])]
    parts = ["--config" if part == "-c" else part for part in parts]
    return [str(find_config(part)) if flag == "--config" else part for flag, part in pairwise(["", *parts])]


@contextmanager
def blaming_settings() -> Iterator[None]:
    """While objects are being built from settings, a refusal is the user's to put right."""
    try:
        yield
    except ScdError:
        raise
    except (ValueError, MisconfigurationException) as error:
        # The parser wraps what a constructor raises in an account of the types that it tried.
        cause = error.__cause__ if isinstance(error.__cause__, ScdError) else error
        raise ScdError(f"settings: {cause}") from error


class ConfigCLI(LightningCLI):
    """The grammar of a config file, shared by every command that takes one."""

    def __init__(self, args: Sequence[str], run: bool, **options: Any) -> None:
        set_parsing_settings(subclasses_enabled=[Inputs])
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "LightningCLI's args parameter")
                warnings.filterwarnings("ignore", "Total length of `Batches`")  # val_fraction is 0.
                super().__init__(
                    Task,
                    CohortData,
                    subclass_mode_model=True,
                    save_config_callback=None,
                    seed_everything_default=0,
                    trainer_defaults={
                        # Apple's GPUs have no float64, which several methods need.
                        "accelerator": "cpu" if torch.backends.mps.is_available() else "auto",
                        "max_epochs": -1,
                        "num_sanity_val_steps": 0,
                        "log_every_n_steps": 1,
                        "enable_model_summary": False,
                        "enable_progress_bar": sys.stdout.isatty(),  # In a log file it is noise.
                    },
                    auto_configure_optimizers=False,
                    # That support writes the name of a function to call into every checkpoint.
                    load_from_checkpoint_support=False,
                    args=list(args),
                    run=run,
                    **options,
                )
        except ArgumentError as error:
            files = [value for flag, value in pairwise(args) if flag == "--config"]
            named = ", ".join(name for name in files if not name.startswith("{"))
            raise ScdError(f"{named or 'settings'}: {error}") from error

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        return super().init_parser(**{"prog": "scd-dl", "exit_on_error": False, **kwargs})

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name in ("input_shape", "classes"):
            parser.link_arguments(f"data.{name}", f"model.init_args.{name}", apply_on="instantiate")

    def instantiate_classes(self) -> None:
        with blaming_settings():
            super().instantiate_classes()

    def _set_seed(self) -> None:
        seed = self._get(self.config, "seed_everything")
        if isinstance(seed, bool):
            super()._set_seed()
        else:
            require(0 <= seed < 2**32, f"seed_everything must be from 0 to 2**32 - 1, not {seed}")
            seed_everything(seed, verbose=False)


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
    """

    name: str
    method: type[Task]
    model: dict[str, Any]
    data: dict[str, Any]
    trainer: dict[str, Any]
    seed: int

    @classmethod
    def load(cls, config: str | Path, overrides: Sequence[str] = ()) -> "Experiment":
        """Read a config by path or packaged name, with flags such as `--data.cohort X` on top."""
        path = find_config(config)
        cli = _Reader(resolve_configs(["--config", str(path), *overrides]), run=False)
        model = {k: v for k, v in cli.model.hparams.items() if k not in ("input_shape", "classes")}
        data = dict(vars(cli.config.data))
        data |= {"inputs": cli.datamodule.inputs, "selection": cli.datamodule.selection}
        return cls(
            path.stem, type(cli.model), model, data, dict(vars(cli.config_init.trainer)), cli.model.seed
        )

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
        return self.method(input_shape=data.input_shape, classes=data.classes, **self.model)

    def to_json(self) -> dict[str, Any]:
        """The settings that decide the results. The cohort goes by its file name."""
        data = self.make_data()
        limits: tuple[str, ...] = ("precision", "max_epochs", "max_steps", "limit_train_batches")
        rare = ("fast_dev_run", "overfit_batches", "max_time", "min_epochs", "min_steps")
        limits += tuple(key for key in rare if self.trainer.get(key))
        return {
            "method": self.method.__name__,
            "model": {k: list(v) if isinstance(v, tuple) else v for k, v in self.model.items()},
            "inputs": data.inputs.to_json(),
            "data": data.settings() | {"cohort": short_name(data.cohort_name)},
            "trainer": {key: self.trainer.get(key) for key in limits},
            "seed": self.seed,
        }
