"""Writing what `predict` finds."""

from pathlib import Path
from typing import Any

import pandas as pd
from lightning.pytorch import Callback

from scd_dl.cohorts.members import training_overlap
from scd_dl.files import write_file
from scd_dl.tables import to_csv
from scd_dl.tasks.ranks import gather_ranks

_COLUMNS = ["subject", "group", "part", "record", "start_s", "end_s", "minutes_to_onset", "label"]


class PredictionWriter(Callback):
    """Writes every window or person of the cohort once, with the result from whichever rank judged it."""

    def __init__(self, path: Path) -> None:
        self.path, self.judged = path, list[pd.DataFrame]()

    def on_predict_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        self.judged.append(outputs)

    def on_predict_epoch_end(self, trainer: Any, task: Any) -> None:
        judged, data = pd.concat(gather_ranks(trainer, pd.concat(self.judged))), trainer.datamodule
        if trainer.is_global_zero:
            met = training_overlap(task.provenance, data.entries).subjects
            parts = dict.fromkeys(met, "seen")
            parts |= {subject: part for part in ("train", "val") for subject in getattr(data.split, part)}
            table, results = task.conclude(data.table[data.table.view == 0], judged)
            table["part"] = table.subject.map(parts).fillna("test")
            columns = [*data.labels.shown, "part", *results] if data.labels else [*_COLUMNS, "risk"]
            write_file(self.path, to_csv(table[[*columns, "status"]]))
        trainer.strategy.barrier()
