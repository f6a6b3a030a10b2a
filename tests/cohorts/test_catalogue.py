"""Named databases: tiny copies in PhysioNet's layout, read in place and from a loopback mirror."""

import hashlib
import shutil
import socket
import threading
from collections import Counter
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pandas as pd
import pytest
from record_files import ecg, same, write, write_beats, write_record

from scd_dl.cohorts.catalogue import CATALOGUE
from scd_dl.cohorts.cohort import read_cohort
from scd_dl.cohorts.loading import absolute_name, load_cohort, short_name
from scd_dl.cohorts.music import music_outcomes
from scd_dl.cohorts.physionet import download_database
from scd_dl.cohorts.schema import Schema
from scd_dl.data import CohortData, LeadInputs
from scd_dl.data.strips.corpus import wave_files
from scd_dl.errors import ScdError
from scd_dl.simulation.resting import simulate_resting, write_leads

# Each record, with the subject, group and onset that it should get.
EXPECTED = {
    "sddb/30": ("sddb-30", "scd", 90001),
    "sddb/40": ("sddb-40", "unlabelled", None),
    "nsrdb/16265": ("nsrdb-16265", "healthy", None),
    "chfdb/chf01": ("chfdb-chf01", "chf", None),
    "chf2db/chf201": ("chf2db-201", "chf", None),
    "cudb/cu01": ("cudb-cu01", "scd", 3),
    "cudb/cu02": ("cudb-cu02", "unlabelled", None),
    "mitdb/201": ("mitdb-201", "control", None),
    "mitdb/202": ("mitdb-201", "control", None),
    "mitdb/207": ("mitdb-207", "unlabelled", None),
    "svdb/800": ("svdb-800", "control", None),
    "afdb/04043": ("afdb-04043", "control", None),
    "mvtdb/0008_mr1": ("mvtdb-0008", "control", None),
    "mvtdb/0008_vt1": ("mvtdb-0008", "scd", 4),
    "challenge-2015/a124l": ("icu-a124l", "control", None),
    "challenge-2015/b125l": ("icu-b125l", "unlabelled", None),
    "challenge-2015/v100s": ("icu-v100s", "scd", 290),
    "fantasia/f1o01": ("fantasia-f1o01", "healthy", None),
    "vfdb/427": ("sddb-31", "unlabelled", None),
    "qtdb/sele0104": ("edb-e0104", "unlabelled", None),
    "challenge-2017/A00001": ("challenge-2017-A00001", "unlabelled", None),
    "ludb/1": ("ludb-1", "unlabelled", None),
    "music/P0001": ("music-P0001", "chf", None),
    "music/P0002": ("music-P0002", "scd", None),
}
COMMENTS = {
    "30": ["vfon: 25:00:01"],
    "a124l": ["Asystole", "False alarm"],
    "b125l": ["Bradycardia", "True alarm"],
    "v100s": ["Ventricular_Tachycardia", "True alarm"],
}
EVERYTHING = "+".join(dict.fromkeys(record.split("/")[0] for record in EXPECTED))


def write_resting_databases(root):
    ptb, huca = (root / CATALOGUE[name].folder for name in ("ptb-xl", "brugada-huca"))
    paths = [ptb / f"records500/00000/0000{k}_hr" for k in (1, 2, 3)]
    paths += [ptb / f"records100/00000/0000{k}_lr" for k in (1, 4)] + [
        huca / f"files/{k}/{k}" for k in (7, 8, 9)
    ]
    for seed, path in enumerate(paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_leads(path, simulate_resting(10, 100, seed), 100)
    table = [
        (15.0, "'NORM': 100.0, 'SR': 0.0", 3),
        (15.0, "'IMI': 0.0, 'NDT': 50.0", 3),
        (8.0, "'SR': 0.0", 9),
    ]
    table += [(9.0, "'NDT': 100.0", 10), (10.0, "'NORM': 100.0", 1)]
    rows = [
        f'{k},{who},"{{{codes}}}",{fold},records100/00000/0000{k}_lr,records500/00000/0000{k}_hr'
        for k, (who, codes, fold) in enumerate(table, 1)
    ]
    write(
        ptb / "ptbxl_database.csv", ["ecg_id,patient_id,scp_codes,strat_fold,filename_lr,filename_hr", *rows]
    )
    write(ptb / "scp_statements.csv", [",diagnostic_class", "NORM,NORM", "IMI,MI", "NDT,STTC", "SR,"])
    write(huca / "metadata.csv", ["patient_id,sudden_death,brugada", "7,0,0", "8,0,1", "9,1,2"])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("site")
    write_resting_databases(root)
    for seed, record in enumerate(EXPECTED):
        database, name = CATALOGUE[record.split("/")[0]], record.split("/")[1]
        path = root / database.folder / database.subfolder.replace("*", "A00") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if database.waveforms:
            write_record(path, {"II": ecg(seed=seed)}, comments=COMMENTS.get(name))
        else:
            write(path.with_suffix(".hea"), [f"{name} 0 128 0"])
        if database.annotator:
            marks = "NN[N" if name == "cu01" else "NNNN"
            write_beats(path.with_suffix(f".{database.annotator}"), [10 + seed, 256, 384, 512], marks)
    write_beats(root / CATALOGUE["ludb"].folder / "data/1.II", [100, 110, 120], "(N)")
    heading = "Patient ID;Follow-up period from enrollment (days);Exit of the study;Cause of death;BMI"
    write(
        root / CATALOGUE["music"].folder / "subject-info.csv", [heading, "P0001;900;;0;31,2", "P0002;33;3;3;"]
    )
    for folder in root.glob("*/*"):
        files = [file for file in folder.rglob("*") if file.is_file()]
        sums = [f"{hashlib.sha256(f.read_bytes()).hexdigest()} {f.relative_to(folder)}" for f in files]
        if folder.parent.name != "challenge-2015":
            write(folder / "SHA256SUMS.txt", [line for line in sums if "training/" not in line])
    write(root / "challenge-2015/1.0.0/training/RECORDS", ["a124l", "b125l", "v100s"])
    write(root / "challenge-2017/1.0.0/training/RECORDS", ["A00/"])
    write(root / "challenge-2017/1.0.0/training/A00/RECORDS", ["A00001"])
    return root


@pytest.fixture(scope="module")
def mirror(site):
    quiet = type("Quiet", (SimpleHTTPRequestHandler,), {"log_message": lambda *_: None})
    with (
        ThreadingHTTPServer(("127.0.0.1", 0), partial(quiet, directory=site)) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("where", ["site", "mirror"])
def test_every_database_gives_its_people_groups_and_onsets(request, where, tmp_path):
    base_url = str(request.getfixturevalue(where))
    entries = {e.record: e for e in load_cohort(EVERYTHING, base_url, tmp_path, beats=True).entries}
    assert {record: (e.subject, e.group, e.onset_s) for record, e in entries.items()} == EXPECTED
    assert len({entry.row for entry in entries.values()}) == len(EXPECTED)
    assert entries["music/P0002"].outcome_days == 33 and entries["mvtdb/0008_vt1"].clear_s == 30
    blocks = [entries[f"challenge-2015/{name}"].block for name in ("v100s", "a124l", "b125l")]
    assert blocks[0] == blocks[1] != blocks[2]
    for seed, (record, entry) in enumerate(entries.items()):
        if CATALOGUE[entry.source].annotator:
            assert entry.open().beats_s[-1] == 4, record
        else:
            same(entry.open().load().signal, ecg(seed=seed))


@pytest.mark.parametrize("where", ["site", "mirror"])
def test_a_cohort_file_names_records_by_database(request, where, tmp_path):
    rows = [
        "record,subject,group,onset_s",
        "vfdb:427,a,scd,5",
        "challenge-2015:a124l,b,control,",
        "ludb:1,c,cad,",
    ]
    place = str(request.getfixturevalue(where)), tmp_path
    patient, alarm, marked = load_cohort(write(tmp_path / "listed.csv", rows), *place).entries
    assert (patient.record, patient.subject, patient.person, patient.onset_s) == (
        "vfdb/427",
        "a",
        "sddb-31",
        5,
    )
    same(patient.open().load().signal, ecg(seed=list(EXPECTED).index("vfdb/427")))
    assert alarm.block == "challenge-2015 100-124"
    assert [path.name for path in wave_files(marked)] == ["1.II"] and wave_files(patient) == []
    with pytest.raises(ScdError, match="1 problem:\n  row 5: vfdb:999: that database holds no such record"):
        load_cohort(write(tmp_path / "wrong.csv", [*rows, "vfdb:999,d,chf,"]), *place)


def test_a_packaged_cohort_goes_by_its_name_unless_a_file_has_it(cli, site, recording):
    assert Path(absolute_name("papers")).is_file() and short_name("papers+icu") == "papers.csv+icu.csv"
    assert (
        "row 2: qtdb:sel30: that database holds" in cli("inspect", "papers", "--base-url", site, status=1).err
    )
    write(Path("papers"), ["record,subject,group", f"{recording},a,scd"])
    assert [entry.subject for entry in load_cohort("papers").entries] == ["a"]
    write_record(Path("beats"), {"II": ecg()})
    assert "WFDB" in cli("inspect", "beats").out


@pytest.mark.parametrize("where", ["site", "mirror"])
def test_resting_databases_give_their_patients_targets_and_split(request, where, tmp_path, caplog):
    place = {"base_url": str(request.getfixturevalue(where)), "cache_dir": str(tmp_path)}
    ptb = CohortData(LeadInputs(), "ptb-xl", **place)
    assert [(e.record, e.subject, e.split, e.labels) for e in ptb.cohort.entries] == [
        ("ptb-xl/00001_lr", "ptb-xl-patient-15", "train", (1, 0, 0, 0, 0)),
        ("ptb-xl/00002_hr", "ptb-xl-patient-15", "train", (0, 1, 1, 0, 0)),
        ("ptb-xl/00003_hr", "ptb-xl-patient-8", "val", (None,) * 5),
        ("ptb-xl/00004_lr", "ptb-xl-patient-9", "test", (0, 0, 1, 0, 0)),
    ]
    assert len(ptb.windows) == 4 and "1 records of its table are absent" in caplog.text
    assert not list(tmp_path.rglob("00001_hr*"))
    assert CohortData(LeadInputs(fs=250), "ptb-xl", **place).cohort.entries[0].record == "ptb-xl/00001_hr"
    assert CohortData(LeadInputs(), "brugada-huca", **place).windows.y_brugada.tolist() == [0, 1, 1]
    with pytest.raises(ScdError, match="ptb-xl: has the targets NORM, MI"):
        load_cohort("ptb-xl", schema=Schema(("brugada",)), **place)


def test_a_downloaded_resting_database_is_a_local_copy(cli, mirror):
    folder = cli("download", "brugada-huca", f"--base-url={mirror}").out.strip()
    assert "2 positive, 1 negative" in cli("inspect", f"brugada-huca={folder}", "--config=resnet").out


def test_whole_downloads_reach_into_subfolders_and_serve_as_local_copies(mirror, tmp_path):
    folder = download_database("music", mirror, tmp_path)
    assert [e.group for e in load_cohort(f"music={folder}").entries] == ["chf", "scd"]


@pytest.mark.parametrize(
    ("flags", "files"),
    [
        ("ludb --full", "1.II 1.dat 1.hea"),
        ("challenge-2015 --full", "a124l.dat a124l.hea b125l.dat b125l.hea v100s.dat v100s.hea"),
        ("ptb-xl", "00001_lr.dat 00001_lr.hea 00004_lr.dat 00004_lr.hea"),
    ],
)
def test_the_files_that_a_download_brings(cli, mirror, monkeypatch, tmp_path, flags, files):
    monkeypatch.setenv("SCD_DL_CACHE", str(tmp_path))
    folder = Path(cli("download", *flags.split(), f"--base-url={mirror}").out.strip())
    assert sorted(path.name for path in folder.glob("[!.]*/**/*.*")) == files.split()


def test_a_database_without_checksums_opens_offline_once_it_is_here(mirror, tmp_path):
    download_database("challenge-2015", mirror, tmp_path)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        offline = f"http://127.0.0.1:{closed.getsockname()[1]}"
        entries = load_cohort("challenge-2015", offline, tmp_path).entries
        assert [len(entry.open().load().signal) for entry in entries] == [600] * 3


def test_a_local_copy_may_be_flat_and_incomplete(site, tmp_path):
    folder = shutil.copytree(site / "mitdb/1.0.0", tmp_path / "a+b" / "mitdb")
    (folder / "202.dat").unlink()
    for name, base_url in ((f"mitdb={folder}", None), (folder, None), ("mitdb", folder.parent.as_uri())):
        assert [e.record for e in load_cohort(name, base_url).entries] == ["mitdb/201", "mitdb/207"]
    assert short_name(f"{folder}+cudb+/x/y.csv") == "mitdb+cudb+y.csv"
    assert absolute_name(f"{folder}+cudb") == f"mitdb={folder}+cudb"


def test_a_person_in_a_file_and_a_database_keeps_one_identity(site, tmp_path):
    (tmp_path / "qtdb").mkdir()
    write_record(tmp_path / "qtdb/sel30", {"II": ecg(seed=50)})
    write_record(tmp_path / "copy", {"II": ecg(seed=list(EXPECTED).index("svdb/800"))})
    rows = ["qtdb/sel30,anna,scd,3", "copy,ben,control,", f"{site}/mitdb/1.0.0/202,cy,control,"]
    file = write(tmp_path / "own.csv", ["record,subject,group,onset_s", *rows])
    found = Counter(e.subject for e in load_cohort(f"{file}+sddb+svdb+mitdb", str(site)).entries)
    assert found == {"sddb-30": 2, "sddb-40": 1, "svdb-800": 1, "mitdb-201": 2, "mitdb-207": 1}
    write(file, ["record,subject,group", "qtdb/sel30,anna,healthy"])
    with pytest.raises(ScdError, match="sddb-30 is scd here but healthy in qtdb/sel30"):
        load_cohort(f"{file}+sddb", str(site))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("sddb+mvtdb", "mvtdb: holds beat times only"),
        ("sddb+nsrbd", "nsrbd: no such cohort file.*--list"),
        ("sddb+", "is empty"),
        ("nstdb", "no people"),
        ("cudb=absent", "absent: no such folder"),
    ],
)
def test_names_that_cannot_be_used(site, name, cause):
    with pytest.raises(ScdError, match=cause):
        load_cohort(name, str(site))


def test_the_real_databases_agree_with_the_published_cohort_files(shared):
    data = shared / "data"
    named = {e.record: e for e in load_cohort("cudb+mitdb+svdb+challenge-2015", str(data)).entries}
    listed = pd.concat([pd.read_csv(data / name) for name in ("cohort-wide.csv", "cohort-icu.csv")])
    listed = listed[listed.source.isin(["cudb", "mitdb", "svdb", "challenge-2015"])]
    for row in listed.itertuples():
        entry = named[row.record]
        assert (entry.subject, entry.group) == (row.subject, row.group)
        assert entry.onset_s == (pytest.approx(row.onset_s, abs=0.06) if row.group == "scd" else None)
    beats = load_cohort("sddb+nsrdb+chf2db+mvtdb", str(data), beats=True).entries
    people = Counter(
        source for source, _ in {(e.source, e.subject) for e in beats if e.group != "unlabelled"}
    )
    patients = {file.name[:4] for file in data.glob("mvtdb/*.qrs")}
    # Patients 8022 and 8023 have the same control series, beat for beat, so they count as one.
    assert people == {"sddb": 20, "nsrdb": 18, "chf2db": 15, "mvtdb": len(patients) - 1}
    alone = {e.record: e.subject for e in load_cohort("mvtdb", str(data), beats=True).entries}
    assert alone["mvtdb/8022_vt1"] == alone["mvtdb/8023_vt1"] and "mvtdb/0164_mr2" not in alone
    assert all(e.person == e.subject for e in read_cohort(data / "cohort-with-patients.csv").entries)
    outcomes = music_outcomes(data / "music/subject-info.csv")
    holters = [line[-5:] for line in (data / "music/RECORDS").read_text().split() if "Holter" in line]
    days = [days for patient in holters if (days := outcomes.get(patient, {}).get("outcome_days"))]
    assert Counter(found["group"] for found in outcomes.values()) == {"scd": 94, "chf": 898 - 172 - 31}
    assert (len(holters), len(days), min(days)) == (936, 88, 33)


def test_the_command_lists_downloads_and_inspects_databases(cli, mirror):
    listed = cli("download", "--list").out
    assert all(f"{name}: " in listed for name in EVERYTHING.split("+")) and "ODbL" in listed
    assert "nsrdb" in cli("download", "nsrbd", status=1).err
    folder = Path(cli("download", "mvtdb", f"--base-url={mirror}").out.strip())
    assert (folder / "data/0008_vt1.qrs").is_file()
    assert "holds no records of cudb" in cli("inspect", f"cudb={folder / 'data/..' / '..'}", status=1).err
