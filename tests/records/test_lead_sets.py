"""Several leads as one array, from every reader that holds several."""

import base64
import gc
import gzip

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import wfdb
from record_files import write, write_ishne

from scd_dl import ScdError, read_leads
from scd_dl.records import open_recording
from scd_dl.records.leads import STANDARD_LEADS
from scd_dl.simulation.resting import simulate_resting, write_leads

FS = 250
LEADS = np.round(simulate_resting(4, FS), 3)
# Eight leads, out of order and in other spellings.
ORDER = [11, 1, 6, 7, 0, 8, 9, 10]
NAMES = ["v6", "Lead II", "V1", "ECG V2", "i", "V3", "V4", "V5"]
STORED = LEADS[ORDER]


def _csv(path):
    table = pd.DataFrame(1000 * STORED.T, columns=[f"{name} [uV]" for name in NAMES])
    table.insert(0, "time [s]", np.arange(len(table)) / FS)
    table.to_csv(path, index=False)


def _edf(path):
    edfio = pytest.importorskip("edfio")
    scale = {"physical_dimension": "uV", "physical_range": (-9000, 9000), "digital_range": (-9000, 9000)}
    edfio.Edf(
        [edfio.EdfSignal(1000 * x, FS, label=n, **scale) for n, x in zip(NAMES, STORED, strict=True)]
    ).write(path)


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file["ecg"] = STORED
        file["ecg"].attrs.update({"fs": FS, "leads": NAMES})


def _muse(path):
    leads = "".join(
        f"<LeadData><LeadAmplitudeUnitsPerBit>1</LeadAmplitudeUnitsPerBit><LeadAmplitudeUnits>MICROVOLTS"
        f"</LeadAmplitudeUnits><LeadID>{STANDARD_LEADS[i]}</LeadID><WaveFormData>"
        f"{base64.b64encode(np.rint(1000 * LEADS[i]).astype('<i2').tobytes()).decode()}"
        "</WaveFormData></LeadData>"
        for i in ORDER
    )
    path.write_text(f"<RestingECG><Waveform><SampleBase>{FS}</SampleBase>{leads}</Waveform></RestingECG>")


WRITERS = {
    "a.hea": lambda path: write_leads(path.with_suffix(""), STORED, FS, NAMES),
    "a.csv": _csv,
    "a.csv.gz": _csv,
    "a.edf": _edf,
    "a.h5": _hdf5,
    "a.xml": _muse,
    "a.mat": lambda path: scipy.io.savemat(
        path, {"ecg": STORED.T, "fs": FS, "leads": np.array(NAMES, object)}
    ),
    "a.npz": lambda path: np.savez(path, ecg=STORED, fs=FS, lead_names=NAMES),
    "a.parquet": lambda path: (
        pd.DataFrame(STORED.T, columns=NAMES).assign(time=np.arange(4 * FS) / FS).to_parquet(path)
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_eight_stored_leads_give_the_twelve_in_millivolts(tmp_path, name):
    WRITERS[name](tmp_path / name)
    found = read_leads(tmp_path / name)
    assert found.fs == pytest.approx(FS)
    np.testing.assert_allclose(found.signal, LEADS, atol=1.6e-3)


def test_a_packed_file_outlives_the_lead_that_it_was_opened_at(tmp_path):
    _edf(tmp_path / "a.edf")
    (tmp_path / "a.edf.gz").write_bytes(gzip.compress((tmp_path / "a.edf").read_bytes()))
    other = open_recording(tmp_path / "a.edf.gz").open_lead("V1")
    gc.collect()
    np.testing.assert_allclose(other.load().signal, LEADS[6], atol=1e-6)


def test_ishne_names_its_leads_by_code(tmp_path):
    write_ishne(tmp_path / "a.ecg", LEADS[[1, 10]])
    np.testing.assert_allclose(read_leads(tmp_path / "a.ecg", ["v5", "II"]).signal, LEADS[[10, 1]], atol=2e-3)


def test_a_stored_limb_lead_is_read_and_an_inverted_one_is_not_taken_for_it(tmp_path):
    write_leads(tmp_path / "a", np.vstack([LEADS[:2], LEADS[6], -LEADS[3]]), FS, ["I", "II", "III", "-aVR"])
    found = read_leads(tmp_path / "a", ["III", "AVR", 0]).signal
    np.testing.assert_allclose(found, LEADS[[6, 3, 0]], atol=1.1e-3)


def test_every_missing_lead_is_named_with_the_record(tmp_path):
    write_leads(tmp_path / "a", LEADS[[1, 6]], FS, ["II", "V1"])
    with pytest.raises(ScdError, match=r"a\.hea: has no lead aVF, V2; its channels are II, V1"):
        read_leads(tmp_path / "a.hea", ["II", "aVF", "V1", "V2"])
    with pytest.raises(ScdError, match="holds beat times only"):
        read_leads(write(tmp_path / "rr.txt", ["RR", 800, 750]))


@pytest.mark.parametrize("record", ["ptb-xl/00001_lr", "brugada-huca/files/188981/188981"])
def test_real_records_agree_with_wfdb_and_with_their_derived_leads(shared, tmp_path, record):
    found = read_leads(shared / "data" / record)
    np.testing.assert_allclose(found.signal.T, wfdb.rdrecord(shared / "data" / record).p_signal)
    write_leads(tmp_path / "two", found.signal[:2], found.fs, ["I", "II"])
    np.testing.assert_allclose(
        read_leads(tmp_path / "two", STANDARD_LEADS[:6]).signal, found.signal[:6], atol=0.02
    )
