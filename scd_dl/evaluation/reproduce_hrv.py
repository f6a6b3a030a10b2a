"""Tables 1 to 7 of Dorostghol et al. (2024)."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats

from scd_dl.errors import require
from scd_dl.evaluation import published
from scd_dl.models.hrv import HRV_FEATURES
from scd_dl.records.tables import Table
from scd_dl.tasks import HRVClassifier
from scd_dl.training.experiment import Experiment

PERMUTATIONS = 199


def _rounded(value: float, digits: int = 3) -> float | None:
    return round(float(value), digits) if np.isfinite(value) else None


def _p_value(segments: pd.DataFrame, feature: str, first: int) -> float | None:
    """Paired t-test of segment `first` against the one before it."""
    by_subject = segments.pivot(index="subject", columns="segment", values=feature)
    pairs = by_subject.reindex(columns=[first, first + 1]).dropna()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _rounded(stats.ttest_rel(pairs[first], pairs[first + 1]).pvalue)


def _feature_tables(segments: pd.DataFrame) -> Iterator[Table]:
    rows: list[dict[str, Any]] = []
    for k in range(1, 12):
        rows.append({"segments": f"{k}-{k + 1}"})
        for feature, significant in published.HRV_SIGNIFICANT.items():
            rows[-1][f"{feature} published"] = "< 0.05" if k in significant else "> 0.05"
            rows[-1][f"{feature} measured"] = _p_value(segments, feature, k)
    yield "Table 1: p-values of successive segments (ours from paired t-tests)", rows

    means = segments.groupby("segment")[list(HRV_FEATURES)].mean().reindex(range(1, 13))
    compared: list[tuple[str, dict[str, Any], tuple[int, ...]]] = [
        ("Table 2: transfer entropy in bits", published.HRV_TRANSFER, (3, 4, 5)),
        ("Table 3: sample entropy of energy", published.HRV_SAMPLE_ENTROPY, (4, 5)),
    ]
    for title, table, ks in compared:
        names = [*(f"segment {k}" for k in ks), *(f"p {k}-{k + 1}" for k in ks[:-1])]
        rows = []
        for feature, theirs in table.items():
            ours = [_rounded(means[feature][k]) for k in ks]
            ours += [_p_value(segments, feature, k) for k in ks[:-1]]
            cells = {name: f"{a:.3f} / {b}" for name, a, b in zip(names, theirs, ours, strict=True)}
            rows.append({"feature": feature, **cells})
        yield f"{title}, published / measured", rows


class _Machine:
    """The task's own scaler and SVM, fitted without a trainer: the permutation test needs 60,000 fits."""

    def __init__(self, experiment: Experiment, settings: dict[str, Any]) -> None:
        task = HRVClassifier([len(HRV_FEATURES)], ["control", "pre-onset"], **experiment.model | settings)
        self.network: Any = task.network

    def flags(self, x: torch.Tensor, y: np.ndarray, tested: torch.Tensor) -> np.ndarray:
        self.network.scaler.fit([self.network.features(x)])
        self.network.head.fit(self.network.embed(x), torch.tensor(y))
        return (self.network.head.decision(self.network.embed(tested)) >= 0).numpy()

    def accuracy(self, x: torch.Tensor, y: np.ndarray, units: np.ndarray) -> float:
        """Leaving out one of `units` at a time."""
        right = [
            self.flags(x[units != u], y[units != u], x[units == u]) == y[units == u] for u in np.unique(units)
        ]
        return float(np.concatenate(right).mean())


def _matrix(table: pd.DataFrame) -> torch.Tensor:
    return torch.tensor(table[list(HRV_FEATURES)].to_numpy())


def _classifier_table(experiment: Experiment, task: pd.DataFrame) -> Table:
    x, y, patient = _matrix(task), (task.segment == 4).to_numpy(int), pd.factorize(task.subject)[0]
    # With no effect, which of a patient's two segments is the fourth makes no difference.
    swaps = np.random.default_rng(0).integers(2, size=(PERMUTATIONS, patient.max() + 1))
    rows = []
    for name, (settings, value) in published.HRV_CLASSIFIERS.items():
        machine = _Machine(experiment, settings)
        rows.append({"SVM": name, "published": value})
        for title, units in (("one sample out (leaking)", np.arange(len(y))), ("one patient out", patient)):
            score = machine.accuracy(x, y, units)
            chance = np.array([machine.accuracy(x, y ^ swap[patient], units) for swap in swaps])
            p_value = (1 + (chance >= score).sum()) / (1 + len(chance))
            rows[-1][title] = _rounded(100 * score, 1)
            rows[-1][f"p, {title.removesuffix(' (leaking)')}"] = _rounded(p_value)
    title = f"Table 4: accuracy (%), segment 4 against 5, {len(y)} samples"
    return f"{title}; p from {PERMUTATIONS} swaps within patients", rows


def hrv_tables(experiment: Experiment) -> Iterator[Table]:
    """Yield the tables of the heart-rate variability paper, each with published beside measured."""
    wide = {"minutes": None, "horizon_min": 60, "baseline_min": None, "controls": None, "control_minutes": 60}
    data = experiment.vary(selection=wide).make_data()
    values = torch.cat([batch.x for batch in data.loader(data.windows)]).numpy()
    table = data.windows.join(pd.DataFrame(values, data.windows.index, HRV_FEATURES))
    table["segment"] = (table.minutes_to_onset / 5).round()
    segments = table[table.group == "scd"]
    task = segments[segments.segment.isin([4, 5])].groupby("subject").filter(lambda part: len(part) == 2)
    require(len(task) >= 6, f"{data.cohort_name}: fewer than 3 patients have usable segments 4, 5 and 6")
    yield from _feature_tables(segments)
    yield _classifier_table(experiment, task)

    machine = _Machine(experiment, {})

    def flagged(tested: pd.DataFrame) -> np.ndarray:
        """By an SVM that was fitted without the subject."""
        flags = [np.empty(0, bool)]
        for subject, part in tested.groupby("subject"):
            others = task[task.subject != subject]
            flags.append(machine.flags(_matrix(others), (others.segment == 4).to_numpy(int), _matrix(part)))
        return np.concatenate(flags)

    rows: list[dict[str, Any]] = []
    for k, (wrong, count) in published.HRV_EARLIER.items():
        flags = flagged(segments[segments.segment == k])
        found = f"{flags.sum()} of {len(flags)}"
        rows.append({"segment": k, "published": f"{wrong} of {count}", "measured": found})
    yield "Table 5: false positives in earlier segments, the patient left out of training", rows
    rows = []
    for group, value in published.HRV_SPECIFICITY.items():
        flags = flagged(part := table[table.group == group])
        measured = _rounded(100 - 100 * flags.mean(), 1) if len(flags) else None
        subjects = part.subject.nunique()
        rows.append({"group": group, "subjects": subjects, "published": value, "measured": measured})
    yield "Table 6: specificity (%) in other groups, over an hour of each subject", rows
    rows = [
        {"component": i, "published": value, "measured": _rounded(segments[f"frequency_{i}"].mean())}
        for i, value in enumerate(published.HRV_FREQUENCY, 1)
    ]
    yield "Table 7: mean frequency (Hz) of each component in the last hour", rows
