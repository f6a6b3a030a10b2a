"""Who is set aside, so that the shipped models are measured on people whom no choice was made on."""

from pathlib import Path

import pandas as pd

# The usual test half of the MIT-BIH Arrhythmia Database (de Chazal et al., 2004). Record 202 is of the
# person of 201, so 201 cannot be trained on either.
DS2 = (
    100,
    103,
    105,
    111,
    113,
    117,
    121,
    123,
    200,
    202,
    210,
    212,
    213,
    214,
    219,
    221,
    222,
    228,
    231,
    232,
    233,
    234,
)
DS2_PEOPLE = [f"mitdb-{201 if record == 202 else record}" for record in DS2]
ICU_BLOCK = 25
_LABELLED = ("mitdb", "svdb", "vfdb", "cudb")


def read(data: Path, name: str) -> pd.DataFrame:
    """A cohort file with absolute paths, the `folder` of each record, and each person's `third`, 0 to 2.

    The people of each source are dealt in turn, in the order of their names. Third 2 is set aside. In mitdb
    it is taken from DS2, and intensive-care records are dealt in blocks, since neighbours may be one person.
    """
    table = pd.read_csv(data / name)
    if name == "cohort-wide.csv":  # Two labelled records have no place in a cohort of minutes before onset.
        extra = [
            ("mitdb/207", "mitdb-207", "scd", 40.0, None, "mitdb"),
            ("cudb/cu21", "cudb-cu21", "scd", 0.1, None, "cudb"),
        ]
        extras = pd.DataFrame(extra, columns=table.columns).assign(third=0, extra=True)
    unit = table.subject
    if name == "cohort-icu.csv":
        unit = table.subject.str.extract(r"(\d+)")[0].astype(int) // ICU_BLOCK
    table["third"] = (unit.groupby(table.source).rank(method="dense").astype(int) - 1) % 3
    aside = [person for i, person in enumerate(DS2_PEOPLE) if i % 7 not in (2, 5)]
    table.loc[table.source == "mitdb", "third"] %= 2
    table.loc[table.subject.isin(aside), "third"] = 2
    table["extra"] = False
    if name == "cohort-wide.csv":
        table = pd.concat([table, extras], ignore_index=True)
    return table.assign(
        folder=table.record.str.split("/").str[0], record=[str(data.resolve() / r) for r in table.record]
    )


def labelled(data: Path) -> pd.DataFrame:
    """The recordings that have beat or rhythm labels."""
    table = read(data, "cohort-wide.csv")
    return table[table.folder.isin(_LABELLED)]


def encoder_people(data: Path, name: str) -> pd.DataFrame:
    """The training recordings of the encoder `base`, `fold0` to `fold2`, or `shipped`. None has DS2."""
    table = labelled(data)
    table = table[~table.subject.isin(DS2_PEOPLE)]
    if name == "shipped":
        return table
    held_out = range(3) if name == "base" else [int(name.removeprefix("fold"))]
    return table[~table.third.isin(held_out).where(table.source == "cudb", table.third == 2)]


def write(table: pd.DataFrame, path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    table[["record", "subject", "group", "onset_s", "annotator", "source"]].to_csv(path, index=False)
    return path
