"""`score` of a cohort file, or with a model that reads covariates or gives a row to each person."""

import logging
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from scd_dl.cli.inspection import is_cohort
from scd_dl.cli.settings import typed_flags
from scd_dl.data.prepare import UNREADABLE
from scd_dl.errors import ScdError, require
from scd_dl.inference import Model
from scd_dl.records import Source
from scd_dl.records.tables import to_csv

log = logging.getLogger(__name__)


def _covariates(texts: Sequence[str]) -> dict[str, str]:
    pairs = [pair.partition("=") for text in texts for pair in text.split(",") if pair.strip()]
    for name, equals, _ in pairs:
        require(equals, f"--covariates: {name!r} is not NAME=VALUE; write them as in age=70,lvef=32.5")
    given = {name.strip().lower(): value for name, _, value in pairs}
    require(len(given) == len(pairs), "--covariates: names one twice")
    return given


def score_people(
    model: Model, paths: Sequence[str | Path], args: Namespace, read: Callable[[str | Path], Source]
) -> int:
    """Print the people of cohort files and of recordings, and return how many of those had a fault."""
    require(
        not (args.plot or args.report),
        f"{model.name}: there is no --plot or --report with covariates, follow-up or a cohort file",
    )
    given, failed = _covariates(args.covariates), 0
    codes = typed_flags(args, Model.score_cohort, ["missing"])
    tables = [path for path in paths if not model.reads_recordings or is_cohort(str(path))]
    if given:
        require(
            model.reads_recordings or not paths,
            f"{model.name}: reads no recording; give --covariates or a table",
        )
        fault = "--covariates describes one person; for more, give a cohort file with those columns"
        require(len(paths) < 2 and not tables, fault)
    if not paths:
        sys.stdout.write(to_csv(model.score(covariates=given).round(6)))
        return 0
    sys.stdout.write(to_csv(pd.DataFrame(columns=model.columns)))
    for path in paths:
        try:
            people = (
                model.score_cohort(path, **codes)
                if path in tables
                else model.score(read(path), covariates=given)
            )
        except ScdError as error:
            log.error("%s", error)
            failed += 1
            continue
        sys.stdout.write(to_csv(people.round(6), header=False))
        failed += (people.status == UNREADABLE).any()
    return failed
