"""Trivial baselines, which show how much of a task needs no model."""

import numpy as np
import pandas as pd
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from scd_dl.data import CohortData
from scd_dl.data.preprocessing import read_windows
from scd_dl.records import Source
from scd_dl.signal import FS, Unusable, beat_window, clean_window
from scd_dl.signal.rhythm import RHYTHM_FEATURES, rhythm_features

_BASELINES = {
    "amplitude": ["amplitude"],
    "top-band energy": ["top_band"],
    "heart rate": ["log_rr"],
    "RR statistics": list(RHYTHM_FEATURES),
}
_TOP_BAND_HZ = 56


def _simple_features(raw: np.ndarray, source: Source, window_s: int) -> dict[str, float]:
    try:
        window = clean_window(raw, source.fs, window_s) if source.fs else beat_window(raw, window_s)
    except Unusable:  # A method with a quality gate of its own may accept what this one does not.
        return {}
    try:
        features = dict(zip(RHYTHM_FEATURES, rhythm_features(window.beats_s), strict=True))
    except Unusable:
        features = {}
    if (x := window.signal) is not None:
        top = np.fft.irfft(np.fft.rfft(x) * (np.fft.rfftfreq(len(x), 1 / FS) > _TOP_BAND_HZ))
        features |= {"amplitude": np.log(x.std()), "top_band": np.log(np.median(top**2) / x.var() + 1e-12)}
    return features


def simple_features(data: CohortData, windows: pd.DataFrame) -> pd.DataFrame:
    """Return the trivial features of `windows`. Those of the waveform are NaN where there is none."""
    entries, rows, window_s = {e.row: e for e in data.cohort.entries}, {}, data.inputs.window_s
    for row, part in windows.sort_values("start_s").groupby("entry"):
        source = entries[row].open()
        for index, raw in zip(part.index, read_windows(source, list(part.start_s), window_s), strict=True):
            rows[index] = _simple_features(raw, source, window_s)
    columns = ["amplitude", "top_band", *RHYTHM_FEATURES]
    return pd.DataFrame(list(rows.values()), list(rows), columns, float).reindex(windows.index)


def baseline_predictions(windows: pd.DataFrame, features: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the predictions of a logistic regression on each trivial feature set, in the folds of `windows`.

    A window that lacks a feature gets the training windows' median, so that the baselines and the model
    judge the same windows.
    """
    results = {}
    for name, columns in _BASELINES.items():
        known = features[columns].notna().all(axis=1)
        if known.mean() < 0.5:
            continue
        table, x = windows.assign(threshold=0.5), features[columns].to_numpy()
        for fold in table.fold.unique():
            test = (table.fold == fold).to_numpy()
            if table.label[~test].nunique() < 2:
                table.loc[test, "risk"] = 0.5
                continue
            model = make_pipeline(
                SimpleImputer(strategy="median", keep_empty_features=True),
                StandardScaler(),
                LogisticRegression(class_weight="balanced", max_iter=1000),
            )
            table.loc[test, "risk"] = model.fit(x[~test], table.label[~test]).predict_proba(x[test])[:, 1]
        results[name] = table
    return results
