"""An output folder that belongs to one evaluation, and keeps its finished folds."""

import json
import logging
import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from scd_dl import __version__
from scd_dl.data import CohortData
from scd_dl.data.cache import CACHE_VERSION
from scd_dl.errors import require
from scd_dl.evaluation.protocols import Fold, Protocol, predict_fold
from scd_dl.files import digest, write_file, write_json
from scd_dl.tasks import Experiment

log = logging.getLogger(__name__)

RESULTS_VERSION = 1
_OUTPUTS = (
    "metrics.json",
    "predictions.csv",
    "context.csv",
    "excluded.csv",
    "report.html",
    "audit.json",
    "reproduction.json",
    "reproduction.md",
)


def versions() -> dict[str, str]:
    return {"scd-dl": __version__} | {
        name: version(name) for name in ("torch", "lightning", "numpy", "scikit-learn")
    }


class Workspace:
    """Claims `folder` for the run that `identity` describes, or takes it up again.

    Args:
        folder: Where results go.
        identity: JSON that differs whenever the results would.
        overwrite: Discard the results of another run, in place of refusing.
    """

    def __init__(self, folder: str | Path, identity: dict[str, Any], overwrite: bool = False) -> None:
        self.folder = Path(folder)
        claim, wanted = self.folder / "run.json", json.loads(json.dumps(identity))
        outputs = [self.folder / name for name in _OUTPUTS]
        ours = _read_json(claim) == wanted
        if not ours and any(path.exists() for path in [*outputs, self.folder / "folds"]):
            require(
                overwrite,
                f"{folder}: holds the results of another run; choose another --out, or give --overwrite",
            )
        if not ours:
            shutil.rmtree(self.folder / "folds", ignore_errors=True)
            for path in outputs:
                path.unlink(missing_ok=True)
        write_json(claim, wanted)

    def _path(self, experiment: Experiment, data: CohortData, fold: Fold) -> Path:
        columns = [
            "subject",
            "group",
            "source",
            "entry",
            "content",
            "start_s",
            "minutes_to_onset",
            "label",
            "target",
        ]
        windows = int(pd.util.hash_pandas_object(data.windows[[*columns, "record"]]).sum())
        key = digest([__version__, CACHE_VERSION, experiment.to_json(), windows, fold.test])
        return self.folder / "folds" / f"{fold.repeat}-{fold.number}-{key}.json"

    def has(self, experiment: Experiment, data: CohortData, fold: Fold) -> bool:
        return self._path(experiment, data, fold).exists()

    def fold(self, experiment: Experiment, data: CohortData, fold: Fold, title: str) -> pd.DataFrame:
        """The fold's predictions: the kept ones, or else new ones, which are then kept."""
        path = self._path(experiment, data, fold)
        columns = _read_json(path)
        if columns is None:
            log.info("%s: repeat %d, fold %d", title, fold.repeat, fold.number)
            columns = predict_fold(experiment, data, fold).to_dict("list")
            write_file(path, json.dumps(columns))
        return pd.DataFrame(columns)

    def crossval(
        self, experiment: Experiment, data: CohortData, protocol: Protocol, title: str
    ) -> pd.DataFrame:
        """The predictions of every fold."""
        units = protocol.units(data)
        return pd.concat(
            [self.fold(experiment, units, fold, title) for fold in protocol.plan(units)], ignore_index=True
        )


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text())
    except (OSError, ValueError):
        return None
