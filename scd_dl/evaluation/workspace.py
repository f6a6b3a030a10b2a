"""An output folder that belongs to one evaluation, and keeps its finished folds."""

import json
import logging
import shutil
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from pickle import PicklingError
from typing import Any

import pandas as pd
import torch

from scd_dl import __version__
from scd_dl.data import CohortData
from scd_dl.data.parallel import core_count, in_processes
from scd_dl.data.source_hash import code_digest
from scd_dl.errors import listed, require
from scd_dl.evaluation.protocols import Fold, Protocol, fit_fold, predict_fold, predict_windows
from scd_dl.files import digest, local_path, write_file, write_json
from scd_dl.training.config import fold_gpus
from scd_dl.training.experiment import Experiment

log = logging.getLogger(__name__)

RESULTS_VERSION = 1
_TABLES = ("predictions.csv", "context.csv", "excluded.csv", "hazard_ratios.csv")
_OUTPUTS = (*_TABLES, "metrics.json", "report.html", "audit.json", "reproduction.json", "reproduction.md")


def versions() -> dict[str, str]:
    """Return the versions of this package and of the libraries that can change a result."""
    libraries = ("torch", "lightning", "numpy", "scikit-learn")
    return {"scd-dl": __version__} | {name: version(name) for name in libraries}


class Workspace:
    """Claims `folder` for the run that `identity` describes, or takes it up again.

    Args:
        folder: Where results go.
        identity: JSON that differs whenever the results would.
        overwrite: Discard what the folder holds and fit every fold again, in place of refusing or resuming.
        store: A folder for the folds, which several runs may share; by default `folds` in `folder`.
        shared: Other jobs of this run may be at work, so `overwrite` spares the folds that are theirs.
    """

    def __init__(
        self,
        folder: str | Path,
        identity: dict[str, Any],
        overwrite: bool = False,
        store: str | Path | None = None,
        shared: bool = False,
    ) -> None:
        self.folder = Path(folder)
        self.store = Path(store) if store else self.folder / "folds"
        self._refit, self._fresh = overwrite, set[Path]()
        if not self.check(folder, identity, overwrite) or (overwrite and not shared):
            shutil.rmtree(self.folder / "folds", ignore_errors=True)
            for name in _OUTPUTS:
                (self.folder / name).unlink(missing_ok=True)
        write_json(self.folder / "run.json", identity)

    @staticmethod
    def check(folder: str | Path, identity: dict[str, Any], overwrite: bool) -> bool:
        """Return whether `folder` is this run's already. Raise if it is another's and may not be replaced."""
        folder = local_path(folder)
        claim = _read_json(folder / "run.json")
        ours = claim == json.loads(json.dumps(identity))
        # A run that stopped before it had any result leaves only its claim, which is no loss.
        is_claim = isinstance(claim, dict) and {"format_version", "config", "cohort"} <= set(claim)
        held = [
            name for name in (*_OUTPUTS, "folds", *["run.json"] * (not is_claim)) if (folder / name).exists()
        ]
        require(
            ours or overwrite or not held,
            f"{folder}: holds {listed(held)} of another run or of your own; choose another --out, "
            "or give --overwrite",
        )
        return ours

    def _path(self, experiment: Experiment, data: CohortData, fold: Fold, extra: object = None) -> Path:
        code = code_digest(
            experiment.method, type(data), type(data.inputs), type(data.outcome), *experiment.own_backbone
        )
        parts = [code, experiment.to_json(), _rows(data.windows), asdict(fold), extra]
        return self.store / f"{fold.repeat}-{fold.number}-{digest(parts)}.json"

    def _here(self, experiment: Experiment) -> Experiment:
        """The experiment, with its logs and checkpoints in this folder unless it names another."""
        root = experiment.trainer.get("default_root_dir") or str(self.folder / "folds")
        return replace(experiment, trainer=experiment.trainer | {"default_root_dir": root})

    def _kept(self, path: Path) -> pd.DataFrame | None:
        columns = None if self._refit and path not in self._fresh else _read_json(path)
        return None if columns is None else pd.DataFrame(columns)

    def _keep(self, path: Path, table: pd.DataFrame) -> pd.DataFrame:
        columns = table.to_dict("list")
        write_file(path, json.dumps(columns))
        self._fresh.add(path)
        return pd.DataFrame(columns)

    def has(self, experiment: Experiment, data: CohortData, fold: Fold) -> bool:
        """Return whether the fold has been fitted with this code, these settings and these windows."""
        return self._path(experiment, data, fold).exists()

    def fold(self, experiment: Experiment, data: CohortData, fold: Fold, title: str) -> pd.DataFrame:
        """Return the fold's predictions: the kept ones, or else new ones, which are then kept."""
        path = self._path(experiment, data, fold)
        if (table := self._kept(path)) is not None:
            return table
        log.info("%s: repeat %d, fold %d", title, fold.repeat, fold.number)
        return self._keep(path, predict_fold(self._here(experiment), data, fold))

    def probe(
        self, experiment: Experiment, data: CohortData, fold: Fold, windows: pd.DataFrame, title: str
    ) -> pd.DataFrame:
        """Return the risks that the fold's model gives other `windows`, in their order.

        The same fit also yields the fold's own predictions, so `fold` will not need another.
        """
        path = self._path(experiment, data, fold, _rows(windows))
        if (table := self._kept(path)) is not None:
            return table
        log.info("%s: repeat %d, fold %d", title, fold.repeat, fold.number)
        fitted = fit_fold(self._here(experiment), data, fold)
        self._keep(self._path(experiment, data, fold), predict_fold(experiment, data, fold, fitted))
        return self._keep(path, predict_windows(fitted, data, windows, fold))

    def crossval(
        self,
        experiment: Experiment,
        data: CohortData,
        protocol: Protocol,
        title: str,
        parallel: int | None = None,
    ) -> pd.DataFrame:
        """Return the predictions of every fold. `parallel` is as in `crossval`."""
        units = protocol.units(data)
        folds = protocol.plan(units, experiment)
        paths = [self._path(experiment, units, fold) for fold in folds]
        left = [(fold, path) for fold, path in zip(folds, paths, strict=True) if self._kept(path) is None]
        gpus, cores = fold_gpus(experiment.trainer), min(core_count(), torch.get_num_threads())
        # Each process holds its own copy of the libraries, so by default it is given two cores.
        workers = min(len(left), parallel or len(gpus) or cores // 2)
        if workers > 1:
            log.info("%s: %d folds, %d at a time", title, len(left), workers)
            job = partial(self._fit_share, self._here(experiment), units)
            shares = [(gpus[k % len(gpus)] if gpus else None, left[k::workers]) for k in range(workers)]
            try:
                self._fresh.update(*in_processes(job, shares, workers, max(1, cores // workers)))
            except PicklingError:
                log.warning("%s: its settings cannot be sent to another process, so folds take turns", title)
        return pd.concat([self.fold(experiment, units, fold, title) for fold in folds], ignore_index=True)

    def _fit_share(
        self, experiment: Experiment, data: CohortData, share: tuple[int | None, list[tuple[Fold, Path]]]
    ) -> list[Path]:
        """Each fold is kept as it ends, so an interrupted run loses only those that are under way."""
        gpu, folds = share
        for fold, path in folds:
            self._keep(path, predict_fold(experiment, data, fold, fit_fold(experiment, data, fold, gpu)))
        return [path for _, path in folds]


def _rows(windows: pd.DataFrame) -> int:
    """A hash of what the windows are and whose, wherever the cache lies."""
    # A leaking protocol names its units after their place in the window, so no offset is needed.
    return int(
        pd.util.hash_pandas_object(windows.filter(regex="^(?!(file|offset|change|risk|threshold)$)")).sum()
    )


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text())
    except (OSError, ValueError):
        return None
