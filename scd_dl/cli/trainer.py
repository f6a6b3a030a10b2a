"""fit, validate, test and predict: LightningCLI, with packaged configs, safe checkpoints and run folders."""

import json
import logging
import os
from argparse import ArgumentParser
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.loggers import TensorBoardLogger

from scd_dl.data import Inputs
from scd_dl.errors import ScdError, require
from scd_dl.files import digest, write_file
from scd_dl.registry import lookup
from scd_dl.tables import to_csv
from scd_dl.tasks import Task
from scd_dl.tasks.card import CARD_KEY
from scd_dl.tasks.checkpoints import SafeCheckpointIO, read_checkpoint
from scd_dl.tasks.experiment import ConfigCLI, resolve_configs
from scd_dl.tasks.runs import Run, RunKeeper

log = logging.getLogger(__name__)

_DATA_KEYS = ("cohort", "selection", "views", "batch_size", "val_fraction", "test_fraction", "seed")


def _as_config(path: str) -> str:
    """A checkpoint's settings as a config. Its classes are looked up by name, and never imported."""
    card = read_checkpoint(path)[CARD_KEY]

    def spec(base: type, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
        found: type = lookup(base, name)
        return {"class_path": f"{found.__module__}.{found.__name__}", "init_args": arguments}

    try:
        require("class_path" not in json.dumps(card), "refused: its settings name code to import")
        data = {key: card["data"][key] for key in _DATA_KEYS}
        data["inputs"] = spec(Inputs, card["inputs"]["name"], card["inputs"]["settings"])
        model = spec(Task, card["method"], card["model"])
        return json.dumps({"seed_everything": card["training"]["seed"], "model": model, "data": data})
    except (ScdError, KeyError, TypeError) as error:
        raise ScdError(f"{path}: {error if isinstance(error, ScdError) else 'damaged model card'}") from error


class TrainerCLI(ConfigCLI):
    """Settings come from the checkpoint, then from configs, then from flags: the later wins."""

    def __init__(self, argv: Sequence[str]) -> None:
        command, *args = resolve_configs(argv)
        peek = ArgumentParser(add_help=False, allow_abbrev=False)
        peek.add_argument("--config", action="append", default=[])
        peek.add_argument("--ckpt_path")
        given = peek.parse_known_args(args)[0]
        self.name, checkpoint = Path(given.config[0]).stem if given.config else None, given.ckpt_path
        if checkpoint:
            args = ["--config", _as_config(checkpoint), *args]
            folder = Path(checkpoint).resolve().parent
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

    def _parse_ckpt_path(self) -> None:
        """Lightning would now let the checkpoint's settings override the command line."""

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings, fitting = self.config_init[self.subcommand], self.subcommand == "fit"
        require(
            fitting or settings.ckpt_path,
            f"{self.subcommand} needs --ckpt_path, or it would score an untrained model",
        )
        if settings.ckpt_path:
            self._check_fit(settings.ckpt_path)
        config = self._parser(self.subcommand).dump(self.config[self.subcommand])
        root = Path(settings.out or settings.trainer.default_root_dir or ".")
        name = (self.name or type(self.model).__name__) + ("" if fitting else f"-{self.subcommand}")
        if fitting:
            rows = [asdict(entry) for entry in self.datamodule.cohort.entries]
            self.run = Run.claim(root, name, digest([config, rows]))
        else:
            self.run = Run.new(root, name)
        if fitting and self.run.checkpoint.is_file():
            log.info("resuming the interrupted run in %s", self.run.folder)
            settings.ckpt_path = str(self.run.checkpoint)

        given = settings.trainer
        callbacks, plugins = (
            v if isinstance(v, list) else [v] * (v is not None) for v in (given.callbacks, given.plugins)
        )
        kwargs["enable_checkpointing"] = fitting and not given.fast_dev_run
        if kwargs["enable_checkpointing"]:
            callbacks.append(RunKeeper(self.run, config, given.enable_checkpointing is not False))
        if given.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(
                root / "lightning_logs", name, self.run.version, default_hp_metric=False
            )
        return super().instantiate_trainer(
            callbacks=callbacks, plugins=[*plugins, SafeCheckpointIO()], default_root_dir=root, **kwargs
        )

    def _check_fit(self, path: str) -> None:
        """Weights mean something only with the inputs and the architecture that they were trained with."""
        card = read_checkpoint(path)[CARD_KEY]
        method, inputs = type(self.model).__name__, self.datamodule.inputs
        require(
            card["method"] == method, f"{path}: holds a {card['method']}, but the settings ask for a {method}"
        )
        require(
            card["classes"] == self.model.classes, f"{path}: was trained on the classes {card['classes']}"
        )
        trained = Inputs.from_json(card["inputs"])
        require(trained == inputs, f"{path}: was trained on {trained}, but the settings ask for {inputs}")
        asked = json.loads(json.dumps(dict(self.model.hparams)))
        changed = [key for key, value in card["model"].items() if asked.get(key) != value]
        fixed = {key: card["model"][key] for key in changed if key not in self.model.training_settings}
        require(not fixed, f"{path}: its weights do not fit these settings; it was trained with {fixed}")
        finished = card["training"]["converged"] or card["training"]["epochs"] >= self.model.total_epochs
        require(
            self.subcommand != "fit"
            or not finished
            or (not changed and card["data"] == self.datamodule.settings()),
            f"{path}: its training is finished, so other settings would change nothing; start a new fit",
        )
        try:
            self.model.load_state_dict(read_checkpoint(path)["state_dict"])
        except RuntimeError as error:
            raise ScdError(f"{path}: damaged model: its settings and weights do not fit together") from error

    def after_fit(self) -> None:
        if self.trainer.is_global_zero and self.run.checkpoint.exists():
            scores = ", ".join(
                f"{name} {float(value):.3g}" for name, value in self.trainer.callback_metrics.items()
            )
            log.info("%s\ncheckpoint: %s\nlogs and pictures: %s", scores, self.run.checkpoint, self.run.logs)

    def predict(self, **arguments: Any) -> None:
        arguments["return_predictions"] = True
        judged = self.trainer.predict(**arguments)
        judged = pd.concat(self.model.gather_ranks(pd.concat(judged)))
        if self.trainer.is_global_zero:
            data = self.datamodule
            parts = {subject: part for part in ("train", "val") for subject in getattr(data.split, part)}
            table = data.table[data.table.view == 0].join(judged.risk)
            table["part"] = table.subject.map(parts).fillna("test")
            columns = ["subject", "group", "part", "record", "start_s", "end_s", "minutes_to_onset", "label"]
            path = self.run.logs / "predictions.csv"
            write_file(path, to_csv(table[[*columns, "risk", "status"]]))
            log.info("predictions: %s", path)


def run_trainer(argv: Sequence[str]) -> TrainerCLI:
    # Lightning's advertisements for hosted services.
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_not_a_tip)
    return TrainerCLI(argv)


def _not_a_tip(record: logging.LogRecord) -> bool:
    return "Tip:" not in record.getMessage()
