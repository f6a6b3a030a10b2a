"""Public records that are one person under several names."""

import pytest
from record_files import ecg, write, write_record

import scd_dl
from scd_dl.cohorts.cohort import read_cohort
from scd_dl.cohorts.identities import public_person
from scd_dl.cohorts.members import training_overlap
from scd_dl.cohorts.splits import keep_split


def entries(folder, records):
    """Records of the European ST-T Database by name, each listed as a subject of its own."""
    for seed, record in enumerate(records):
        write_record(folder / record, {"II": ecg(seed=seed)})
    lines = ["record,subject,group,source", *(f"{record},{record},cad,edb" for record in records)]
    return read_cohort(write(folder / "a.csv", lines)).entries


def test_the_european_database_has_the_people_that_its_description_lists():
    people = {}
    for number in range(103, 170):
        people.setdefault(public_person("edb", f"e0{number}"), []).append(number)
    assert [numbers for numbers in people.values() if len(numbers) > 1] == [
        [118, 119, 120, 121, 122], [123, 124, 125, 126], [129, 133], [136, 139], [147, 148], [154, 155],
        [162, 163],
    ]  # fmt: skip


@pytest.mark.parametrize(
    "pair",
    [
        "qtdb/sele0121 edb/e0122",
        "nstdb/118e_6 mitdb/118",
        "mvtdb/8022_vt1 mvtdb/8023_mr1",
        "music/P0001_H music/P0001",
    ],
)
def test_two_records_of_one_person(pair):
    first, second = (public_person(*record.split("/")) for record in pair.split())
    assert first == second != ""


def test_only_some_excerpts_of_qtdb_are_from_nsrdb():
    assert public_person("qtdb", "sel16265") == "nsrdb-16265"
    assert {public_person("qtdb", f"sel{n}") for n in (14046, 14157, 14172, 15814, 17152)} == {""}


def test_a_cohort_file_cannot_part_a_person(tmp_path):
    first, second, other = (entry.subject for entry in entries(tmp_path, ["e0121", "e0122", "e0123"]))
    assert first == second != other


def test_a_released_model_has_seen_the_other_records_of_its_people(tmp_path):
    # It was trained on e0121, e0124, e0129 and e0136, and its card knows them by those names alone.
    found = entries(tmp_path, ["e0122", "e0125", "e0133", "e0139", "e0162"])
    seen = training_overlap(scd_dl.load("transfer").card, found).subjects
    assert [entry.subject in seen for entry in found] == [True, True, True, True, False]


def test_a_saved_split_does_not_test_on_a_person_under_another_name():
    split = keep_split({"train": ["edb-e0122"], "val": []}, ["edb-e0121", "edb-e0124"], None)
    assert split.test == ["edb-e0124"]
