import io
import sys

import numpy as np
import pytest

from scd_dl.cli import progress
from scd_dl.simulation.people import simulate_ecg, write_wfdb


@pytest.fixture
def record(tmp_path):
    write_wfdb(tmp_path / "a", simulate_ecg(130, 128)[0], 128, ("Name: Erika Mustermann",))
    return tmp_path / "a.hea"


@pytest.mark.parametrize("flags", [(), ("--model", "fusion")])
def test_a_report_leaves_the_table_unchanged_and_names_no_patient_or_folder(cli, record, flags):
    assert cli("score", record, *flags, "--report", "page.html").out == cli("score", record, *flags).out
    page = record.with_name("page.html").read_text("utf-8")
    assert "a.hea" in page and "Mustermann" not in page and record.parent.name not in page
    assert not flags or "<bdi>fusion</bdi>" in page


def test_a_watch_strip_gets_a_page_without_its_personal_fields(cli, tmp_path):
    header = (
        'Name,Erika Mustermann\nDate of Birth,"Aug 12, 1964"\nSample Rate,512 hertz\n\nLead,Lead I\nUnit,µV\n'
    )
    signal = 1000 * simulate_ecg(30, 512)[0][:, 0]
    np.savetxt(tmp_path / "watch.csv", signal, "%.1f", header=header, comments="", encoding="utf-8")
    cli("score", "watch.csv", "--report", "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "mm/mV" in page and "its risk is less certain" in page
    assert "Mustermann" not in page and "Aug 12" not in page


def test_a_report_never_replaces_a_recording_and_a_failure_writes_nothing(cli, record):
    header = record.read_bytes()
    assert "must end in .html" in cli("score", record, "--report", record, status=1).err
    assert "no such file" in cli("score", "absent.edf", "--report", "page.html", status=1).err
    failure = cli("score", record, "--report", record / "page.html", status=1)
    assert "cannot be written" in failure.err
    assert record.read_bytes() == header and sorted(each.name for each in record.parent.iterdir()) == [
        "a.dat",
        "a.hea",
    ]


@pytest.mark.parametrize("command", [("score",), ("score", "--report=page.html"), ("annotate", "--out=out")])
@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(cli, record, monkeypatch, command, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(progress, "DELAY_S", 0)
    monkeypatch.setattr(progress, "REDRAW_S", 0)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", screen)
        output = cli(*command, record, record)
    assert ("2 of 2 min" in screen.getvalue()) == ("1 of 2" in screen.getvalue()) == terminal
    assert "\r" not in output.out
