"""Whether the seconds that a report shades hold the risk, by a removal that the explanation never uses."""

import numpy as np
import pandas as pd

from scd_dl.inference import Model, load
from scd_dl.inference.report.explanation import Splicer, explain
from scd_dl.inference.report.rescoring import open_window
from scd_dl.inference.report.writing import examine
from scd_dl.inference.signals import as_source
from scd_dl.signal.filters import runs
from scripts.results.people import entry, listed
from scripts.results.runner import SEED, Figures, Protocol, Run


def _risk_after_cutting(model: Model, splicer: Splicer, removed: np.ndarray) -> float:
    kept = [splicer.samples[start:stop] for start, stop in splicer.edges[runs(~removed)]]
    return model.score(np.concatenate(kept), splicer.fs).risk.iloc[0]


def _measure(run: Run) -> Figures:
    model, rng, results, flagged = load(run.row.config), np.random.default_rng(SEED), [], 0
    for record in listed(run.row.cohort).record:
        source = entry(record).open()
        findings = examine(model, as_source(source.samples(0, round(300 * source.fs)), source.fs))
        for row in findings.rows[findings.rows.risk >= model.threshold].nlargest(1, "risk").itertuples():
            splicer, score = open_window(findings, row.start_s, row.end_s)
            flagged += 1
            if (found := explain(splicer, score)) and found.spans_s:
                middles_s = (splicer.edges[:-1] + splicer.edges[1:]) / 2 / splicer.fs
                named = np.searchsorted(np.ravel(found.spans_s), middles_s) % 2 == 1
                draws = [rng.permutation(np.flatnonzero(~named))[: named.sum()] for _ in range(5)]
                others = [_risk_after_cutting(model, splicer, np.isin(range(len(named)), d)) for d in draws]
                results.append((row.risk, _risk_after_cutting(model, splicer, named), np.nanmean(others)))
    means = pd.DataFrame(results, columns=["unaltered", "shaded_cut", "others_cut"]).dropna().mean()
    return {"shaded": f"{len(results)} of {flagged}"} | {name: f"{risk:.2f}" for name, risk in means.items()}


SHADING = Protocol(
    "the riskiest flagged minute of each record's first five, which the model trained on", _measure
)
