"""fit, validate, test and predict: LightningCLI, with packaged configs, safe checkpoints and run folders."""

import json
import logging
import os
from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, ReduceLROnPlateau
from lightning.pytorch.loggers import TensorBoardLogger
from torch.multiprocessing import ProcessRaisedException
from torch.optim import lr_scheduler

from scd_dl.cli.parser import IMPORT_HELP
from scd_dl.data import CohortData, Inputs
from scd_dl.data.inputs.base import INPUTS
from scd_dl.data.pretrained import open_card
from scd_dl.errors import ScdError, choose, require
from scd_dl.files import as_path, digest
from scd_dl.inference.building import refuse_other_files
from scd_dl.models.backbones import find_backbone, is_own
from scd_dl.outcomes.base import OUTCOMES
from scd_dl.storage.card import TASKS
from scd_dl.storage.checkpoint import read_checkpoint
from scd_dl.tasks import ResNetClassifier
from scd_dl.tasks.card import LIMITS
from scd_dl.training.checkpoints import SafeCheckpointIO
from scd_dl.training.config import DATA_MODULES, ConfigCLI, as_list, epoch_limit, resolve_configs
from scd_dl.training.predictions import PredictionWriter
from scd_dl.training.runs import Run, RunCheckpoint

log = logging.getLogger(__name__)

# A file must not be able to say where downloads come from, or go.
_LOCAL_KEYS = ("base_url", "cache_dir")
_OPTIMIZATION: dict[str, dict[str, Any]] = {
    "optimizer": {name: getattr(torch.optim, name) for name in torch.optim.__all__ if name[0].isupper()},
    "lr_scheduler": {name: getattr(lr_scheduler, name) for name in lr_scheduler.__all__},
}
_OPTIMIZATION["lr_scheduler"]["ReduceLROnPlateau"] = ReduceLROnPlateau


def _spec(found: type, arguments: dict[str, Any]) -> dict[str, Any]:
    return {"class_path": f"{found.__module__}.{found.__name__}", "init_args": arguments}


def _as_config(path: str) -> str:
    """A checkpoint's settings as a config. Its classes are looked up by name, and never imported."""
    checkpoint = read_checkpoint(path)
    try:
        card = open_card(checkpoint)
        require("class_path" not in json.dumps(card.to_json()), "refused: its settings name code to import")
        config: dict[str, Any] = {"seed_everything": card.training.seed}
        method = choose(TASKS, card.method, "task")
        refuse_other_files(card)
        if issubclass(method, ResNetClassifier) and is_own(backbone := card.model["backbone"]):
            find_backbone(backbone)  # Were it absent, the config would have it imported.
        config["model"] = _spec(method, card.model)
        config["trainer"] = {k: v for k, v in card.training.trainer.items() if k in LIMITS}
        if card.data_module:
            module = choose(DATA_MODULES, card.data_module, "data module")
            config["data"] = _spec(module, card.data)
        elif card.inputs:
            config["data"] = {key: value for key, value in card.data.items() if key not in _LOCAL_KEYS}
            inputs = choose(INPUTS, card.inputs["name"], "inputs")
            config["data"]["inputs"] = _spec(inputs, card.inputs["settings"])
            outcome = choose(OUTCOMES, card.outcome["name"], "outcome")
            config["data"]["outcome"] = _spec(outcome, card.outcome["settings"])
        for key, known in _OPTIMIZATION.items():
            # One that torch does not have must be named again on the command line.
            if (saved := getattr(card.training, key)) and saved["name"] in known:
                config[key] = _spec(known[saved["name"]], saved["settings"])
        return json.dumps(config)
    except (ScdError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ScdError(f"{path}: {error if isinstance(error, ScdError) else 'damaged model card'}") from error


def _find_checkpoint(which: str, root: Path, name: str | None) -> str | None:
    """The file that `--ckpt_path last` or `best` stands for, or None if no run has a checkpoint yet."""
    if (last := Run.latest(root, name)) is None or which == "last":
        return None if last is None else str(last)
    states = read_checkpoint(last).get("callbacks", {}).values()
    best = next((state["best_model_path"] for state in states if state.get("monitor")), None)
    require(best, f"{last}: its run chose no best checkpoint, which takes a ModelCheckpoint with a `monitor`")
    return best


def _within(saved: Any, now: Any) -> bool:
    """Whether settings are the same, leaving aside those that a later release added."""
    if isinstance(saved, dict) and isinstance(now, dict):
        return all(_within(value, now.get(key)) for key, value in saved.items())
    return saved == now


class TrainerCLI(ConfigCLI):
    """Settings come from the checkpoint, then from configs, then from flags: the later wins."""

    def __init__(self, argv: Sequence[str]) -> None:
        command, *args = resolve_configs(argv)
        self.command = command
        peek = ArgumentParser(add_help=False, allow_abbrev=False)
        peek.add_argument("--config", action="append", default=[])
        peek.add_argument("--ckpt_path")
        peek.add_argument("--out", "--trainer.default_root_dir", default=".")
        given = peek.parse_known_args(args)[0]
        self.name, self.checkpoint = Path(given.config[0]).stem if given.config else None, given.ckpt_path
        self._by_keyword = self.checkpoint in ("last", "best") and not Path(self.checkpoint).is_file()
        if self._by_keyword:
            root = as_path(given.out)
            self.checkpoint = _find_checkpoint(given.ckpt_path, root, self.name)
            nowhere = f"--ckpt_path {given.ckpt_path}: {root / 'checkpoints'} holds no checkpoint"
            require(self.checkpoint or (command == "fit" and self.name), nowhere)
            if not self.checkpoint:
                log.warning("%s of %s yet, so this fit starts afresh", nowhere, self.name)
        if self.checkpoint:
            args = ["--config", _as_config(self.checkpoint), *args]
            folder = as_path(self.checkpoint).resolve().parent
            self.name = self.name or (folder.parent.name if folder.name.startswith("version_") else None)
        require(args, f"{command} needs --config or --ckpt_path; try `scd-dl fit --config sae`")
        try:
            super().__init__([command, *args], run=True)
        finally:
            if hasattr(self, "run") and os.environ.get("LOCAL_RANK", "0") == "0":
                self.run.abandon()

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.add_argument("--out", type=str | None, help="Folder for checkpoints/ and lightning_logs/.")
        parser.epilog, self.command_parser = f"--import MODULE: {IMPORT_HELP}", parser

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        return {self.command: super().subcommands()[self.command]}

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        # Shown a checkpoint now, Lightning would let its settings override the command line.
        self.given_path, self.settings.ckpt_path = self.settings.ckpt_path, None

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings, fitting = self.config_init[self.command], self.command == "fit"
        self.settings.ckpt_path = self.given_path
        settings.ckpt_path = self.checkpoint if self._by_keyword else self.given_path
        if not (fitting or settings.ckpt_path):
            raise ScdError(f"{self.command} needs --ckpt_path, or it would score an untrained model")
        if settings.ckpt_path:
            self._check_fit(settings.ckpt_path)
        if fitting and isinstance(data := self.datamodule, CohortData):  # Ahead of the long preparation.
            data.pretrains = self.model.pretrains
            self.model.take_outcome(data.outcome)
            self.model.inherit()
        if fitting:
            kwargs["max_epochs"] = epoch_limit(self.model, vars(settings.trainer))
        config = self.command_parser.dump(self.settings)
        root = as_path(settings.out or settings.trainer.default_root_dir or ".")
        name = (self.name or type(self.model).__name__) + ("" if fitting else f"-{self.subcommand}")
        if fitting:
            entries = getattr(getattr(self.datamodule, "cohort", None), "entries", ())
            self.run = Run.claim(root, name, digest([config, [[*vars(entry).values()] for entry in entries]]))
        else:
            self.run = Run.new(root, name)
        if fitting and self.run.checkpoint.is_file():
            log.info("resuming the interrupted run in %s", self.run.folder)
            settings.ckpt_path = str(self.run.checkpoint)

        given = settings.trainer
        callbacks, plugins = as_list(given.callbacks), as_list(given.plugins)
        if "spawn" in str(given.strategy):  # Such ranks get a copy of the data, and could not report on it.
            self.datamodule.prepare_data()
        kwargs["enable_checkpointing"] = fitting and not given.fast_dev_run
        if kwargs["enable_checkpointing"]:
            callbacks.append(RunCheckpoint(self.run, config, given.enable_checkpointing is not False))
        if self.command == "predict":
            callbacks.append(PredictionWriter(self.run.logs / "predictions.csv"))
        if given.logger in (None, True):
            logs = str(root / "lightning_logs")
            kwargs["logger"] = TensorBoardLogger(logs, name, self.run.version, default_hp_metric=False)
        return super().instantiate_trainer(
            callbacks=callbacks, plugins=[*plugins, SafeCheckpointIO()], default_root_dir=str(root), **kwargs
        )

    def _check_fit(self, path: str) -> None:
        """Weights mean something only with the inputs and the architecture that they were trained with."""
        checkpoint, method = read_checkpoint(path), type(self.model).__name__
        card = open_card(checkpoint)
        held, classes = card.method, card.classes
        require(held == method, f"{path}: holds a {held}, but the settings ask for a {method}")
        require(classes == self.model.classes, f"{path}: was trained on the classes {classes}")
        if card.inputs:
            trained, inputs = Inputs.from_json(card.inputs), self.datamodule.inputs
            same = trained.to_json() == inputs.to_json()
            require(same, f"{path}: was trained on {trained}, but the settings ask for {inputs}")
        for key in _OPTIMIZATION if self.command == "fit" else ():
            saved = getattr(card.training, key).get("name")
            require(
                saved == self.optimization.to_json().get(key, {}).get("name"),
                f"{path}: its {key} was {saved or 'the default'}, and a resumed fit needs the same --{key}",
            )
        asked = json.loads(json.dumps(dict(self.model.hparams)))
        changed = [key for key, value in card.model.items() if asked.get(key) != value]
        fixed = {key: card.model[key] for key in changed if key not in self.model.training_settings}
        require(not fixed, f"{path}: its weights do not fit these settings; it was trained with {fixed}")
        planned = self.model.total_epochs or self.settings.trainer.max_epochs or -1
        finished = card.training.converged or 0 <= planned <= card.training.epochs
        if self.command == "fit" and finished:
            require(
                not changed and _within(card.data, self.datamodule.settings()),
                f"{path}: its training is finished, so other settings would change nothing; start a new fit",
            )
        try:
            self.model.restore(card)
            self.model.load_state_dict(checkpoint["state_dict"])
        except RuntimeError as error:
            raise ScdError(f"{path}: damaged model: its settings and weights do not fit together") from error

    def after_fit(self) -> None:
        if self.trainer.is_global_zero and self.run.checkpoint.exists():
            logged = self.trainer.callback_metrics.items()
            scores = ", ".join(f"{k} {float(v):.3g}" for k, v in logged if k.startswith(("train/", "val/")))
            log.info("%s\ncheckpoint: %s\nlogs and pictures: %s", scores, self.run.checkpoint, self.run.logs)

    def predict(self, **arguments: Any) -> None:
        risk_model = isinstance(self.datamodule, CohortData)
        require(risk_model, "predict needs a risk model; `scd-dl annotate` runs an encoder")
        arguments["return_predictions"] = False
        self.trainer.predict(**arguments)
        log.info("predictions: %s", self.run.logs / "predictions.csv")


def run_trainer(argv: Sequence[str]) -> TrainerCLI:
    # Lightning's advertisements for hosted services.
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_not_a_tip)
    try:
        return TrainerCLI(argv)
    except ProcessRaisedException as error:  # A spawned rank sends its error back as text.
        _, ours, message = str(error).rpartition(f"\n{ScdError.__module__}.ScdError: ")
        if not ours:
            raise
        raise ScdError(message.strip()) from error


def _not_a_tip(record: logging.LogRecord) -> bool:
    return "Tip:" not in record.getMessage()
