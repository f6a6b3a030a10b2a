"""Reading a config file and its flags, which every command that takes one shares."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar

import yaml
from jsonargparse import ArgumentError, set_parsing_settings
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import LightningDataModule, seed_everything
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.callbacks import EarlyStopping, Timer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, LRSchedulerTypeTuple
from torch.optim import Optimizer

from scd_dl.data import CohortData, Inputs, StripData
from scd_dl.errors import IMPORT_HINT, ScdError, require
from scd_dl.files import bundled, import_own
from scd_dl.models.backbones import find_backbone
from scd_dl.nn.devices import choose_accelerator
from scd_dl.outcomes import Outcome
from scd_dl.tasks import BaseTask
from scd_dl.tasks.optimization import Optimization

_MOST_DEPTH, _MOST_VALUES = 30, 100_000
DATA_MODULES = {module.__name__: module for module in (CohortData, StripData)}
FROM_DATA = ("input_shape", "classes", "input_fs", "covariates")
"""The arguments that a task is given by `CohortData`, if it takes them."""


def packaged_configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("configs").glob("*.yaml"))}


def _check_size(path: Path) -> None:
    """Refuse YAML that nests too deeply to be parsed, or whose aliases would fill the memory."""
    count, starts, sizes = 0, list[tuple[str | None, int]](), dict[str | None, int]()
    with path.open("rb") as file, suppress(yaml.YAMLError):  # The parser will say what is wrong.
        for event in yaml.parse(file, yaml.SafeLoader):
            count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
            if isinstance(event, yaml.CollectionStartEvent):
                starts.append((event.anchor, count))
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, start = starts.pop()
                sizes[anchor] = count - start
            require(
                len(starts) <= _MOST_DEPTH and count <= _MOST_VALUES,
                f"{path}: is past a config's limit of {_MOST_DEPTH} levels and {_MOST_VALUES:,} values",
            )


def find_config(name: str | Path) -> Path:
    """A config file, or the packaged config of that name."""
    if Path(name).is_file():
        _check_size(Path(name))
        return Path(name)
    packaged = packaged_configs()
    short = str(name).removeprefix("configs/").removesuffix(".yaml")
    require(short in packaged, f"{name}: no such config file; the packaged ones are {', '.join(packaged)}")
    return packaged[short]


def resolve_configs(args: Sequence[str]) -> list[str]:
    """`args` with each config, packaged or not, as `--config` and then its path."""
    parts = [part for arg in args for part in (arg.split("=", 1) if arg.startswith("--config=") else [arg])]
    parts = ["--config" if part == "-c" else part for part in parts]
    for i, (part, following) in enumerate(pairwise([*parts, ""])):
        if (part.partition("=")[2] or following) != "null":  # That clears the task's own argument.
            parts[i] = re.sub(r"^--model\.(init_args\.)?init(?==|$)", "--init", part)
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


def as_list(given: Any) -> list[Any]:
    """Return as a list a trainer setting that may be one object, several or none."""
    return list(given) if isinstance(given, list | tuple) else [given] * (given is not None)


def chosen_gpus(trainer: Mapping[str, Any]) -> list[int] | None:
    """Return the GPUs of this machine that trainer settings ask for, or None for the default of any one."""
    devices, alone = trainer.get("devices", 1), trainer.get("num_nodes", 1) == 1
    try:
        gpus = CUDAAccelerator.parse_devices(-1 if devices == "auto" else devices)
    except (MisconfigurationException, TypeError, ValueError):  # The Trainer will say why, if it needs them.
        return None
    return None if gpus == [0] and alone and not isinstance(devices, list) else gpus


def fold_gpus(trainer: Mapping[str, Any]) -> list[int]:
    """Return the GPUs on which folds may run: those that the trainer's settings name, or else all."""
    if trainer.get("accelerator", "auto") not in ("auto", "cuda", "gpu"):
        return []
    return chosen_gpus(trainer) or list(range(CUDAAccelerator.auto_device_count()))


def _names_its_data(args: Sequence[str]) -> bool:
    """Whether a config gives `data` a `class_path`, as the encoder's does. Otherwise it is `CohortData`."""
    for config in (value for flag, value in pairwise(args) if flag == "--config"):
        with suppress(OSError, ValueError, yaml.YAMLError, TypeError, KeyError):  # The parser will say why.
            text = config if config.startswith("{") else Path(config).read_text()
            if "class_path" in yaml.safe_load(text)["data"]:
                return True
    return False


def _import_backbone(backbone: Any) -> None:
    """A config or a flag causes the import of a backbone, as it does of any class that it names."""
    name = backbone.get("class_path") if isinstance(backbone, Mapping) else backbone
    if isinstance(name, str) and re.fullmatch(r"\w+(\.\w+)+", name):
        with suppress(ScdError):
            find_backbone(name)
            return
        import_own(name.rpartition(".")[0])


class ConfigCLI(LightningCLI):
    """LightningCLI with this package's defaults: one device, and a GPU only if it works."""

    sources: ClassVar[dict[str, str]] = {}

    def __init__(self, args: Sequence[str], run: bool) -> None:
        set_parsing_settings(subclasses_enabled=[Inputs, Outcome])
        logging.getLogger(seed_everything.__module__).setLevel(logging.WARNING)  # It announces every seed.
        other_data = _names_its_data(args)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "LightningCLI's args parameter")
                warnings.filterwarnings("ignore", "Total length of `DataLoader`")  # val_fraction is 0.
                # The rows come ready-made from the cache, so workers seldom help.
                warnings.filterwarnings("ignore", ".*does not have many workers")
                super().__init__(
                    BaseTask,
                    LightningDataModule if other_data else CohortData,
                    subclass_mode_data=other_data,
                    subclass_mode_model=True,
                    save_config_callback=None,
                    seed_everything_default=0,
                    trainer_defaults={
                        "devices": 1,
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
                )
        except (ArgumentError, RecursionError) as error:
            files = [value for flag, value in pairwise(args) if flag == "--config"]
            named = ", ".join(name for name in files if not name.startswith("{"))
            unknown = re.search("No module named|dot import path", str(error))
            raise ScdError(f"{named or 'settings'}: {error}" + f"\n{IMPORT_HINT}" * bool(unknown)) from error

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        return super().init_parser(**{"prog": "scd-dl", "exit_on_error": False, **kwargs})

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_optimizer_args((Optimizer,))
        parser.add_lr_scheduler_args(LRSchedulerTypeTuple)
        parser.add_argument("--init", type=str | None, help="The same as --model.init, for any task.")
        for name in () if self.subclass_mode_data else FROM_DATA:
            parser.link_arguments(
                f"data.{self.sources.get(name, name)}", f"model.init_args.{name}", apply_on="instantiate"
            )

    @property
    def settings(self) -> Any:
        """The parsed settings of the command."""
        return self.config.get(str(self.config.get("subcommand")), self.config)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        seed = self.settings.seed_everything
        require(0 <= seed < 2**32, f"seed_everything must be from 0 to 2**32 - 1, not {seed}")

    def before_instantiate_classes(self) -> None:
        trainer = self.settings.trainer
        trainer.accelerator = choose_accelerator(trainer.accelerator, chosen_gpus(vars(trainer)))
        if self.settings.init and "init" in self.settings.get("model.init_args", ()):
            self.settings.model.init_args.init, self.settings.init = self.settings.init, None
        _import_backbone(self.settings.get("model.init_args.backbone"))
        # Lightning's own way to apply these would ignore a scheduler that comes without an optimiser.
        given = (self.settings.get(key) for key in ("optimizer", "lr_scheduler"))
        self.optimization = Optimization(*(spec.as_dict() if spec else None for spec in given))

    def instantiate_classes(self) -> None:
        with blaming_settings():
            super().instantiate_classes()
        self.model.optimization = self.optimization
        if self.settings.init:
            require(
                self.model.descends,
                f"--model.init cannot apply: {type(self.model).__name__} is fitted in one go",
            )
            self.model.start_from(self.settings.init)


def epoch_limit(task: BaseTask, trainer: Mapping[str, Any]) -> int | None:
    """Return the `max_epochs` for a fit with these trainer settings, or refuse one that would never end."""
    limit = trainer.get("max_epochs")
    if task.total_epochs:
        return limit if limit is not None and 0 <= limit < task.total_epochs else task.total_epochs
    stoppers = [trainer.get("max_time"), trainer.get("fast_dev_run"), trainer.get("max_steps", -1) != -1]
    for callback in as_list(trainer.get("callbacks")):  # A user's own may stop it too.
        stoppers += [
            isinstance(callback, EarlyStopping | Timer),
            not callback.__module__.startswith("lightning"),
        ]
    require(
        limit != -1 or any(stoppers),
        f"{type(task).__name__} trains for as long as the trainer says: "
        "set trainer.max_epochs in the config, or give --trainer.max_epochs",
    )
    return limit
