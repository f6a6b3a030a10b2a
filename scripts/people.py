"""Who is set aside, so that the shipped models are measured on people whom no choice was made on."""

from pathlib import Path

import numpy as np
import pandas as pd

from scd_dl.data.strips.corpus import STRIP_LABELS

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
# Records that the first encoder got badly wrong. No encoder trains on them, so that they remain a test.
HARD_CASES = [
    *(
        f"challenge-2017/A{n:05d}"
        for n in (2414, 3668, 3806, 5956, 6103, 6893, 7070, 7136, 7322, 7369, 7606, 8281)
    ),
    *(f"ptb-xl/{n:05d}_lr" for n in (191, 351, 858, 910, 1579, 1807, 1814)),
    *("ludb/67", "ludb/74"),
]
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


def strips(data: Path) -> pd.DataFrame:
    """The handheld strips and resting ECGs, with their labels and their `part`: `train`, `dev` or `test`.

    Of every 20 records of a database, in the order of their numbers, 4 are for testing and 3 for choosing
    settings. No database here says which records are of one person. The `HARD_CASES` are a part of their own.
    """
    handheld = pd.read_csv(data / "challenge-2017/REFERENCE-v3.csv", names=["name", "kind"])
    handheld = handheld.assign(
        record="challenge-2017/" + handheld.name,
        af=(handheld.kind == "A").where(handheld.kind != "~"),
        noisy=handheld.kind == "~",
    )
    resting = pd.read_csv(data / "ptb-xl/labels.csv")
    resting = resting.assign(
        record=[f"ptb-xl/{number:05d}_lr" for number in resting.ecg_id],
        af=resting.statements.str.contains("AFIB|AFLT"),
        ectopic=resting.statements.str.contains("PVC|PAC|BIGU|TRIGU|PRC|SVARR|SVTAC|PSVT"),
    )
    headers = sorted((data / "ludb/data").glob("*.hea"), key=lambda header: int(header.stem))
    notes = pd.Series([header.read_text().lower() for header in headers])
    marked = pd.DataFrame(
        {
            "record": [f"ludb/data/{header.stem}" for header in headers],
            "af": notes.str.contains("atrial fibrillation|atrial flutter"),
            "ectopic": notes.str.contains("extrasystole"),
        }
    )
    table = pd.concat([handheld, resting, marked])
    source, name = table.record.str.split("/").str[0], table.record.str.split("/").str[-1]
    part = np.select([table.index % 5 == 4, np.isin(table.index % 20, (2, 7, 12))], ["test", "dev"], "train")
    return table.assign(
        part=np.where((source + "/" + name).isin(HARD_CASES), "hard", part),
        source=source,
        subject=source + "-" + name.str.removesuffix("_lr").str.lstrip("0"),
        record=[str(data.resolve() / record) for record in table.record],
    ).reset_index(drop=True)


def encoder_people(data: Path, name: str) -> pd.DataFrame:
    """The training recordings of the encoder `base`, `fold0` to `fold2`, or `shipped`. None has DS2."""
    table, short = labelled(data), strips(data)
    table = table[~table.subject.isin(DS2_PEOPLE)]
    if name != "shipped":
        held_out = range(3) if name == "base" else [int(name.removeprefix("fold"))]
        table = table[~table.third.isin(held_out).where(table.source == "cudb", table.third == 2)]
    if name == "base":  # A long fit would learn the few noisy strips by heart.
        short = short[short.kind != "~"]
    parts = ["train", "dev", "test"] if name == "shipped" else ["train"]
    return pd.concat([table, short[short.part.isin(parts)]], ignore_index=True)


def write(table: pd.DataFrame, path: Path) -> Path:
    """Write a cohort file for the encoder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    labels = table[list(STRIP_LABELS)].astype(float).astype("Int8")
    table[["record", "subject", "source"]].join(labels).to_csv(path, index=False)
    return path
