"""The covariates that a model is given, and the scoring of models that give each person one risk."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from scd_dl.cohorts.entry import Cell
from scd_dl.cohorts.schema import folded, read_cell
from scd_dl.errors import ScdError, blaming, listed, require
from scd_dl.outcomes import Outcome
from scd_dl.outcomes.covariates import COVARIATE_PREFIX
from scd_dl.records.leads import fold
from scd_dl.records.text.cohort_file import is_empty
from scd_dl.signal.window import OK

log = logging.getLogger(__name__)

NOT_FINITE = "unusable: the model gave no finite risk"


def _as_cell(name: str, value: Any) -> Cell:
    if isinstance(value, str):
        return None if is_empty(value.strip(), ("none", "-")) else folded(read_cell(name, value.strip()))
    require(pd.isna(value) or math.isfinite(value), f"{name} is {value}")
    return None if pd.isna(value) else float(value)


def read_covariates(names: Sequence[str], given: Any, count: int = 1) -> list[dict[str, Cell]]:
    """Return these covariates by their columns for each of so many ECGs, in whichever case they are named.

    What is `given` maps each name to one value for all, or to one for each.
    """
    try:
        items = () if given is None else given.items()
        values = {fold(name): np.broadcast_to(np.asarray(own, object), count) for name, own in items}
    except (AttributeError, TypeError, ValueError) as error:
        raise ScdError(f"give each covariate by its name, with one value or with {count}") from error
    absent = [name for name in names if fold(name) not in values]
    require(not absent, f"needs a value for {listed(absent)}; an empty one is imputed")
    require(names or not values, "takes no covariates")
    return [
        {COVARIATE_PREFIX + name: _as_cell(name, values[fold(name)][i]) for name in names}
        for i in range(count)
    ]


def aggregate(outcome: Outcome, windows: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the results of scored windows that hold their covariates, and warn of what they lack."""
    with blaming(name):
        table = outcome.aggregate(windows, windows.loc[windows.status == OK, outcome.of_windows])
    missing = table[[COVARIATE_PREFIX + each for each in outcome.covariates]].isna().to_numpy(bool)
    names = np.array(outcome.covariates, str)
    table["imputed"] = [", ".join(names[each]) for each in missing]
    table.loc[(table.status == OK) & table[outcome.predicted].isna().any(axis=1), "status"] = NOT_FINITE
    if outcome.fault:
        table = outcome.refuse(table, np.full(len(table), "the model uses nothing", object))
    elif outcome.caveat:
        log.warning("%s: %s", name, outcome.caveat)
    if missing.any():
        log.warning("%s: missing, and imputed: %s", name, listed(names[missing.any(0)].tolist()))
    for status, count in Counter(table.status[table.status != OK]).items():
        log.warning("%s: %d of %d have no prediction: %s", name, count, len(table), status)
    table["windows"] = table.reindex(columns=["windows"]).windows.fillna(0).astype(int)
    return table.reset_index(drop=True)
