"""Any name can be written: a spreadsheet does not run it, and a console need not have its letters."""

import csv
import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scd_dl.cli import main
from scd_dl.records.tables import to_csv


def formulas(text):
    """The cells that a spreadsheet would run, at whichever separator it splits."""
    rows = (row for by in ",;\t" for row in csv.reader(io.StringIO(text, newline=""), delimiter=by))
    return [cell for row in rows for cell in row if cell.lstrip().startswith(tuple("=+-@"))]


@settings(max_examples=200)
@given(st.text('a;,\t\n\r "=+-@', min_size=1, max_size=6))
def test_no_name_becomes_a_formula(name):
    assert not formulas(to_csv(pd.DataFrame({"first": [name], name: [name], "risk": [0.5]})))


def test_numbers_and_ordinary_names_are_left_as_they_are():
    table = pd.DataFrame({"record": ["sddb-30; a+b"], "lead_s": [-1.5]})
    assert to_csv(table) == "record,lead_s\nsddb-30; a+b,-1.5\n"


def test_every_table_goes_through_the_safe_writer(cli, ecg):
    np.save("a;=1+1;.npy", ecg[:5000])
    assert "a;'=1+1;.npy" in cli("score", "a;=1+1;.npy", "--fs=250").out
    package = Path(sys.modules["scd_dl"].__file__).parent
    writers = (".to_csv(", "csv.writer", "DictWriter", "savetxt")
    assert [p.name for p in package.rglob("*.py") if any(w in p.read_text() for w in writers)] == [
        "tables.py"
    ]


@pytest.mark.parametrize("command", ["score", "annotate", "inspect"])
def test_a_name_that_the_console_lacks_is_escaped(command, ecg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("Жук.npy", ecg[:5000])
    monkeypatch.setattr(
        sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    )
    assert main([command, "Жук.npy", "--fs=250", *["--out=o"] * (command == "annotate")]) == 0
    assert rb"\u0416\u0443\u043a" in console.buffer.getvalue()
