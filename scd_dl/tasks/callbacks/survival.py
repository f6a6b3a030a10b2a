"""The metrics and the pictures of a time-to-event model, for every logger."""

import logging
from typing import Any

import numpy as np
import pandas as pd
from lightning.pytorch import Callback, Trainer

from scd_dl.data.batches import Batch
from scd_dl.data.preprocessing import OK
from scd_dl.files import as_path, write_file
from scd_dl.incidence import MEASURES, Outcomes
from scd_dl.incidence_figures import incidence_figure, ratios_figure
from scd_dl.tables import to_csv, to_markdown
from scd_dl.tasks.callbacks.metrics import WindowMetrics
from scd_dl.tasks.callbacks.pictures import draws_now, show_figure, tensorboard_loggers
from scd_dl.tasks.ranks import log_epoch

log = logging.getLogger(__name__)

SURVIVAL_METRICS = tuple(f"val/{name}" for name in MEASURES)


class SurvivalMetrics(WindowMetrics):
    """Pools each person's windows, and logs the `MEASURES` of their risks. `loss` is the log loss."""

    def _with_truth(self, judged: pd.DataFrame, batch: Batch, task: Any) -> pd.DataFrame:
        return batch.people().join(judged)

    def _score(self, trainer: Trainer, task: Any, part: str, judged: pd.DataFrame) -> None:
        people, _ = task.conclude(judged, judged[task.network.outputs])
        if refused := int((people.status != OK).sum()):
            log_epoch(task, f"{part}/unusable", refused)
        if not len(people := people[people.status == OK]):
            return
        outcomes, horizon_days = Outcomes(people), task.network.horizon_days
        scores = outcomes.measure(people.risk.to_numpy(), horizon_days)(outcomes.once)
        for name, value in {"subjects": len(people), **dict(zip(MEASURES, scores, strict=True))}.items():
            if np.isfinite(value):
                log_epoch(task, f"{part}/{name}", value, prog_bar=name in ("loss", "harrell_c"))
        if draws_now(trainer, task):
            show_figure(trainer, task, f"{part}_incidence", incidence_figure(people, horizon_days))


class HazardRatios(Callback):
    """At the end of a fit, prints and draws the hazard ratios, and writes them beside the logs."""

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        if draws_now(trainer, task) and len(ratios := task.network.hazard_ratios()):
            shown = [
                "{hazard_ratio:.4g} ({low:.4g} to {high:.4g})".format(**row) for _, row in ratios.iterrows()
            ]
            rows = ratios[["cause", "term"]].assign(**{"hazard ratio (95 % interval)": shown})
            log.info("%s", to_markdown(rows.to_dict("records")))
            show_figure(trainer, task, "hazard_ratios", ratios_figure(ratios))
            for logger in tensorboard_loggers(trainer):
                write_file(as_path(logger.log_dir) / "hazard_ratios.csv", to_csv(ratios))
