"""Writing annotations as two CSV files and a WFDB annotation file.

The WFDB file has one rhythm at a time: the first of `(VF`, `(VT`, `(ASYS`, `(NOISE`, `(AFIB` and `(TACH` that
is under way, or else `(N`.
"""

import tempfile
from collections.abc import Sequence
from itertools import chain, count
from pathlib import Path

import numpy as np
import pandas as pd

from scd_dl.inference.annotations import Annotations
from scd_dl.inference.outputs import write_outputs
from scd_dl.records.tables import to_csv

ANNOTATOR = "scd"
_NOTES = {
    "vf": "(VF",
    "vt": "(VT",
    "pause": "(ASYS",
    "noise": "(NOISE",
    "af": "(AFIB",
    "tachycardia": "(TACH",
}
_CREDIT = "Labelled by the scd_dl encoder. Research use only."


def _rhythm_changes(episodes: pd.DataFrame, duration_s: float) -> pd.DataFrame:
    """WFDB has one rhythm at a time, so where episodes overlap, the graver one stands."""
    times_s = np.unique(episodes[["start_s", "end_s"]].to_numpy())
    notes = np.full(len(times_s), "(N", object)
    for kind in reversed(_NOTES):
        spans = episodes.loc[episodes.kind == kind, ["start_s", "end_s"]].to_numpy()
        for first, stop in np.searchsorted(times_s, spans):
            notes[first:stop] = _NOTES[kind]
    changed = (notes != np.append("(N", notes[:-1])) & (times_s < duration_s)
    return pd.DataFrame({"time_s": times_s[changed], "kind": "+", "note": notes[changed]})


def _wfdb_bytes(annotations: Annotations, fs: float) -> bytes:
    import wfdb

    # The library cannot write a file with no annotation, and this one says where the labels came from.
    credit = pd.DataFrame({"time_s": [0.0], "kind": '"', "note": _CREDIT})
    changes = _rhythm_changes(annotations.episodes, annotations.duration_s)
    beats = annotations.beats.assign(note="")
    marks = pd.concat([credit, changes, beats]).sort_values("time_s", kind="stable")
    # It also takes only names of letters and digits, which a recording's need not be.
    with tempfile.TemporaryDirectory() as folder:
        samples = (marks.time_s.to_numpy(float) * fs).round().astype(np.int64)
        kinds, notes = list(marks.kind), list(marks.note)
        wfdb.wrann("a", ANNOTATOR, samples, kinds, aux_note=notes, fs=fs, write_dir=folder)
        return Path(folder, f"a.{ANNOTATOR}").read_bytes()


def output_names(paths: Sequence[str | Path]) -> list[str]:
    """Return a name for each recording's files: its own, numbered where several recordings share one."""
    names: list[str] = []
    stems = [Path(str(path).removesuffix(".gz")).stem for path in paths]
    for stem in stems:
        taken = {name.lower() for name in names}
        numbered = (f"{stem}-{n}" for n in count(2) if f"{stem}-{n}" not in stems)
        names.append(next(name for name in chain([stem], numbered) if name.lower() not in taken))
    return names


def write_annotations(
    annotations: Annotations, fs: float, folder: Path, name: str, origin: str = "", overwrite: bool = False
) -> list[Path]:
    """Write `NAME.beats.csv`, `NAME.episodes.csv` and `NAME.scd` into `folder`, and return their paths.

    `origin` and `overwrite` are as for `write_outputs`.
    """
    contents = {
        folder / f"{name}.beats.csv": to_csv(annotations.beats).encode(),
        folder / f"{name}.episodes.csv": to_csv(annotations.episodes).encode(),
        folder / f"{name}.{ANNOTATOR}": _wfdb_bytes(annotations, fs),
    }
    write_outputs(contents, origin, overwrite)
    return list(contents)
