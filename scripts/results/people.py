"""The packaged cohorts as tables, and whom each encoder is trained on."""

from functools import cache
from typing import Any

import pandas as pd

from scd_dl.cohorts.entry import Entry
from scd_dl.cohorts.physionet import open_database
from scd_dl.cohorts.public import PublicRecords, packaged_cohorts
from scd_dl.errors import require
from scd_dl.records import Source

_PUBLIC = cache(PublicRecords)


def listed(cohort: str) -> pd.DataFrame:
    """Return the rows of packaged cohorts that are joined by `+`, with the `database` of each."""
    table = pd.concat(
        [pd.read_csv(packaged_cohorts()[name]) for name in cohort.split("+")], ignore_index=True
    )
    return table.assign(database=table.record.str.partition(":")[0])


def set_aside(cohort: str) -> list[str]:
    return sorted(set(listed(cohort).query("set_aside == 1").subject))


def entry(record: str) -> Entry:
    """Return a record such as `vfdb:426` as an entry that can be opened."""
    place: Any = _PUBLIC().find(record)
    require(place, f"{record}: that database holds no such record")
    return Entry(subject="", group="", **place)


def leads(record: str) -> list[Source]:
    return [entry(record).open(lead) for lead in entry(record).open().ecg_leads]


def strips() -> pd.DataFrame:
    """Return the cohort `strips` with the labels that its databases publish for whole recordings."""
    table = listed("strips")
    name, own = table.record.str.partition(":")[2], table.groupby("database").groups
    classes = pd.read_csv(open_database("challenge-2017").path("REFERENCE-v3.csv"), header=None, index_col=0)[
        1
    ]
    statements = pd.read_csv(open_database("ptb-xl").path("ptbxl_database.csv"), index_col="ecg_id").scp_codes
    ludb = open_database("ludb")
    kind = name[own["challenge-2017"]].map(classes)
    said = pd.concat(
        [
            name[own["ptb-xl"]].str[:5].astype(int).map(statements),
            name[own["ludb"]].map(lambda number: ludb.path(f"data/{number}.hea").read_text().lower()),
        ]
    )
    af = said.str.contains("AFIB|AFLT|atrial fibrillation|atrial flutter")
    labels = {
        "af": pd.concat([kind[kind != "~"] == "A", af]),
        "noisy": kind == "~",
        "ectopic": said.str.contains("PVC|PAC|BIGU|TRIGU|PRC|SVARR|SVTAC|PSVT|extrasystole"),
    }
    return table.assign(kind=kind, **{target: known.astype("Int8") for target, known in labels.items()})


def encoder_people(name: str) -> pd.DataFrame:
    """Return the training cohort of an encoder. None has anybody of DS2.

    `held-out` has nobody who is set aside, `base` has no cudb patient either, and `shipped` has them all.
    """
    tapes, short = listed("tapes").query("ds2 == 0"), strips().query("role != 'hard'")
    if name != "shipped":
        tapes, short = tapes.query("set_aside == 0"), short.query("role == 'train'")
    if name == "base":  # A long fit would learn the few noisy strips by heart.
        tapes, short = tapes.query("database != 'cudb'"), short[short.kind != "~"]
    return pd.concat([tapes, short])[["record", "subject", "source", "af", "noisy", "ectopic"]]
