import pickle
import shutil
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from record_files import ecg, same, write, write_beats, write_record

from scd_dl.cohorts.cohort import read_cohort
from scd_dl.errors import ScdError

ROWS = [
    ["record", "subject", "group", "onset_s", "annotator", "source"],
    ["a", "Zoë", "scd", "", "", "ward"],
    ["b.hea", "007", "scd", "2724.5", "", "ward"],
    ["c", "NA", "healthy", "", "atr", "ward"],
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    for seed, name in enumerate("abcde"):
        leads = {"I": ecg(seed=seed), "II": -ecg(seed=seed)}
        write_record(folder / name, leads, comments=["vfon: 25:00:01"] * (name == "a"))
    write_beats(folder / "c.atr", [10, 200])
    return folder


def cohort(folder, lines, **options):
    return read_cohort(write(folder / "cohort.csv", lines), **options)


def problems(folder, lines, **options):
    with pytest.raises(ScdError) as caught:
        cohort(folder, lines, **options)
    return str(caught.value)


def test_entries(folder):
    found = cohort(folder, map(",".join, ROWS))
    assert not found.simulated
    assert [(e.record, e.subject, e.onset_s, e.row) for e in found.entries] == [
        ("a", "Zoë", 90001, 2),
        ("b.hea", "007", 2724.5, 3),
        ("c", "NA", None, 4),
    ]
    first, _, last = pickle.loads(pickle.dumps(found.entries))
    same(first.open("II").load().signal, -ecg())
    same(last.open().beats_s, [10 / 128, 200 / 128])


def test_optional_columns(folder):
    write(folder / "bare.txt", ["I,II", "0.1,0.3", "0.2,0.4"])
    found = cohort(
        folder,
        ["group,record,subject,fs,lead,source,format_version", "control,bare.txt,x,250,ii,simulated-2,1"],
    )
    source = found.entries[0].open()
    assert found.simulated and (source.fs, source.lead) == (250, "II")
    assert found.entries[0].open(0).lead == "I"


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    separator=st.sampled_from(",;\t|"),
    onset=st.sampled_from(["2724.5", '"2724,5"', "0:45:24.5", '"2,724.50"', '"2.724,5"', "2724.5 s"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    titles=st.lists(st.sampled_from(["", "Study, 2024; group list", "# note", '5" tapes']), max_size=2),
    case=st.sampled_from([str, str.upper, lambda name: f" {name.title().replace('_S', ' (s)')} "]),
    blank=st.integers(0, 4),
)
def test_any_way_of_saving_gives_the_same(folder, encoding, separator, onset, end, titles, case, blank):
    expected = cohort(folder, map(",".join, ROWS)).entries
    lines = [separator.join(row).replace("2724.5", onset) for row in [map(case, ROWS[0]), *ROWS[1:]]]
    lines.insert(blank, separator * 5)
    found = read_cohort(write(folder / "saved.csv", titles + lines, encoding, end)).entries
    assert [replace(entry, row=0) for entry in found] == [replace(entry, row=0) for entry in expected]


def test_all_problems_are_listed_by_row(folder):
    shutil.copy(folder / "b.dat", folder / "copy.dat")
    (folder / "copy.hea").write_text((folder / "b.hea").read_text().replace("b.dat", "copy.dat"))
    write(
        folder / "converted.csv",
        ["time,I [uV]", *(f"{i / 128},{v * 1000}" for i, v in enumerate(ecg(seed=1)))],
    )
    rows = {
        "gone,p1,scd,5": "no such file",
        "a,p2,sick,9": "has an onset, but group sick",
        "b,p3,scd,": "no onset",
        "c,p3,healthy,": "healthy here but scd in row 4",
        "copy,p4,chf,,II": "same recording as b in row 4, under subject p3",
        "converted.csv,p5,chf,": "same recording as b in row 4",
        "d,,cad,": "subject is empty",
        "e,p6,cad,60": "has an onset",
        "e.hea,p6,cad,": "same recording as e in row 9",
        "e,P6,cad,,II": "spelled p6",
        "e,p7,scd,12,5,6": "more cells",
        "long" * 99 + ",p8,scd,5": "cannot be read",
    }
    lines = problems(folder, ["record,subject,group,onset_s,lead", *rows], min_subjects=10).splitlines()
    for row, cause in enumerate(rows.values(), 2):
        assert any(line.startswith(f"  row {row}: ") and cause in line for line in lines), cause
    assert "too few subjects for the folds" in lines[-1]


@pytest.mark.parametrize(
    ("onset", "cause"),
    [
        ("15:03", "H:MM:SS"),
        ("1,234", "thousands"),
        ("1.234", "thousands"),
        ("-5", "after the start"),
        ("0:61:00", "H:MM:SS"),
    ],
)
def test_doubtful_onsets(folder, onset, cause):
    message = problems(folder, ["record;subject;group;onset_s", f"a;p;scd;{onset}"])
    assert cause in message and "1 problem" in message


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["record,subject,group,format_version", "a,p,scd,2"], "format_version 2"),
        (["record,patient,group", "a,p,scd"], "no column named subject"),
        (["record,subject,group,Group", "a,p,scd,chf"], "two columns named group"),
        (["record,subject,group"], "lists no recordings"),
        (["record,subject,group,note", 'a,p,scd,"left open', "b,q,chf,"], "never closed"),
    ],
)
def test_unusable_files(folder, lines, cause):
    assert cause in problems(folder, lines)


def test_enough_subjects_pass(folder):
    assert len(cohort(folder, map(",".join, ROWS), min_subjects=3).entries) == 3
