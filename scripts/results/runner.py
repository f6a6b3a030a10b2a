"""What a row and a model are, and how each is made once and recorded."""

import json
import shlex
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from scd_dl.cli import main
from scd_dl.data.source_hash import code_digest
from scd_dl.errors import require
from scd_dl.evaluation.workspace import versions
from scd_dl.files import digest, write_file
from scd_dl.records.tables import to_csv
from scd_dl.training.experiment import Experiment
from scripts.results import pages

Figures = dict[str, str]
"""Each figure as pages print it, so that it is rounded in one place."""

SEED = 0
SEEDED = f"--seed_everything {SEED}"


@dataclass(frozen=True)
class Protocol:
    """How a row is measured: in words, and as a function of its run."""

    text: str
    measure: Callable[["Run"], Figures]


@dataclass(frozen=True)
class Row:
    """One experiment.

    Attributes:
        name: What the command line and the pages call it.
        config: A packaged config with any flags, or a shipped model.
        cohort: A cohort's name.
        protocol: How it is measured.
        reduced: What it does less of than the packaged config, to save time.
    """

    name: str
    config: str
    cohort: str
    protocol: Protocol
    reduced: str = ""


@dataclass(frozen=True)
class Model:
    """A fit on all of a cohort, which is given by its name or as a table, and may start from another."""

    name: str
    config: str
    cohort: str | Callable[[], pd.DataFrame]
    init: "Model | None" = None


@dataclass(frozen=True)
class Run:
    """A row, the `folder` for its files, and the folder `out` that all rows and models share."""

    row: Row
    folder: Path
    out: Path

    @property
    def flags(self) -> str:
        """The row's cohort and seed, for any config."""
        return f"--data.cohort {self.row.cohort} --data.workers 1 {SEEDED}"

    def command(self, line: str, result: str = "metrics.json") -> dict[str, Any]:
        """Run a command of scd-dl into `folder`, and return one of the files that it writes."""
        scd_dl(line, "--out", self.folder)
        return json.loads((self.folder / result).read_text())

    def crossval(self, flags: str = "") -> dict[str, Any]:
        return self.command(f"crossval --config {self.row.config} {self.flags} --parallel 1 {flags}")

    def experiment(self, config: str, *flags: str) -> Experiment:
        return Experiment.load(config, [*self.flags.split(), *flags])

    def table(self, name: str = "predictions") -> pd.DataFrame:
        return pd.read_csv(self.folder / f"{name}.csv")


def scd_dl(line: str, *more: object) -> None:
    arguments = [*shlex.split(line), *map(str, more)]
    require(main(arguments) == 0, f"this command failed: scd-dl {shlex.join(arguments)}")


def _folder(out: Path, name: str, *settings: object) -> Path:
    """A folder that is a new one after any change of the settings or of the package."""
    out.mkdir(parents=True, exist_ok=True)
    return out / f"{name}-{digest([code_digest(), SEED, *settings])[:8]}"


def build(model: Model, out: Path) -> Path:
    """Return the export of a model, which is fitted unless `out` holds it."""
    init = ["--model.init", build(model.init, out)] if model.init else []
    cohort = model.cohort if isinstance(model.cohort, str) else to_csv(model.cohort())
    folder = _folder(out, model.name, model.config, cohort, str(init))
    with FileLock(f"{folder}.lock"):
        if not (folder / "export").exists():
            if not isinstance(model.cohort, str):
                write_file(listed := folder / f"{model.name}.csv", cohort)
                cohort = str(listed)
            everybody = "--data.val_fraction 0 --data.test_fraction 0"
            scd_dl(
                f"fit --config {model.config} {everybody} {SEEDED} --data.cohort",
                cohort,
                *init,
                "--out",
                folder,
            )
            last = max(folder.glob("checkpoints/*/*/last.ckpt"), key=lambda path: path.stat().st_mtime)
            scd_dl("export --with-samples", last, folder / "export")
    return folder / "export"


def _commit() -> str:
    def git(*arguments: str) -> str:
        return subprocess.run(
            ["git", *arguments], cwd=pages.ROOT, capture_output=True, text=True
        ).stdout.strip()

    changed = git("status", "--porcelain", "scd_dl", "configs", "scripts")
    return (git("rev-parse", "--short", "HEAD") or "unknown") + " with changes" * bool(changed)


def measure(row: Row, out: Path, again: bool = False) -> None:
    """Measure a row and record it. Unless `again`, one that is done or under way in `out` is left alone."""
    declared = {"config": row.config, "cohort": row.cohort, "protocol": row.protocol.text, "seed": SEED}
    folder, commit = _folder(out, row.name, declared), _commit()
    try:
        with FileLock(f"{folder}.lock", timeout=-1 if again else 0):
            if again or not (folder / "done").exists():
                figures = row.protocol.measure(Run(row, folder, out))
                how = {"commit": commit, **declared, "reduced": row.reduced, "torch": versions()["torch"]}
                _record(row.name, how | {"figures": figures}, out)
                write_file(folder / "done", commit)
    except Timeout:
        print(f"{row.name}: another run is measuring it")


def _record(name: str, result: dict[str, Any], out: Path) -> None:
    with FileLock(out / "results.lock"):
        results = pages.read_results()
        pages.write_results(results | {name: result})
    before = results.get(name, {}).get("figures", {})
    for figure, text in result["figures"].items():
        verdict = "as published" if before.get(figure) == text else f"published: {before.get(figure, 'none')}"
        print(f"{name}.{figure} = {text} [{verdict}]", flush=True)
