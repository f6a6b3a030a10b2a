"""Recordings as users bring them, scored by the shipped model."""

import io

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import wfdb

import scd_dl
from scd_dl.data.preprocessing import Preprocessor
from scd_dl.inference import export


@pytest.fixture
def score(cli, shared):
    def score(name, *flags, status=0):
        output = cli("score", shared / "inputs" / name, *flags, status=status)
        return pd.read_csv(io.StringIO(output.out)), output.err

    return score


@pytest.mark.parametrize("args", ["clean.csv", "atm-export.csv", "spreadsheet-de.csv", "bare.mat --fs 128"])
def test_every_layout_gives_the_reference_risks(score, args):
    reference = score("clean.hea")[0]
    assert list(reference.status) == ["ok", "ok"]
    assert list(score(*args.split())[0].risk) == pytest.approx(list(reference.risk), abs=2e-6)


def test_dropouts_are_filled_and_counted(score):
    table, notes = score("dropouts.hea")
    assert table.risk.count() == 2 and "filled" in notes


def test_a_loose_lead_has_no_risk(score):
    table, _ = score("lead-off.hea")
    assert table.status[0].startswith("unusable: ") and list(table.risk.isna()) == [True, False]


def test_a_truncated_file_is_scored_as_far_as_it_goes(score):
    table, notes = score("truncated.hea")
    assert list(table.risk) == [score("clean.hea")[0].risk[0]]
    assert "16640" in notes and "8320" in notes


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bare.mat", "--fs"),
        ("wfdb/100_3chan.hea", "too short"),
    ],
)
def test_what_cannot_be_scored_says_why(score, name, message):
    table, notes = score(name, status=1)
    assert table.empty and message in notes


@pytest.mark.parametrize(("name", "seconds"), [("watch-export.csv", 30), ("wfdb/041s/041s.hea", 16)])
def test_a_short_strip_gets_one_row_unless_the_model_needs_a_minute(score, name, seconds):
    [row] = score(name)[0].itertuples()
    assert row.status == "ok" and row.end_s == pytest.approx(seconds, abs=0.1)
    assert "needs 60 s" in score(name, "--model=fusion", status=1)[1]


@pytest.mark.parametrize("name", ["a103l", "mixedsignals"])
def test_real_pulse_pressure_and_respiration_are_unusable(shared, name):
    record, model = wfdb.rdrecord(shared / "inputs/wfdb" / name), scd_dl.load()
    others = [i for i, lead in enumerate(record.sig_name) if lead.upper() in ("PLETH", "ABP", "RESP")]
    assert others and all(model.score(record.p_signal[:, i], record.fs).risk.isna().all() for i in others)


def test_personal_fields_are_in_no_output(cli, shared):
    printed = "".join(
        text for name in ("score", "inspect") for text in cli(name, shared / "inputs/watch-export.csv")
    )
    assert "513.625" in printed and "Example" not in printed and "1970" not in printed


def test_rr_intervals_go_to_rhythm_unless_a_waveform_model_is_named(score):
    table, notes = score("rr-logger.txt")
    assert "`rhythm`" in notes and table.risk[1:].notna().all() and len(table) == 19
    assert "needs a waveform" in score("rr-logger.txt", "--model", "fusion", status=1)[1]


@pytest.mark.parametrize("config", ["hrv", "trend"])
def test_rr_intervals_are_scored_by_beat_models(score, fit, config):
    assert score("rr-logger.txt", "--model", fit(config).run.checkpoint)[0].risk.count() >= 2


@pytest.mark.parametrize("name", ["wfdb/a103l.hea", "wfdb/mixedsignals.hea"])
def test_an_ecg_lead_is_chosen_and_named(score, name):
    table, notes = score(name)
    assert "using lead II" in notes and table.risk.count() >= 2


def test_fusion_on_real_windows_inverted_and_in_onnx(shared, tmp_path):
    model = scd_dl.load("fusion")
    session = onnxruntime.InferenceSession(export("fusion", tmp_path / "fusion.onnx", "onnx"))
    for name in ("vfdb/427", "chfdb-65min/chf06", "qtdb/sele0104"):
        signal = scd_dl.read(shared / "data" / name).signal[: 250 * 600]
        risks = list(model.score(signal, 250).risk)
        assert list(model.score(-signal, 250).risk) == pytest.approx(risks, abs=1e-6)
        rows = np.concatenate(
            [Preprocessor(model.inputs, 250).push(raw).rows for raw in signal.reshape(10, -1)]
        )
        assert list(session.run(None, {"features": rows})[0]) == pytest.approx(risks, abs=1e-4)
