"""Beats are counted as ANSI/AAMI EC57 counts them."""

import numpy as np
import pandas as pd
from record_files import write_beats

from scd_dl.records.labels import read_labels
from scd_dl.signal.beat_scores import count_beats


def test_the_counts_are_the_standards_sums_over_its_matrix(tmp_path):
    # Each cell holds another power of two, so a sum shows which cells went into it. O is no beat.
    cells = {true + called: 0 for true in "NSVFQO" for called in "nsv"}
    cells |= {cell: 1 << i for i, cell in enumerate(["Ns", "Ss", "Vs", "Fs", "Qs", "Os", "Sn"])}
    cells |= {cell: 1 << i for i, cell in enumerate(["Nv", "Sv", "Vv", "Fv", "Qv", "Ov", "Vn"])}
    true, called = np.array([[*cell] for cell, count in cells.items() for _ in range(count)]).T
    times_s = np.arange(1, len(true) + 1)
    write_beats(tmp_path / "a.atr", 100 * times_s[true != "O"], "".join(true[true != "O"]), fs=100)
    labels = read_labels(tmp_path / "a.atr", 100, len(true) + 1)
    counts = count_beats(pd.DataFrame({"time_s": times_s, "kind": np.char.upper(called)}), labels)
    for kind, false in (("S", "Ns Vs Fs Os"), ("V", "Nv Sv Ov")):
        assert counts[f"{kind} match"] == cells[kind + kind.lower()]
        assert counts[f"{kind} found"] - counts[f"{kind} match"] == sum(map(cells.get, false.split()))
        assert counts[f"{kind} true"] == sum(cells[kind + each] for each in "nsv")
