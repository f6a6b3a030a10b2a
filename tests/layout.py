"""The shared recordings in a folder laid out as PhysioNet's. `python tests/layout.py OUT` makes one."""

import sys
from pathlib import Path

import pandas as pd

from scd_dl.cohorts.catalogue import CATALOGUE

# The shared folders that hold each database's files, where they are not called by its name. The first wins.
FOLDERS = {"nsrdb": ["nsrdb", "nsrdb-90min"], "chfdb": ["chfdb-65min"], "afdb": ["afdb-30min"]}
FOLDERS |= {"fantasia": ["fantasia-30min"], "music": ["music", "music-10s"]}


def subfolder(database, file):
    if file.suffix in (".csv", ".txt") or not database.subfolder:
        return ""
    if database.name == "ptb-xl":
        return f"records100/{file.name[:2]}000"
    return database.subfolder.replace("*", file.name[:3] if database.name == "challenge-2017" else file.stem)


def physionet_layout(shared, out, names=tuple(CATALOGUE)):
    for database in map(CATALOGUE.get, names):
        for folder in FOLDERS.get(database.name, [database.name]):
            for file in filter(Path.is_file, (shared / folder).rglob("*")):
                link = out / database.folder / subfolder(database, file) / file.name
                link.parent.mkdir(parents=True, exist_ok=True)
                if not link.exists():
                    link.symlink_to(file)
    if "ptb-xl" in names:
        labels = pd.read_csv(shared / "ptb-xl/labels.csv").rename(columns={"statements": "scp_codes"})
        labels.to_csv(out / CATALOGUE["ptb-xl"].folder / "ptbxl_database.csv", index=False)
    return out


if __name__ == "__main__":
    physionet_layout(Path(__file__).resolve().parents[2] / "shared/data", Path(sys.argv[1]))
