"""The tables of encoder_figures.py on handheld strips and resting ECGs, for the fifth that is set aside."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import people

from scd_dl.data.labelling import label_windows
from scd_dl.data.pretrained import PretrainedEncoder
from scd_dl.evaluation.metrics import rate, show
from scd_dl.inference.annotations import DURATIONS, annotate
from scd_dl.records import Source, open_recording
from scd_dl.records.labels import read_waves
from scd_dl.signal import Unusable

Encoders = dict[str, PretrainedEncoder]
Rows = list[dict[str, object]]
_COMPARED = {"encoder-v2": "fold2", "encoder": "first"}


def _leads(data: Path, *sources: str) -> Iterator[tuple[tuple, Source]]:
    table = people.strips(data)
    for row in table[(table.part == "test") & table.source.isin(sources)].itertuples():
        yield from (
            (row, open_recording(row.record, lead=lead)) for lead in open_recording(row.record).ecg_leads
        )


def _judged(data: Path, encoder: PretrainedEncoder, *sources: str) -> pd.DataFrame:
    """What `annotate` and the gate make of each lead."""
    rows = []
    for row, source in _leads(data, *sources):
        found = annotate(source, encoder=encoder, workers=1)
        [window] = label_windows([source.load().signal], source.fs, source.duration_s, encoder)
        seconds = (found.episodes.end_s - found.episodes.start_s).groupby(found.episodes.kind).sum()
        rows.append(
            {
                "subject": row.subject,
                "group": row.source,
                "kind": row.kind,
                "af": row.af == 1,
                "called": seconds.get("af", 0) > source.duration_s / 2,
                "vf": "vf" in seconds,
                "arrest": len(found.arrests) > 0,
                "refused": isinstance(window, Unusable),
            }
        )
    return pd.DataFrame(rows)


def _of(mask: pd.Series) -> str:
    return f"{mask.sum()} of {len(mask):,} ({mask.mean():.1%})"


def _common(table: pd.DataFrame) -> dict[str, object]:
    f1 = rate(table, 2 * (table.af & table.called), table.af.astype(int) + table.called)
    return {
        "With VF": _of(table.vf),
        "With an arrest": table.arrest.sum(),
        "AF F1": show(f1, ".3f") if table.called.any() else None,
    }


def handheld_table(data: Path, encoders: Encoders) -> Rows:
    rows = []
    for title, name in _COMPARED.items():
        table = _judged(data, encoders[name], "challenge-2017")
        noisy, normal = (_of(table.refused[table.kind == kind]) for kind in "~N")
        rows.append({"Encoder": title, **_common(table), "Noisy refused": noisy, "Normal refused": normal})
    return rows


def resting_table(data: Path, encoders: Encoders) -> Rows:
    tables = {title: _judged(data, encoders[name], "ptb-xl", "ludb") for title, name in _COMPARED.items()}
    return [
        {"Encoder": title, **_common(table), "Refused": _of(table.refused)} for title, table in tables.items()
    ]


def _neurokit(source: Source, method: str) -> np.ndarray:
    import neurokit2

    x = neurokit2.ecg_clean(source.load().signal, source.fs)
    try:
        peaks = neurokit2.ecg_peaks(x, source.fs)[1]
        waves = neurokit2.ecg_delineate(x, peaks, round(source.fs), method=method)[1]
        start, *ends = (
            np.array(waves[f"ECG_{name}"], float) for name in ("R_Onsets", "R_Offsets", "T_Offsets")
        )
        return np.nanmedian(np.array(ends) - start, axis=1) * 1000 / source.fs
    except (ValueError, IndexError, KeyError, ZeroDivisionError):  # It fails where it finds too few beats.
        return np.full(2, np.nan)


def wave_table(data: Path, encoders: Encoders) -> Rows:
    subjects, true, found = [], [], {}
    for row, source in _leads(data, "ludb"):
        [waves_s] = read_waves([f"{row.record}.{source.lead}"], source.fs, source.duration_s).waves_s
        subjects.append(row.subject)
        true.append(1000 * np.nanmedian(waves_s[:, 1:] - waves_s[:, :1], axis=0))
        own = {"encoder-v2": annotate(source, encoder=encoders["fold2"], workers=1).beats[DURATIONS].median()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            own |= {f"NeuroKit2, `{method}`": _neurokit(source, method) for method in ("dwt", "prominence")}
        for method, values in own.items():
            found.setdefault(method, []).append(values)
    found["Always these people's median"] = [np.nanmedian(true, axis=0)] * len(true)
    table, rows = pd.DataFrame({"subject": subjects, "group": "ludb"}), []
    for method, values in found.items():
        row: dict[str, object] = {"Method": method}
        for name, error in zip(("QRS", "QT"), (np.array(values) - true).T, strict=True):
            known = np.isfinite(error)
            row[f"{name} error, ms"] = show(rate(table, np.abs(np.nan_to_num(error)), known), ".1f")
            row[f"{name} bias, ms"], row[f"Leads with a {name}"] = (
                f"{error[known].mean():+.1f}",
                f"{known.mean():.1%}",
            )
        rows.append(row)
    return rows
