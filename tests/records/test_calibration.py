import numpy as np
import pytest

from scd_dl.records import open_recording


@pytest.mark.parametrize(
    ("gain", "calibrated"), [("200", True), ("0.2/uV", True), ("0", False), ("1/NU", False)]
)
def test_a_wfdb_lead_is_calibrated_only_with_a_gain_and_a_voltage(tmp_path, ecg, gain, calibrated):
    (200 * ecg).astype("<i2").tofile(tmp_path / "a.dat")
    (tmp_path / "a.hea").write_text(f"a 1 250 {len(ecg)}\na.dat 16 {gain} 16 0 0 0 0 ECG\n")
    assert open_recording(tmp_path / "a.hea").calibrated is calibrated


@pytest.mark.parametrize(("heading", "calibrated"), [("ECG [mV]", True), ("ECG", False)])
def test_a_column_is_calibrated_only_with_a_voltage(tmp_path, ecg, heading, calibrated):
    np.savetxt(tmp_path / "a.csv", ecg[:2500], "%.3f", header=heading, comments="")
    assert open_recording(tmp_path / "a.csv", 250).calibrated is calibrated
