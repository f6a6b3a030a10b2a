"""Writing what `predict` finds."""

from pathlib import Path
from typing import Any

import pandas as pd
from lightning.pytorch import Callback

from scd_dl.cohorts.members import training_overlap
from scd_dl.files import write_file
from scd_dl.records.tables import to_csv
from scd_dl.tasks.ranks import gather_ranks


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
            table = task.outcome.aggregate(data.table[data.table.view == 0], judged)
            table["part"] = table.subject.map(parts).fillna("test")
            write_file(self.path, to_csv(table.filter([*task.outcome.reported, "part", "status"])))
        trainer.strategy.barrier()
