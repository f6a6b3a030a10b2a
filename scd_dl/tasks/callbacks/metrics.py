"""The outcome's metrics and figures, for every logger."""

import logging
from typing import Any

import numpy as np
import pandas as pd
from lightning.pytorch import Callback, Trainer

from scd_dl.data.batches import Batch
from scd_dl.files import as_path, write_file
from scd_dl.records.tables import to_csv, to_markdown
from scd_dl.signal.window import OK
from scd_dl.tasks.callbacks.pictures import draws_now, show_figure, tensorboard_loggers
from scd_dl.tasks.ranks import gather_ranks, log_epoch

log = logging.getLogger(__name__)


class Metrics(Callback):
    """Measures each window once, whichever rank predicted it, and shows what the outcome fitted."""

    def __init__(self) -> None:
        self.parts: list[tuple[pd.DataFrame, pd.DataFrame]] = []

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, *args: Any, **kwargs: Any
    ) -> None:
        if isinstance(outputs, pd.DataFrame):
            self.parts.append((pl_module.outcome.truth(batch), outputs))

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not self.parts:
            return
        parts, self.parts = [part for own in gather_ranks(trainer, self.parts) for part in own], []
        outcome, stage = pl_module.outcome, "test" if trainer.testing else "val"
        table = outcome.aggregate(*(pd.concat(each, ignore_index=True) for each in zip(*parts, strict=True)))
        if refused := int((table.status != OK).sum()):
            log_epoch(pl_module, f"{stage}/unusable", refused)
        if not len(table := table[table.status == OK]):
            return
        log_epoch(pl_module, f"{stage}/{outcome.unit}", len(table))
        for name, value in outcome.metrics(table).items():
            if np.isfinite(value):
                tag = f"{stage}{'_' if '/' in name else '/'}{name}"
                log_epoch(pl_module, tag, value, prog_bar=name in ("loss", "auroc", "harrell_c"))
        for name, (_, figure) in outcome.figures(table).items() if draws_now(trainer, pl_module) else ():
            show_figure(trainer, pl_module, f"{stage}_{name}", figure)

    on_test_epoch_end = on_validation_epoch_end

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        for section in task.outcome.details() if draws_now(trainer, task) else ():
            log.info("%s", to_markdown(section.rows))
            for name, (_, figure) in section.figures.items():
                show_figure(trainer, task, name, figure)
            for logger in tensorboard_loggers(trainer):
                for name, table in section.files.items():
                    write_file(as_path(logger.log_dir) / name, to_csv(table))

    def on_train_end(self, trainer: Trainer, task: Any) -> None:
        if task.outcome.caveat and trainer.is_global_zero:
            log.warning("%s", task.outcome.caveat)
