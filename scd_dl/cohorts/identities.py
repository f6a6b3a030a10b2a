"""What the name of a public record says about its person, wherever a cohort lists it."""

import re
from typing import Any

from scd_dl.records.leads import fold

BLOCK_RECORDS = 25
ALARM_ONSET_S = 290.0

# The names of each database's records. The group is the part that goes into the person's name.
_RECORDS = {
    "sddb": r"([345]\d)",
    "nsrdb": r"(1\d{4})",
    "chfdb": r"(chf\d\d)",
    "chf2db": r"chf(2\d\d)",
    "cudb": r"(cu\d\d)",
    "mitdb": r"([12]\d\d)",
    "svdb": r"(8\d\d)",
    "afdb": r"(0\d{4})",
    "edb": r"(e\d{4})",
    "fantasia": r"(f[12][oy]\d\d)",
    "mvtdb": r"(\d{4})_(?:mr|vt|vf)\w+",
    "challenge-2015": r"([abftv]\d{3}[ls])",
    "music": r"(P\d{4})(?:_H)?",
}
_IDLE_ZEROS = re.compile(r"(?<![\d.,])0+(?=\d)|(?<=\d)[.,]0+$")
_DATABASE = re.compile(rf"({'|'.join(_RECORDS)}|vfdb|qtdb|nstdb)\b")
# cudb mostly leaves the tachycardia before fibrillation unmarked, and a series of mvtdb ends inside it.
_CLEARANCE_S = {"cudb": 60.0, "mvtdb": 30.0}
_EXCERPTED_IN_QTDB = ("sddb", "nsrdb", "mitdb", "svdb", "edb")
# These are numbered as the records of nsrdb are, but are not its people.
_QTDB_LONG_TERM = ("sel14046", "sel14157", "sel14172", "sel15814", "sel17152")
# The sddb patient of each vfdb record, found by matching beat times. The other records had no match.
_VFDB = {
    "418": 38, "419": 38, "420": 45, "421": 52, "423": 32, "424": 39, "426": 30, "427": 31, "428": 41,
    "429": 41, "602": 43, "607": 37, "609": 36, "611": 44, "612": 47, "614": 46, "615": 50,
}  # fmt: skip
# Records of one person, as the databases' descriptions list them. The pair in mvtdb shares a series of beats.
# The first gives the person's name. Where qtdb has one of them, it is that, so that cohorts keep their names.
_ONE_PERSON = {
    "mitdb": ["201 202"],
    "edb": [
        "e0121 e0118 e0119 e0120 e0122", "e0124 e0123 e0125 e0126", "e0129 e0133", "e0136 e0139",
        "e0147 e0148", "e0154 e0155", "e0162 e0163",
    ],
    "mvtdb": ["8022 8023"],
}  # fmt: skip
_NAMES = [[f"{db}-{each}" for each in own.split()] for db, people in _ONE_PERSON.items() for own in people]
_NAMES_OF = {name: names for names in _NAMES for name in names}


def spelling(name: str) -> str:
    """Return a name without what a typist or a spreadsheet changes: case, leading zeros and a final `.0`.

    Examples:
        >>> spelling("007"), spelling("7.0"), spelling("P07"), spelling("1.10")
        ('7', '7', 'p7', '1.10')
    """
    return _IDLE_ZEROS.sub("", fold(name))


def names_of(person: str) -> list[str]:
    """Return every name that a person's records suggest, the one of `public_person` first.

    A model may know its training subjects by any of them.

    Examples:
        >>> names_of("edb-e0133"), names_of("sddb-30")
        (['edb-e0129', 'edb-e0133'], ['sddb-30'])
    """
    return _NAMES_OF.get(person, [person])


def public_person(database: str, record: str) -> str:
    """Return the one name of the person behind a public record, or "" if the record is not known.

    Examples:
        >>> public_person("mitdb", "202"), public_person("qtdb", "sel30"), public_person("vfdb", "426")
        ('mitdb-201', 'sddb-30', 'sddb-30')
    """
    if database == "vfdb":
        return f"sddb-{_VFDB[record]}" if record in _VFDB else ""
    if database == "qtdb" and record not in _QTDB_LONG_TERM:
        found = (public_person(origin, record.removeprefix("sel")) for origin in _EXCERPTED_IN_QTDB)
        return next(filter(None, found), "")
    if database == "nstdb":  # Its ECG is that of two mitdb records, with noise added.
        return f"mitdb-{record[:3]}" if re.fullmatch(r"11[89]e_?\d+", record) else ""
    if database not in _RECORDS or not (match := re.fullmatch(_RECORDS[database], record)):
        return ""
    return names_of(f"{'icu' if database == 'challenge-2015' else database}-{match[1]}")[0]


def home_database(person: str) -> str:
    """Return the database that a name from `public_person` belongs to."""
    prefix = person.partition("-")[0]
    return "challenge-2015" if prefix == "icu" else prefix


def conventions(path: str, source: str) -> dict[str, Any]:
    """Return the fields of `Entry` that follow from a record being a public one; none if it is not.

    The database is told from `source`, or else from one of the three folders above the file, whose name
    may carry a suffix, as in `nsrdb-90min`.

    Examples:
        >>> conventions("/data/a103l.hea", "challenge-2015")["block"]
        'challenge-2015 100-124'
    """
    *folders, file = [part for part in path.replace("\\", "/").split("/") if part not in ("", ".")] or [""]
    record = file.partition(".")[0]
    for place in map(str.lower, (source, *folders[:-4:-1])):
        if (database := _DATABASE.match(place)) and (person := public_person(database[0], record)):
            return {"person": person, **_study_design(database[0], record)}
    return {}


def clearance_s(path: str, subject: str, source: str) -> float:
    """Return how long before its onset a record's database has the windows end.

    A needless clearance costs little, so the name of the file, the subject or the source is enough.

    Examples:
        >>> clearance_s("/copies/CU01.edf", "p1", ""), clearance_s("a.txt", "p1", "mvtdb")
        (60.0, 30.0)
    """
    *folders, file = path.lower().replace("\\", "/").split("/")
    for database, seconds in _CLEARANCE_S.items():
        named = any(re.match(rf"{database}\b", name.lower()) for name in (source, subject, *folders[-1:]))
        if named or re.search(rf"(?<![a-z\d]){_RECORDS[database]}(?![a-z\d])", file):
            return seconds
    return 0.0


def _study_design(database: str, record: str) -> dict[str, Any]:
    if database == "mvtdb":
        return {"event": record}
    if database == "challenge-2015":
        # Neighbouring numbers may be one patient. A control's alarm is cut off like a true one, or the
        # artefact that set it off would mark the class.
        first = int(record[1:4]) // BLOCK_RECORDS * BLOCK_RECORDS
        return {"block": f"{database} {first}-{first + BLOCK_RECORDS - 1}", "end_s": ALARM_ONSET_S}
    return {}
