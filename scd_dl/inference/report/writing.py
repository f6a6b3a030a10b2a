"""Scoring recordings, and writing their pages to disk."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from scd_dl.errors import require
from scd_dl.files import digest, local_path
from scd_dl.inference.annotations import ProgressCallback
from scd_dl.inference.model import Model
from scd_dl.inference.outputs import origin_of, write_outputs
from scd_dl.inference.report.events import riskiest
from scd_dl.inference.report.explanation import explain
from scd_dl.inference.report.findings import Findings
from scd_dl.inference.report.index import Entry, render_index
from scd_dl.inference.report.page import render_page
from scd_dl.inference.report.rescoring import open_window
from scd_dl.records import Source


def check_page(path: str | Path) -> Path:
    """Return the path for a page, or raise `ScdError` if a page should not be written there."""
    path = local_path(path)
    require(path.suffix.lower() in (".html", ".htm"), f"{path}: a report's name must end in .html")
    require(not path.is_dir(), f"{path}: is a folder")
    return path


def examine(
    model: Model, source: Source, workers: int | None = 1, progress: ProgressCallback = None
) -> Findings:
    """Score and annotate a recording, and return all that its page is made from."""
    model = model.for_source(source)
    rows, annotations = model.score_and_annotate(source, workers, progress)
    return Findings(source, rows, annotations, model)


def explained_page(findings: Findings, index: str) -> str:
    """Return the page of an examined recording, with the cause of each flagged window that it lists."""
    rows = riskiest(findings)
    explanations = {
        row.start_s: explain(*open_window(findings, row.start_s, row.end_s))
        for row in rows[rows.risk >= findings.model.threshold].itertuples()
    }
    return render_page(findings, explanations, index)


def write_report(
    model: Model,
    source: Source,
    path: str | Path,
    workers: int | None = 1,
    progress: ProgressCallback = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Score a recording and write its page.

    Args:
        model: The risk model, from `scd_dl.load`.
        source: The recording, from `scd_dl.records.open_recording`.
        path: The page, which ends in `.html`.
        workers: How many cores may share a long recording; None for all.
        progress: Is called with the time in seconds that scoring has reached.
        overwrite: Replace any file at `path`, and not only an earlier page of this recording.

    Returns:
        The table that `Model.score` gives.

    Examples:
        >>> import tempfile
        >>> from scd_dl.inference import load
        >>> from scd_dl.inference.signals import as_source
        >>> from scd_dl.simulation.people import simulate_ecg
        >>> source = as_source(simulate_ecg(60, 250)[0][:, 0], 250)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_report(load(), source, f"{folder}/page.html").status.tolist()
        ['ok']
    """
    return _write_page(model, source, check_page(path), workers, progress, overwrite)[0]


def _write_page(
    model: Model,
    source: Source,
    path: Path,
    workers: int | None,
    progress: ProgressCallback,
    overwrite: bool,
    index: str = "",
) -> tuple[pd.DataFrame, Entry]:
    """The table of `Model.score`, and the figures for an index."""
    model.outcome.require_windows(f"{model.name}: the report of a recording")
    require(not model.covariates, f"{model.name}: needs covariates, so it has no report of a recording")
    if model.leads or not model.follows_risk:
        from scd_dl.inference.report.leads import index_cells, render_lead_page  # It needs matplotlib.

        rows = model.score(source, workers=workers, progress=progress)
        page = render_lead_page(model, source, rows, index)
        entry = Entry("", model=model.name, cells=index_cells(model, rows))
    else:
        findings = examine(model, source, workers, progress)
        rows, page = findings.rows, explained_page(findings, index)
        entry = Entry("", model=findings.model.name, summary=findings.summary)
    write_outputs({path: page}, origin_of(source), overwrite)
    return rows, entry


class ReportFolder:
    """Writes the pages of many recordings into a folder beside their index.

    Args:
        index: The index page. The pages of `all.html` go into `all_pages`.
        recordings: The paths of all the recordings. The index names each without the folders that they share.
        overwrite: Replace any files, and not only earlier pages of these recordings.
    """

    def __init__(self, index: str | Path, recordings: Sequence[str | Path], overwrite: bool = False) -> None:
        self.index, self._overwrite = check_page(index), overwrite
        self._folder = self.index.with_name(f"{self.index.stem}_pages")
        levels = zip(*(Path(each).absolute().parent.parts for each in recordings), strict=False)
        shared = [names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)]
        self._shared, self._origin = len(shared), digest(shared)
        self._entries: list[Entry] = []

    def _name(self, recording: str | Path) -> str:
        return Path(*Path(recording).absolute().parts[self._shared :]).as_posix()

    def add(
        self, model: Model, source: Source, workers: int | None = 1, progress: ProgressCallback = None
    ) -> pd.DataFrame:
        """Score a recording, write its page, and return the table that `Model.score` gives."""
        name, back = self._name(source.name), "../" + quote(os.fsencode(self.index.name))
        # The hash keeps apart names that differ only in their folder, their case or their punctuation.
        stem = re.sub(r"[^A-Za-z0-9]+", "-", Path(name).stem)[:60]
        page = self._folder / f"{stem}-{digest(name)[:10]}.html"
        rows, entry = _write_page(model, source, page, workers, progress, self._overwrite, back)
        link = quote(os.fsencode(f"{self._folder.name}/{page.name}"))
        self._entries.append(replace(entry, name=name, link=link))
        return rows

    def add_failure(self, recording: str | Path, error: Exception) -> None:
        """List a recording that could not be scored, with the reason."""
        self._entries.append(Entry(self._name(recording), error=str(error).removeprefix(f"{recording}: ")))

    def write_index(self) -> None:
        """Write the index of all that was added."""
        write_outputs({self.index: render_index(self._entries)}, self._origin, self._overwrite)
